"""The camera's own motion, as a shift of the whole scene from one frame to the next."""

from typing import Annotated

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.flow.layout import SEARCH
from torchtrack_kernels.jit import inline
from torchtrack_kernels.structs import Struct, struct

from ...core.recent import Recent
from ...core.state import Saved, saved
from ...geometry.boxes import BOTTOM, LEFT, RIGHT, TOP, X, Y
from .bundles import median

_GRID = (8, 6)
GRID_POINTS = _GRID[X] * _GRID[Y]
GRID_LEVELS = (1, 3)  # the finest and the coarsest
_STILL = 0.1  # working pixels
_STRAY = 0.25  # widths that a person may move sideways between two refreshes


@struct
class EgomotionGrid(Saved, Struct):
    """A grid of corners that stays in place, tracked one step from every frame in the same launch as the people's."""

    points: Annotated[Array, np.float32, GRID_POINTS, 4] = saved("points", np.zeros((GRID_POINTS, 4), np.float32))
    people: Recent = saved("people")  # the boxes that it looks past
    shift: Annotated[Array, float, 2] = saved("shift", np.zeros(2))  # the latest
    stale: bool = saved("stale", True)  # new corners are wanted
    cells: Annotated[Array, np.int32, GRID_POINTS, 5]  # in which they are looked for

    def __init__(self, size: tuple[int, int]) -> None:
        x, y = np.meshgrid(*((np.arange(n) + 0.5) / n * side for n, side in zip(_GRID, size[::-1], strict=True)))
        level = GRID_LEVELS[0]
        cells = [
            0,
            level,
            x.ravel() / 2**level,
            y.ravel() / 2**level,
            max(size[0] / 2**level / _GRID[Y] / SEARCH / 3, 1),
        ]
        self.cells = np.column_stack(np.broadcast_arrays(*cells)).astype(np.int32)
        self.people = Recent(0, 4)


@inline
def measure_shift(grid: EgomotionGrid, tracked: Array, first: int, moves: Array) -> None:
    """Set `shift` by where one step took the grid: `tracked` from row `first` on. `moves` is (2, points) to work in.

    A still or featureless scene gives exactly zero.
    """
    people, count, still = grid.people.values, 0, 0
    for i in range(GRID_POINTS):
        x, y = tracked[first + i, X], tracked[first + i, Y]
        free = x == x
        for n in range(grid.people.count):
            margin = _STRAY * (people[n, RIGHT] - people[n, LEFT])
            beside = (people[n, LEFT] - margin <= x) & (x <= people[n, RIGHT] + margin)
            free &= not (beside & (people[n, TOP] <= y) & (y <= people[n, BOTTOM]))
        if free:
            moves[X, count], moves[Y, count] = x - grid.points[i, X], y - grid.points[i, Y]
            still += moves[X, count] ** 2 + moves[Y, count] ** 2 < _STILL**2
            count += 1
    for axis in range(2):
        grid.shift[axis] = median(moves[axis], count) if count >= 6 and 3 * still <= count else 0.0
