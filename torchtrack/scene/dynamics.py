"""Learns how a camera's people move and how noisy its detector is, from its own tracks.

The method is recursive maximum likelihood: now and then a step of Fisher scoring, on the last seconds of a few tracks.
The parameters are the anchor, and the logs of the other rows of `Window.learned`. Each has a standard normal prior.
"""

import math
from typing import Annotated

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline
from torchtrack_kernels.mcmc.layout import POSITION, PV
from torchtrack_kernels.structs import Struct, struct

from ..core.loops import clip, solve
from ..core.priors import MEMORY, MOMENT
from ..core.scan import LIKELY
from ..core.state import Saved, saved
from ..core.window import ANCHOR, COURSE, HIDDEN, SPEED, Window
from ..geometry.boxes import LOG_HEIGHT, LOG_WIDTH, X, Y
from ..motion.courses import ERROR, VARIANCE, advance, begin

_SAMPLE = 12  # a step looks at this many tracks, and at this many of each one's last boxes
_NUDGE = 0.01  # of a parameter, for a derivative
_PLAIN = ANCHOR + 1  # filter p has parameter p nudged, and this last one has none
_PULL = _PLAIN  # the last column of an axis's evidence, after its Fisher information: the gradient


@struct
class Dynamics(Saved, Struct):
    """The information of a camera's steps, as they fade, and the time of the last."""

    information: Annotated[Array, float, 4, _PLAIN, _PLAIN] = saved("information", np.zeros((4, _PLAIN, _PLAIN)))
    time: float = saved("time", -math.inf)
    # To work in: each filter's motion, course and report; a track's rows; each axis's evidence.
    motions: Annotated[Array, float, _PLAIN + 1, SPEED + 1, 4]
    courses: Annotated[Array, float, _PLAIN + 1, COURSE[0], COURSE[1]]
    outs: Annotated[Array, float, _PLAIN + 1, 4, 4]
    picks: Annotated[Array, int, _SAMPLE]
    evidence: Annotated[Array, float, 4, _PLAIN, _PULL + 1]

    def __init__(self) -> None:
        self.motions, self.courses, self.outs = (
            np.zeros((_PLAIN + 1, *own)) for own in [(SPEED + 1, 4), COURSE, (4, 4)]
        )
        self.picks, self.evidence = np.zeros(_SAMPLE, int), np.zeros((4, _PLAIN, _PULL + 1))


@inline
def _last_boxes(rows: Array, row: int, picks: Array) -> int:
    """Fill `picks` with confident rows of the track that ends at `row`, the latest first. Returns how many."""
    picks[0], count = row, 1
    while 0 < rows[row]["previous"] <= row and count < len(picks):
        row -= rows[row]["previous"]
        if rows[picks[count - 1]]["time"] - rows[row]["time"] >= MOMENT and rows[row]["confidence"] > LIKELY:
            picks[count] = row
            count += 1
    return count


@inline
def _add_evidence(outs: Array, axis: int, tails: float, evidence: Array) -> None:
    """Add what one error says of its axis's parameters. `outs` are the reports of all the filters."""
    error, variance = outs[_PLAIN, ERROR, axis], outs[_PLAIN, VARIANCE, axis]
    weight = (tails + 1) / (tails * variance + error**2)
    for p in range(_PLAIN):
        shift = (outs[p, ERROR, axis] - error) / _NUDGE
        growth = (outs[p, VARIANCE, axis] / variance - 1) / _NUDGE
        evidence[p, _PULL] += growth * (weight * error**2 - 1) / 2 - weight * error * shift
        for q in range(_PLAIN):
            evidence[p, q] += growth * (outs[q, VARIANCE, axis] / variance - 1) / _NUDGE * tails / (tails + 3) / 2
            evidence[p, q] += weight * shift * (outs[q, ERROR, axis] - error) / _NUDGE


@inline
def _add_track(own: Dynamics, rows: Array, count: int, tails: float) -> None:
    """Run a filter for each of the `motions` over a track's `count` picks, and add to the `evidence`."""
    motions, courses, outs, picks = own.motions, own.courses, own.outs, own.picks
    for p in range(len(motions)):
        begin(rows[picks[count - 1]], motions[p], courses[p])
    for n in range(count - 2, -1, -1):
        dt = rows[picks[n]]["time"] - rows[picks[n + 1]]["time"]
        across = down = anew = 0
        for p in range(len(motions)):
            advance(courses[p], rows[picks[n]], dt, motions[p], tails, outs[p], True)
            across += courses[p, LOG_WIDTH, HIDDEN] > 0
            down += courses[p, LOG_HEIGHT, HIDDEN] > 0
            anew += courses[p, X, PV] == 0
        if across % len(motions) or down % len(motions) or anew % len(motions):  # the filters have parted
            break
        for axis in range(4):
            if not (across if axis in (X, LOG_WIDTH) else down):
                _add_evidence(outs, axis, tails, own.evidence[axis])


@inline
def _move(own: Dynamics, learned: Array, axis: int, elapsed: float) -> None:
    """Take one axis's step."""
    system, information = own.evidence[axis], own.information[axis]
    share, kept = elapsed / 2, math.exp(-elapsed / MEMORY)  # steps look at many of the same boxes
    for p in range(_PLAIN):
        value = learned[p, axis] if p == ANCHOR else math.log(learned[p, axis])
        system[p, _PULL] = share * system[p, _PULL] - (1 - kept) * value
        for q in range(_PLAIN):
            information[p, q] = kept * information[p, q] + share * system[p, q]
            system[p, q] = information[p, q] + (p == q)
    solve(system)
    longest = 1.0
    for p in range(_PLAIN):
        longest = max(longest, abs(system[p, _PULL]))
    for p in range(ANCHOR):
        learned[p, axis] *= math.exp(system[p, _PULL] / longest)
    learned[ANCHOR, axis] = clip(learned[ANCHOR, axis] + system[ANCHOR, _PULL] / longest, -0.5, 0.5)


@inline
def learn(own: Dynamics, window: Window, lasts: Array, motion: Array, tails: float) -> None:
    """If a step is due, move what the window has `learned` towards what the tracks that end at rows `lasts` show.

    `motion` is by what has been learned so far.
    """
    elapsed, rows, anchor = min(window.scan_time - own.time, 2.0), window.observations.rows, window.learned[ANCHOR, Y]
    if elapsed < 2 * MOMENT or not len(lasts):
        return
    own.time = window.scan_time
    for axis in range(4):
        for p in range(_PLAIN + 1):
            for row in range(SPEED + 1):
                own.motions[p, row, axis] = motion[row, axis] * (1 + _NUDGE * (row == p < ANCHOR))
            for q in range(_PLAIN):
                own.evidence[axis, q, p] = 0.0
    own.motions[ANCHOR, ANCHOR, Y] += _NUDGE
    for n in range(min(len(lasts), _SAMPLE)):  # tracks take turns
        _add_track(own, rows, _last_boxes(rows, lasts[(n - _SAMPLE * window.scans) % len(lasts)], own.picks), tails)
    for axis in range(4):
        _move(own, window.learned, axis, elapsed)
    for seen in rows:
        course = seen["course"]
        course[Y, POSITION] += (window.learned[ANCHOR, Y] - anchor) * math.exp(course[LOG_HEIGHT, POSITION])
