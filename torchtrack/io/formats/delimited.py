"""Rows of numbers, however a person or a spreadsheet saved them."""

import contextlib
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from ...core.errors import InputError
from ...core.limits import LINE

_NUMBER = re.compile(r"""^[\s"']*[-+\u2212]?(\d|[.,]\d|nan\b|inf\b)""", re.IGNORECASE)
_STARTS_WITH_NUMBERS = re.compile(r"[-+.\d]+,([-+.\de]+,){4}")
_QUOTED_COMMA = re.compile(r'"-?\d+,[\d,.]+"')
_PLAIN_WORD = re.compile(r"(?!nan$|inf)[a-z]+", re.IGNORECASE)
_PREAMBLE = 10  # lines of title and header, at most
_BLANK = ' \t\n\f\v,;"\xa0'
_BATCH = 20_000  # lines that are converted at once
_WIDEST = 64  # columns that are kept; an embedding may follow a box
Line = tuple[int, str]  # its number from 1, and its text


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


def is_data(line: str) -> bool:
    """Whether most of a line's cells are numbers."""
    cells = split(line, separator_of(line))
    return len(cells) > 2 and 2 * sum(bool(_NUMBER.match(cell)) for cell in cells) > len(cells)


def is_comment(line: str) -> bool:
    """As scripts and numerical programs write them."""
    return line.lstrip().startswith(("#", "//", "%"))


def lines_of(text: str, path: Path) -> Iterator[Line]:
    """The lines that hold anything. They are split as they are asked for, so that a fault is soon found."""
    start, number = 0, 1
    while start < len(text):
        stop = text.find("\n", start + LINE) + 1 or len(text)
        block = text[start:stop]
        for own, line in enumerate(block.split("\n") if block.strip(_BLANK) else (), number):
            if len(line) > LINE:
                raise InputError(f"{path}, line {own} has {len(line):,} characters; expected one box or point per line")
            if line.strip(_BLANK):
                yield own, line
        start, number = stop, number + block.count("\n")


def read_numbers(text: str, path: Path, numeric: int | None = None, fewest: int = 0) -> Numbers:
    """Read a table. Past its first `numeric` columns, if that is given, it may hold text.

    Of a table with under `fewest` columns, only the start is read.
    """
    lines: Iterator[Line] = (own for own in lines_of(text, path) if not is_comment(own[1]))
    opening = list(itertools.islice(lines, _PREAMBLE))
    first = next((i for i, (_, line) in enumerate(opening) if is_data(line)), len(opening))
    header = split(opening[first - 1][1].lower(), separator_of(opening[first - 1][1])) if first else []
    if first == len(opening):
        if opening and not (len(header) > 3 and len(opening) <= 2 and all(name[:1].isalpha() for name in header)):
            raise InputError(f"{path} has no rows of numbers; it starts {opening[0][1].strip()[:60]!r}")
        return Numbers(np.zeros((0, len(header))), header, np.zeros(0, int), [])
    separator = separator_of(opening[first][1])
    lines = itertools.chain(opening[first:], lines)
    parts, numbers, words = list[Array](), list[int](), list[str]()
    while batch := list(itertools.islice(lines, _BATCH)):
        part, own = _rows(batch, separator, numeric, path)
        if part.shape[1] > _WIDEST and not parts and len(part) == 1:
            raise InputError(f"{path} has a row of {part.shape[1]} columns; expected one box or point per line")
        parts.append(part[:, :_WIDEST].copy())
        numbers += [number for number, _ in batch]
        words += own
        if parts[0].shape[1] < fewest:
            break
    width = max(part.shape[1] for part in parts)
    whole = [np.pad(part, ((0, 0), (0, width - part.shape[1])), constant_values=np.nan) for part in parts]
    table = np.concatenate(whole)
    return Numbers(table, header, np.array(numbers), words)


def _rows(batch: list[Line], separator: str | None, numeric: int | None, path: Path) -> tuple[Array, list[str]]:
    """Some lines as a table that is padded with NaN, and each one's first cell of text."""
    with contextlib.suppress(ValueError):  # plain numbers, as most files have
        return np.loadtxt([line for _, line in batch], delimiter=separator, comments=None, ndmin=2), [""] * len(batch)
    with contextlib.suppress(ValueError):  # the same, and then a class's name
        starts, names = zip(*(line.rsplit(separator, 1) for _, line in batch), strict=True)
        table = np.loadtxt(starts, delimiter=separator, comments=None, ndmin=2)
        if numeric is not None and table.shape[1] >= numeric and all(map(_PLAIN_WORD.fullmatch, set(names))):
            return np.column_stack([table, np.full(len(table), np.nan)]), list(names)
    rows, words = [], []
    for number, line in batch:
        try:
            row, word = _row(line, separator, numeric)
        except ValueError:
            raise InputError(f"{path}, line {number}: expected numbers, found {line.strip()[:80]!r}") from None
        rows.append(row)
        words.append(word)
    width = max(map(len, rows))
    width = width if len(rows) == 1 else min(width, _WIDEST)
    return np.array([(row + [np.nan] * width)[:width] for row in rows]), words
