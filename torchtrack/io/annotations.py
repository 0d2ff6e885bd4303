"""Detections, ground truth and results from files: MOT text, our CSV and JSON Lines, Town Centre, and XML."""

import csv
import json
import logging
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy import ndarray as Array

from ..core import limits
from ..core.errors import InputError
from ..core.text import parse_xml, read_text
from .annotation_xml import read_cvat, read_cvml
from .delimited import PREAMBLE, Numbers, read_numbers, separator_of, split
from .partial_files import is_partial

log = logging.getLogger("torchtrack")
_NAMED = ("frame", "id", "left", "top", "right", "bottom", "score")
_CLASS_HEADINGS = ("class_name", "label", "class", "class_id", "cls", "category", "category_id")
_VERSIONS = (1, 2, 3, 4)  # of our JSON Lines and CSV; they add classes, then certainty, then UTC and events
# The columns of a row, here and in a MOT file, whose box is left, top, width and height instead.
_FRAME, _ID, _BOX, _SCORE, _CLASS, _VISIBILITY = 0, 1, slice(2, 6), 6, 7, 8
_MOT15_COLUMNS = 10
_MOT_PLACES = {
    "frame": 0,
    "w": 4,
    "width": 4,
    "bb_width": 4,
    "h": 5,
    "height": 5,
    "bb_height": 5,
    "x2": -1,
    "xc": -1,
    "cx": -1,
}


@dataclass(frozen=True)
class Annotations:
    """Rows sorted by frame. Frames count from 0."""

    frames: Array
    ids: Array
    boxes: Array  # xyxy
    scores: Array  # in ground truth, 0 marks a row that is not scored
    classes: Array | None = None
    from_zero: bool = False  # the file itself counted from 0
    names: Mapping[int, str] = field(default_factory=dict)  # of the classes, if the file says

    @property
    def length(self) -> int:
        """The number of frames, up to the last that has a row."""
        return int(self.frames[-1]) + 1 if len(self.frames) else 0

    def rows_of(self, frame: int) -> slice:
        """The rows of one frame."""
        return slice(*np.searchsorted(self.frames, [frame, frame + 1]))


def read_annotations(file: str | os.PathLike[str], heads: bool = False) -> Annotations:
    """Read a file, telling its format by content. With `heads`, formats that have both give head boxes."""
    path = Path(file)
    text = read_text(path, names_matter=False)
    if is_partial(path):
        log.warning("%s is from a run that did not finish", path)
    start = text.lstrip()[:1]
    if start == "<":
        root = parse_xml(text, path)
        if root.tag == "annotations":
            rows, labels = read_cvat(root, path)
            return _checked(rows, None, path, labels, from_zero=True)
        return _checked(read_cvml(root, path, heads), None, path, from_zero=True)
    if start == "{":
        return _json_lines(text, path)
    for number, line in enumerate(text.split("\n", PREAMBLE)[:PREAMBLE]):
        if {"frame", "left", "top", "right", "bottom"} <= set(split(line.lower(), separator_of(line))):
            return _by_name(text.split("\n")[number:], number, path)
    table = read_numbers(text, path, numeric=_CLASS)
    if not len(table.rows):
        return _checked(np.zeros((0, _CLASS)), None, path)
    if table.rows.shape[1] == 12 and np.isin(table.rows[:, 2:4], (0, 1)).all():
        return _town_centre(table, heads, path)
    return _mot(table, path)


def _town_centre(table: Numbers, heads: bool, path: Path) -> Annotations:
    identity, frame, has_head, has_body, *edges = table.rows.T
    valid = (has_head if heads else has_body) != 0
    rows = np.column_stack([frame, identity, *(edges[:4] if heads else edges[4:]), valid])
    return _checked(rows[valid], table.lines[valid], path, from_zero=True)


def _by_name(lines: list[str], skipped: int, path: Path) -> Annotations:
    """Our CSV, or any table whose header, the first of `lines`, names a box's edges."""
    delimiter = separator_of(lines[0]) or " "
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    names = [name.strip().lower() for name in next(reader)]
    heading = next((name for name in _CLASS_HEADINGS if name in names), None)
    rows, numbers, labels, versions = [], [], [], set()

    def number(cell: str) -> float:
        return float(cell if delimiter == "," else cell.replace(",", "."))

    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                row = {"id": "-1", "score": "1", "version": "1"} | dict(zip(names, cells, strict=False))
                rows.append([number(row[name]) for name in _NAMED])
                versions.add(number(row["version"]))
                labels += [row[heading].strip()] if heading else []
                numbers.append(skipped + reader.line_num)
    except (KeyError, ValueError, csv.Error) as error:
        raise InputError(f"{path}, line {skipped + reader.line_num}: a missing or bad cell: {error}") from error
    for version in versions:
        _check_version(version, path)
    return _checked(np.array(rows).reshape(-1, _CLASS), np.array(numbers), path, labels)


def _json_lines(text: str, path: Path) -> Annotations:
    rows, labels = [], []
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip():
            continue
        try:
            frame = json.loads(line)
            version = frame["version"]
            for person in frame["people"] if version in _VERSIONS and "event" not in frame else ():
                rows.append(
                    np.array([frame["frame"], person["id"], *person["box"], person["score"]], float).reshape(_CLASS)
                )
                labels.append(str(person.get("class", "")))
        except (KeyError, TypeError, ValueError, RecursionError) as error:
            raise InputError(f"{path}, line {number}: not a torchtrack JSON Lines record") from error
        _check_version(version, path)
    return _checked(np.array(rows).reshape(-1, _CLASS), None, path, labels)


