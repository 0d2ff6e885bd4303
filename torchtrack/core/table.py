"""A table that grows at the end and is dropped from the front, as a sliding window is."""

from typing import Any

import numpy as np


class Table:
    """Rows of any dtype. Row numbers count from the first row ever added: `rows[0]` is row `base`."""

    def __init__(self, dtype: Any) -> None:
        self._dtype = dtype
        self._storage = np.zeros(16, dtype)
        self._first = 0
        self.base = 0
        self.rows = self._storage[:0]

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
            self._storage = np.zeros((size + count) * 3 // 2 + 16, self._dtype)
            self._storage[:size] = self.rows
            self._first = 0
        self.rows = self._storage[self._first : self._first + size + count]
        for name, values in columns.items():
            self.rows[name][size:] = values
        return self.rows[size:]

    def drop_before(self, column: str, value: float) -> int:
        """Drop the leading rows whose `column`, which must be sorted, is below `value`. Returns how many."""
        values, count = self.rows[column], 0
        while count < len(values) and values[count] < value:
            count += 1
        self.drop(count)
        return count

    def drop(self, count: int) -> None:
        """Drop the first `count` rows."""
        self.rows = self.rows[count:]
        self._first = self._first + count
        self.base = self.base + count
