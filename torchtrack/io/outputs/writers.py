"""Results as MOT text, CSV or JSON Lines."""

import json
import math
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from numpy import ndarray as Array

from ...core.errors import InputError
from ...core.results import CLASS_COLUMNS, Result, Row, certainties, class_rows, rows
from ..sources.names import cell
from .partial_files import LineFile, csv_text
from .sink import Sink

FORMATS = (".txt", ".csv", ".jsonl", ".xml")
_VERSION = 3
_LIVE_VERSION = 4  # of JSON Lines with UTC or an event
_DIGITS = {"time": 4, "left": 2, "top": 2, "right": 2, "bottom": 2, "score": 3, "x": 3, "y": 3, "speed": 3}


def check_format(path: Path) -> None:
    """Refuse a result file whose extension names no format."""
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"cannot tell the format of {path}; end its name in {', '.join(FORMATS)}")


def _rounded(row: Row) -> Row:
    """Unknown values become None."""
    values = {name: round(getattr(row, name), digits) for name, digits in _DIGITS.items()}
    known: dict[str, Any] = {name: None if math.isnan(value) else value for name, value in values.items()}
    return row._replace(**known)


def utc_text(seconds: float) -> str:
    """Seconds since 1970 as ISO 8601, to the millisecond."""
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def json_line(fields: Mapping[str, Any], utc: float | None) -> str:
    """One record of JSON Lines."""
    version = _LIVE_VERSION if utc is not None or "event" in fields else _VERSION
    when = {} if utc is None else {"utc": utc_text(utc)}
    return json.dumps({"version": version, **fields, **when}, ensure_ascii=False) + "\n"


class ResultFile(Sink):
    """Writes results in the format that the file's extension names. The other arguments are those of `Lines`."""

    def __init__(self, path: Path, classes: bool = False, flat: bool = False) -> None:
        self._lines = Lines(path.suffix.lower(), classes, flat)
        self._file = LineFile(path, self._lines.header)

    def write(self, result: Result, image: Array | None) -> None:
        self._file.write(self._lines.of(result))

    def close(self, complete: bool) -> None:
        self._file.close(complete)


class Lines:
    """Results as the lines of a `.txt`, `.csv` or `.jsonl` file.

    With `classes`, CSV and JSON Lines have `CLASS_COLUMNS`. `flat` MOT rows have no ground position, which
    TrackEval would take for a class.
    """

    def __init__(self, suffix: str, classes: bool = False, flat: bool = False) -> None:
        self._extra = CLASS_COLUMNS if classes else ()
        self._flat = flat
        self.of = {".txt": self._mot, ".csv": self._csv, ".jsonl": self._json}[suffix]
        header = [*Row._fields, *self._extra, "version", "certainty"]  # so that no column of an older version moves
        self.header = csv_text([header]) if suffix == ".csv" else ""

    def _mot(self, result: Result) -> str:
        lines = []
        for row in rows(result):
            box = f"{row.left:.2f},{row.top:.2f},{row.right - row.left:.2f},{row.bottom - row.top:.2f}"
            world = "-1,-1,-1" if self._flat or math.isnan(row.x) else f"{row.x:.3f},{row.y:.3f},0"
            lines.append(f"{row.frame},{row.id},{box},{row.score:.3f},{world}\n")
        return "".join(lines)

    def _people(self, result: Result) -> list[tuple[Row, dict[str, int], float | None]]:
        return [
            (_rounded(row), dict(zip(self._extra, more, strict=False)), None if math.isnan(sure) else round(sure, 4))
            for row, more, sure in zip(rows(result), class_rows(result), certainties(result), strict=True)
        ]

    def _csv(self, result: Result) -> str:
        people = self._people(result)
        return csv_text(
            [*row._replace(camera=cell(row.camera)), *own.values(), _VERSION, sure] for row, own, sure in people
        )

    def _json(self, result: Result) -> str:
        people = []
        for row, more, sure in self._people(result):
            world = {} if row.x is None else {"ground": [row.x, row.y], "speed": row.speed}
            box = [row.left, row.top, row.right, row.bottom]
            people.append({"id": row.id, "box": box, "score": row.score, **world, **more, "certainty": sure})
        frame = {"camera": result.camera, "frame": result.index + 1, "time": round(result.time, 4)}
        return json_line({**frame, "people": people}, result.utc)
