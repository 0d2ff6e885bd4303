"""Small algorithms for passes. Numba's own sorts, sets and solvers each take seconds to compile."""

import math

from numpy import ndarray as Array

from torchtrack_kernels.jit import inline

VACANT = -1  # a key that marks an unused slot of a hash table


@inline
def clip(value: float, low: float, high: float) -> float:
    """The nearest number to `value` from `low` to `high`."""
    return min(max(value, low), high)


@inline
def logit(chance: float) -> float:
    """Its log odds."""
    return math.log(chance / (1 - chance))


@inline
def expit(odds: float) -> float:
    """The chance that has these log odds."""
    return 1 / (1 + math.exp(-odds))


@inline
def nth(values: Array, count: int, rank: int) -> float:
    """The value that sorting the first `count` would put at `rank`, by Hoare's selection. It reorders them."""
    low, high = 0, count - 1
    while low < high:
        pivot, i, j = values[rank], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = (i if j < rank else low), (j if rank < i else high)
    return values[rank]


@inline
def first_of_scan(rows: Array, scan: int) -> int:
    """Among rows in order of their `scan`: the first that is of this one, or of a later one."""
    row, beyond = 0, len(rows)
    while row < beyond:
        middle = (row + beyond) // 2
        row, beyond = (middle + 1, beyond) if rows[middle]["scan"] < scan else (row, middle)
    return row


@inline
def table_size(count: int) -> int:
    """The length of a hash table for up to `count` keys: a power of two, which they fill by half at most."""
    size = 16
    while size < 2 * count:
        size *= 2
    return size


@inline
def slot_of(keys: Array, key: int) -> int:
    """Where a hash table holds `key`, or else the `VACANT` slot that is to."""
    slot = (key ^ key >> 20 ^ key >> 40) & (len(keys) - 1)
    while keys[slot] != key and keys[slot] != VACANT:
        slot = (slot + 1) & (len(keys) - 1)
    return slot


@inline
def solve(system: Array) -> None:
    """Turn (N, N + M) `[A, B]` into `[I, inverse(A) B]` by Gauss-Jordan elimination. A is positive definite."""
    rows, columns = system.shape
    for i in range(rows):
        scale = 1 / system[i, i]
        for column in range(columns):
            system[i, column] *= scale
        for other in range(rows):
            factor = system[other, i] * (other != i)
            for column in range(columns):
                system[other, column] -= factor * system[i, column]
