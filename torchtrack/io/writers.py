"""Results as MOT text, CSV or JSON Lines."""

import json
import math
from pathlib import Path
from typing import Any

from numpy import ndarray as Array

from ..core.errors import InputError
from ..core.results import CLASS_COLUMNS, Result, Row, certainties, class_rows, rows
from .names import cell
from .partial_files import LineFile, csv_text
from .sink import Sink

FORMATS = (".txt", ".csv", ".jsonl")
_VERSION = 3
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

    With `classes`, CSV and JSON Lines have `CLASS_COLUMNS`. `flat` MOT rows have no ground position, which
    TrackEval would take for a class.
    """

    def __init__(self, path: Path, classes: bool = False, flat: bool = False) -> None:
        self._extra = CLASS_COLUMNS if classes else ()
        self._flat = flat
        suffix = path.suffix.lower()
        self._lines = {".txt": self._mot, ".csv": self._csv, ".jsonl": self._json}[suffix]
        header = [*Row._fields, *self._extra, "version", "certainty"]  # so that no column of an older version moves
        self._file = LineFile(path, csv_text([header]) if suffix == ".csv" else "")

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

    def _people(self, result: Result) -> list[tuple[Row, dict[str, int], float | None]]:
        return [
            (_rounded(row), dict(zip(self._extra, more, strict=False)), None if math.isnan(sure) else round(sure, 4))
            for row, more, sure in zip(rows(result), class_rows(result), certainties(result), strict=True)
        ]

    def _csv(self, result: Result) -> str:
        return csv_text(
            [*row._replace(camera=cell(row.camera)), *more.values(), _VERSION, sure]
            for row, more, sure in self._people(result)
        )

    def _json(self, result: Result) -> str:
        people = []
        for row, more, sure in self._people(result):
            world = {} if row.x is None else {"ground": [row.x, row.y], "speed": row.speed}
            box = [row.left, row.top, row.right, row.bottom]
            people.append({"id": row.id, "box": box, "score": row.score, **world, **more, "certainty": sure})
        frame = {"camera": result.camera, "frame": result.index + 1, "time": round(result.time, 4)}
        return json.dumps({"version": _VERSION, **frame, "people": people}, ensure_ascii=False) + "\n"
