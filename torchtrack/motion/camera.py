"""The camera's own motion, as a shift of the whole scene from one frame to the next."""

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.flow.layout import SEARCH
from torchtrack_kernels.jit import jit

from .bundles import median

_GRID = (8, 6)
_LEVEL = 1
_RESEED = 15  # frames between searches for corners
_STILL = 0.1  # working pixels


class SceneProbe:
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
        points[-self.count :], plan[-self.count :] = self._points, (len(slots) - 2, 1, 0, _LEVEL, _LEVEL + 2)
        if self._age:
            return cells
        self._cells[:, 0], corner[-self.count :] = slots[-2], len(cells) + np.arange(self.count)
        return np.concatenate([cells, self._cells])

    def shift(self, corners: Array, tracked: Array, people: Array) -> Array:
        """Read the probe's part of the answer. A still or featureless scene gives exactly zero."""
        if self._age == 0:
            self._points[:, :2] = corners[-self.count :]
        shift = _median_step(self._points, tracked[-self.count :], people)
        self._points[:, 2:] = shift
        self._age = (self._age + 1) % (3 if shift.any() else _RESEED)
        return shift


@jit
def _median_step(points: Array, tracked: Array, people: Array) -> Array:
    dx, dy, count, still = np.empty(len(points)), np.empty(len(points)), 0, 0
    for i in range(len(points)):
        x, y = tracked[i, 0], tracked[i, 1]
        free = np.isfinite(x)
        for n in range(len(people)):
            free &= not (people[n, 0] <= x <= people[n, 2] and people[n, 1] <= y <= people[n, 3])
        if free:
            dx[count], dy[count] = x - points[i, 0], y - points[i, 1]
            still += np.hypot(dx[count], dy[count]) < _STILL
            count += 1
    if count < 6 or 3 * still > count:
        return np.zeros(2)
    return np.array([median(dx, count), median(dy, count)])
