"""Learns how a camera's people move and how noisy its detector is, from its own tracks."""

import math

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline, jit
from torchtrack_kernels.mcmc.layout import POSITION, PV

from ..core.priors import MEMORY, MOMENT
from ..core.state import Saved, saved
from ..core.window import ANCHOR, COURSE, HIDDEN, LIKELY, Window
from ..geometry.boxes import LOG_HEIGHT, LOG_WIDTH, X, Y
from ..motion.courses import ERROR, VARIANCE, advance, begin

_SAMPLE = 12  # a step looks at this many tracks, and at this many of each one's last boxes
_NUDGE = 0.01  # of a parameter, for a derivative
_PLAIN = ANCHOR + 1  # filter p has parameter p nudged, and this last one has none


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
def _add_evidence(outs: Array, axis: int, tails: float, gradient: Array, information: Array) -> None:
    """Add what one error says of its axis's parameters. `outs` are the reports of all the filters."""
    error, variance = outs[_PLAIN, ERROR, axis], outs[_PLAIN, VARIANCE, axis]
    weight = (tails + 1) / (tails * variance + error**2)
    for p in range(_PLAIN):
        shift = (outs[p, ERROR, axis] - error) / _NUDGE
        growth = (outs[p, VARIANCE, axis] / variance - 1) / _NUDGE
        gradient[p] += growth * (weight * error**2 - 1) / 2 - weight * error * shift
        for q in range(_PLAIN):
            information[p, q] += growth * (outs[q, VARIANCE, axis] / variance - 1) / _NUDGE * tails / (tails + 3) / 2
            information[p, q] += weight * shift * (outs[q, ERROR, axis] - error) / _NUDGE


@jit
def _evidence(rows: Array, lasts: Array, motions: Array, tails: float) -> tuple[Array, Array]:
    """The (axes, 4) gradient and (axes, 4, 4) Fisher information of the tracks' log likelihood."""
    gradient, information = np.zeros((4, _PLAIN)), np.zeros((4, _PLAIN, _PLAIN))
    courses, outs = np.empty((len(motions), *COURSE)), np.empty((len(motions), 4, 4))
    picks = np.empty(_SAMPLE, np.int64)
    for last in lasts:
        count = _last_boxes(rows, last, picks)
        for p in range(len(motions)):
            begin(rows[picks[count - 1]], motions[p], courses[p])
        for n in range(count - 2, -1, -1):
            dt = rows[picks[n]]["time"] - rows[picks[n + 1]]["time"]
            across = down = anew = 0
            for p in range(len(motions)):
                advance(courses[p], rows[picks[n]], dt, motions[p], tails, outs[p])
                across += courses[p, LOG_WIDTH, HIDDEN] > 0
                down += courses[p, LOG_HEIGHT, HIDDEN] > 0
                anew += courses[p, X, PV] == 0
            if across % len(motions) or down % len(motions) or anew % len(motions):  # the filters have parted
                break
            for axis in range(4):
                if not (across if axis in (X, LOG_WIDTH) else down):
                    _add_evidence(outs, axis, tails, gradient[axis], information[axis])
    return gradient, information


class Dynamics(Saved):
    """Recursive maximum likelihood: now and then a step of Fisher scoring, on the last seconds of a few tracks.

    The parameters are the anchor, and the logs of the other rows of `Window.learned`. Each has a standard normal prior.
    """

    _information: Array = saved("information", np.zeros((4, _PLAIN, _PLAIN)))  # of the steps so far, as they fade
    _time: float = saved("time", -math.inf)  # of the last step

    def learn(self, window: Window, lasts: Array, motion: Array, tails: float) -> None:
        """Move `window.learned`, which gave `motion`, towards what the tracks that end at the rows `lasts` show."""
        elapsed = min(window.scan_time - self._time, 2.0)
        if elapsed < 2 * MOMENT or not len(lasts):
            return
        self._time = window.scan_time
        motions = np.repeat(motion[None], _PLAIN + 1, 0)
        motions[range(ANCHOR), range(ANCHOR)] *= 1 + _NUDGE
        motions[ANCHOR, ANCHOR, Y] += _NUDGE
        rows = window.observations.rows
        lasts = np.roll(lasts, _SAMPLE * window.scans)[:_SAMPLE]
        gradient, information = _evidence(rows, lasts, motions, tails)

        share, kept = elapsed / 2, math.exp(-elapsed / MEMORY)  # steps look at many of the same boxes
        self._information = kept * self._information + share * information
        old = window.learned
        values = np.vstack([np.log(old[:ANCHOR]), old[ANCHOR]]).T
        pull = share * gradient - (1 - kept) * values
        step = np.linalg.solve(self._information + np.eye(_PLAIN), pull[..., None])[..., 0]
        values = (values + step / np.maximum(abs(step).max(1, keepdims=True), 1)).T
        window.learned = np.vstack([np.exp(values[:ANCHOR]), values[ANCHOR].clip(-0.5, 0.5)])
        courses = rows["course"]
        courses[:, Y, POSITION] += (window.learned - old)[ANCHOR, Y] * np.exp(courses[:, LOG_HEIGHT, POSITION])
