"""Results as MOT text, CSV or JSON Lines."""

import json
import math
from pathlib import Path
from typing import Any

from numpy import ndarray as Array

from ..core.errors import InputError
from ..core.results import CLASS_COLUMNS, Result, Row, class_rows, rows
from .names import cell
from .partial_files import LineFile, csv_text
from .sink import Sink

FORMATS = (".txt", ".csv", ".jsonl")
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


class ResultFile(Sink):
    """Writes results in the format that the file's extension names.

    With `classes`, CSV and JSON Lines are version 2, which adds `CLASS_COLUMNS`. `flat` MOT rows have
    no ground position, which TrackEval would take for a class.
    """

    def __init__(self, path: Path, classes: bool = False, flat: bool = False) -> None:
        self._version = 2 if classes else 1
        self._extra = CLASS_COLUMNS if classes else ()
        self._flat = flat
        suffix = path.suffix.lower()
        self._lines = {".txt": self._mot, ".csv": self._csv, ".jsonl": self._json}[suffix]
        self._file = LineFile(path, csv_text([[*Row._fields, *self._extra, "version"]]) if suffix == ".csv" else "")

    def write(self, result: Result, image: Array | None) -> None:
        self._file.write(self._lines(result))

    def close(self, complete: bool) -> None:
        self._file.close(complete)

    def _mot(self, result: Result) -> str:
        lines = []
        for row in rows(result):
            box = f"{row.left:.2f},{row.top:.2f},{row.right - row.left:.2f},{row.bottom - row.top:.2f}"
            world = "-1,-1,-1" if self._flat or math.isnan(row.x) else f"{row.x:.3f},{row.y:.3f},0"
            lines.append(f"{row.frame},{row.id},{box},{row.score:.3f},{world}\n")
        return "".join(lines)

    def _people(self, result: Result) -> list[tuple[Row, dict[str, int]]]:
        pairs = zip(rows(result), class_rows(result), strict=True)
        return [(_rounded(row), dict(zip(self._extra, more, strict=False))) for row, more in pairs]

    def _csv(self, result: Result) -> str:
        return csv_text(
            [*row._replace(camera=cell(row.camera)), *more.values(), self._version]
            for row, more in self._people(result)
        )

    def _json(self, result: Result) -> str:
        people = []
        for row, more in self._people(result):
            world = {} if row.x is None else {"ground": [row.x, row.y], "speed": row.speed}
            people.append(
                {"id": row.id, "box": [row.left, row.top, row.right, row.bottom], "score": row.score, **world, **more}
            )
        frame = {"camera": result.camera, "frame": result.index + 1, "time": round(result.time, 4)}
        return json.dumps({"version": self._version, **frame, "people": people}, ensure_ascii=False) + "\n"
