"""Learns how a camera's people move and how noisy its detector is, from its own tracks.

The method is recursive maximum likelihood: now and then a step of Fisher scoring, on the last seconds of a few tracks.
The parameters are the anchor, and the logs of the other rows of `Window.learned`. Each has a standard normal prior.
"""

import math

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline, jit
from torchtrack_kernels.mcmc.layout import POSITION, PV

from ..core.priors import MEMORY, MOMENT
from ..core.table import Row
from ..core.window import ANCHOR, COURSE, HIDDEN, LIKELY
from ..geometry.boxes import LOG_HEIGHT, LOG_WIDTH, X, Y
from ..motion.courses import ERROR, VARIANCE, advance, begin
from ..motion.history import Histories, history_at

_SAMPLE = 12  # a step looks at this many tracks, and at this many of each one's last boxes
_NUDGE = 0.01  # of a parameter, for a derivative
_PLAIN = ANCHOR + 1  # filter p has parameter p nudged, and this last one has none
# What a camera has before its first step: the information of its steps, as they fade, and the time of the last.
UNLEARNED = Row(np.dtype([("information", "f8", (4, _PLAIN, _PLAIN)), ("time", "f8")]), time=-math.inf)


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


@inline
def _add_track(rows: Array, picks: Array, motions: Array, tails: float, work: tuple, sums: tuple) -> None:
    """Run a filter for each of `motions` over a track's `picks`, and add to the `sums` of `_evidence`."""
    courses, outs = work
    gradient, information = sums
    for p in range(len(motions)):
        begin(rows[picks[-1]], motions[p], courses[p])
    for n in range(len(picks) - 2, -1, -1):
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


@jit
def _evidence(
    histories: Histories, due: Array, bounds: Array, lasts: Array, nudged: Array, tails: float
) -> tuple[Array, Array]:
    """The (D, axes, 4) gradient and (D, axes, 4, 4) Fisher information of the log likelihood of D cameras' tracks."""
    gradient, information = np.zeros((len(due), 4, _PLAIN)), np.zeros((len(due), 4, _PLAIN, _PLAIN))
    work = np.empty((_PLAIN + 1, *COURSE)), np.empty((_PLAIN + 1, 4, 4))
    picks = np.empty(_SAMPLE, np.int64)
    for d, camera in enumerate(due):
        rows, own = history_at(histories, camera).observations, lasts[bounds[camera] : bounds[camera + 1]]
        for n in range(min(len(own), _SAMPLE)):  # tracks take turns
            count = _last_boxes(rows, own[(n - _SAMPLE * histories.cameras[camera]["scans"]) % len(own)], picks)
            _add_track(rows, picks[:count], nudged[d], tails, work, (gradient[d], information[d]))
    return gradient, information


@jit
def _move_anchors(histories: Histories, due: Array, shifts: Array) -> None:
    for d, camera in enumerate(due):
        for seen in history_at(histories, camera).observations:
            seen["course"][Y, POSITION] += shifts[d] * math.exp(seen["course"][LOG_HEIGHT, POSITION])


def learn(histories: Histories, known: Array, cameras: Array, lasts: Array, motions: Array, tails: float) -> None:
    """Move what each camera has `learned` in `histories` towards what its tracks show.

    Args:
        known: (C,) rows like `UNLEARNED`, which are updated.
        cameras: (T,) the camera of each track, in order.
        lasts: (T,) the row at which each ends, among its camera's observations.
        motions: (C, 5, 4) by what has been learned so far.
    """
    now, learned = histories.cameras["scan_time"], histories.cameras["learned"]
    elapsed = np.minimum(now - known["time"], 2.0)
    bounds = cameras.searchsorted(np.arange(len(known) + 1))
    (due,) = ((elapsed >= 2 * MOMENT) & (bounds[1:] > bounds[:-1])).nonzero()
    if not len(due):
        return
    nudged = np.repeat(motions[due, None], _PLAIN + 1, 1)
    nudged[:, range(ANCHOR), range(ANCHOR)] *= 1 + _NUDGE
    nudged[:, ANCHOR, ANCHOR, Y] += _NUDGE
    gradient, information = _evidence(histories, due, bounds, lasts, nudged, tails)

    elapsed = elapsed[due, None, None]
    share, kept = elapsed / 2, np.exp(-elapsed / MEMORY)  # steps look at many of the same boxes
    information = kept[..., None] * known["information"][due] + share[..., None] * information
    old = learned[due]
    values = np.hstack([np.log(old[:, :ANCHOR]), old[:, ANCHOR:]]).mT  # (D, axes, 4)
    pull = share * gradient - (1 - kept) * values
    step = np.linalg.solve(information + np.eye(_PLAIN), pull[..., None])[..., 0]
    values = (values + step / np.maximum(abs(step).max(2, keepdims=True), 1)).mT
    learned[due] = np.hstack([np.exp(values[:, :ANCHOR]), values[:, ANCHOR:].clip(-0.5, 0.5)])
    known["information"][due], known["time"][due] = information, now[due]
    _move_anchors(histories, due, learned[due, ANCHOR, Y] - old[:, ANCHOR, Y])
