"""A scan that has been asked for, and has not yet reached the tracker."""

from typing import Any

import numpy as np

from ...core.runtime.deferred import Deferred
from ...core.state import Fields, Maybe, Saved, saved
from ...core.window import Scan, Surroundings

_NUMBERS, _MASK, _BOXES, _VECTORS = np.zeros(0, int), np.zeros(0, bool), np.zeros((0, 4)), np.zeros((0, 0), np.float32)
_FOUND = {"frame": 0, "time": 0.0, "boxes": _BOXES, "scores": np.zeros(0), "shapes": _BOXES, "calibrated": False}
_FOUND |= {"kinds": _NUMBERS, "classes": _NUMBERS, "detections": _NUMBERS, "volume": Maybe(np.zeros((0, 5)))}
_SEEN = Surroundings(_MASK, _MASK, Maybe(np.zeros(0)), False, np.zeros(0, np.int16), False)  # type: ignore[arg-type]
_DEFERRED = {"described": _VECTORS, "embedded": _VECTORS, "surroundings": _SEEN}


class PendingScan(Saved):
    """Saving it waits for the detector."""

    deadline: float = saved("deadline", 0.0)  # the time of the frame that waits for it

    def __init__(self, scan: Deferred[Any], deadline: float) -> None:
        self.scan: Deferred[Scan] = scan
        self.deadline = deadline

    def _known(self) -> dict[str, Any]:
        scan = vars(self.scan.result())
        answers = {name: scan[name] and scan[name].result() for name in _DEFERRED}
        return super()._known() | {name: scan[name] for name in _FOUND} | answers

    def _restore(self, fields: Fields) -> None:
        super()._restore(fields)
        found = {name: fields.take(name, like) for name, like in _FOUND.items()}
        answers = {name: fields.take(name, Maybe(like)) for name, like in _DEFERRED.items()}
        found |= {name: Deferred.of(answer) for name, answer in answers.items() if answer is not None}
        self.scan = Deferred.of(Scan(**found))
