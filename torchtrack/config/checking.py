"""Checks settings with pydantic, and words its errors for someone who is editing a config."""

import functools
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field, TypeAdapter, ValidationError

from ..core.errors import InputError, unknown

_TINY = 1e-9
_WORDS = {"number": "a number", "integer": "a whole number", "boolean": "true or false", "string": "text"}
_adapter = functools.cache(TypeAdapter)


def within(low: float = 0, high: float = 1e6) -> Any:
    """Marks a number that must lie in a closed range. Text and booleans are not taken for numbers."""
    return Field(strict=True, ge=low, le=high)


def positive(high: float = 1e6) -> Any:
    """Marks a number that must lie above 0 and up to `high`."""
    return within(_TINY, high)


Amount = Annotated[float, within()]
Positive = Annotated[float, positive()]
Share = Annotated[float, within(0, 1)]


def checked(kind: type, values: Mapping[str, Any]) -> Any:
    """The dataclass `kind`, made of `values`. The first that is wrong raises an `InputError` which names it."""
    try:
        return _adapter(kind).validate_python(_plain(values))
    except ValidationError as errors:
        raise _worded(errors, _adapter(kind).json_schema()) from None


def _plain(value: Any) -> Any:
    """With dicts for other mappings, and Python's numbers for NumPy's, as pydantic wants."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _worded(errors: ValidationError, schema: dict[str, Any]) -> InputError:
    """Say what the JSON `schema` asks for where an error is. A misspelt key comes first, then what is missing."""
    error = min(errors.errors(), key=lambda e: (e["type"] != "unexpected_keyword_argument", e["type"] != "missing"))
    if error["type"] == "value_error":
        return error["ctx"]["error"]
    node, table, value = schema, "", error["input"]
    for step in error["loc"][:-1] if error["type"] == "missing" else error["loc"]:
        if node["type"] == "array":
            node = node.get("items") or node["prefixItems"][step]
        elif step in (known := node["properties"]):
            node, table = known[step], f"{table}{step}."
        else:
            return unknown("setting", f"{table}{step}", [table + key for key in known] + ["preset"] * (not table))
        node = node.get("anyOf", [node])[0]
        node = schema["$defs"][node["$ref"].rpartition("/")[2]] if "$ref" in node else node
    if "enum" in node:
        return unknown(table[:-1], value, node["enum"])
    if error["type"] == "missing" and "required" in node:
        return InputError(f"each of {table[:-1]} needs {' and '.join(sorted({*node['required']} - {*value}))}")
    if error["type"] in ("greater_than_equal", "less_than_equal"):
        low = "above 0" if node["minimum"] == _TINY else f"at least {node['minimum']:g}"
        wanted = f"{low} and at most {node['maximum']:g}"
    elif node["type"] == "array":
        wanted = f"a list of {node['maxItems']}" if "maxItems" in node else "a list"
    else:
        wanted = _WORDS.get(node["type"], "a table")
    return InputError(f"{table[:-1]} must be {wanted}, not {value!r}")
