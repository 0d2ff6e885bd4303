"""How much has happened since the last detection that flow cannot account for."""

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import jit

from ...core.state import Saved, saved
from ...core.window import Window
from .bundles import carry_box, lives_at
from .camera import Flow

_CHANGE = 20  # grey levels
_PERSON = 0.01  # the share of the frame that is worth a detection


@jit
def _people(flow: Flow) -> Array:
    """(N, 4) boxes of those whom flow has followed to the newest frame."""
    boxes, count = np.empty((len(flow.bundles.rows), 4)), 0
    for bundle in flow.bundles.rows:
        if lives_at(bundle, flow.ring.newest):
            carry_box(flow.bundles, bundle, flow.ring.newest, flow.ring.newest, boxes[count])
            count += 1
    return boxes[:count]


class Novelty(Saved):
    """Counts the people that flow has lost, and the parts of the frame that changed with nobody on them."""

    _reference: Array | None = saved("reference", None, np.zeros((0, 0), np.float32))  # the last detected thumbnail
    _explained: Array = saved("explained", np.zeros((0, 0), bool))  # where people have been since
    _lost: int = saved("lost", 0)  # flow's count then

    def need(self, window: Window, flow: Flow | None) -> float:
        """How much has gone unexplained, in detections' worth."""
        if flow is None or flow.thumbnail is None or window.size is None:
            return 0.0
        if self._reference is None:
            self._reference = flow.thumbnail
            self._explained = np.zeros(flow.thumbnail.shape, bool)
        boxes = _people(flow)
        cells = boxes * np.tile(np.divide(flow.thumbnail.shape, window.size)[::-1], 2)
        for left, top, right, bottom in np.add(cells, [-1, -1, 2, 2]).clip(0).astype(int).tolist():
            self._explained[top:bottom, left:right] = True
        changed = abs(flow.thumbnail - self._reference) > _CHANGE
        moving = changed.mean() > 0.3  # the camera itself
        return (flow.lost - self._lost) / 2 + (0 if moving else (changed & ~self._explained).mean() / _PERSON)

    def reset(self, flow: Flow | None) -> None:
        """Start again, because the detector has run."""
        self._reference = None
        self._lost = flow.lost if flow else 0
