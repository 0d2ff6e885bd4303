"""Tables that grow at the end and are dropped from the front, as a sliding window is, and the memory they share."""

import bisect
import math
import mmap
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import ndarray as Array

from .state import Fields, Saved, saved

_LEAST_ROOM = 16  # rows


def joined(parts: Sequence[Array]) -> Array:
    """Concatenate rows of one structured dtype as bytes. NumPy would copy them field by field."""
    return np.concatenate([part.view(np.uint8) for part in parts]).view(parts[0].dtype)


def _zeros(count: int, dtype: np.dtype) -> Array:
    """Rows that are plain arrays get their pages one by one. NumPy would ask for huge ones, and most are not used."""
    if not dtype.shape:
        return np.zeros(count, dtype)
    memory = mmap.mmap(-1, count * dtype.itemsize + 1, access=mmap.ACCESS_COPY)
    return np.frombuffer(memory, dtype.base, count * math.prod(dtype.shape)).reshape(count, *dtype.shape)


class Pool:
    """The rows of many tables in one array, so that one compiled pass can read them all.

    A table that outgrows its stretch gets a new one at the end. When the array is used up, all move to a new array.
    """

    def __init__(self, dtype: np.dtype) -> None:
        self.rows = _zeros(0, dtype)
        self._dtype = dtype
        self._used = 0
        self._tables: weakref.WeakSet[Table] = weakref.WeakSet()

    def house(self, table: "Table") -> None:
        """Move a table to a stretch of its `room`."""
        self._tables.add(table)
        moving = [table]
        if self._used + table.room > len(self.rows):
            moving = list(self._tables)
            self.rows, self._used = _zeros(2 * sum(own.room for own in moving), self._dtype), 0
        for own in moving:
            rows = self.rows[self._used : self._used + len(own)]
            rows.view(np.uint8)[:] = own.rows.view(np.uint8)
            own.rows, own.start = rows, self._used
            self._used += own.room


class Pools:
    """An engine's pools, one for each type of row. Each lasts for as long as a table is in it."""

    def __init__(self) -> None:
        self._pools: weakref.WeakValueDictionary[np.dtype, Pool] = weakref.WeakValueDictionary()

    def __getitem__(self, dtype: np.dtype) -> Pool:
        pool = self._pools[dtype] = self._pools.get(dtype) or Pool(dtype)
        return pool


class Table(Saved):
    """Rows in a `Pool`. Row numbers count from the first row ever added: `rows[0]` is row `base`.

    `rows` moves when any table of its pool grows. So a step must not keep a view of it while it yields.
    """

    base: int = saved("first", 0)
    rows: Array = saved("rows")
    start = 0  # where `rows` begins in the pool
    room = 0  # how many rows fit from there on

    def __init__(self, pool: Pool, room: int = _LEAST_ROOM) -> None:
        self.pool = pool
        self.fill(pool.rows[:0], room)

    def _restore(self, fields: Fields) -> None:
        super()._restore(fields)
        self.fill(self.rows, len(self))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def end(self) -> int:
        """The number that the next row will get."""
        return self.base + len(self.rows)

    @property
    def span(self) -> tuple[int, int]:
        """Where `rows` begins and ends in the pool."""
        return self.start, self.start + len(self.rows)

    def fill(self, rows: Array, room: int) -> None:
        """Replace all rows with a copy of these, and leave room for that many in all."""
        self.rows, self.room = np.ascontiguousarray(rows), room
        self.pool.house(self)

    def append(self, count: int, **columns: Any) -> Array:
        """Add rows, zero except for `columns`, and return them."""
        size = len(self.rows)
        if size + count > self.room:
            self.fill(self.rows, (size + count) * 3 // 2 + _LEAST_ROOM)
        self.rows = self.pool.rows[self.start : self.start + size + count]
        for name, values in columns.items():
            self.rows[name][size:] = values
        return self.rows[size:]

    def drop_before(self, column: str, value: float) -> int:
        """Drop the leading rows whose `column`, which must be sorted, is below `value`. Returns how many."""
        values = self.rows[column]
        count = bisect.bisect_left(values, value) if len(values) and values[0] < value else 0
        self.drop(count)
        return count

    def drop(self, count: int) -> None:
        """Drop the first `count` rows."""
        self.rows = self.rows[count:]
        self.start += count
        self.room -= count
        self.base += count


class Row(Saved):
    """What one camera knows, as a row of a structured dtype. A state holds each column as a field."""

    def __init__(self, dtype: np.dtype, **columns: Any) -> None:
        """It is zero except for `columns`."""
        self.rows = np.zeros(1, dtype)
        for name, value in columns.items():
            self.rows[name] = value

    def _known(self) -> dict[str, Any]:
        row = self.rows[0]
        return {name: row[name] if row[name].ndim else row[name].item() for name in row.dtype.names}

    def _restore(self, fields: Fields) -> None:
        for name, like in self._known().items():
            self.rows[name] = fields.take(name, like)


def gathered(parts: Sequence[Row]) -> Array:
    """(C,): the rows of C cameras. Each goes on living there, so what is written to the array is theirs."""
    if len(parts) == 1:
        return parts[0].rows
    rows = joined([part.rows for part in parts])
    for camera, part in enumerate(parts):
        part.rows = rows[camera : camera + 1]
    return rows
