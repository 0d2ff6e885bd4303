"""Models for trackers that keep a table of tracks and extend it scan by scan."""

from typing import Any, Self

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from torch import Tensor

from ..core.scan import Scan
from ..core.state import Saved, saved
from ..core.window import Window
from ..geometry.boxes import CENTRE, X, Y
from ..motion import kalman
from .base import add_observations

SURE = 0.5  # the confidence needed to start a track


class Columns:
    """Tensors that share their first dimension."""

    def __init__(self, **columns: Tensor) -> None:
        self.__dict__.update(columns)

    @classmethod
    def empty(cls, **types: str) -> Self:
        """No rows. Each column has a row's shape and a NumPy type, as in `3,11,f8`. A side of 0 may be any."""
        parts = {name: own.split(",") for name, own in types.items()}
        return cls(**{name: torch.tensor(np.zeros((0, *map(int, own[:-1])), own[-1])) for name, own in parts.items()})

    def __getattr__(self, name: str) -> Tensor:
        raise AttributeError(name)

    def __setattr__(self, name: str, value: Tensor) -> None:
        self.__dict__[name] = value

    def __len__(self) -> int:
        return len(next(iter(vars(self).values()), ()))

    def __getitem__(self, rows: Any) -> Self:
        if isinstance(rows, Tensor) and rows.dtype == torch.bool:
            if rows.all():
                return self
            rows = rows.nonzero()[:, 0]
        return type(self)(**{name: column[rows] for name, column in vars(self).items()})

    def __add__(self, other: Self) -> Self:
        if not (len(self) and len(other)):
            return self if len(self) else other
        return type(self)(**{name: torch.cat([column, getattr(other, name)]) for name, column in vars(self).items()})


def observe(window: Window, scan: Scan, **extra: Any) -> Columns:
    """Add a scan to the window, and return its detections."""
    first = window.observations.end
    added = add_observations(window, scan)
    columns = {name: added[name].copy() for name in ("shape", "noise", "confidence")}
    columns |= {"row": first + np.arange(len(scan)), "box": scan.boxes, **extra}
    return Columns(**{name: torch.as_tensor(values) for name, values in columns.items()})


class Labeller(Saved):
    """Marks observations with their track, and shows a track's observations once it has an identity."""

    _tracks: int = saved("tracks", 0)  # how many have been numbered
    _identities: int = saved("identities", 0)

    def __init__(self, window: Window) -> None:
        self._observations = window.observations

    def tracks(self, count: int) -> Tensor:
        """(count,) new track numbers."""
        self._tracks += count
        return torch.arange(self._tracks - count, self._tracks) + 1

    def identity(self) -> int:
        """A new identity."""
        self._identities += 1
        return self._identities

    def mark(self, rows: Tensor, track: Tensor, identity: Tensor) -> None:
        """Give (N,) observation rows their track numbers and identities. Rows that have left the window are skipped."""
        at = rows.numpy() - self._observations.base
        known = at >= 0
        self._observations.rows["track"][at[known]] = track.numpy()[known]
        self._observations.rows["identity"][at[known]] = identity.numpy()[known]

    def show(self, track: int, identity: int, since: float = -np.inf) -> None:
        """Name a track's observations from a time on. Those that had the name then lose it."""
        rows = self._observations.rows
        own = np.flatnonzero((rows["track"] == track) & (rows["time"] >= since))
        if len(own):
            later = rows[np.searchsorted(rows["frame"], rows["frame"][own[0]]) :]
            later["identity"][later["identity"] == identity] = 0
            rows["identity"][own] = identity


def neighbours(expected: Tensor, spread: Tensor, values: Tensor, noise: Tensor, gate: float) -> tuple[Tensor, ...]:
    """The (track, detection) pairs within `gate` deviations, their squared distances and their log densities."""
    pairs = torch.zeros((2, 0), dtype=torch.int64)
    if len(expected) and len(values):  # a tree keeps the cost linear in the crowd
        widest = spread[:, X, X] + spread[:, Y, Y] + (noise[:, X, X] + noise[:, Y, Y]).max()
        radii = gate * widest.sqrt().numpy()
        near = KDTree(values[:, CENTRE]).query_ball_point(expected[:, CENTRE], radii, return_sorted=True)
        pairs = torch.tensor([(i, j) for i, found in enumerate(near) for j in found], dtype=torch.int64).view(-1, 2).T
    track, detection = pairs
    square, density = kalman.distance(values[detection] - expected[track], spread[track] + noise[detection])
    inside = square < gate**2
    return track[inside], detection[inside], square[inside], density[inside]


def assign(left: Tensor, right: Tensor, gain: Tensor) -> Tensor:
    """Which of these pairs make the matching of greatest total gain. Pairs that gain nothing are left out."""
    (rows, i), (columns, j) = (np.unique(side.numpy(), return_inverse=True) for side in (left, right))
    gains = np.zeros((len(rows), len(columns)))
    pair = np.full((len(rows), len(columns)), -1)
    gains[i, j] = gain.clamp(min=0).numpy()
    pair[i, j] = np.arange(len(i))
    best = linear_sum_assignment(gains, maximize=True)
    return torch.from_numpy(pair[best][gains[best] > 0])


def unused(count: int, used: Tensor) -> Tensor:
    """A (count,) mask of the indices that are not among `used`."""
    return torch.ones(count, dtype=torch.bool).index_fill(0, used, False)
