"""Boxes from a table whose columns have names, in any order and in the spellings of common programs."""

import csv
import itertools
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Array

from ...core.errors import InputError
from .delimited import is_comment, is_data, lines_of, separator_of, split

# Each role's names, the surest first. They are in lower case, without spaces, punctuation, units or a leading `bbox`.
_NAMES = {
    "frame": "frame frameid frameindex frameidx framenumber framenum frameno framenr framecount fid",
    "id": "trackid trackerid id track identity personid objectid objid targetid tid",
    "score": "score confidence conf confidencescore confscore detconf detscore detectionscore probability prob",
    "name": "classname label categoryname labelname clsname",
    "class": "classid class cls clsid classindex classidx categoryid category labelid",
}
# The same for the horizontal parts of a box, and for the vertical ones.
_ACROSS = {
    "low": "left xmin minx xtl tlx xleft leftx topleftx xtopleft xstart startx",
    "high": "right xmax maxx xbr brx xright rightx bottomrightx xbottomright xend endx",
    "centre": "xc cx xcenter xcentre centerx centrex xmid midx centroidx xcentroid",
    "size": "width w",
}
_DOWN = {
    "low": "top ymin miny ytl tly ytop topy toplefty ytopleft ystart starty",
    "high": "bottom ymax maxy ybr bry ybottom bottomy bottomrighty ybottomright yend endy",
    "centre": "yc cy ycenter ycentre centery centrey ymid midy centroidy ycentroid",
    "size": "height h",
}
_PAIRS = (("low", "high"), ("low", "size"), ("centre", "size"), ("high", "size"))
_AROUND = re.compile(r"^(boundingbox|bbox|box|bb(?!r)|rect)|(px|pixels?|norm|normali[sz]ed)$")
_SEPARATORS = (";", "\t", ",", "|", " ")
_MOT = {"frame": 0, "id": 1, "x low": 2, "y low": 3, "x size": 4, "y size": 5, "score": 6}
_PREAMBLE = 100  # lines of titles and comments above a header, at most
_LONGEST = 5_000  # characters of a header that are looked at
_BATCH = 20_000  # rows that are converted at once


class Boxes(NamedTuple):
    """What a reader has found, before it is checked."""

    rows: Array  # (N, 7): frame, identity, xyxy box and score
    lines: Array | None = None  # (N,): each row's line number
    labels: Sequence[str] = ()  # each row's class, as a number or a name
    names: Sequence[str] = ()  # each row's class by name, where `labels` are numbers