def _check_version(version: object, path: Path) -> None:
    if version not in _VERSIONS:
        raise InputError(f"{path} has version {version!r}; this torchtrack reads up to version {_VERSIONS[-1]}")


def _mot(table: Numbers, path: Path) -> Annotations:
    rows, header, lines, words = table
    columns = rows.shape[1]
    if columns < _SCORE or _has_decimal_commas(rows):
        raise InputError(
            f"{path} has {columns} columns; MOT rows start frame, id, left, top, width, height, and have decimal points"
        )
    if len(header) >= _SCORE and any(_MOT_PLACES.get(name, n) != n for n, name in enumerate(header[:_SCORE])):
        raise InputError(
            f"{path} has columns {', '.join(header[:_SCORE])}; MOT rows start frame, id, left, top, width, height"
        )
    if (short := np.isnan(rows[:, _SCORE - 1 :]).all(1)).any():
        raise InputError(f"{path}, line {lines[short][0]}: fewer than 6 columns; is the file cut short?")
    corner, size = np.hsplit(rows[:, _BOX], 2)
    scores = rows[:, _SCORE] if columns > _SCORE else np.ones(len(rows))
    boxes = np.column_stack([rows[:, _FRAME], rows[:, _ID], corner, corner + size, scores])
    if all(words):
        return _checked(boxes, lines, path, words)
    if (classes := _class_column(table)) is None:
        return _checked(boxes, lines, path)
    found = _checked(boxes, lines, path, classes.astype(np.int64).astype(str).tolist())
    return _with_cvat_labels(found, path)


def _has_decimal_commas(rows: Array) -> bool:
    """Split at their decimal commas, MOT rows are too long, all whole numbers, and have no class where it belongs."""
    if rows.shape[1] <= _MOT15_COLUMNS or (np.nan_to_num(rows) % 1).any():
        return False
    return not ((rows[:, _CLASS] == -1).all() or (np.isin(rows[:, _SCORE], (0, 1)).all() and not np.isnan(rows).any()))


def _class_column(table: Numbers) -> Array | None:
    """From MOT16 on the eighth column is a class. MOT15 has -1 or a position in metres there."""
    rows = table.rows
    named = [place for place, name in enumerate(table.header[: rows.shape[1]]) if name in _CLASS_HEADINGS]
    if not named and (
        rows.shape[1] <= _CLASS or (rows.shape[1] == _MOT15_COLUMNS and (rows[:, _VISIBILITY] > 1).any())
    ):
        return None
    column = rows[:, named[0] if named else _CLASS]
    return column if ((column >= 0) & (column < 2**31)).all() and not (column % 1).any() else None


def _with_cvat_labels(found: Annotations, path: Path) -> Annotations:
    """CVAT's MOT export numbers the lines of labels.txt from 1."""
    file = path.with_name("labels.txt")
    if path.stem != "gt" or not file.is_file():
        return found
    labels = [line.strip() for line in read_text(file, names_matter=False).split("\n") if line.strip()]
    assert found.classes is not None
    if not 1 <= found.classes.min() <= found.classes.max() <= len(labels):
        raise InputError(
            f"{path} has classes {found.classes.min()} to {found.classes.max()}, but {file} names 1 to {len(labels)}"
        )
    return replace(found, names=dict(enumerate(labels, 1)))


def _checked(
    rows: Array, lines: Array | None, path: Path, labels: Sequence[str] = (), from_zero: bool = False
) -> Annotations:
    """`labels` are the rows' classes, as numbers or as names."""
    frames = rows[:, _FRAME]
    if (bad := ~((frames >= 0) & (frames <= limits.FRAME_NUMBER) & (frames == np.floor(frames)))).any():
        where = "" if lines is None else f", line {lines[bad][0]}"
        raise InputError(
            f"{path}{where}: frame {frames[bad][0]:.15g} is not a whole number from 0 to {limits.FRAME_NUMBER}"
        )
    order = np.argsort(frames, kind="stable")
    rows = rows[order]
    from_zero = from_zero or 0 in frames
    numbers = rows[:, _FRAME].astype(np.int64) - (not from_zero)
    if len(numbers):
        values, counts = np.unique(numbers, return_counts=True)
        limits.check_detections(int(counts.max()), f"frame {values[counts.argmax()] + (not from_zero)} of {path}")
    ids = np.nan_to_num(rows[:, _ID], nan=-1).clip(-1, 2**53).astype(np.int64)
    found = Annotations(numbers, ids, np.ascontiguousarray(rows[:, _BOX]), rows[:, _SCORE].copy(), None, from_zero)
    if not any(labels):
        return found
    distinct, classes = np.unique(np.array(labels)[order], return_inverse=True)
    if all(re.fullmatch(r"-?[0-9]{1,10}([.,]0*)?", label) for label in distinct):
        classes = np.array([float(label.replace(",", ".")) for label in distinct], np.int64)[classes]
        return replace(found, classes=classes if classes.min() >= 0 else None)
    return replace(found, classes=classes, names=dict(enumerate(distinct.tolist())))
