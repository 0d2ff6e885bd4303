"""What a detector is, and how anything that looks like detections becomes clean ones."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray as Array
from torch import Tensor

from torchtrack_kernels.jit import jit

from ..core.device import Device
from ..core.errors import InputError
from ..core.limits import COORDINATE, check_detections
from ..geometry.boxes import BOTTOM, LEFT, RIGHT, TOP, Size, scale_between
from ..geometry.calibration import Calibration
from ..motion.pyramids import halvings


@dataclass(frozen=True)
class Detections:
    """Boxes on the host, in the camera's pixels."""

    boxes: Array  # (N, 4) float64 xyxy
    scores: Array  # (N,)
    heads: Array | None = None  # (N,) bool: a body inferred from a head
    volume: Any = None  # dense scores
    calibrated: bool = False  # the scores are probabilities

    def select(self, keep: Array) -> "Detections":
        """The detections that an (N,) mask or an array of rows picks."""
        heads = None if self.heads is None else self.heads[keep]
        return replace(self, boxes=self.boxes[keep], scores=self.scores[keep], heads=heads)


@dataclass
class View:
    """One camera as a detector knows it."""

    size: Size
    calibration: Calibration | None = None
    dense: bool = False  # the tracker wants a score volume
    time: float = 0.0  # of the frame being detected on
    memory: Any = None  # the detector's own, for this camera


def working_size(size: Size) -> Size:
    """The size at which flow and histograms see a frame: halved until it is about a megapixel."""
    return -(-size[0] >> halvings(size)), -(-size[1] >> halvings(size))


def magnification(size: Size, images: Tensor) -> Array:
    """(4,) factors that turn boxes in the pixels of (B, C, H, W) `images` into those of a frame of `size`."""
    return scale_between((images.shape[-2], images.shape[-1]), size)


class Detector(ABC):
    """One detector serves any number of cameras, so all that it remembers of one goes in that `View`."""

    rate: float = 3.0  # detections per second when no schedule is given
    heads = False  # it looks for nothing but heads

    def input_size(self, view: View) -> Size:
        """The size at which to be shown this camera's frames."""
        return view.size

    @abstractmethod
    def __call__(self, images: Tensor, views: Sequence[View], device: Device) -> Sequence[Detections | Exception]:
        """Detect (B, 3, H, W) uint8 RGB frames, one per view. An exception in the list fails that camera alone."""


def _array(values: Any) -> Array:
    if isinstance(values, Tensor):
        return values.detach().cpu().double().numpy()
    if isinstance(values, list | tuple):
        values = [_array(value) if isinstance(value, Tensor | list | tuple) else value for value in values]
    try:
        return np.array(values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"detections must be rows of x1, y1, x2, y2 and a score, not {values!r:.80}") from error


def _people(found: Detections, names: Any, labels: Any, person: int) -> Detections:
    """Keep the class called person, or numbered `person`. With a single named class, that is the one."""
    if names is not None:
        keep = np.isin(np.char.lower(np.array(names, str)), ["person", "pedestrian", "people", "human", "head"])
        return found.select(keep)
    return found if labels is None else found.select(_array(labels) == person)


def as_detections(value: Any) -> Detections:
    """Accept rows of xyxy and a score, (boxes, scores), or torchvision, supervision or Ultralytics output."""
    if isinstance(value, Detections):
        return value
    if isinstance(value, list) and len(value) == 1 and (hasattr(value[0], "boxes") or isinstance(value[0], Mapping)):
        value = value[0]  # a batch of one
    if isinstance(value, Mapping) and "boxes" in value:
        return _people(_rows(value["boxes"], value.get("scores")), None, value.get("labels"), 1)
    names = getattr(value, "names", None)
    value = getattr(value, "boxes", value)
    if hasattr(value, "xyxy") and hasattr(value, "conf"):  # Ultralytics
        classes = [names[int(n)] for n in _array(value.cls)] if names and len(names) > 1 else None
        return _people(_rows(value.xyxy, value.conf), classes, getattr(value, "cls", None), 0)
    if hasattr(value, "xyxy"):  # supervision
        return _people(
            _rows(value.xyxy, value.confidence), getattr(value, "data", {}).get("class_name"), value.class_id, 0
        )
    if isinstance(value, tuple) and len(value) == 2 and _array(value[0]).ndim > _array(value[1]).ndim:
        return _rows(*value)
    return _rows(value, None)


def _rows(boxes: Any, scores: Any) -> Detections:
    rows = _array(boxes)
    rows = np.atleast_2d(rows) if rows.size else np.zeros((0, 4))
    if rows.ndim != 2 or not 4 <= rows.shape[1] <= 6:
        raise InputError(
            f"detections must be (N, 4) xyxy, (N, 5) with a score or (N, 6) with a class, not {rows.shape}"
        )
    check_detections(len(rows))
    if scores is None:
        scores = rows[:, 4] if rows.shape[1] > 4 else np.ones(len(rows))
    if (scores := _array(scores).ravel()).shape != (len(rows),):
        raise InputError(f"there are {len(rows)} boxes but {len(scores)} scores")
    return _people(Detections(rows[:, :4].copy(), scores), None, rows[:, 5] if rows.shape[1] == 6 else None, 0)


@jit
def _sound(boxes: Array, scores: Array, height: int, width: int) -> Array:
    """Which boxes are finite, have an area and touch the frame, if it has a size."""
    sound = np.empty(len(boxes), np.bool_)
    for n in range(len(boxes)):
        left, top, right, bottom = boxes[n, LEFT], boxes[n, TOP], boxes[n, RIGHT], boxes[n, BOTTOM]
        wide, tall = right - left, bottom - top
        sound[n] = np.isfinite(scores[n] + wide + tall) and min(wide, tall) > 1e-3 * max(wide, tall, 1e-3)
        sound[n] &= max(-left, -top, right, bottom) < COORDINATE
        if width:
            sound[n] &= (
                min(right, bottom) > 0 and left < width and top < height and max(wide, tall) < 8 * max(height, width)
            )
    return sound


class BoxFilter:
    """Drops boxes that cannot be people, with one warning per camera, and puts the rest in a fixed order."""

    def __init__(self) -> None:
        self._warned = False

    def __call__(self, found: Detections, size: Size | None) -> Detections:
        boxes = found.boxes
        sound = _sound(np.ascontiguousarray(boxes), np.ascontiguousarray(found.scores), *(size or (0, 0)))
        if not sound.all() and not self._warned:
            self._warned = True
            example = boxes[~sound][0].round(1).tolist()
            message = (
                f"dropping detections that are not finite, have no area or lie outside the frame, such as {example}"
            )
            warnings.warn(f"{message} (x1, y1, x2, y2); this is said once", stacklevel=2)
        kept = np.flatnonzero(sound)
        return found.select(kept[np.lexsort((*boxes[kept].T, -found.scores[kept]))])
