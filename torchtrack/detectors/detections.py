"""Detections, and how anything that looks like them becomes them."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy import ndarray as Array
from torch import Tensor

from ..core.errors import InputError
from ..core.limits import check_detections
from ..geometry.boxes import Size, heights, widths
from .vocabularies import TORCHVISION, Vocabulary

_COLUMNS = ("boxes", "scores", "kinds", "classes", "rows")
_UNNAMED = Vocabulary()
_SCORE, _CLASS = 4, 5  # the columns of a row after its box


@dataclass(slots=True)
class Detections:
    """Boxes on the host, in the camera's pixels."""

    boxes: Array  # (N, 4) float64 xyxy
    scores: Array  # (N,)
    kinds: Array | None = None  # (N,) `Kind`; None if all are bodies
    volume: Any = None  # dense scores
    calibrated: bool = False  # the scores are probabilities
    classes: Array | None = None  # (N,) int64; None if all are people
    vocabulary: Vocabulary = field(default_factory=Vocabulary)
    rows: Array | None = None  # (N,): where each was among the user's own detections

    def select(self, keep: Array) -> "Detections":
        """The detections that an (N,) mask or an array of rows picks."""
        kinds, classes, rows = [None if own is None else own[keep] for own in (self.kinds, self.classes, self.rows)]
        boxes, scores = self.boxes[keep], self.scores[keep]
        return Detections(boxes, scores, kinds, self.volume, self.calibrated, classes, self.vocabulary, rows)

    def within(self, size: Size) -> "Detections":
        """Cut to a frame of `size`, less those of which no more than a pixel's width or height is left."""
        boxes = self.boxes.clip(0, size[::-1] * 2)
        return replace(self, boxes=boxes).select((widths(boxes) > 1) & (heights(boxes) > 1))


def concatenate(parts: Sequence[Detections]) -> Detections:
    """The rows of all `parts`, with the columns that the first has."""
    names = [name for name in _COLUMNS if getattr(parts[0], name) is not None]
    columns: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return replace(parts[0], **columns)


def as_detections(value: Any) -> Detections:
    """Accept rows of xyxy, score and class; (boxes, scores); or torchvision, supervision or Ultralytics output."""
    if type(value) is np.ndarray:
        return _rows(value)
    if isinstance(value, tuple) and len(value) in (2, 3) and not hasattr(value, "_fields"):
        return _from_tuple(value)
    if isinstance(value, Detections):
        return value
    if isinstance(value, list) and len(value) == 1 and (hasattr(value[0], "boxes") or isinstance(value[0], Mapping)):
        value = value[0]  # a batch of one
    if isinstance(value, Mapping) and "boxes" in value:
        return _rows(value["boxes"], value.get("scores"), value.get("labels"), TORCHVISION)
    names = getattr(value, "names", None)
    value = getattr(value, "obb", None) if getattr(value, "boxes", value) is None else getattr(value, "boxes", value)
    if hasattr(value, "xyxy") and hasattr(value, "conf"):  # Ultralytics
        return _rows(value.xyxy, value.conf, getattr(value, "cls", None), Vocabulary.of(names))
    if hasattr(value, "xyxy"):
        return _supervision(value)
    return _from_tuple(value) if isinstance(value, tuple) and len(value) in (2, 3) else _rows(value)


def _from_tuple(value: tuple) -> Detections:
    """Boxes, scores and perhaps classes; or two or three rows."""
    boxes, scores = _array(value[0]), _array(value[1])
    return _rows(boxes, scores, *value[2:]) if boxes.ndim > scores.ndim else _rows(value)


def _supervision(value: Any) -> Detections:
    """It names only the classes of this frame's boxes."""
    names, classes = getattr(value, "data", {}).get("class_name"), value.class_id
    if names is None:
        return _rows(value.xyxy, value.confidence, classes)
    if classes is None:  # any number will do, if it is always the same
        classes = [zlib.crc32(str(name).encode()) for name in names]
    named = {int(number): str(name) for number, name in zip(classes, names, strict=False)}
    return _rows(value.xyxy, value.confidence, classes, Vocabulary(named, partial=True))


def _array(values: Any) -> Array:
    """It may be the caller's own."""
    if type(values) is np.ndarray and values.dtype == np.float64:
        return values
    if isinstance(values, Tensor):
        return values.detach().cpu().double().numpy()
    if isinstance(values, list | tuple):
        values = [_array(value) if isinstance(value, Tensor | list | tuple) else value for value in values]
    try:
        return np.array(values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"detections must be rows of x1, y1, x2, y2 and a score, not {values!r:.80}") from error


def _rows(boxes: Any, scores: Any = None, classes: Any = None, vocabulary: Vocabulary | None = None) -> Detections:
    rows = _array(boxes)
    if rows.ndim < 2 or not rows.size:
        rows = np.atleast_2d(rows) if rows.size else np.zeros((0, 4))
    if rows.ndim != 2 or not 4 <= rows.shape[1] <= 6:
        raise InputError(
            f"detections must be (N, 4) xyxy, (N, 5) with a score or (N, 6) with a class, not {rows.shape}"
        )
    count, columns = rows.shape
    check_detections(count)
    if scores is None:
        scores = rows[:, _SCORE] if columns > _SCORE else np.ones(count)
    if classes is None and columns > _CLASS:
        classes = rows[:, _CLASS]
    scores = _column(scores, count, "scores")
    if classes is not None:
        classes = np.nan_to_num(_column(classes, count, "classes"), nan=-1, posinf=-1, neginf=-1)
        if (fractions := classes[classes % 1 != 0]).size:
            raise InputError(f"a class must be a whole number, not {fractions[0]:g}; rows end with score, then class")
        classes = classes.astype(np.int64)
    boxes = rows[:, :_SCORE].copy()
    return Detections(boxes, scores, classes=classes, vocabulary=vocabulary or _UNNAMED, rows=np.arange(count))


def _column(values: Any, count: int, what: str) -> Array:
    column = _array(values).flatten()
    if len(column) != count:
        raise InputError(f"there are {count} boxes but {len(column)} {what}")
    return column
