"""The latest values of something that a camera learns from."""

from typing import Annotated

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline
from torchtrack_kernels.structs import Struct, struct

from .loops import nth
from .state import SavedArray

_SPARE = 1024  # rows that one scan can add; the rest of a larger one teaches nothing new


@struct
class Recent(SavedArray, Struct):
    """Rows of `width` numbers: those of the last scan, and the `remembered` ones before."""

    values: Annotated[Array, float, 0, 0]
    count: int
    remembered: int
    work: Annotated[Array, float, 0]  # as long as `values`, for any use

    def __init__(self, remembered: int, width: int = 1) -> None:
        self.remembered = remembered
        self.values = np.zeros((remembered + _SPARE, width))
        self.work = np.zeros(len(self.values))

    @property
    def rows(self) -> Array:
        """(N, width), the oldest first."""
        return self.values[: self.count]

    def _known(self) -> Array:
        return self.rows[:, 0] if self.values.shape[1] == 1 else self.rows

    def fill(self, rows: Array) -> None:
        self.count = min(len(rows), len(self.values))
        self.rows[:] = rows[len(rows) - self.count :].reshape(self.rows.shape)


@inline
def forget(recent: Recent) -> None:
    """Begin a scan: keep only the rows that are to be remembered."""
    values, excess = recent.values, max(recent.count - recent.remembered, 0)
    recent.count -= excess
    for row in range(recent.count if excess else 0):
        for column in range(values.shape[1]):
            values[row, column] = values[row + excess, column]


@inline
def note(recent: Recent, row: tuple) -> None:
    """Add a row."""
    if recent.count < len(recent.values):
        for column in range(len(row)):
            recent.values[recent.count, column] = row[column]
        recent.count += 1


@inline
def ranked(recent: Recent, column: int, rank: int) -> float:
    """The value of a column that has `rank` smaller ones."""
    values, work = recent.values, recent.work
    for row in range(recent.count):
        work[row] = values[row, column]
    return nth(work, recent.count, rank)
