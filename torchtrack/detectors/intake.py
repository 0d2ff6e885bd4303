"""Makes any detector's output fit to track."""

import warnings

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import jit

from ..config import Config
from ..core.limits import COORDINATE
from ..geometry.boxes import BOTTOM, LEFT, RIGHT, TOP, Size
from .base import View
from .classes import ClassFilter
from .detections import Detections
from .heads import HeadBoxes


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


class Intake:
    """Keeps one camera's wanted classes and sound boxes, in a fixed order, and tells heads from bodies."""

    def __init__(self, config: Config, camera: str) -> None:
        self.classes = ClassFilter(config, camera)
        self.heads = HeadBoxes(config, camera)
        self._warned = False

    def __call__(self, found: Detections, view: View | None) -> Detections:
        found = self._drop_unsound(self.classes(found), view.size if view else (0, 0))
        return self.heads(found.select(np.lexsort((*found.boxes.T, -found.scores))), view)

    def _drop_unsound(self, found: Detections, size: Size) -> Detections:
        sound = _sound(np.ascontiguousarray(found.boxes), np.ascontiguousarray(found.scores), *size)
        if sound.all():
            return found
        if not self._warned:
            self._warned = True
            example = found.boxes[~sound][0].round(1).tolist()
            message = "dropping detections that are not finite, have no area or lie outside the frame"
            warnings.warn(f"{message}, such as {example} (x1, y1, x2, y2); this is said once", stacklevel=2)
        return found.select(sound)
