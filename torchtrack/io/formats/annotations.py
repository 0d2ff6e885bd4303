"""Detections, ground truth and results from files: MOT text, named columns, JSON, Town Centre, XML and YOLO."""

import logging
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy import ndarray as Array

from ...core import limits
from ...core.errors import InputError
from ...core.text import parse_xml, read_text
from ..outputs.partial_files import is_partial
from .annotation_xml import read_cvat, read_cvml
from .delimited import Numbers, read_numbers
from .json_records import check_version, json_start, read_json
from .named_columns import Boxes, Header, find_header, read_table
from .yolo_labels import read_yolo

log = logging.getLogger("torchtrack")
# The columns of a row, here and in a MOT file, whose box is left, top, width and height instead.
_FRAME, _ID, _BOX, _SCORE, _CLASS, _VISIBILITY = 0, 1, slice(2, 6), 6, 7, 8
_MOT15_COLUMNS, _TOWN_CENTRE_COLUMNS = 10, 12
_WHOLE = re.compile(r"(-?[0-9]{1,10})([.,]0*)?")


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
    shares: bool = False  # boxes are shares of the frame's sides, and not pixels

    @property
    def length(self) -> int:
        """The number of frames, up to the last that has a row."""
        return int(self.frames[-1]) + 1 if len(self.frames) else 0

    def rows_of(self, frame: int) -> slice:
        """The rows of one frame."""
        return slice(*self.frames.searchsorted([frame, frame + 1]))


def read_annotations(
    file: str | os.PathLike[str], heads: bool = False, stem: str = "", images: Sequence[str] = ()
) -> Annotations:
    """Read a file, telling its format by content, or a folder of YOLO labels.

    With `heads`, formats that have both give head boxes. `stem` and `images` are as `read_yolo` has them.
    """
    path = Path(file)
    if path.is_dir():
        return replace(_checked(read_yolo(path, stem, images), path), shares=True)
    text = read_text(path, names_matter=False, most=None)
    if is_partial(path):
        log.warning("%s is from a run that did not finish", path)
    if re.match(r"\s*+<", text):
        if len(text) > limits.SETTINGS and not re.search(r"<(\w+:)?(frame|track|image)\s", text):  # spares the parsing
            raise InputError(f"{path} has no boxes; expected PETS CVML, CAVIAR or CVAT XML")
        root = parse_xml(text, path)
        if root.tag == "annotations":
            rows, labels = read_cvat(root, path)
            return _checked(Boxes(rows, None, labels), path, from_zero=True)
        return _checked(Boxes(read_cvml(root, path, heads)), path, from_zero=True)
    if (start := json_start(text)) is not None:
        return _checked(read_json(text, start, path), path)
    header = find_header(text, path)
    if header and not (header.columns.as_in_mot or _may_be_town_centres(header)):
        return _by_name(text, header, path)
    table = read_numbers(text, path, numeric=_CLASS, fewest=_SCORE)
    if not len(table.rows):
        return _checked(Boxes(np.zeros((0, _CLASS))), path)
    if table.rows.shape[1] == _TOWN_CENTRE_COLUMNS and np.isin(table.rows[:, 2:4], (0, 1)).all():
        return _town_centre(table, heads, path)
    if header and not header.columns.as_in_mot:
        header.columns.require(path)
    return _mot(table, header.columns.class_place if header else None, path)


def _may_be_town_centres(header: Header) -> bool:
    """Its columns go by their places, and name two boxes."""
    return len(header.columns.header) == _TOWN_CENTRE_COLUMNS and not header.columns.has_box


def _town_centre(table: Numbers, heads: bool, path: Path) -> Annotations:
    identity, frame, has_head, has_body, *edges = table.rows.T
    valid = (has_head if heads else has_body) != 0
    rows = np.column_stack([frame, identity, *(edges[:4] if heads else edges[4:]), valid])
    return _checked(Boxes(rows[valid], table.lines[valid]), path, from_zero=True)


def _by_name(text: str, header: Header, path: Path) -> Annotations:
    boxes, versions = read_table(text, header, path)
    if {"left", "bottom"} <= {name.casefold() for name in header.columns.header}:  # our own CSV
        for version in versions:
            check_version(int(whole[1]) if (whole := _WHOLE.fullmatch(version.strip())) else version, path)
    return _checked(boxes, path)


def _mot(table: Numbers, class_place: int | None, path: Path) -> Annotations:
    """`class_place` is the column that a header names as the class."""
    rows, _, lines, words = table
    columns = rows.shape[1]
    if columns < _SCORE or _has_decimal_commas(rows):
        raise InputError(
            f"{path} has {columns} columns; MOT rows start frame, id, left, top, width, height, and have decimal points"
        )
    if (short := np.isnan(rows[:, _SCORE - 1 :]).all(1)).any():
        raise InputError(f"{path}, line {lines[short][0]}: fewer than 6 columns; is the file cut short?")
    corner, size = np.hsplit(rows[:, _BOX], 2)
    scores = rows[:, _SCORE] if columns > _SCORE else np.ones(len(rows))
    boxes = np.column_stack([rows[:, _FRAME], rows[:, _ID], corner, corner + size, scores])
    names = words if all(words) else []  # text on only some rows is a note
    if (names and class_place is None) or (classes := _class_column(rows, class_place)) is None:
        return _checked(Boxes(boxes, lines, names), path)
    found = _checked(Boxes(boxes, lines, classes.astype(np.int64).astype(str).tolist(), names), path)
    return _with_cvat_labels(found, path)


def _has_decimal_commas(rows: Array) -> bool:
    """Split at their decimal commas, MOT rows are too long, all whole numbers, and have no class where it belongs."""
    if rows.shape[1] <= _MOT15_COLUMNS or (np.nan_to_num(rows) % 1).any():
        return False
    return not ((rows[:, _CLASS] == -1).all() or (np.isin(rows[:, _SCORE], (0, 1)).all() and not np.isnan(rows).any()))


def _class_column(rows: Array, place: int | None) -> Array | None:
    """From MOT16 on the eighth column is a class. MOT15 has -1 or a position in metres there."""
    named = [place] if place is not None and place < rows.shape[1] else []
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


def _checked(boxes: Boxes, path: Path, from_zero: bool = False) -> Annotations:
    rows, lines, labels, names = boxes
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
    labels = labels if any(labels) else names
    if not any(labels):
        return found
    distinct, first, classes = np.unique(np.array(labels)[order], return_index=True, return_inverse=True)
    if not all(wholes := [_WHOLE.fullmatch(label) for label in distinct]):
        return replace(found, classes=classes, names=dict(enumerate(distinct.tolist())))
    own = [int(whole[1]) for whole in wholes if whole]
    if min(own) < 0:
        return found
    named = {number: names[order[row]] for number, row in zip(own, first, strict=True) if names}
    named = {number: name for number, name in named.items() if name and not _WHOLE.fullmatch(name)}
    return replace(found, classes=np.array(own, np.int64)[classes], names=named)
