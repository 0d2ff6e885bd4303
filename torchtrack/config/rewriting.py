"""Changes a value in TOML text, and leaves every other line, and every comment, as it was.

tomlkit does not serve: it reorders arrays of tables that are interleaved, and so parts comments from their tables.
All text here is valid TOML, with "\\n" ending each line.
"""

import functools
import itertools
import json
import re
import tomllib
from collections.abc import Iterator
from typing import Any, NamedTuple

Key = tuple[str | int, ...]  # the way to a value, such as ("cameras", 0, "lines", 2, "name")
_STRINGS = r'"""(?:\\.|[^\\])*?"{3,5}', r"'''.*?'{3,5}", r'"(?:\\.|[^"\\])*"', r"'[^']*'"
_TOKEN = re.compile("|".join([*_STRINGS, r"#[^\n]*", r"[][{}=\n]"]), re.DOTALL)


class _Statement(NamedTuple):
    """Whole lines: a table's header, a key with its value, or else a blank line or a comment."""

    text: str
    key: Key = ()  # empty for a blank line or a comment
    value_at: int = 0  # where in `text` a key's `=` ends; 0 for a header

    def is_under(self, key: Key) -> bool:
        return bool(self.key) and self.key[: len(key)] == key

    def holds(self, key: Key) -> bool:
        """Whether the value at `key` is its own, or part of that."""
        return bool(self.value_at) and key[: len(self.key)] == self.key

    @property
    def comments(self) -> list[str]:
        return [token for token in _TOKEN.findall(self.text) if token.startswith("#")]


def put(text: str, key: Key, value: Any) -> str:
    """The text with `value` at `key`. An index one past an array's end appends, and None removes."""
    statements = list(_statements(text))
    texts = [own.text for own in statements]
    for n, own in enumerate(statements):
        if own.holds(key) and (value is not None or key != own.key):
            texts[n] = _rewritten(own, key[len(own.key) :], value)
            return "".join(texts)
    if value is None:
        return _without(statements, key)
    if any(own.is_under(key) for own in statements):
        return put(_without(statements, key), key, value)
    place, addition = (
        _new_table(statements, key, value) if isinstance(value, dict) else _new_key(statements, key, value)
    )
    return "".join([*texts[:place], addition, *texts[place:]])


def comment_out(text: str, key: Key) -> str:
    """The text without the value at `key`, and with a comment in its place that says what it was."""
    statements = list(_statements(text))
    was: Any = tomllib.loads(text)
    for step in key:
        was = was[step]
    place = next(n for n, own in enumerate(statements) if own.is_under(key) or own.holds(key))
    statements.insert(place, _Statement(f"# {_dotted(key[-1:])} = {spelt(was)}\n"))
    return put("".join(own.text for own in statements), key, None)


def _statements(text: str) -> Iterator[_Statement]:
    start = depth = value_at = 0
    table: Key = ()
    last: dict[Key, int] = {}  # the latest index of each array of tables
    for token in _TOKEN.finditer(text):
        depth += (token[0] in "[{") - (token[0] in "]}")
        if token[0] == "=" and not value_at:
            value_at = token.end() - start
        if token[0] != "\n" or depth:
            continue
        lines = text[start : token.end()]
        if value_at:
            yield _Statement(lines, table + _names(f"{lines[:value_at]}0"), value_at)
        elif lines.lstrip().startswith("["):
            *parents, name = _names(lines)
            table = ()
            for parent in parents:
                table += (parent, last[*table, parent]) if (*table, parent) in last else (parent,)
            table += (name,)
            if lines.lstrip().startswith("[["):
                last[table] = last.get(table, -1) + 1
                table += (last[table],)
            yield _Statement(lines, table)
        else:
            yield _Statement(lines)
        start, value_at = token.end(), 0


@functools.lru_cache(maxsize=1024)
def _names(line: str) -> Key:
    """The parts of a header's name, or of a dotted key."""
    names, value = [], tomllib.loads(line)
    while isinstance(value, dict) and value:
        [(name, value)] = value.items()
        names.append(name)
    return tuple(names)


def _rewritten(statement: _Statement, inner: Key, new: Any) -> str:
    """A key's statement with `new` at `inner` within its value. Comments from inside the value go above it."""
    start, rest = statement.text[: statement.value_at], statement.text[statement.value_at :]
    whole = tomllib.loads(f"value = {rest}")
    table: Any = whole
    path: Key = ("value", *inner)
    for parent, child in itertools.pairwise(path):
        table = table[parent] if isinstance(parent, int) else table.setdefault(parent, [] if child == 0 else {})
    step = path[-1]
    if new is None:
        del table[step]
    elif isinstance(table, list) and step == len(table):
        table.append(new)
    else:
        table[step] = new
    above, ending = statement.comments, "\n"
    if above and rest.endswith(f"{above[-1]}\n"):
        ending = rest[len(rest.removesuffix(f"{above.pop()}\n").rstrip(" \t")) :]
    value = whole["value"]
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        written = "".join(["[\n", *(f"    {spelt(item)},\n" for item in value), "]"])
    else:
        written = spelt(value)
    return "".join(f"{comment}\n" for comment in above) + f"{start} {written}{ending}"


def _without(statements: list[_Statement], key: Key) -> str:
    texts: list[str] = []
    for own in statements:
        if not own.is_under(key):
            texts.append(own.text)
        elif own.comments or own.value_at or texts[-1:] != ["\n"]:
            texts += [f"{comment}\n" for comment in own.comments]
        else:
            texts.pop()  # the blank line above a header
    return "".join(texts)


def _new_table(statements: list[_Statement], key: Key, table: dict[str, Any]) -> tuple[int, str]:
    """Where it goes, and its text: after the last of its array or else of its parent, or at the end of the file."""
    ends = (n + 1 for size in range(len(key) - 1, 0, -1) for n in _backwards(statements, key[:size]))
    name = _dotted(key)
    header = f"[[{name}]]" if isinstance(key[-1], int) else f"[{name}]"
    place = _after_keys(statements, next(ends, len(statements)))
    gap = "\n" if place and statements[place - 1].text != "\n" else ""
    return place, f"{gap}{header}\n" + "".join(f"{_dotted((k,))} = {spelt(v)}\n" for k, v in table.items())


def _backwards(statements: list[_Statement], key: Key) -> Iterator[int]:
    return (n for n in reversed(range(len(statements))) if statements[n].is_under(key))


def _new_key(statements: list[_Statement], key: Key, value: Any) -> tuple[int, str]:
    """Where it goes, and its text: after the last key of the nearest table around it that has a header."""
    headers = {own.key: n + 1 for n, own in enumerate(statements) if own.key and not own.value_at}
    size = next((size for size in range(len(key) - 1, 0, -1) if key[:size] in headers), 0)
    return _after_keys(statements, headers.get(key[:size], 0)), f"{_dotted(key[size:])} = {spelt(value)}\n"


def _after_keys(statements: list[_Statement], place: int) -> int:
    """The place after the last key that comes from `place` on and before the next header, if there is any."""
    for n, own in enumerate(statements[place:], place):
        if own.key and not own.value_at:
            break
        place = n + 1 if own.key else place
    return place


def _dotted(key: Key) -> str:
    names = (name for name in key if isinstance(name, str))
    return ".".join(name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else spelt(name) for name in names)


def spelt(value: Any) -> str:
    """A value as TOML, on one line."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_dotted((key,))} = {spelt(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(spelt, value))}]"
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
    return str(value)  # a number, a date or a time
