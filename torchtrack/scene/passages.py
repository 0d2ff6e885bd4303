"""Where in a camera's view people come in, go out and get hidden.

Before a camera knows better, people come and go at the frame's edge, or where they can hardly be seen. It then counts
where its tracks do begin, end and break off, and so finds its doors and its pillars.
"""

import math

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import flat, inline
from torchtrack_kernels.mcmc.layout import POSITION, PP

from ..core.priors import MOMENT, RARE
from ..core.state import Saved, saved
from ..core.window import ANCHOR, SPEED, Window
from ..geometry.boxes import LOG_HEIGHT, LOG_WIDTH, X, Y
from ..motion.courses import ahead
from ..motion.history import History, history_of

ENTERS, LEAVES, HIDES = range(3)  # what can become of someone
_SEEN, _EXPECTED = range(2)  # the two counts of each
_GRID = 12  # cells along each side of the frame
_MARGIN = 0.25  # a detector loses a box whose centre is this many widths from the edge
_FAINT = 0.15  # the chance that someone who is hard to see comes or goes, or comes back from beyond the edge
_PRIOR = 6.0  # events' worth of belief that a cell is like any other
_REMEMBERED = 5000  # events


@inline
def _outside(history: History, seen: np.void, dt: float, view: tuple, motion: Array) -> float:
    """The chance that someone is out of the frame `dt` seconds after they were `seen`, or before if it is negative."""
    size, fps = view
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


@flat
def _priors(history: History, rows: Array, step: float, view: tuple, motion: Array, out: Array, cells: Array) -> None:
    """Fill in the cell of each of the observations `rows`, and (N, 3) `out` with its prior for each event.

    Someone who is about to cross the frame's edge does so within `step` seconds.
    """
    size = view[0]
    for n in range(len(rows)):
        if rows[n] < 0:
            continue
        seen = history.observations[rows[n]]
        unseen = _FAINT * (1 - seen["confidence"] * (1 - seen["covered"])) + RARE
        gone = _outside(history, seen, step, view, motion)
        out[n, ENTERS] = (_outside(history, seen, -step, view, motion) + unseen) / MOMENT
        out[n, LEAVES] = (gone + unseen) / MOMENT
        out[n, HIDES] = 1 - gone * (1 - _FAINT)
        offset = history.frames[seen["frame"] - history.frame_base]["offset"]
        for axis in (X, Y):
            share = (seen["shape"][axis] + offset[axis]) / size[1 - axis] if size[0] else 0.0
            cells[n] = cells[n] * _GRID + min(max(int(share * _GRID), 0), _GRID - 1)


class Passages(Saved):
    """Multiplies the prior of each event by how much more often than elsewhere it has come true in that cell."""

    _counts: Array = saved("counts", np.zeros((2, _GRID**2, 3)))
    _counted: int = saved("counted", 0)  # the number of the next observation to count
    _factors: Array = saved("factors", np.ones((_GRID**2, 3)))

    def odds(self, window: Window, rows: Array, motion: Array) -> Array:
        """(N, 3) for observations: the log rate per second of ENTERS and LEAVES, and the log odds factor of HIDES."""
        priors, cells = self._priors(window, rows, motion)
        return np.log(priors * self._factors[cells])

    def learn(self, window: Window, motion: Array, delay: float) -> None:
        """Count the people who were seen `delay` seconds ago, whose links are final. A second's are counted at once."""
        table, start = window.observations.rows, max(self._counted - window.observations.base, 0)
        if start == len(table) or table[start]["time"] > window.scan_time - delay - 1:
            return
        stop = int(np.searchsorted(table["time"], window.scan_time - delay))
        self._counted = window.observations.base + stop
        rows = start + np.flatnonzero((table["identity"][start:stop] > 0) & (table["scan"][start:stop] > 1))
        following = table["following"][rows]
        gaps = table["scan"][rows + following] > table["scan"][rows] + 1
        events = np.column_stack([table["previous"][rows] == 0, following == 0, gaps])
        priors, cells = self._priors(window, rows, motion)
        np.add.at(self._counts[_SEEN], cells, events)
        np.add.at(self._counts[_EXPECTED], cells, priors * window.interval)
        self._counts /= np.maximum(self._counts[_SEEN].sum(0) / _REMEMBERED, 1)
        seen, expected = self._counts
        self._factors = (seen + _PRIOR) / (expected * seen.sum(0) / (expected.sum(0) + 1e-9) + _PRIOR)

    @staticmethod
    def _priors(window: Window, rows: Array, motion: Array) -> tuple[Array, Array]:
        priors, cells = np.ones((len(rows), 3)), np.zeros(len(rows), np.int64)
        view = window.size or (0, 0), window.fps
        _priors(history_of(window, None), rows, max(window.interval, MOMENT), view, motion, priors, cells)
        return priors, cells
