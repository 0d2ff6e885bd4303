"""Where a camera's next local scan is to look: at its people, at unexplained change, and at its entrances."""

import math
from collections.abc import Sequence
from typing import Annotated

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline
from torchtrack_kernels.passes import each
from torchtrack_kernels.scene.layout import HEIGHT, WIDTH
from torchtrack_kernels.structs import Struct, struct

from ...core.gates import GATE, is_local, looked_at
from ...core.loops import VACANT, slot_of, table_size
from ...core.priors import MOMENT
from ...core.scan import LIKELY, Scan
from ...core.state import Saved, saved
from ...core.window import Window, frame_of
from ...geometry.boxes import LOG_HEIGHT, LOG_WIDTH, X, Y
from ...motion.flow.bundles import Bundles, carried, place
from ...motion.history import NO_BUNDLES
from ...scene import change
from ...scene.passages import MOST_ENTRANCES, Passages, find_entrances
from ...trackers.base import BaseTracker

_LOST = 3.0  # seconds after their last detection for which someone is looked for
# The confidence from which a search's detection is looked for, although it has no identity. In a view that moves it
# must be likely: there, no foreground speaks against a false box that looks better in a crop.
_FAINT = 0.3
# A false box must not live by being looked for. So one of the last few searches must have seen a person, unless
# they are newer than those, or have moved this many heights since.
_SEARCHES, _MOVED = 3, 0.5
# A gate's slack is in heights for x and y. It grows by the second, least while flow follows the person.
_SLACK, _SIZES = (0.15, 0.08), 0.22
_BY_FLOW, _BY_PACE, _UNKNOWN = (0.1, 0.05), (0.3, 0.12), (0.9, 0.12)
_YOUNG, _DOUBT = 3, 0.1  # an identity is in doubt with fewer detections than this, or more doubt of its last link
_IN_DOUBT = 4.0  # times the need of someone who is not
# A track's rows: its last, one that gives its pace, and its first; then their count, and 1 if it is proven.
_LAST, _EARLIER, _FIRST, _COUNT, _PROVEN = range(5)


