"""Tells heads from bodies, so that a head moves as its person does and is never a second person."""

import logging
from dataclasses import replace

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import flat

from ...config import Config
from ...core.classes import HEADS, PEOPLE
from ...core.scan import Kind
from ...core.state import Saved, saved
from ...geometry.boxes import BOTTOM, LEFT, RIGHT, TOP, crowns, heights
from ...geometry.calibration import Calibration, Pinhole
from ...geometry.heads import body_to_head, head_to_body, on_bodies
from ..base import View
from ..detections import Detections

log = logging.getLogger("torchtrack")
_ASPECTS = (0.6, 1.6)  # width over height, of a box that may be a head
_LARGEST_SHARE, _LARGEST = 0.2, 100.0  # its height: of the frame's, or in pixels where that is unknown
_MOST = 0.75  # of a camera's boxes must be such


def kind_below_head(calibration: Calibration | None) -> Kind:
    """The kind of the bodies that `head_to_body` gives."""
    return Kind.CALIBRATED if isinstance(calibration, Pinhole) else Kind.FROM_HEAD


class HeadBoxes(Saved):
    """Gives one camera's detections their `kinds`.

    A box is a head by its class, by `detection.boxes`, or because nearly all the camera's boxes are
    small and square. Where there are bodies too, or results are to be bodies, it becomes the body below it.
    Where results are to be heads and the detector finds them, it is the bodies that become heads.
    """

    _boxes: int = saved("boxes", 0)
    _head_like: int = saved("head_like", 0)  # of those
    _heads_named: bool = saved("heads_named", False)  # a class has been a head's
    _bodies_named: bool = saved("bodies_named", False)
    as_heads: bool = saved("as_heads", False)  # results have lately been heads

    def __init__(self, config: Config, camera: str) -> None:
        self._config = config
        self._prefix = f"{camera}: " if camera else ""
        self._warned = False
        self.as_heads = config.detection.boxes == "head" and config.boxes != "body"

    def __call__(self, found: Detections, view: View | None) -> Detections:
        if found.kinds is not None or not len(found.scores):  # a detector of ours, which knows
            return found
        heads = self._heads(found, view)
        if heads is None:
            self.as_heads = False
            if not (self._config.boxes == "head" and self._heads_named):
                return found
            heads = np.zeros(len(found.scores), bool)
        calibration = view.calibration if view else None
        self.as_heads = bool(heads.all()) and not self._bodies_named and self._config.boxes != "body"
        if self._config.boxes == "head" and self._heads_named:
            return _heads_first(found, heads, calibration)
        if not heads.any():
            return found
        if self.as_heads:
            return replace(found, kinds=np.full(len(heads), Kind.HEAD))
        boxes = found.boxes.copy()
        boxes[heads] = head_to_body(boxes[heads], calibration)
        alone = ~heads | ~on_bodies(found.boxes, found.boxes[~heads]).any(1)
        return replace(found, boxes=boxes, kinds=np.where(heads, kind_below_head(calibration), Kind.BODY)).select(alone)

    def _heads(self, found: Detections, view: View | None) -> Array | None:
        """An (N,) mask, or None for no head."""
        count, declared = found.scores.size, self._config.detection.boxes
        names = {number: found.vocabulary.name(number) for number in found.vocabulary.names}
        classes = np.zeros(count, int) if found.classes is None else found.classes
        if heads := [number for number, name in names.items() if name in HEADS]:
            named = np.isin(classes, heads)
            self._heads_named |= bool(named.any())
            expected = self._config.classes is None and PEOPLE.intersection(names.values())
            self._bodies_named |= bool(expected) or not named.all()
            return named
        if declared:
            return np.ones(count, bool) if declared == "head" else None
        if self._config.classes and any(names.get(number, "person") not in PEOPLE for number in classes.tolist()):
            return None
        return np.ones(count, bool) if self._look_like_heads(found.boxes, view) else None

    def _look_like_heads(self, boxes: Array, view: View | None) -> bool:
        self._head_like += _count_head_like(boxes, _LARGEST_SHARE * view.size[0] if view else _LARGEST)
        self._boxes += len(boxes)
        if self._head_like <= _MOST * self._boxes:
            return False
        if not self._warned:
            self._warned = True
            message = (
                '%sthe boxes are small and square, so they are taken for heads; set detection.boxes to "head" or "body"'
            )
            log.warning(message, self._prefix)
        return True


@flat
def _count_head_like(boxes: Array, largest: float) -> int:
    count = 0
    for n in range(len(boxes)):
        wide, tall = boxes[n, RIGHT] - boxes[n, LEFT], boxes[n, BOTTOM] - boxes[n, TOP]
        count += tall < largest and _ASPECTS[0] < wide / tall < _ASPECTS[1]
    return count


def _heads_first(found: Detections, heads: Array, calibration: Calibration | None) -> Detections:
    """One head for each person: the detector's own, with its body's score if that is higher, or else the body's top."""
    from scipy.optimize import linear_sum_assignment

    head_rows, body_rows = np.flatnonzero(heads), np.flatnonzero(~heads)
    own, bodies = found.boxes[head_rows], found.boxes[body_rows]
    apart = np.linalg.norm(crowns(own)[:, None] - crowns(bodies), axis=2) / heights(bodies)
    fit = on_bodies(own, bodies) / (0.1 + apart)
    i, j = linear_sum_assignment(fit, maximize=True)
    i, j = head_rows[i[fit[i, j] > 0]], body_rows[j[fit[i, j] > 0]]
    boxes, scores = found.boxes.copy(), found.scores.copy()
    boxes[body_rows] = body_to_head(bodies, calibration)
    scores[i] = np.maximum(scores[i], scores[j])
    found = replace(found, boxes=boxes, scores=scores, kinds=np.full(len(heads), Kind.HEAD))
    return found.select(np.setdiff1d(np.arange(len(heads)), j))
