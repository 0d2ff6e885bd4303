"""How much of a detector's work a local scan gets, and on which gates it is spent."""

import bisect
from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import numpy as np
from numpy import ndarray as Array

from .base import View

SHARE = 0.36  # of a search's pixels. With two local scans to each search, that is under 0.6 of three searches
_ROOMS = (2.0, 1.6, 1.3, 1.0, 0.8)  # factors on a gate's slack, and on the size at which a network sees it
_TIGHTEST = 0.6  # is tried before a search, since a search does not enlarge small people either
_FEWEST = 1 / 3  # of the gates; if the share pays for fewer, as with a network of one fixed size, none is left out


class _Part(Protocol):
    @property
    def pixels(self) -> int: ...


Part = TypeVar("Part", bound=_Part)  # of a detector's work on one frame: a canvas, or a HOG model's regions


def pixels(parts: Sequence[_Part]) -> int:
    """How many they have together."""
    return sum(part.pixels for part in parts)


def ration(view: View, lay_out: Callable[[Array, float], list[Part]], search: int) -> list[Part] | None:
    """Leave a view the `gates` to look in, or None if a search is as cheap, and set its `work`.

    With work to spare, all gates get more room. With too little, the least needed wait for a later scan.

    Args:
        view: with the gates that are wanted, by falling need.
        lay_out: gives the work of looking in (N,) gates, with this much room.
        search: the pixels of a search.

    Returns:
        What `lay_out` made of the gates that are left, or None for a search.
    """
    assert view.gates is not None
    for room in (*_ROOMS, _TIGHTEST):
        gates = view.gates.copy()
        gates["slack"] *= room
        spent = pixels(parts := lay_out(gates, room))
        if spent <= SHARE * search or (room == _ROOMS[-1] and spent < search):
            break
    if SHARE * search < spent < search:
        count = bisect.bisect(range(1, len(gates)), SHARE * search, key=lambda n: pixels(lay_out(gates[:n], room)))
        if count >= _FEWEST * len(gates) and np.isfinite(gates[count]["need"]):
            gates = gates[:count]
            spent = pixels(parts := lay_out(gates, room))
    view.gates, view.work = (gates, spent / search) if spent < search else (None, 1.0)
    return parts if spent < search else None
