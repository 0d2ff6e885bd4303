"""What a detector learns about one camera's scene without labels: its perspective."""

import math
from typing import Annotated, Any

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import flat, inline
from torchtrack_kernels.passes import each
from torchtrack_kernels.structs import Struct, struct

from ..core.loops import nth, solve
from ..core.recent import Recent, forget, note, ranked
from ..core.state import Fields, Maybe, Saved, saved
from ..geometry.boxes import BOTTOM, LEFT, RIGHT, TOP, Size, X, Y, feet, heights
from ..geometry.calibration import Pinhole
from ..geometry.heads import STATURE, heads_above

_ENOUGH = 25  # people seen before perspective is trusted
_STATURES = 0.06  # the spread of real heights: the least that a fit can leave
_HEAD_SIZES = 0.11  # the same for heads, whose place says less of their distance
_BAND = 2.5  # deviations
_SMALLER = 0.85
_REMEMBERED = 400
_NEWS = 0.15  # the share of new people among those that is worth a new fit
_TALL = 2  # the column of the people seen, after x and y
_RIDGE = (3.0, 0.02, 0.0)  # against each term of the plane; cameras rarely roll
_ROWS = 121  # at which `band` tries a height, down to a fifth below the frame


@struct
class Perspective(Saved, Struct):
    """On flat ground a person's height is linear in the position of the feet, and a head's in that of its chin."""

    people: Recent = saved("people")  # x and y of the feet, and height, in frame heights
    unfitted: int = saved("unfitted", 0)  # people seen since the last fit
    fitted: bool
    plane: Annotated[Array, float, 3]
    centre: Annotated[Array, float, 2] = saved("centre", np.zeros(2))  # of the feet that it was fitted to
    covariance: Annotated[Array, float, 3, 3] = saved("covariance", np.zeros((3, 3)))  # of the plane
    spread: float = saved("spread", 0.0)  # of log height about the plane
    least_spread: float
    height: int  # of the frame
    width: int

    def __init__(self, size: Size, calibration: object, heads: bool = False) -> None:
        self.least_spread = _HEAD_SIZES if heads else _STATURES
        self.height, self.width = size
        self.people = Recent(_REMEMBERED, 3)
        self.plane = np.zeros(3)
        if isinstance(calibration, Pinhole):
            grid = np.stack(np.meshgrid(*(np.linspace(0, side, 12) for side in size[::-1])), -1).reshape(-1, 2)
            ground = calibration.to_ground(grid)
            tall = grid[:, Y] - calibration.from_ground(ground, STATURE)[:, Y]
            if heads:
                boxes = heads_above(ground, calibration)
                grid, tall = feet(boxes), heights(boxes)
            self.people.fill(np.column_stack([grid, tall])[tall > 0] / self.height)
            self.unfitted = self.people.count
            refit([self])

    def _known(self) -> dict[str, Any]:
        return super()._known() | {"plane": self.plane if self.fitted else None}

    def _restore(self, fields: Fields) -> None:
        super()._restore(fields)
        plane = fields.take("plane", Maybe(self.plane))
        self.fitted, self.plane = plane is not None, self.plane if plane is None else plane

    def learn(self, boxes: Array) -> None:
        """Refit with (N, 4) boxes that are surely people."""
        _see_all(self, np.ascontiguousarray(boxes, float))
        refit([self])

    def surprise(self, boxes: Array) -> Array:
        """How many deviations each of (N, 4) boxes' height is from the expected one."""
        out = np.empty(len(boxes))
        _surprises(self, np.ascontiguousarray(boxes, float), out)
        return out


@inline
def see(perspective: Perspective, box: Array) -> None:
    """Note a box that is surely a person, for the next `refit`."""
    unit = perspective.height
    note(perspective.people, ((box[LEFT] + box[RIGHT]) / 2 / unit, box[BOTTOM] / unit, (box[BOTTOM] - box[TOP]) / unit))
    perspective.unfitted += 1


@flat
def _see_all(perspective: Perspective, boxes: Array) -> None:
    forget(perspective.people)
    for n in range(len(boxes)):
        see(perspective, boxes[n])


