"""Rows of numbers, however a person or a spreadsheet saved them."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from ..core.errors import InputError

_NUMBER = re.compile(r"""^[\s"']*[-+\u2212]?(\d|[.,]\d|nan\b|inf\b)""", re.IGNORECASE)
_STARTS_WITH_NUMBERS = re.compile(r"[-+.\d]+,([-+.\de]+,){4}")
_QUOTED_COMMA = re.compile(r'"-?\d+,[\d,.]+"')
PREAMBLE = 10  # lines of title and header, at most
_WIDEST = 64  # columns that are kept; an embedding may follow a box


class Numbers(NamedTuple):
    """A table as it was read."""

    rows: Array  # (N, columns), padded with NaN
    header: list[str]  # in lower case; empty if there is none
    lines: Array  # (N,): each row's line number
    words: list[str]  # each row's first cell of text, or ""


def split(line: str, separator: str | None) -> list[str]:
    """Cells without their quotes or padding, and without empty ones at the end."""
    cells = [cell.strip().strip("\"'").strip() for cell in line.split(separator)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def separator_of(line: str) -> str | None:
    """Semicolons and tabs win over commas, which may then be decimal. None means any spaces."""
    if _STARTS_WITH_NUMBERS.match(line):  # whatever a later cell of text holds
        return ","
    if ";" in line:
        return ";"
    if len(line.split()) > 2 and not re.search(r",\s|\s,", line):
        return "\t" if "\t" in line.strip() and " " not in line.strip() else None
    return "," if "," in line else None


def _row(line: str, separator: str | None, numeric: int | None) -> tuple[list[float], str]:
    """A line's numbers, with NaN for any text past its first `numeric` cells; and the first such text."""
    if separator == "," and _QUOTED_COMMA.search(line):
        raise ValueError("a comma in a number may mark decimals or thousands")
    values, words = [], []
    for place, cell in enumerate(split(line.replace("\N{MINUS SIGN}", "-"), separator)):
        try:
            values.append(float(cell if separator == "," else cell.replace(",", ".")))
        except ValueError:
            if numeric is None or place < numeric:
                raise
            values.append(np.nan)
            words.append(cell)
    return values, words[0] if words else ""


def _is_data(line: str) -> bool:
    cells = split(line, separator_of(line))
    return len(cells) > 2 and 2 * sum(bool(_NUMBER.match(cell)) for cell in cells) > len(cells)


def read_numbers(text: str, path: Path, numeric: int | None = None) -> Numbers:
    """Read a table. Past its first `numeric` columns, if that is given, it may hold text."""
    lines = [
        (n, line)
        for n, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;"\xa0') and line.lstrip()[:1] not in ("", "#")
    ]
    first = next((i for i, (_, line) in enumerate(lines[:PREAMBLE]) if _is_data(line)), len(lines))
    header = split(lines[first - 1][1].lower(), separator_of(lines[first - 1][1])) if first else []
    if first == len(lines):
        if lines and not (len(header) > 3 and len(lines) <= 2 and all(name[:1].isalpha() for name in header)):
            raise InputError(f"{path} has no rows of numbers")
        return Numbers(np.zeros((0, len(header))), header, np.zeros(0, int), [])
    separator = separator_of(lines[first][1])
    rows = []
    words = []
    for number, line in lines[first:]:
        try:
            row, word = list(map(float, line.split(separator))), ""
        except ValueError:
            try:
                row, word = _row(line, separator, numeric)
            except ValueError:
                raise InputError(f"{path}, line {number}: expected numbers, found {line.strip()[:80]!r}") from None
        rows.append(row)
        words.append(word)
    width = max(map(len, rows))
    if width > _WIDEST and len(rows) == 1:
        raise InputError(f"{path} has a row of {width} columns; expected one box or point per line")
    width = min(width, _WIDEST)
    table = np.array([row if len(row) == width else (row + [np.nan] * width)[:width] for row in rows])
    return Numbers(table, header, np.array([number for number, _ in lines[first:]]), words)
