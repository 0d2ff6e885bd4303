"""A scan that has been asked for, and has not yet reached the tracker."""

from typing import Any

import numpy as np

from torchtrack_kernels.scene.layout import HEIGHT, WIDTH

from ...core.gates import GATE
from ...core.runtime.deferred import Deferred
from ...core.scan import DETECTION, Scan, Surroundings
from ...core.state import Fields, Maybe, Saved, saved

_MASK, _VECTORS = np.zeros(0, bool), np.zeros((0, 0), np.float32)
# By their names in a state: a scan's columns, and then its other fields.
_COLUMNS = {"boxes": "box", "scores": "score", "shapes": "shape", "kinds": "kind", "classes": "class"}
_COLUMNS |= {"detections": "detection"}
_FOUND = {"frame": 0, "time": 0.0, "calibrated": False, "volume": Maybe(np.zeros((0, 5)))}
_FOUND |= {"gates": Maybe(np.zeros(0, GATE)), "work": 0.0, "recheck": False}
_ODDS, _COLOURS, _CHANGED = Maybe(np.zeros(0)), np.zeros(0, np.int16), Maybe(np.zeros((HEIGHT, WIDTH // 8), np.uint8))
_SEEN = Surroundings(_MASK, _MASK, _ODDS, False, _COLOURS, False, _CHANGED)  # type: ignore[arg-type]
_DEFERRED = {"described": _VECTORS, "embedded": _VECTORS, "surroundings": _SEEN}


class PendingScan(Saved):
    """Saving it waits for the detector."""

    deadline: float = saved("deadline", 0.0)  # the time of the frame that waits for it

    def __init__(self, scan: Deferred[Any], deadline: float) -> None:
        self.scan: Deferred[Scan] = scan
        self.deadline = deadline

    def _known(self) -> dict[str, Any]:
        scan = self.scan.result()
        found = {name: getattr(scan, name) for name in (*_COLUMNS, *_FOUND)}
        return super()._known() | found | {name: (own := getattr(scan, name)) and own.result() for name in _DEFERRED}

    def _restore(self, fields: Fields) -> None:
        super()._restore(fields)
        columns = {own: fields.take(name, np.zeros(0, DETECTION)[own]) for name, own in _COLUMNS.items()}
        scan = Scan(0, 0.0, np.zeros(len(columns["box"]), DETECTION))
        for name, column in (columns | {"source": np.arange(len(scan)), "bundle": -1}).items():
            scan.rows[name] = column
        scan.rows["confidence"] = scan.scores
        for name, like in _FOUND.items():
            setattr(scan, name, fields.take(name, like))
        for name, like in _DEFERRED.items():
            if (answer := fields.take(name, Maybe(like))) is not None:
                setattr(scan, name, Deferred.of(answer))
        self.scan = Deferred.of(scan)
