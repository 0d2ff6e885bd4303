"""The camera's own motion, as a shift of the whole scene from one frame to the next."""

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.flow.layout import GUESS, PLACE, SEARCH, SLOT
from torchtrack_kernels.jit import jit

from ..geometry.boxes import BOTTOM, LEFT, RIGHT, TOP, X, Y
from .bundles import median

_GRID = (8, 6)
_LEVEL = 1
_RESEED = 15  # frames between searches for corners
_STILL = 0.1  # working pixels


class EgomotionGrid:
    """A fixed grid of corners, tracked one step on every frame in the same launch as the people's."""

    def __init__(self, size: tuple[int, int]) -> None:
        x, y = np.meshgrid(*((np.arange(n) + 0.5) / n * side for n, side in zip(_GRID, size[::-1], strict=True)))
        self.count = x.size
        cells = [
            0,
            _LEVEL,
            x.ravel() / 2**_LEVEL,
            y.ravel() / 2**_LEVEL,
            max(size[0] / 2**_LEVEL / _GRID[1] / SEARCH / 3, 1),
        ]
        self._cells = np.column_stack(np.broadcast_arrays(*cells)).astype(np.int32)
        self._points = np.zeros((self.count, 4), np.float32)
        self._age = 0

    def add(self, slots: Array, cells: Array, points: Array, corner: Array, plan: Array) -> Array:
        """Fill in the last `count` points of a `Follow` request, and return its cells."""
        points[-self.count :] = self._points
        plan[-self.count :] = (len(slots) - 2, 1, 0, _LEVEL, _LEVEL + 2)
        if self._age:
            return cells
        self._cells[:, SLOT] = slots[-2]
        corner[-self.count :] = len(cells) + np.arange(self.count)
        return np.concatenate([cells, self._cells])

    def shift(self, corners: Array, tracked: Array, people: Array) -> Array:
        """Read the grid's part of the answer. A still or featureless scene gives exactly zero."""
        if self._age == 0:
            self._points[:, PLACE] = corners[-self.count :]
        shift = _median_step(self._points, tracked[-self.count :], people)
        self._points[:, GUESS] = shift
        self._age = (self._age + 1) % (3 if shift.any() else _RESEED)
        return shift


@jit
def _median_step(points: Array, tracked: Array, people: Array) -> Array:
    dx = np.empty(len(points))
    dy = np.empty(len(points))
    count = 0
    still = 0
    for i in range(len(points)):
        x, y = tracked[i, X], tracked[i, Y]
        free = np.isfinite(x)
        for n in range(len(people)):
            free &= not (people[n, LEFT] <= x <= people[n, RIGHT] and people[n, TOP] <= y <= people[n, BOTTOM])
        if free:
            dx[count], dy[count] = x - points[i, X], y - points[i, Y]
            still += np.hypot(dx[count], dy[count]) < _STILL
            count += 1
    if count < 6 or 3 * still > count:
        return np.zeros(2)
    return np.array([median(dx, count), median(dy, count)])