@each
def refit(perspective: Perspective) -> None:
    """Fit the plane again if enough people are new: least squares, with Cauchy weights on the relative error."""
    people, count, work = perspective.people.values, perspective.people.count, perspective.people.work
    if count < _ENOUGH or perspective.unfitted <= _NEWS * count:
        return
    perspective.unfitted, perspective.fitted = 0, True
    x = y = usual = 0.0
    for n in range(count):
        x, y, usual = x + people[n, X] / count, y + people[n, Y] / count, usual + 1 / people[n, _TALL] ** 2 / count
    plane, errors, system = perspective.plane, np.zeros(count), np.empty((3, 7))
    for _ in range(4):
        for i in range(3):  # the normal equations, beside the identity that becomes their inverse
            for j in range(7):
                system[i, j] = (i == j) * _RIDGE[i] * usual + (i == j - 4)
        for n in range(count):
            terms = people[n, X] - x, people[n, Y] - y, 1.0, people[n, _TALL]
            weight = 1 / terms[3] ** 2 / (1 + (errors[n] / max(perspective.spread, 1e-9) / 2) ** 2)
            for i in range(3):
                for j in range(4):
                    system[i, j] += weight * terms[i] * terms[j]
        solve(system)
        plane[0], plane[1], plane[2] = system[0, 3], system[1, 3], system[2, 3]
        for n in range(count):
            expected = (people[n, X] - x) * plane[0] + (people[n, Y] - y) * plane[1] + plane[2]
            errors[n] = work[n] = abs(expected / people[n, _TALL] - 1)
        perspective.spread = max(1.48 * nth(work, count, count // 2), perspective.least_spread)
    perspective.centre[X], perspective.centre[Y] = x, y
    for i in range(3):
        for j in range(3):  # neighbouring frames repeat each other, so the fit is far less sure than its count says
            perspective.covariance[i, j] = system[i, 4 + j] * perspective.spread**2 * 15


@inline
def _expected(perspective: Perspective, x: float, y: float) -> tuple[float, float]:
    """Mean and deviation of height in pixels, for feet at (x, y)."""
    unit = perspective.height
    terms = x / unit - perspective.centre[X], y / unit - perspective.centre[Y], 1.0
    mean = variance = 0.0
    for i in range(3):
        mean += terms[i] * perspective.plane[i]
        for j in range(3):
            variance += terms[i] * perspective.covariance[i, j] * terms[j]
    return mean * unit, math.sqrt((perspective.spread * mean) ** 2 + variance) * unit


@inline
def surprise(perspective: Perspective, box: Array) -> float:
    """How many deviations a box's height is from the expected one."""
    mean, deviation = _expected(perspective, (box[LEFT] + box[RIGHT]) / 2, box[BOTTOM])
    return abs(box[BOTTOM] - box[TOP] - mean) / deviation if perspective.fitted else 0.0


@flat
def _surprises(perspective: Perspective, boxes: Array, out: Array) -> None:
    for n in range(len(boxes)):
        out[n] = surprise(perspective, boxes[n])


@inline
def bands(perspective: Perspective, tall: Array, out: Array) -> float:
    """Fill (2, N) `out` with the first and last row on which people of (N,) heights can stand.

    Returns the height in pixels under which people are rare: well under that of nine in ten lately seen.
    """
    for n in range(len(tall)):
        out[0, n], out[1, n] = (np.inf, -np.inf) if perspective.fitted else (-np.inf, np.inf)
    if not perspective.fitted:
        return 0.0
    for step in range(_ROWS):
        row = step * (1.2 * perspective.height / (_ROWS - 1))
        for across in (0.1, 0.9):
            mean, deviation = _expected(perspective, across * perspective.width, row)
            for n in range(len(tall)):
                if abs(tall[n] - mean) < _BAND * deviation:
                    out[0, n], out[1, n] = min(out[0, n], row), row
    return _SMALLER * ranked(perspective.people, _TALL, perspective.people.count // 10) * perspective.height
