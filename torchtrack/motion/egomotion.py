"""The camera's own motion, as a shift of the whole scene from one frame to the next."""

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.flow.layout import GUESS, PLACE, ROUTE, SEARCH, SLOT
from torchtrack_kernels.jit import flat

from ..core.state import Saved, saved
from ..geometry.boxes import BOTTOM, LEFT, RIGHT, TOP, X, Y
from .bundles import median

_GRID = (8, 6)
_LEVEL = 1
_STILL = 0.1  # working pixels
_STRAY = 0.25  # widths that a person may move sideways between two refreshes


class EgomotionGrid(Saved):
    """A grid of corners that stays in place, tracked one step from every frame in the same launch as the people's."""

    _points: Array = saved("points", np.zeros((_GRID[X] * _GRID[Y], 4), np.float32))
    _people: Array = saved("people", np.zeros((0, 4)))
    _shift: Array = saved("shift", np.zeros(2))  # the latest
    _stale: bool = saved("stale", True)  # new corners are wanted

    def __init__(self, size: tuple[int, int]) -> None:
        x, y = np.meshgrid(*((np.arange(n) + 0.5) / n * side for n, side in zip(_GRID, size[::-1], strict=True)))
        self.count = x.size
        spacing = max(size[0] / 2**_LEVEL / _GRID[1] / SEARCH / 3, 1)
        cells = [0, _LEVEL, x.ravel() / 2**_LEVEL, y.ravel() / 2**_LEVEL, spacing]
        self._cells = np.column_stack(np.broadcast_arrays(*cells)).astype(np.int32)

    @property
    def moving(self) -> bool:
        """Whether the scene moved in the latest frame."""
        return bool(self._shift.any())

    def refresh(self, people: Array) -> None:
        """From here on, use new corners, expect the latest shift, and look past these (N, 4) boxes."""
        self._stale = True
        self._points[:, GUESS] = self._shift
        self._people = people

    def add(self, slot: int, steps: range, cells: Array, points: Array, corner: Array, plan: Array) -> Array:
        """Fill in the last points of a `Follow` request, and return its cells.

        `steps` are the places in its route to step from, and the first of them is in `slot`.
        """
        shape = len(steps), self.count, -1
        points, corner, plan = (rows[-self.count * len(steps) :].reshape(shape) for rows in (points, corner, plan))
        points[:] = self._points
        plan[:] = (0, 1, 0, _LEVEL, _LEVEL + 2)
        plan[..., ROUTE] = np.array(steps)[:, None]
        if not self._stale:
            return cells
        self._cells[:, SLOT] = slot
        corner[..., 0] = np.arange(len(cells), len(cells) + self.count)
        return np.concatenate([cells, self._cells])

    def shifts(self, corners: Array, tracked: Array, steps: int) -> Array:
        """Read the grid's part of the answer as (steps, 2) shifts. A still or featureless scene gives exactly zero."""
        if self._stale:
            self._points[:, PLACE] = corners[-self.count :]
            self._stale = False
        shifts = np.zeros((steps, 2))
        _median_steps(self._points, tracked[-self.count * steps :], self._people, np.empty((2, self.count)), shifts)
        self._shift = shifts[-1]
        return shifts


@flat
def _median_steps(points: Array, tracked: Array, people: Array, moves: Array, out: Array) -> None:
    for step in range(len(out)):
        count = 0
        still = 0
        for i in range(len(points)):
            x, y = tracked[step * len(points) + i, X], tracked[step * len(points) + i, Y]
            free = x == x
            for n in range(len(people)):
                margin = _STRAY * (people[n, RIGHT] - people[n, LEFT])
                beside = people[n, LEFT] - margin <= x <= people[n, RIGHT] + margin
                free &= not (beside and people[n, TOP] <= y <= people[n, BOTTOM])
            if free:
                moves[X, count], moves[Y, count] = x - points[i, X], y - points[i, Y]
                still += moves[X, count] ** 2 + moves[Y, count] ** 2 < _STILL**2
                count += 1
        if count >= 6 and 3 * still <= count:
            out[step, X], out[step, Y] = median(moves[X], count), median(moves[Y], count)
