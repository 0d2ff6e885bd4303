"""The camera's motion when there are no pixels: the shift that best lines predictions up with detections."""

import math

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline, jit

from ..core.state import Saved, saved
from ..core.window import NOISE, Scan, Window
from ..geometry.boxes import CENTRE, LOG_HEIGHT, X, Y
from .courses import ahead, anchored

_STEADIEST = 0.003  # the least variance of the shift, so that a still camera can start to move
_CLUTTER = 0.3  # the density, per cubic height, of a track's having no detection
_LEARNING = 0.2  # per second
_SUREST = 5.0  # nats: the most by which past scans can say that the camera moves, or that it is still
# The columns of a pair of a track and a detection: the shift that it implies, that shift's precision, its weight.
_TRACK, _DX, _DY, _PRECISION_X, _PRECISION_Y, _WEIGHT = range(6)
_MEAN, _VARIANCE = range(2)  # of a prediction


class BoxEgomotion(Saved):
    """Some shift always fits a crowd a little better than none, so it is used only while the camera seems to move."""

    _variance: Array = saved("variance", np.array([0.1, 0.03]))  # of the scene's speed, in typical heights per second
    _moves: float = saved("moves", 0.0)  # log odds
    _frame: int = saved("frame", 0)  # of the last scan

    def follow(self, window: Window, scan: Scan, last: Array, motion: Array) -> None:
        """Shift the frames since the last scan. `last` are its (N,) observations of people."""
        frames, dt = window.frames.rows, window.interval
        start = max(self._frame - window.frames.base, 0)
        self._frame = scan.frame
        shapes = scan.shapes[scan.confidence > 0.5]
        if min(len(last), len(shapes)) < 2:
            return
        shapes[:, CENTRE] -= frames[-1]["offset"]
        unit = math.exp(np.sort(shapes[:, LOG_HEIGHT])[len(shapes) // 2]) * dt**0.75
        shift, evidence = _best_shift(last, shapes, dt, motion, (self._variance + _STEADIEST) * unit**2)
        self._moves = min(max(self._moves + evidence, -_SUREST), _SUREST)
        if self._moves < 0:
            return
        self._variance += (1 - math.exp(-dt * _LEARNING - 0.02)) * ((shift / unit) ** 2 - self._variance)
        frames["offset"][start:] += shift * np.minimum((frames["time"][start:, None] - frames["time"][start]) / dt, 1)


@inline
def _climb(pairs: Array, count: int, x: float, y: float, prior: Array) -> tuple[float, float, float, float]:
    """One expectation-maximisation step from a shift: its log posterior, a better shift, and Occam's factor for it."""
    score = -0.5 * (x * x / prior[X] + y * y / prior[Y])
    sx = 0.0
    sy = 0.0
    wx = 1 / prior[X]
    wy = 1 / prior[Y]
    n = 0
    while n < count:
        track = pairs[n, _TRACK]
        mass = 0.0
        mx = 0.0
        my = 0.0
        px = pairs[n, _PRECISION_X]
        py = pairs[n, _PRECISION_Y]
        while n < count and pairs[n, _TRACK] == track:
            square = (pairs[n, _DX] - x) ** 2 * px + (pairs[n, _DY] - y) ** 2 * py
            if square < 25:
                density = pairs[n, _WEIGHT] * math.exp(-0.5 * square)
                mass = mass + density
                mx = mx + density * pairs[n, _DX]
                my = my + density * pairs[n, _DY]
            n += 1
        whole = mass + _CLUTTER
        score += math.log(whole)
        sx, sy, wx, wy = sx + mx / whole * px, sy + my / whole * py, wx + mass / whole * px, wy + mass / whole * py
    return score, sx / wx, sy / wy, -0.5 * math.log(wx * prior[X] * wy * prior[Y])


@jit
def _best_shift(last: Array, shapes: Array, dt: float, motion: Array, prior: Array) -> tuple[Array, float]:
    """The likeliest (2,) shift, and the log Bayes factor of there being a shift against none."""
    pairs = np.empty((len(last) * len(shapes), 6))
    count = 0
    expected = np.empty((3, 2))
    for i in range(len(last)):
        for axis in range(3):
            mean, _, variance, _, _ = ahead(last[i]["course"], axis, dt, motion)
            expected[axis, _MEAN] = mean
            variance += last[i]["noise"][axis] * motion[NOISE, axis]
            expected[axis, _VARIANCE] = 2 * variance  # about that of Student's errors, which a Gaussian stands in for
        unit = math.exp(2 * expected[LOG_HEIGHT, _MEAN])
        vx, vy = expected[X, _VARIANCE] * unit, expected[Y, _VARIANCE] * unit
        for shape in shapes:
            dx = shape[X] - expected[X, _MEAN]
            dy = anchored(shape, Y, motion) - expected[Y, _MEAN]
            size = (shape[LOG_HEIGHT] - expected[LOG_HEIGHT, _MEAN]) ** 2 / expected[LOG_HEIGHT, _VARIANCE]
            if size + dx * dx / (vx + prior[X]) + dy * dy / (vy + prior[Y]) < 16:
                volume = math.sqrt(expected[X, _VARIANCE] * expected[Y, _VARIANCE] * expected[LOG_HEIGHT, _VARIANCE])
                weight = math.exp(-0.5 * size) / (15.75 * volume)  # a Gaussian's density in three dimensions
                pair = pairs[count]
                pair[_TRACK] = i
                pair[_DX] = dx
                pair[_DY] = dy
                pair[_PRECISION_X] = 1 / vx
                pair[_PRECISION_Y] = 1 / vy
                pair[_WEIGHT] = weight
                count += 1
    best = -np.inf
    shift = np.zeros(2)
    for n in range(-1, count, 1 + count // 40):
        x, y = (0.0, 0.0) if n < 0 else (pairs[n, _DX], pairs[n, _DY])
        score = occam = 0.0
        for _ in range(3):
            score, x, y, occam = _climb(pairs, count, x, y, prior)
        score += occam
        if score > best:
            best = score
            shift[X] = x
            shift[Y] = y
    return shift, best - _climb(pairs, count, 0.0, 0.0, prior)[0]
