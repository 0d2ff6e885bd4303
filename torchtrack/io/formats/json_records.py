"""Boxes from JSON: our own records of frames, or any program's records of one box each."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError
from .named_columns import Boxes, Columns

VERSIONS = (1, 2, 3, 4)  # of our JSON Lines and CSV; they add classes, then certainty, then UTC and events
_OPENING = re.compile(r"^[ \t]*(\{\s*[\"}]|\[\s*([{\[]|\]))", re.MULTILINE)
_BETWEEN = re.compile(r"(?:[\s,\x1e]++|(?:#|//)[^\n]*+)*+")  # records: spaces, commas and comments
_PREAMBLE = 10_000  # characters of titles and comments, at most
_PEOPLE = ("frame", "id", "left", "top", "right", "bottom", "score", "class")


def json_start(text: str) -> int | None:
    """Where JSON starts, below any titles or comments; None if the text is something else."""
    found = _OPENING.search(text, 0, _PREAMBLE)
    return found.start() if found else None


def check_version(version: object, path: Path) -> None:
    """Refuse results of a later release."""
    if version not in VERSIONS:
        raise InputError(f"{path} has version {version!r:.40}; this torchtrack reads up to version {VERSIONS[-1]}")


def read_json(text: str, start: int, path: Path) -> Boxes:
    """Records may be on a line each, spread over lines, or in one array."""
    columns, rows, lines = None, [], []
    for line, record in _records(text, start, path):
        if not isinstance(record, dict):
            raise InputError(f"{path}, line {line}: JSON must hold records with named fields, not {record!r:.40}")
        if "people" in record or {"version", "event"} <= record.keys():
            found = _people(record, line, path)
            columns = columns or Columns(_PEOPLE)
        else:
            record = _flattened(record)
            if not columns:
                columns = Columns(list(record))
                if columns.missing and "version" in record:
                    check_version(record["version"], path)
                columns.require(path)
            found = [[record.get(name) for name in columns.header]]
        rows += found
        lines += [line] * len(found)
    if not (columns and rows):
        return Boxes(np.zeros((0, 7)))
    if len(set(map(len, rows))) > 1:
        raise InputError(f"{path} mixes torchtrack's records with others")
    return columns.boxes(list(zip(*rows, strict=True)).__getitem__, np.array(lines), path)


def _records(text: str, position: int, path: Path) -> Iterator[tuple[int, Any]]:
    """Each record, with the line on which it starts. An array is read one at a time, so that a fault is soon found."""
    decoder, line, counted, in_array = json.JSONDecoder(), 1, 0, False
    while (position := _BETWEEN.match(text, position).end()) < len(text):  # type: ignore[union-attr]
        if text[position] == "[]"[in_array]:
            in_array, position = not in_array, position + 1
            continue
        line, counted = line + text.count("\n", counted, position), position
        try:
            record, position = decoder.raw_decode(text, position)
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", "it is too deep or too long")
            raise InputError(f"{path}, line {getattr(error, 'lineno', line)}: not valid JSON: {cause}") from error
        yield line, record
    if in_array:
        raise InputError(f"{path} is not valid JSON: its array is not closed; is the file cut short?")


def _people(record: dict[str, Any], line: int, path: Path) -> list[list[Any]]:
    """The rows of `_PEOPLE` in one of our own records."""
    try:
        check_version(record["version"], path)
        people = () if "event" in record else record["people"]
        rows = [[record["frame"], own["id"], *own["box"], own["score"], own.get("class")] for own in people]
        if any(len(row) != len(_PEOPLE) for row in rows):
            raise TypeError
    except (AttributeError, KeyError, TypeError) as error:
        raise InputError(f"{path}, line {line}: not a torchtrack JSON Lines record") from error
    return rows


def _flattened(record: dict[str, Any]) -> dict[str, Any]:
    """A record with the fields of those within it, such as Ultralytics' `box`, beside its own."""
    inner = {name: value for own in record.values() if isinstance(own, dict) for name, value in own.items()}
    return inner | record
