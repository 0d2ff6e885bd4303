"""How the Triton kernels share the regions out among their programs. Planning that needs no GPU."""

import numpy as np
from numpy import ndarray as Array

from .layout import COLUMNS, ROWS

STRIP = 8  # blocks that a program makes side by side; it walks down `BAND` rows of them
BAND = 8
WINDOWS = 32  # windows that a program scores


def _starts(counts: Array) -> Array:
    return counts.cumsum() - counts


def _split(counts: Array) -> tuple[Array, Array]:
    """For regions of `counts` tiles each: every tile's region, and its number within it."""
    region = np.repeat(np.arange(len(counts)), counts)
    return region, np.arange(len(region)) - _starts(counts)[region]


def counts_of(regions: Array, high: int, wide: int) -> tuple[Array, Array, Array, Array]:
    """For each of (R, 7) regions: its blocks, its windows of this size, and the programs that make each of the two."""
    rows, columns = regions[:, ROWS], regions[:, COLUMNS]
    windows = (rows - high + 1) * (columns - wide + 1)
    return rows * columns, windows, -(-columns // STRIP) * -(-rows // BAND), -(-windows // WINDOWS)


def plan_tiles(regions: Array, high: int, wide: int) -> Array:
    """Flat int32: 10 numbers for each program that makes blocks, and then 5 for each that scores windows."""
    blocks, windows, makers, scorers = counts_of(regions, high, wide)
    r, n = _split(makers)
    band, strip = np.divmod(n, -(-regions[r, COLUMNS] // STRIP))
    first = np.column_stack([regions[r], _starts(blocks)[r], band * BAND, strip * STRIP])
    r, n = _split(scorers)
    second = np.column_stack([_starts(blocks)[r], _starts(windows)[r], regions[r, COLUMNS], windows[r], n * WINDOWS])
    return np.concatenate([first.ravel(), second.ravel()], dtype=np.int32)