class Columns:
    """Which of a header's columns plays which role."""

    def __init__(self, header: Sequence[str]) -> None:
        self.header = header
        plain = [re.sub(r"\(.*\)|\[.*\]|[^a-z0-9]", "", name.casefold()) for name in header]
        self._keys = [_AROUND.sub("", name) for name in plain]
        self._boxed = [key != name for key, name in zip(self._keys, plain, strict=True)]
        self.places: dict[str, int] = {}
        for role, names in _NAMES.items():
            self._assign(role, names.split())
        for axis, parts in (("x", _ACROSS), ("y", _DOWN)):
            low, high = (f"{axis}0", f"{axis}1") if f"{axis}0" in self._keys else (f"{axis}1", f"{axis}2")
            for part, names in parts.items():
                self._assign(f"{axis} {part}", names.split() + {"low": [low], "high": [high]}.get(part, []))
            if not self._pair(axis):  # a bare x is the left edge, as in MOT and COCO. Beside a box it is not
                self._assign(f"{axis} low", [axis])

    def _assign(self, role: str, names: list[str]) -> None:
        """`bbox_width` wins over `width`, which may be the image's."""
        found = [(not self._boxed[n], names.index(key), n) for n, key in enumerate(self._keys) if key in names]
        if found and role not in self.places:
            self.places[role] = min(found)[-1]

    def _pair(self, axis: str) -> tuple[str, str] | None:
        return next((pair for pair in _PAIRS if all(f"{axis} {part}" in self.places for part in pair)), None)

    @property
    def has_box(self) -> bool:
        """Whether it names enough of a box."""
        return bool(self._pair("x") and self._pair("y"))

    @property
    def missing(self) -> str | None:
        """What it lacks to describe boxes in frames."""
        if not self.has_box:
            return "a box, such as x1, y1, x2, y2; left, top, width, height; or x_center, y_center, width, height"
        return None if "frame" in self.places else "the frame's number, such as frame"

    @property
    def as_in_mot(self) -> bool:
        """Whether no name contradicts the order of MOT's columns. Those past its score may be anything."""
        leading = {role: place for role, place in self.places.items() if place < len(_MOT)}
        later = self.places.keys() - leading.keys()
        box_elsewhere = self.has_box and not {"x size", "y size"} <= leading.keys()
        return leading.items() <= _MOT.items() and not (box_elsewhere or later & {"frame", "score"})

    @property
    def class_place(self) -> int | None:
        """The column of the class, by number or else by name."""
        return self.places.get("class", self.places.get("name"))

    def require(self, path: Path) -> None:
        """Refuse a header that does not describe boxes in frames, or that names one of its parts twice."""
        if self.missing:
            raise InputError(f"{path} has the columns {', '.join(self.header):.200}, and none for {self.missing}")
        for place in self.places.values():
            if self.header.count(self.header[place]) > 1:
                raise InputError(f"{path} has two columns named {self.header[place]}")

    def boxes(self, column: Callable[[int], Sequence[Any]], lines: Array, path: Path) -> Boxes:
        """Read the rows of these (N,) line numbers. `column` gives the cells at a place in the header."""

        def numbers(role: str) -> Array:
            if role not in self.places:
                return np.full(len(lines), np.nan)
            return _numbers(column(self.places[role]), self.header[self.places[role]], lines, path)

        def words(place: int | None) -> list[str]:
            return [] if place is None else ["" if cell is None else str(cell).strip() for cell in column(place)]

        (left, right), (top, bottom) = (self._edges(axis, numbers) for axis in "xy")
        identities = np.nan_to_num(self._identities(numbers, words), nan=-1)
        rows = np.column_stack([numbers("frame"), identities, left, top, right, bottom, numbers("score")])
        blank = np.isnan(rows[:, 2:6])
        if (cut := blank.any(1) & ~blank.all(1) & np.isnan(rows[:, 6])).any():
            raise InputError(f"{path}, line {lines[cut][0]}: a missing or bad cell: the box is not whole")
        rows[np.isnan(rows[:, 6]), 6] = 1
        kept = ~blank.all(1)  # a frame with nobody in it may have a row of its own
        labels, names = words(self.places.get("class")), words(self.places.get("name"))
        if not names and labels and "name" in self._keys:  # alone, it may be a file's name or a person's
            names = words(self._keys.index("name"))
        return Boxes(rows[kept], lines[kept], *(list(itertools.compress(own, kept)) for own in (labels, names)))

    def _identities(self, numbers: Callable[[str], Array], words: Callable[[int | None], list[str]]) -> Array:
        """Identities that are not numbers are made into some, by their checksums."""
        try:
            return numbers("id")
        except InputError:
            return np.array([zlib.crc32(word.encode()) if word else -1 for word in words(self.places["id"])], float)

    def _edges(self, axis: str, numbers: Callable[[str], Array]) -> tuple[Array, Array]:
        pair = self._pair(axis)
        assert pair
        first, second = (numbers(f"{axis} {part}") for part in pair)
        if pair[1] == "high":
            return first, second
        low = first - second * {"low": 0, "centre": 0.5, "high": 1}[pair[0]]
        return low, low + second