@struct
class Gating(Saved, Struct):
    """Makes `gates` for the newest frame of a tracker's window."""

    window: Window
    bundles: Bundles
    passages: Passages
    # What differs between the last two scans' thumbnails, as `np.packbits` packs it.
    changed: Annotated[Array, np.uint8, HEIGHT, WIDTH // 8] = saved("changed", np.zeros((HEIGHT, WIDTH // 8), np.uint8))
    share: float  # of the thumbnail that this is
    unexplained: Annotated[Array, np.uint8, HEIGHT, WIDTH]  # the same, unpacked, less what people account for
    stirred: bool  # enough is unexplained to be a person
    gates: Annotated[Array, GATE, 0]
    occupied: bool  # one at least is on someone likely, who is in doubt or may have moved
    everyone: bool  # is to be looked for, since the tracker would take someone who is left out for missing
    people: int  # how many gates are on people...
    count: int  # ...and how many there are with the entrances, which follow

    def __init__(self, tracker: BaseTracker) -> None:
        self.window, self.bundles, self.passages = tracker.window, NO_BUNDLES, tracker.passages or Passages()
        self.unexplained, self.gates = np.zeros((HEIGHT, WIDTH), np.uint8), np.zeros(0, GATE)
        self.everyone = not tracker.heeds_gates

    def take(self, scan: Scan) -> None:
        """Note where the window's latest scan looked, and what it saw change."""
        if scan.gates is not None:
            self.window.add_gates(scan.gates)
        if scan.surroundings and (changed := scan.surroundings.result().changed) is not None:
            self.changed[:] = changed


def aim(cameras: Sequence[Gating]) -> list[Array]:
    """Each one's (N,) `GATE`, by falling need. The tracker must have labelled its last scan."""
    for own in cameras:
        if (most := len(own.window.observations) + MOST_ENTRANCES) > own.gates.size:
            own.gates = np.zeros(2 * most, GATE)
    AIM(cameras)
    aimed = []
    for own in cameras:
        if own.everyone:
            own.gates["need"][: own.people] = np.inf
        gates = own.gates[: own.count if own.occupied or own.stirred else 0]  # a scene at rest gets none
        if own.stirred:
            gates = np.concatenate([gates, change.gates_on(own.unexplained, (own.window.height, own.window.width))])
        aimed.append(gates[np.argsort(-gates["need"], kind="stable")])
    return aimed


@inline
def _search_before(window: Window, scan: int, count: int) -> int:
    """The number of the scan that is `count` searches before this one."""
    while count:
        scan -= 1
        count -= not is_local(window.gates.rows, scan)
    return scan


@inline
def _is_followed(bundles: Bundles, seen: np.void) -> bool:
    """Whether flow had this observation's corners when it was last renewed. When it catches up then has no effect."""
    if seen["bundle"] < bundles.base:
        return False
    bundle = bundles.rows[seen["bundle"] - bundles.base]
    return bundle["first"] <= seen["frame"] <= bundle["anchor"] and bundle["first"] < bundle["anchor"]


@inline
def _by_flow(window: Window, bundles: Bundles, seen: np.void, axis: int) -> float:
    """Where an observation's corners coast to in the newest frame."""
    bundle, newest = bundles.rows[seen["bundle"] - bundles.base], window.frames.base + len(window.frames.rows) - 1
    moved = carried(bundles, bundle, bundle["anchor"], newest, axis)
    moved -= bundles.centres.rows[bundle["slot"], place(bundle, seen["frame"]), axis]
    return seen["body"][axis] + frame_of(window, seen["frame"])["offset"][axis] + moved


@inline
def _by_pace(window: Window, last: np.void, earlier: np.void, axis: int) -> float:
    """Where someone is in the newest frame, if they and the camera have kept their pace since the last scan."""
    frames, scanned = window.frames.rows, len(window.frames.rows) - 1
    while scanned and frames[scanned - 1]["scans"] == window.scans:
        scanned -= 1
    ahead = len(frames) - 1 - scanned
    behind, offset = min(ahead, scanned), frames[scanned]["offset"][axis]
    offset += (offset - frames[scanned - behind]["offset"][axis]) * ahead / max(behind, 1)
    pace = (last["body"][axis] - earlier["body"][axis]) / max(last["time"] - earlier["time"], 1e-6)
    return last["body"][axis] + pace * (window.now - last["time"]) + offset


@inline
def _add_gate(own: Gating, last: np.void, earlier: np.void, weight: float) -> None:
    """Add one on the person of two observations, unless they have left the frame."""
    window, gate, body = own.window, own.gates[own.people], last["body"]
    followed, age, inside = _is_followed(own.bundles, last), window.now - last["time"], True
    growth = _BY_FLOW if followed else _BY_PACE if earlier["time"] < last["time"] else _UNKNOWN
    for axis in (X, Y):
        centre = _by_flow(window, own.bundles, last, axis) if followed else _by_pace(window, last, earlier, axis)
        gate["shape"][axis] = centre
        gate["slack"][axis] = math.exp(body[LOG_HEIGHT]) * (_SLACK[axis] + growth[axis] * age)
        side, half = (window.width, window.height)[axis], math.exp(body[(LOG_WIDTH, LOG_HEIGHT)[axis]]) / 2
        inside &= -half < centre < side + half
    gate["shape"][LOG_HEIGHT], gate["shape"][LOG_WIDTH] = body[LOG_HEIGHT], body[LOG_WIDTH]
    gate["slack"][LOG_HEIGHT], missed = _SIZES, 0
    for scan in range(last["scan"] + 1, window.scans + 1):
        missed += looked_at(window.gates.rows, scan, (body[X], body[Y], body[LOG_HEIGHT]))
    # The need grows while someone is not looked for, and falls each time that they are and are not found.
    gate["need"] = weight * (1 if followed else _IN_DOUBT) * (window.interval / (1 + missed) if missed else age)
    own.people += inside
    likely = last["identity"] > 0 or last["confidence"] > LIKELY
    own.occupied |= inside and likely and (own.share > 0 or weight > 1 or own.everyone)


@each
def _on_people(own: Gating) -> None:
    """Put gates on those who were seen lately, and on the detections that may yet become someone."""
    window, rows, own.people = own.window, own.window.observations.rows, 0
    own.occupied, own.share = False, change.share_of(own.changed)
    faint = _FAINT if own.share <= change.EVERYTHING else LIKELY
    search, trusted = _search_before(window, window.scans + 1, 1), _search_before(window, window.scans + 1, _SEARCHES)
    keys, slots, count = np.full(table_size(len(rows)), VACANT), np.empty(len(rows), np.int64), 0
    tracks = np.empty((len(keys), _PROVEN + 1), np.int64)
    for row in range(len(rows) - 1, -1, -1):
        seen = rows[row]
        if seen["identity"] <= 0:
            least = faint if seen["scan"] == search else LIKELY if seen["time"] >= window.scheduled else np.inf
            if seen["confidence"] > least:
                _add_gate(own, seen, seen, _IN_DOUBT * seen["confidence"])
            continue
        slot = slot_of(keys, seen["identity"])
        track = tracks[slot]
        if keys[slot] == VACANT:
            if window.now - seen["time"] > _LOST and seen["scan"] < window.scans:
                continue
            keys[slot], slots[count], count = seen["identity"], slot, count + 1
            track[_LAST], track[_EARLIER], track[_COUNT], track[_PROVEN] = row, row, 0, 0
        last, track[_FIRST], track[_COUNT] = rows[track[_LAST]], row, track[_COUNT] + 1
        if last["time"] - rows[track[_EARLIER]]["time"] < 2 * MOMENT:
            track[_EARLIER] = row
        if seen["scan"] >= trusted and not track[_PROVEN]:
            moved = math.hypot(seen["body"][X] - last["body"][X], seen["body"][Y] - last["body"][Y])
            walks = moved > _MOVED * math.exp(last["body"][LOG_HEIGHT])
            track[_PROVEN] = walks or not is_local(window.gates.rows, seen["scan"])
    for n in range(count):
        track = tracks[slots[n]]
        if track[_PROVEN] or rows[track[_FIRST]]["scan"] > trusted:
            doubted = track[_COUNT] < _YOUNG or rows[track[_LAST]]["doubt"] > _DOUBT
            _add_gate(own, rows[track[_LAST]], rows[track[_EARLIER]], _IN_DOUBT if doubted else 1.0)


@each
def _beside_people(own: Gating) -> None:
    """Raise the need of people who overlap, find the change that nobody explains, and add the entrances."""
    window, gates = own.window, own.gates
    for n in range(own.people):
        a, overlaps = gates[n]["shape"], 0
        for other in range(own.people):
            b = gates[other]["shape"]
            abreast = 2 * abs(a[X] - b[X]) < math.exp(a[LOG_WIDTH]) + math.exp(b[LOG_WIDTH])
            overlaps += other != n and abreast and 2 * abs(a[Y] - b[Y]) < math.exp(a[LOG_HEIGHT])
        gates[n]["need"] *= _IN_DOUBT if overlaps else 1.0
    own.stirred = 0 < own.share <= change.EVERYTHING and change.find_unexplained(own.changed, window, own.unexplained)
    own.count = own.people + find_entrances(own.passages, window, gates[own.people :])


AIM = _on_people + _beside_people
