"""Where in a camera's view people come in, go out and get hidden.

Before a camera knows better, people come and go at the frame's edge, or where they can hardly be seen. It then counts
where its tracks do begin, end and break off, and so finds its doors and its pillars.
"""

import math
from typing import Annotated

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline
from torchtrack_kernels.mcmc.layout import POSITION, PP
from torchtrack_kernels.structs import Struct, struct

from ..core.gates import misses
from ..core.priors import MOMENT, RARE
from ..core.state import Saved, saved
from ..core.window import ANCHOR, SPEED, Window, frame_of
from ..geometry.boxes import BODY_ASPECT, LOG_HEIGHT, LOG_WIDTH, X, Y
from ..motion.courses import ahead

ENTERS, LEAVES, HIDES = range(3)  # what can become of someone
_SEEN, _EXPECTED = range(2)  # the two counts of each
_GRID = 12  # cells along each side of the frame
_MARGIN = 0.25  # a detector loses a box whose centre is this many widths from the edge
_FAINT = 0.15  # the chance that someone who is hard to see comes or goes, or comes back from beyond the edge
_PRIOR = 6.0  # events' worth of belief that a cell is like any other
_REMEMBERED = 5000  # events
MOST_ENTRANCES = 8  # an entrance is a cell in which over one in this many have come...
_FEWEST = 3  # ...and at least this many
_SIZES = 0.25  # how far their log heights may be from its usual one


@struct
class Passages(Saved, Struct):
    """What one camera has counted."""

    counts: Annotated[Array, float, 2, _GRID**2, 3] = saved("counts", np.zeros((2, _GRID**2, 3)))
    counted: int = saved("counted", 0)  # the number of the next observation to count
    # How much more often than elsewhere each event has come true in a cell. They multiply the event's prior.
    factors: Annotated[Array, float, _GRID**2, 3] = saved("factors", np.ones((_GRID**2, 3)))
    # The usual log height of those who have lately entered in each cell, or 0.
    log_heights: Annotated[Array, float, _GRID**2] = saved("log_heights", np.zeros(_GRID**2))


@inline
def _outside(window: Window, seen: np.void, dt: float, motion: Array) -> float:
    """The chance that someone is out of the frame `dt` seconds after they were `seen`, or before if it is negative."""
    if not window.width:
        return 0.0
    frames, size = window.frames.rows, (window.width, window.height)
    offset = frames[min(max(seen["frame"] - window.frames.base + round(dt * window.fps), 0), len(frames) - 1)]["offset"]
    height = math.exp(seen["body"][LOG_HEIGHT])
    margin = _MARGIN * min(math.exp(seen["body"][LOG_WIDTH]), height)
    inside = 1.0
    for axis in (X, Y):
        place, spread = seen["shape"][axis], math.sqrt(motion[SPEED, axis]) * abs(dt)
        if dt > 0:
            state = ahead(seen["course"], axis, dt, motion)
            place, spread = state[POSITION] - motion[ANCHOR, axis] * height, math.sqrt(state[PP])
        place += offset[axis]
        room = (min(place, size[axis] - place) - margin) / height
        inside *= math.erfc(-room / (spread + math.sqrt(seen["noise"][axis])) / math.sqrt(2)) / 2
    return 1 - inside


@inline
def _prior(window: Window, seen: np.void, motion: Array, event: int) -> float:
    """An observation's prior for an event."""
    step = max(window.interval, MOMENT)  # someone who is about to cross the frame's edge does so in this time
    outside = _outside(window, seen, -step if event == ENTERS else step, motion)
    unseen = _FAINT * (1 - seen["confidence"] * (1 - seen["covered"])) + RARE
    return 1 - outside * (1 - _FAINT) if event == HIDES else (outside + unseen) / MOMENT


@inline
def _cell(window: Window, seen: np.void) -> int:
    offset, size, cell = frame_of(window, seen["frame"])["offset"], (window.width, window.height), 0
    for axis in (X, Y):
        share = (seen["shape"][axis] + offset[axis]) / size[axis] if window.width else 0.0
        cell = cell * _GRID + min(max(int(share * _GRID), 0), _GRID - 1)
    return cell


@inline
def odds(own: Passages, window: Window, seen: np.void, motion: Array, event: int) -> float:
    """At an observation: the log rate per second of ENTERS or LEAVES, or the log odds factor of HIDES."""
    return math.log(_prior(window, seen, motion, event) * own.factors[_cell(window, seen), event])


@inline
def _refit(counts: Array, factors: Array) -> None:
    """Let old counts fade, and work the factors out."""
    for event in range(3):
        seen = expected = 0.0
        for cell in range(len(factors)):
            seen, expected = seen + counts[_SEEN, cell, event], expected + counts[_EXPECTED, cell, event]
        fading = max(seen / _REMEMBERED, 1.0)
        rate = seen / (expected + 1e-9 * fading)
        for cell in range(len(factors)):
            counts[_SEEN, cell, event] /= fading
            counts[_EXPECTED, cell, event] /= fading
            factors[cell, event] = (counts[_SEEN, cell, event] + _PRIOR) / (
                counts[_EXPECTED, cell, event] * rate + _PRIOR
            )


@inline
def learn(own: Passages, window: Window, motion: Array, delay: float) -> None:
    """Count the people who were seen `delay` seconds ago, whose links are final. A second's are counted at once."""
    rows, row, counts = window.observations.rows, max(own.counted - window.observations.base, 0), own.counts
    if row >= len(rows) or rows[row]["time"] > window.scan_time - delay - 1:
        return
    while row < len(rows) and rows[row]["time"] < window.scan_time - delay:
        seen = rows[row]
        if seen["identity"] > 0 and seen["scan"] > 1:
            cell = _cell(window, seen)
            if seen["previous"] == 0:
                counts[_SEEN, cell, ENTERS] += 1
                usual = own.log_heights[cell]
                own.log_heights[cell] += (seen["body"][LOG_HEIGHT] - usual) / (_FEWEST if usual else 1)
            counts[_SEEN, cell, LEAVES] += seen["following"] == 0
            counts[_SEEN, cell, HIDES] += misses(window.gates.rows, seen, rows[row + seen["following"]]) > 0
            for event in range(3):
                counts[_EXPECTED, cell, event] += _prior(window, seen, motion, event) * window.interval
        row += 1
    own.counted = window.observations.base + row
    _refit(counts, own.factors)


@inline
def find_entrances(own: Passages, window: Window, gates: Array) -> int:
    """Put `GATE`s on the entrances, of which there are under `MOST_ENTRANCES`. Returns how many."""
    entered, count = 0.0, 0
    for cell in range(_GRID**2):
        entered += own.counts[_SEEN, cell, ENTERS]
    for cell in range(_GRID**2):
        here, tall = own.counts[_SEEN, cell, ENTERS], own.log_heights[cell]
        if tall and here >= _FEWEST and here * MOST_ENTRANCES > entered:
            shape, slack = gates[count]["shape"], gates[count]["slack"]
            slack[X], slack[Y], slack[LOG_HEIGHT] = window.width / _GRID / 2, window.height / _GRID / 2, _SIZES
            shape[X], shape[Y] = (2 * (cell // _GRID) + 1) * slack[X], (2 * (cell % _GRID) + 1) * slack[Y]
            shape[LOG_HEIGHT], shape[LOG_WIDTH] = tall, tall + math.log(BODY_ASPECT)
            gates[count]["need"], count = 0.0, count + 1
    return count
