"""Tables that grow at the end and are dropped from the front, as a sliding window is, and the memory they share."""

import math
import mmap
import weakref
from typing import Any

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline
from torchtrack_kernels.structs import Stretch, struct

from .state import Fields, Saved, saved

_LEAST_ROOM = 16  # rows


def _zeros(count: int, dtype: np.dtype) -> Array:
    """Rows that are plain arrays get their pages one by one. NumPy would ask for huge ones, and most are not used."""
    if not dtype.shape:
        return np.zeros(count, dtype)
    memory = mmap.mmap(-1, count * dtype.itemsize + 1, access=mmap.ACCESS_COPY)
    return np.frombuffer(memory, dtype.base, count * math.prod(dtype.shape)).reshape(count, *dtype.shape)


class Pool:
    """The rows of many tables in one array.

    A table that outgrows its stretch gets a new one at the end. When the array is used up, all move to a new array.
    """

    def __init__(self, dtype: np.dtype) -> None:
        self.rows = _zeros(0, dtype)
        self._dtype = dtype
        self._used = 0
        self._tables: weakref.WeakSet[Table] = weakref.WeakSet()

    def house(self, table: "Table", rows: Array, room: int) -> None:
        """Give a table a new stretch of `room` rows, which begins with a copy of these."""
        moving = {table: (np.ascontiguousarray(rows), room)}
        if self._used + room > len(self.rows):
            moving = {own: (own.rows, own.room) for own in self._tables} | moving
            self.rows, self._used = _zeros(2 * sum(room for _, room in moving.values()), self._dtype), 0
        self._tables.add(table)
        for own, (rows, room) in moving.items():
            own.place(self.rows)
            own.start, own.stop, own.limit = self._used, self._used + len(rows), self._used + room
            own.rows.view(np.uint8)[:] = rows.view(np.uint8)  # NumPy would copy them field by field
            self._used += room


class Pools:
    """An engine's pools, one for each type of row. Each lasts for as long as a table is in it."""

    def __init__(self) -> None:
        self._pools: weakref.WeakValueDictionary[np.dtype, Pool] = weakref.WeakValueDictionary()

    def __getitem__(self, dtype: np.dtype) -> Pool:
        pool = self._pools[dtype] = self._pools.get(dtype) or Pool(dtype)
        return pool


@struct
class Table(Saved, Stretch):
    """Rows in a `Pool`. Row numbers count from the first row ever added: `rows[0]` is row `base`.

    Python makes room with `reserve`, and a pass can then `grow` the table. `rows` moves when any table of its pool
    gets more room, so no view of it is to be kept.
    """

    base: int = saved("first", 0)
    limit: int  # how far `stop` can go

    def __init__(self, pool: Pool, room: int = _LEAST_ROOM) -> None:
        self.pool = pool
        self.fill(pool.rows[:0], room)

    def _known(self) -> dict[str, Any]:
        return super()._known() | {"rows": self.rows}

    def _restore(self, fields: Fields) -> None:
        super()._restore(fields)
        self.fill(fields.take("rows", self.rows[:0]))

    def __len__(self) -> int:
        return self.stop - self.start

    @property
    def end(self) -> int:
        """The number that the next row will get."""
        return self.base + self.stop - self.start

    @property
    def room(self) -> int:
        """How many rows it can hold where it is."""
        return self.limit - self.start

    def fill(self, rows: Array, room: int = 0) -> None:
        """Replace all rows with a copy of these, and leave room for that many in all."""
        self.pool.house(self, rows, max(room, len(rows)))

    def reserve(self, count: int) -> None:
        """Make room for `count` more rows. They are zero, unless the table has been cut short at its end."""
        if self.stop + count > self.limit:
            self.fill(self.rows, (len(self) + count) * 3 // 2 + _LEAST_ROOM)

    def append(self, count: int, **columns: Any) -> Array:
        """Add rows, zero except for `columns`, and return them."""
        self.reserve(count)
        self.stop += count
        added = self.memory[self.stop - count : self.stop]
        for name, values in columns.items():
            added[name] = values
        return added

    def drop(self, count: int) -> None:
        """Drop the first `count` rows."""
        self.start += count
        self.base += count


@inline
def grow(table: Table) -> Any:
    """Add a row for which there is room, and return it."""
    if table.stop >= table.limit:
        raise IndexError("no room has been reserved in a table")
    table.stop += 1
    return table.rows[table.stop - table.start - 1]


@inline
def drop_before(table: Table, time: float) -> None:
    """Drop the leading rows whose `time` is earlier."""
    while table.start < table.stop and table.rows[0]["time"] < time:
        table.start += 1
        table.base += 1
