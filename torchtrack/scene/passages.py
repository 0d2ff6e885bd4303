"""Where in a camera's view people come in, go out and get hidden.

Before a camera knows better, people come and go at the frame's edge, or where they can hardly be seen. It then counts
where its tracks do begin, end and break off, and so finds its doors and its pillars.
"""

import math

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline, jit
from torchtrack_kernels.mcmc.layout import POSITION, PP

from ..core.priors import MOMENT, RARE
from ..core.table import Row
from ..core.window import ANCHOR, SPEED
from ..geometry.boxes import LOG_HEIGHT, LOG_WIDTH, X, Y
from ..motion.courses import ahead
from ..motion.history import Histories, History, history_at

ENTERS, LEAVES, HIDES = range(3)  # what can become of someone
_SEEN, _EXPECTED = range(2)  # the two counts of each
_GRID = 12  # cells along each side of the frame
_MARGIN = 0.25  # a detector loses a box whose centre is this many widths from the edge
_FAINT = 0.15  # the chance that someone who is hard to see comes or goes, or comes back from beyond the edge
_PRIOR = 6.0  # events' worth of belief that a cell is like any other
_REMEMBERED = 5000  # events
# What a camera has before it counts. `counted` is the number of the next observation to count. A cell's `factors` say
# how much more often than elsewhere each event has come true in it, and multiply the event's prior.
UNCOUNTED = Row(
    np.dtype([("counts", "f8", (2, _GRID**2, 3)), ("counted", "i8"), ("factors", "f8", (_GRID**2, 3))]), factors=1
)


@inline
def _outside(history: History, camera: np.void, seen: np.void, dt: float, motion: Array) -> float:
    """The chance that someone is out of the frame `dt` seconds after they were `seen`, or before if it is negative."""
    size, fps = camera["size"], camera["fps"]
    if not size[0]:
        return 0.0
    frames = history.frames
    offset = frames[min(max(seen["frame"] - history.frame_base + round(dt * fps), 0), len(frames) - 1)]["offset"]
    height = math.exp(seen["body"][LOG_HEIGHT])
    margin = _MARGIN * min(math.exp(seen["body"][LOG_WIDTH]), height)
    inside = 1.0
    for axis in (X, Y):
        place, spread = seen["shape"][axis], math.sqrt(motion[SPEED, axis]) * abs(dt)
        if dt > 0:
            state = ahead(seen["course"], axis, dt, motion)
            place, spread = state[POSITION] - motion[ANCHOR, axis] * height, math.sqrt(state[PP])
        place += offset[axis]
        room = (min(place, size[1 - axis] - place) - margin) / height
        inside *= math.erfc(-room / (spread + math.sqrt(seen["noise"][axis])) / math.sqrt(2)) / 2
    return 1 - inside


@inline
def _priors(history: History, camera: np.void, seen: np.void, motion: Array, out: Array) -> int:
    """Fill (3,) `out` with an observation's prior for each event, and return its cell."""
    step = max(camera["interval"], MOMENT)  # someone who is about to cross the frame's edge does so in this time
    unseen = _FAINT * (1 - seen["confidence"] * (1 - seen["covered"])) + RARE
    gone = _outside(history, camera, seen, step, motion)
    out[ENTERS] = (_outside(history, camera, seen, -step, motion) + unseen) / MOMENT
    out[LEAVES] = (gone + unseen) / MOMENT
    out[HIDES] = 1 - gone * (1 - _FAINT)
    offset, size, cell = history.frames[seen["frame"] - history.frame_base]["offset"], camera["size"], 0
    for axis in (X, Y):
        share = (seen["shape"][axis] + offset[axis]) / size[1 - axis] if size[0] else 0.0
        cell = cell * _GRID + min(max(int(share * _GRID), 0), _GRID - 1)
    return cell


@jit
def odds(histories: Histories, known: Array, cameras: Array, rows: Array, motions: Array) -> Array:
    """(N, M, 3): the log rate per second of ENTERS and LEAVES, and the log odds factor of HIDES.

    Args:
        known: (C,) rows like `UNCOUNTED`.
        cameras: (N,) the camera of each of `rows`.
        rows: (N, M) among that camera's observations. All is 0 for a row of -1.
        motions: (C, 5, 4).
    """
    out = np.zeros((*rows.shape, 3))
    for n, camera in enumerate(cameras):
        history, own = history_at(histories, camera), histories.cameras[camera]
        for m, row in enumerate(rows[n]):
            if row >= 0:
                cell = _priors(history, own, history.observations[row], motions[camera], out[n, m])
                for event in range(3):
                    out[n, m, event] = math.log(out[n, m, event] * known[camera]["factors"][cell, event])
    return out


@inline
def _refit(counts: Array, factors: Array) -> None:
    """Let old counts fade, and work the factors out."""
    for event in range(3):
        seen, expected = counts[_SEEN, :, event], counts[_EXPECTED, :, event]
        fading = max(seen.sum() / _REMEMBERED, 1.0)
        for cell in range(len(seen)):
            seen[cell], expected[cell] = seen[cell] / fading, expected[cell] / fading
        rate = seen.sum() / (expected.sum() + 1e-9)
        for cell in range(len(seen)):
            factors[cell, event] = (seen[cell] + _PRIOR) / (expected[cell] * rate + _PRIOR)


@jit
def learn(histories: Histories, known: Array, motions: Array, delay: float) -> None:
    """Count the people who were seen `delay` seconds ago, whose links are final. A second's are counted at once."""
    priors = np.empty(3)
    for camera in range(len(known)):
        history, own, counts = history_at(histories, camera), histories.cameras[camera], known[camera]["counts"]
        rows, row = history.observations, max(known[camera]["counted"] - own["observation_base"], 0)
        if row >= len(rows) or rows[row]["time"] > own["scan_time"] - delay - 1:
            continue
        while row < len(rows) and rows[row]["time"] < own["scan_time"] - delay:
            seen = rows[row]
            if seen["identity"] > 0 and seen["scan"] > 1:
                cell = _priors(history, own, seen, motions[camera], priors)
                counts[_SEEN, cell, ENTERS] += seen["previous"] == 0
                counts[_SEEN, cell, LEAVES] += seen["following"] == 0
                counts[_SEEN, cell, HIDES] += rows[row + seen["following"]]["scan"] > seen["scan"] + 1
                for event in range(3):
                    counts[_EXPECTED, cell, event] += priors[event] * own["interval"]
            row += 1
        known[camera]["counted"] = own["observation_base"] + row
        _refit(counts, known[camera]["factors"])
