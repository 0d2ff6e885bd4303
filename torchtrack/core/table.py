"""A table that grows at the end and is dropped from the front, as a sliding window is."""

import bisect
from typing import Any

import numpy as np

from .state import Fields, Saved, saved


def joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Concatenate rows of one structured dtype as bytes. NumPy would copy them field by field."""
    return np.concatenate([first.view(np.uint8), second.view(np.uint8)]).view(first.dtype)


class Table(Saved):
    """Rows of a structured dtype. Row numbers count from the first row ever added: `rows[0]` is row `base`."""

    base: int = saved("first", 0)
    rows: np.ndarray = saved("rows")

    def __init__(self, dtype: Any) -> None:
        self._storage = np.zeros(16, dtype)
        self._first = 0
        self.rows = self._storage[:0]

    def _restore(self, fields: Fields) -> None:
        super()._restore(fields)
        self._storage, self._first = self.rows, 0

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def end(self) -> int:
        """The number that the next row will get."""
        return self.base + len(self.rows)

    def append(self, count: int, **columns: Any) -> np.ndarray:
        """Add rows, zero except for `columns`, and return them."""
        size = len(self.rows)
        if self._first + size + count > len(self._storage):
            self._storage = np.zeros((size + count) * 3 // 2 + 16, self.rows.dtype)
            self._storage[:size].view(np.uint8)[:] = self.rows.view(np.uint8)
            self._first = 0
        self.rows = self._storage[self._first : self._first + size + count]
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
        self._first = self._first + count
        self.base = self.base + count
