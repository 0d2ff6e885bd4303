"""Results as MOT text, CSV or JSON Lines."""

import json
import math
from pathlib import Path

from numpy import ndarray as Array

from ..core.errors import InputError
from ..core.results import COLUMNS, Result, rows
from .annotations import FORMAT_VERSION
from .names import cell
from .partial_files import LineFile, csv_text
from .sink import Sink

_DIGITS = (2, 2, 2, 2, 3, 3, 3, 3)  # of a box, a score, a ground position and a speed


def mot_lines(result: Result) -> str:
    """A result as MOTChallenge rows."""
    lines = []
    for _, frame, _, identity, left, top, right, bottom, score, x, y, _ in rows(result):
        world = "-1,-1,-1" if math.isnan(x) else f"{x:.3f},{y:.3f},0"
        lines.append(
            f"{frame},{identity},{left:.2f},{top:.2f},{right - left:.2f},{bottom - top:.2f},{score:.3f},{world}\n"
        )
    return "".join(lines)


def _rounded(row: tuple) -> list[float | None]:
    return [None if math.isnan(value) else round(value, digits) for value, digits in zip(row[4:], _DIGITS, strict=True)]


def _csv_lines(result: Result) -> str:
    return csv_text(
        [cell(row[0]), row[1], round(row[2], 4), row[3], *_rounded(row), FORMAT_VERSION] for row in rows(result)
    )


def _json_line(result: Result) -> str:
    people = []
    for row in rows(result):
        *box, score, x, y, speed = _rounded(row)
        people.append(
            {"id": row[3], "box": box, "score": score} | ({} if x is None else {"ground": [x, y], "speed": speed})
        )
    frame = {
        "version": FORMAT_VERSION,
        "camera": result.camera,
        "frame": result.index + 1,
        "time": round(result.time, 4),
    }
    return json.dumps(frame | {"people": people}, ensure_ascii=False) + "\n"


FORMATS = {".txt": mot_lines, ".csv": _csv_lines, ".jsonl": _json_line}


def check_format(path: Path) -> None:
    """Refuse a result file whose extension names no format."""
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"cannot tell the format of {path}; end its name in {', '.join(FORMATS)}")


class ResultFile(Sink):
    """Writes results in the format that the file's extension names."""

    def __init__(self, path: Path) -> None:
        self._format = FORMATS[path.suffix.lower()]
        self._file = LineFile(path, csv_text([[*COLUMNS, "version"]]) if self._format is _csv_lines else "")

    def write(self, result: Result, image: Array | None) -> None:
        self._file.write(self._format(result))

    def close(self, complete: bool) -> None:
        self._file.close(complete)
