"""Things in a camera's view that pass for people, such as a poster or a mannequin."""

from typing import Annotated, Any

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline
from torchtrack_kernels.structs import Struct, struct

from ..core.scan import Scan
from ..core.state import Fields, Saved, saved
from ..core.table import Pools, Table, grow
from ..geometry.boxes import overlap

_PATIENCE = 8.0  # seconds that something must be detected in one place, looking the same, to be a fixture
_OFTEN = 0.25  # the share of the time that a person stirs, and that passers-by hide a fixture at most
_FORGET = 30.0  # seconds without a detection after which a place is forgotten
_SAME_PLACE, _NEXT_PLACE = 0.5, 0.1  # overlaps
_WALKED = 3  # places in a row that show someone arriving
_PLACE = np.dtype([("box", "f8", 4), ("first", "f8"), ("last", "f8"), ("steps", "i8"), ("stirred", "f8")])


@struct
class Fixtures(Saved, Struct):
    """Finds what is detected again and again in one place, was never seen to arrive, and does not stir."""

    places: Annotated[Table, _PLACE, 0]
    time: float = saved("time", 0.0)  # of the last scan

    def __init__(self, pools: Pools) -> None:
        self.places = Table(pools[_PLACE])

    def _known(self) -> dict[str, Any]:
        return super()._known() | {"places": self.places.rows}

    def _restore(self, fields: Fields) -> None:
        super()._restore(fields)
        self.places.fill(fields.take("places", self.places.rows[:0]))


@inline
def _keep(places: Table, since: float, now: float) -> None:
    """Forget the places last seen by `since`, and those that someone has only passed through by `now`."""
    rows, count = places.rows, 0
    for n in range(len(rows)):
        absence = now - rows[n]["last"]
        if rows[n]["last"] > since and not (absence > 0 and absence > 1 + rows[n]["last"] - rows[n]["first"]):
            rows[count] = rows[n]
            count += 1
    places.stop = places.start + count


@inline
def find_fixtures(fixtures: Fixtures, scan: Scan, new_view: bool, own: Array) -> None:
    """Note each detection at the oldest place that it fits, or at a new one. Set a fixture's confidence to -1.

    `own` has room for a number for each detection, and so must the table of places.
    """
    time, elapsed, rows = scan.time, scan.time - fixtures.time, scan.rows
    _keep(fixtures.places, np.inf if new_view else time - max(_FORGET, 2 * elapsed), -np.inf)
    places = fixtures.places.rows
    for n, row in enumerate(rows):
        own[n] = 0
        while own[n] < len(places) and overlap(row["box"], places[own[n]]["box"]) <= _SAME_PLACE:
            own[n] += 1
    for n in range(len(rows) - 1, -1, -1):  # of two detections in one place, the weaker counts
        if own[n] < len(places) and places[own[n]]["last"] < time:
            place = places[own[n]]
            place["last"] = time
            place["stirred"] += min(elapsed / _PATIENCE, 0.5) * (rows[n]["stirring"] - place["stirred"])
    for n, row in enumerate(rows):
        if own[n] < len(places):
            place = places[own[n]]
            at_rest = time - place["first"] >= _PATIENCE and place["steps"] < _WALKED and place["stirred"] < _OFTEN
            if at_rest and row["textured"] and not row["stirring"]:
                row["confidence"] = -1.0
            continue
        new = grow(fixtures.places)
        new["first"], new["last"], new["steps"], new["stirred"] = time, time, 0, 0.0
        for side in range(4):
            new["box"][side] = row["box"][side]
        for vacated in places:
            if vacated["last"] == fixtures.time < time and overlap(row["box"], vacated["box"]) > _NEXT_PLACE:
                new["steps"] = max(new["steps"], vacated["steps"] + 1)
    _keep(fixtures.places, -np.inf, time)
    fixtures.time = time
