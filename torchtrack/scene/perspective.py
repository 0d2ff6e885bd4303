"""What a detector learns about one camera's scene without labels: its perspective."""

import numpy as np
from numpy import ndarray as Array

from ..core.state import Saved, saved
from ..geometry.boxes import Size, Y, feet, heights
from ..geometry.calibration import Pinhole
from ..geometry.heads import STATURE, heads_above

_ENOUGH = 25  # people seen before perspective is trusted
_STATURES = 0.06  # the spread of real heights: the least that a fit can leave
_HEAD_SIZES = 0.11  # the same for heads, whose place says less of their distance
_BAND = 2.5  # deviations
_SMALLER = 0.85
_REMEMBERED = 400
_NEWS = 0.15  # the share of new people among those that is worth a new fit
_FEET, _TALL = slice(0, 2), 2  # the columns of the people seen


class Perspective(Saved):
    """On flat ground a person's height is linear in the position of the feet, and a head's in that of its chin."""

    _seen: Array = saved("people", np.zeros((0, 3)))  # x and y of the feet, and height, in frame heights
    _unfitted: int = saved("unfitted", 0)  # people seen since the last fit
    _plane: Array | None = saved("plane", None, np.zeros(3))
    _centre: Array = saved("centre", np.zeros(2))  # of the feet that it was fitted to
    _doubt: Array = saved("covariance", np.zeros((3, 3)))  # of the plane
    _spread: float = saved("spread", 0.0)  # of log height about the plane

    def __init__(self, size: Size, calibration: object, heads: bool = False) -> None:
        self._least_spread = _HEAD_SIZES if heads else _STATURES
        self.size = size
        self._reach: Array | None = None  # of `band`, for the present fit
        if isinstance(calibration, Pinhole):
            grid = np.stack(np.meshgrid(*(np.linspace(0, side, 12) for side in size[::-1])), -1).reshape(-1, 2)
            ground = calibration.to_ground(grid)
            tall = grid[:, Y] - calibration.from_ground(ground, STATURE)[:, Y]
            if heads:
                boxes = heads_above(ground, calibration)
                grid, tall = feet(boxes), heights(boxes)
            self._add(np.column_stack([grid, tall])[tall > 0])

    def learn(self, boxes: Array) -> None:
        """Refit with (N, 4) boxes that are surely people."""
        self._add(np.column_stack([feet(boxes), heights(boxes)]))

    def _add(self, samples: Array) -> None:
        self._seen = np.concatenate([self._seen[-_REMEMBERED:], samples / self.size[0]])
        self._unfitted += len(samples)
        if len(self._seen) < _ENOUGH or self._unfitted <= _NEWS * len(self._seen):
            return
        self._unfitted = 0
        self._reach = None
        centre = self._seen[:, _FEET].mean(0)
        tall = self._seen[:, _TALL]
        terms = np.column_stack([self._seen[:, _FEET] - centre, np.ones(len(tall))])
        weights = 1 / tall**2
        ridge = np.diag([3.0, 0.02, 0]) * weights.mean()  # cameras rarely roll
        for _ in range(4):  # reweighted least squares, with Cauchy weights on the relative error
            covariance = np.linalg.inv(terms.T * weights @ terms + ridge)
            plane = covariance @ (terms.T * weights @ tall)
            errors = abs(terms @ plane / tall - 1)
            self._spread = max(1.48 * np.partition(errors, len(errors) // 2)[len(errors) // 2], self._least_spread)
            weights = 1 / tall**2 / (1 + (errors / self._spread / 2) ** 2)
        # Neighbouring frames repeat each other, so the fit is far less sure than its count of samples says.
        self._plane = plane
        self._centre = centre
        self._doubt = covariance * self._spread**2 * 15

    def _expected(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Mean and deviation of height in pixels, for feet at (x, y)."""
        assert self._plane is not None
        terms = np.column_stack([np.column_stack([x, y]) / self.size[0] - self._centre, np.ones(len(x))])
        mean = terms @ self._plane
        deviation = np.sqrt((self._spread * mean) ** 2 + (terms @ self._doubt * terms).sum(1))
        return mean * self.size[0], deviation * self.size[0]

    def surprise(self, boxes: Array) -> Array:
        """How many deviations each box's height is from the expected one."""
        if self._plane is None:
            return np.zeros(len(boxes))
        mean, deviation = self._expected(*feet(boxes).T)
        return abs(heights(boxes) - mean) / deviation

    def rare(self, tall: Array) -> Array:
        """Which heights are well under those of nine in ten people lately seen."""
        if self._plane is None:
            return np.zeros(len(tall), bool)
        return tall < _SMALLER * np.sort(self._seen[:, _TALL])[len(self._seen) // 10] * self.size[0]

    def band(self, tall: Array) -> tuple[Array, Array]:
        """The first and last row on which people of each height can stand."""
        if self._plane is None:
            return np.full(len(tall), -np.inf), np.full(len(tall), np.inf)
        rows = np.linspace(0, 1.2 * self.size[0], 121)
        if self._reach is None:
            sides = [self._expected(np.full(len(rows), x * self.size[1]), rows) for x in (0.1, 0.9)]
            self._reach = np.array(sides).swapaxes(0, 1)
        mean, deviation = self._reach
        fits = (abs(tall[:, None, None] - mean) < _BAND * deviation).any(1)
        return np.where(fits, rows, np.inf).min(1), np.where(fits, rows, -np.inf).max(1)
