"""Detections, ground truth and results from files: MOT text, our CSV and JSON Lines, Town Centre, CVML, CAVIAR."""

import csv
import json
import logging
import os
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from numpy import ndarray as Array

from ..core import limits
from ..core.errors import InputError
from ..core.text import parse_xml, read_text
from ..geometry.boxes import HEADS_PER_BODY
from .delimited import PREAMBLE, read_numbers, separator_of, split
from .partial_files import is_partial

log = logging.getLogger("torchtrack")
_NAMED = ("frame", "id", "left", "top", "right", "bottom", "score")
FORMAT_VERSION = 1  # of our JSON Lines and CSV


@dataclass(frozen=True)
class Annotations:
    """Rows sorted by frame. Frames count from 0."""

    frames: Array
    ids: Array
    boxes: Array  # xyxy
    scores: Array  # in ground truth, 0 marks a row that is not scored
    classes: Array | None = None  # MOT16 and later
    from_zero: bool = False  # the file itself counted from 0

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
        return _checked(_xml(parse_xml(text, path), path, heads), None, path, from_zero=True)
    if start == "{":
        return _checked(_json_lines(text, path), None, path)
    for number, line in enumerate(text.split("\n", PREAMBLE)[:PREAMBLE]):
        if {"frame", "left", "top", "right", "bottom"} <= set(split(line.lower(), separator_of(line))):
            return _checked(*_by_name(text.split("\n")[number:], number, path), path)
    rows, header, lines = read_numbers(text, path)
    if not len(rows):
        return _checked(np.zeros((0, 7)), None, path)
    if rows.shape[1] == 12 and (path.suffix.lower() == ".top" or "headvalid" in header):
        valid = rows[:, 2 if heads else 3] != 0
        corners = slice(4, 8) if heads else slice(8, 12)
        return _checked(np.c_[rows[:, [1, 0]], rows[:, corners], valid][valid], lines[valid], path, from_zero=True)
    return _mot(rows, header, lines, path)


def _by_name(lines: list[str], skipped: int, path: Path) -> tuple[Array, Array]:
    """Our CSV, or any table whose header, the first of `lines`, names a box's edges. Returns rows and line numbers."""
    delimiter = separator_of(lines[0]) or " "
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = []
    numbers = []
    names = [name.strip().lower() for name in next(reader)]
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                row = {"id": "-1", "score": "1", "version": "1"} | dict(zip(names, cells, strict=False))
                rows.append(
                    [float(row[name].replace(",", "," if delimiter == "," else ".")) for name in (*_NAMED, "version")]
                )
                numbers.append(skipped + reader.line_num)
    except (KeyError, ValueError, csv.Error) as error:
        raise InputError(f"{path}, line {skipped + reader.line_num}: a missing or bad cell: {error}") from error
    for version in {row[-1] for row in rows}:
        _check_version(version, path)
    return np.array(rows).reshape(-1, 8)[:, :7], np.array(numbers)


def _check_version(version: object, path: Path) -> None:
    if version != FORMAT_VERSION:
        raise InputError(f"{path} has version {version!r}; this torchtrack reads version {FORMAT_VERSION}")


def _mot(rows: Array, header: list[str], lines: Array, path: Path) -> Annotations:
    if not 6 <= rows.shape[1] <= 10:
        raise InputError(
            f"{path} has {rows.shape[1]} columns; MOT rows have 6 to 10: frame, id, left, top, width, height, score"
        )
    places = {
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
    if len(header) > 5 and any(places.get(name, n) != n for n, name in enumerate(header[:6])):
        raise InputError(
            f"{path} has columns {', '.join(header[:6])}; MOT rows start frame, id, left, top, width, height"
        )
    if (short := np.isnan(rows[:, 5:]).all(1)).any():
        raise InputError(f"{path}, line {lines[short][0]}: fewer than 6 columns; is the file cut short?")
    table = np.c_[rows[:, :4], rows[:, 2:4] + rows[:, 4:6], rows[:, 6] if rows.shape[1] > 6 else np.ones(len(rows))]
    # MOT16 ground truth has nine columns, the eighth a class. MOT15 has ten, the eighth in metres.
    if rows.shape[1] in (8, 9) and np.isin(rows[:, 7], np.arange(1, 14)).all():
        table = np.c_[table, rows[:, 7]]
    return _checked(table, lines, path)


def _checked(table: Array, lines: Array | None, path: Path, from_zero: bool = False) -> Annotations:
    """`table` is (frame, id, x1, y1, x2, y2, score, and perhaps class)."""
    frames = table[:, 0]
    if (bad := ~((frames >= 0) & (frames <= limits.FRAME_NUMBER) & (frames == np.floor(frames)))).any():
        where = "" if lines is None else f", line {lines[bad][0]}"
        raise InputError(
            f"{path}{where}: frame {frames[bad][0]:g} is not a whole number from 0 to {limits.FRAME_NUMBER}"
        )
    table = table[np.argsort(frames, kind="stable")]
    from_zero = from_zero or 0 in frames
    numbers = table[:, 0].astype(np.int64) - (not from_zero)
    if len(numbers):
        values, counts = np.unique(numbers, return_counts=True)
        limits.check_detections(counts.max(), f"frame {values[counts.argmax()] + (not from_zero)} of {path}")
    classes = table[:, 7].astype(np.int64) if table.shape[1] > 7 else None
    ids = np.nan_to_num(table[:, 1], nan=-1).clip(-1, 2**53).astype(np.int64)
    return Annotations(numbers, ids, np.ascontiguousarray(table[:, 2:6]), table[:, 6].copy(), classes, from_zero)


def _xml(root: Element, path: Path, heads: bool) -> Array:
    """PETS CVML, and CAVIAR, which adds heads and groups to it."""
    frames = list(root.iter("frame"))
    rows = []
    if not frames:
        raise InputError(f"{path} has no <frame> elements; expected PETS CVML or CAVIAR XML")
    for frame in frames:
        for person in frame.iterfind("objectlist/object"):
            if (box := person.find("body/head" if heads else "box")) is None:
                if heads:
                    continue
                raise InputError(f"{path}, frame {frame.get('number')}: an object has no <box>")
            try:
                x, y = float(box.attrib["xc"]), float(box.attrib["yc"])
                if heads:  # CAVIAR's `size` is a radius, often rounded down to nothing
                    body = person.find("box")
                    least = 1.0 if body is None else float(body.attrib["h"]) / HEADS_PER_BODY
                    w = h = max(2 * float(box.attrib["size"]), least)
                else:
                    w, h = float(box.attrib["w"]), float(box.attrib["h"])
                number = float(frame.attrib["number"])
                score = float(person.get("confidence", 1))
                rows.append([number, float(person.get("id", -1)), x - w / 2, y - h / 2, x + w / 2, y + h / 2, score])
            except (KeyError, ValueError) as error:
                raise InputError(f"{path}, frame {frame.get('number')}: a missing or bad attribute: {error}") from error
    return np.array(rows).reshape(-1, 7)


def _json_lines(text: str, path: Path) -> Array:
    rows = []
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip():
            continue
        try:
            frame = json.loads(line)
            version = frame["version"]
            if version == FORMAT_VERSION:
                rows += [
                    np.array([frame["frame"], p["id"], *p["box"], p["score"]], float).reshape(7)
                    for p in frame["people"]
                ]
        except (KeyError, TypeError, ValueError, RecursionError) as error:
            raise InputError(f"{path}, line {number}: not a torchtrack JSON Lines record") from error
        _check_version(version, path)
    return np.array(rows).reshape(-1, 7)
