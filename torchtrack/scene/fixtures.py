"""Things in a camera's view that pass for people, such as a poster or a mannequin."""

import numpy as np
from numpy import ndarray as Array

from ..core.state import Saved, saved
from ..core.window import Scan
from ..geometry.boxes import overlaps

_PATIENCE = 8.0  # seconds that something must be detected in one place, looking the same, to be a fixture
_OFTEN = 0.25  # the share of the time that a person stirs, and that passers-by hide a fixture at most
_FORGET = 30.0  # seconds without a detection after which a place is forgotten
_SAME_PLACE, _NEXT_PLACE = 0.5, 0.1  # overlaps
_WALKED = 3  # places in a row that show someone arriving
_PLACE = np.dtype([("box", "f8", 4), ("first", "f8"), ("last", "f8"), ("steps", "i8"), ("stirred", "f8")])


class Fixtures(Saved):
    """Finds what is detected again and again in one place, was never seen to arrive, and does not stir."""

    _places: Array = saved("places", np.zeros(0, _PLACE))
    _time: float = saved("time", 0.0)  # of the last scan

    def __call__(self, scan: Scan, stirring: Array, new_view: bool) -> Array:
        """An (N,) mask of a scan's detections, given which of them are `stirring`."""
        if new_view:
            self._places = self._places[:0]
        fixtures = self._long_at_rest(scan, stirring)
        self._time = scan.time
        return fixtures & ~stirring

    def _long_at_rest(self, scan: Scan, stirring: Array) -> Array:
        """Note each detection at the oldest place that it fits, or at a new one. Returns which are long at rest."""
        places = self._places[scan.time - self._places["last"] < np.maximum(_FORGET, 2 * (scan.time - self._time))]
        overlap = overlaps(scan.boxes, np.ascontiguousarray(places["box"]))
        known = (overlap > _SAME_PLACE).any(1)
        own = (overlap[known] > _SAME_PLACE).argmax(1) if known.any() else np.zeros(0, int)
        recent = places["last"] == self._time
        places["last"][own] = scan.time
        rate = min((scan.time - self._time) / _PATIENCE, 0.5)
        places["stirred"][own] += rate * (stirring[known] - places["stirred"][own])
        vacated = recent & (places["last"] < scan.time)

        new = np.zeros((~known).sum(), _PLACE)
        new["box"] = scan.boxes[~known]
        new["first"] = new["last"] = scan.time
        new["steps"] = ((overlap[~known] > _NEXT_PLACE) * vacated * (places["steps"] + 1)).max(1, initial=0)
        settled = np.zeros(len(scan), bool)
        settled[known] = (scan.time - places["first"][own] >= _PATIENCE) & (places["steps"][own] < _WALKED)
        settled[known] &= places["stirred"][own] < _OFTEN
        absence = scan.time - places["last"]
        passed_through = (absence > 0) & (absence > 1 + places["last"] - places["first"])
        self._places = np.concatenate([places[~passed_through], new])
        return settled