def _numbers(cells: Sequence[Any], name: str, lines: Array, path: Path) -> Array:
    """(N,) floats, with NaN for empty cells."""
    try:
        return np.array(cells, float).reshape(len(cells))
    except (TypeError, ValueError, OverflowError):
        values = np.full(len(cells), np.nan)
    for n, cell in enumerate(cells):
        if cell is not None and (text := str(cell).strip()) not in ("", "None", "null", "NA"):
            try:
                values[n] = float(text.replace("\N{MINUS SIGN}", "-"))
            except ValueError:
                message = f"a missing or bad cell: {name} is {text[:40]!r}, and must be a number"
                raise InputError(f"{path}, line {lines[n]}: {message}") from None
    return values


class Header(NamedTuple):
    """A table's header, and the number of its line."""

    columns: Columns
    separator: str
    line: int


def find_header(text: str, path: Path) -> Header | None:
    """The last line above the numbers that names a frame and a box, even in a comment.

    Failing that, it is the last that is not mere comment, if that has a cell for each of their first few columns.
    """
    whole, last = None, None
    for number, line in itertools.islice(lines_of(text, path), _PREAMBLE):
        comment = is_comment(line)
        if not comment and is_data(line):
            cells = len(split(line, separator_of(line)))
            return whole or (last if last and len(last.columns.header) >= min(cells, len(_MOT) - 1) else None)
        names = re.sub(r"^(#|//|%)+\s*([\w ]+:)?", "", line.strip()[:_LONGEST])
        readings = (Header(Columns(split(names, own.strip(" ") or None)), own, number) for own in _SEPARATORS)
        header = max(readings, key=lambda own: len(own.columns.places))
        whole = whole if header.columns.missing else header
        last = header if not comment or header.columns.has_box else last
    return whole


def read_table(text: str, header: Header, path: Path) -> tuple[Boxes, set[str]]:
    """The rows below a header, and the values in any column named `version`."""
    header.columns.require(path)
    body = _rows(text, header, path)
    parts, versions = [Boxes(np.zeros((0, 7)), np.zeros(0, int))], set[str]()
    while batch := list(itertools.islice(body, _BATCH)):
        cells = _cells([row for _, row in batch], header, path)
        parts.append(header.columns.boxes(cells.__getitem__, np.array([n for n, _ in batch]), path))
        if "version" in header.columns.header:
            versions.update(cells[header.columns.header.index("version")])
    rows, lines, labels, names = zip(*parts, strict=True)
    words = (list(itertools.chain.from_iterable(own)) for own in (labels, names))
    return Boxes(np.concatenate(rows), np.concatenate(lines), *words), versions


def _rows(text: str, header: Header, path: Path) -> Iterator[tuple[int, list[str]]]:
    """The cells of each row below a header, with the number of its last line."""
    number, ended, width = header.line, False, len(header.columns.header)

    def body() -> Iterator[str]:
        nonlocal number, ended
        for number, line in lines_of(text, path):
            if number > header.line and not (is_comment(line) and line.count(header.separator) < width - 1):
                yield line.strip(" ")
        ended = True

    if (first := next(lines := body(), None)) is None:
        return
    separator = header.separator if header.separator in first else separator_of(first) or " "
    reader = csv.reader(itertools.chain([first], lines), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            if ended:  # the reader went to the end of the file for this one row
                raise csv.Error("a quote is not closed")
            yield number, row
    except csv.Error as error:
        raise InputError(f"{path}, line {number}: a missing or bad cell: {error}") from error


def _cells(rows: list[list[str]], header: Header, path: Path) -> list[Sequence[str]]:
    """The columns of some rows, each with a cell for every row."""
    width = len(header.columns.header)
    if max(map(len, rows)) > width and 2 * sum(any(row[width:]) for row in rows) > len(rows):
        raise InputError(f"{path}: its rows have more cells than the {width} that its header names")
    columns: list[Sequence[str]] = list(itertools.zip_longest(*rows, fillvalue=""))
    columns += [("",) * len(rows)] * (width - len(columns))
    if header.separator != ",":  # commas are then decimal
        for role, place in header.columns.places.items():
            if role not in ("name", "class"):
                columns[place] = [cell.replace(",", ".") for cell in columns[place]]
    return columns
