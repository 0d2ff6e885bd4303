"""Checks values against the type and range that their field declares."""

import dataclasses
import datetime
import re
import types
import typing
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any, Literal

from ..core.errors import InputError, unknown


def within(default: Any, low: float = 0, high: float = 1e6) -> Any:
    """A field whose value, or each of whose values, must lie in a closed range."""
    return dataclasses.field(default=default, metadata={"range": (low, high)})


def positive(default: Any, high: float = 1e6) -> Any:
    """A field whose value, or each of whose values, must lie above 0 and up to `high`."""
    return within(default, 1e-9, high)


def seconds(value: Any) -> Any:
    """A time given as seconds, or as `1:30` or `1:02:03.5`. Anything but text is left for its field to check."""
    if isinstance(value, datetime.time):  # TOML's own, unquoted
        value = value.isoformat()
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if not isinstance(value, str):
        return value
    if not re.fullmatch(r"\d+(:[0-5]?\d){0,2}(\.\d+)?", value.strip()):
        raise InputError(f"a time is seconds, minutes:seconds or hours:minutes:seconds, not {value!r}")
    return sum(float(part) * 60**place for place, part in enumerate(reversed(value.split(":"))))


def duration(value: Any) -> Any:
    """A length of time given as for `seconds`, or with units as in `90s`, `1h30m` or `1d`."""
    if not isinstance(value, str) or not re.search("[a-z]", text := value.lower().replace(" ", "")):
        return seconds(value)
    part = r"(\d+(?:\.\d+)?)(s|min|m|h|d)"
    if not re.fullmatch(f"({part})+", text):
        raise InputError(f"a length of time is seconds, or has units as in 90s, 15m, 1h or 1d, not {value!r}")
    units = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
    return sum(float(number) * units[unit] for number, unit in re.findall(part, text))


def address(value: Any) -> tuple[str, int]:
    """A host and a port from `PORT` or `HOST:PORT`. Without a host it is loopback."""
    host, _, port = str(value).strip().rpartition(":")
    if not (port.isascii() and port.isdigit() and 0 < int(port) < 2**16):
        raise InputError(f"metrics is PORT or HOST:PORT, with a port from 1 to 65535, not {value!r}")
    return host.strip("[]") or "127.0.0.1", int(port)


def class_list(value: Any) -> tuple[str | int, ...]:
    """Class names in lower case and class numbers, from a list, a single one, or text with commas."""
    items = value.split(",") if isinstance(value, str) else list(value) if isinstance(value, Iterable) else [value]
    classes: list[str | int] = []
    for item in items:
        if not isinstance(item, str | Integral) or isinstance(item, bool) or str(item).startswith("-"):
            raise InputError(f"classes are names, or numbers from 0, not {item!r}")
        if text := str(item).strip().casefold():
            classes.append(int(text) if text.isdecimal() else text)
    if not classes:
        raise InputError("classes is empty; leave it out to track people")
    return tuple(classes)


def checked_table(kind: Any, current: Any, values: Any, prefix: str) -> Any:
    """The dataclass `kind` with `values` in place of those of `current`. `prefix` names the table in errors."""
    if not isinstance(values, Mapping):
        raise InputError(f"{prefix.rstrip('.')} must be a table, not {values!r}")
    fields = {field.name: field for field in dataclasses.fields(kind)}
    changes = {}
    for name, value in values.items():
        if name not in fields:
            raise unknown(
                "setting", f"{prefix}{name}", [prefix + known for known in fields] + ["preset"] * (not prefix)
            )
        field = fields[name]
        changes[name] = _value(
            field.type, getattr(current, name, None), value, prefix + name, field.metadata.get("range")
        )
    if current is not None:
        return dataclasses.replace(current, **changes)
    if missing := {name for name, field in fields.items() if field.default is dataclasses.MISSING} - changes.keys():
        raise InputError(f"each of {prefix.rstrip('.')} needs {' and '.join(sorted(missing))}")
    return kind(**changes)


def _value(kind: Any, current: Any, value: Any, name: str, bounds: tuple[float, float] | None) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if kind is Any:
        return value
    if dataclasses.is_dataclass(kind):
        return checked_table(kind, current, value, name + ".")
    if origin in (types.UnionType, typing.Union):
        return None if value is None else _value(arguments[0], current, value, name, bounds)
    if origin is Literal:
        if value not in arguments:
            raise unknown(name, value, arguments)
        return value
    if origin is tuple:
        if not isinstance(value, list | tuple) or (... not in arguments and len(value) != len(arguments)):
            raise InputError(
                f"{name} must be a list{'' if ... in arguments else f' of {len(arguments)}'}, not {value!r}"
            )
        return tuple(_value(arguments[0], None, item, name, bounds) for item in value)
    expected, words = {
        float: (Real, "a number"),
        int: (Integral, "a whole number"),
        bool: (bool, "true or false"),
        str: (str, "text"),
        dict: (Mapping, "a table"),
    }[kind]
    if not isinstance(value, expected) or isinstance(value, bool) != (kind is bool):
        raise InputError(f"{name} must be {words}, not {value!r}")
    if bounds and not bounds[0] <= typing.cast(float, value) <= bounds[1]:
        low = "above 0" if bounds[0] == 1e-9 else f"at least {bounds[0]:g}"
        raise InputError(f"{name} must be {low} and at most {bounds[1]:g}, not {value!r}")
    return kind(value)
