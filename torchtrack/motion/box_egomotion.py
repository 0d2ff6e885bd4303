"""The camera's motion when there are no pixels: the shift that best lines predictions up with detections."""

import math

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline, jit
from torchtrack_kernels.mcmc.layout import POSITION, PP, PV, VELOCITY, VV

from ..core.state import Saved, saved
from ..core.window import Scan, Window
from ..geometry.boxes import LOG_HEIGHT, X, Y
from .kalman1d import predict

_STEADIEST = 0.003  # the least variance of the shift, so that a still camera can start to move
_CLUTTER = 0.3  # the density, per cubic height, of a track's having no detection
_LEARNING = 0.2  # per second
# The columns of a pair of a track and a detection: the shift that it implies, that shift's precision, its weight.
_TRACK, _DX, _DY, _PRECISION_X, _PRECISION_Y, _WEIGHT = range(6)
_MEAN, _VARIANCE = range(2)  # of a prediction
_DETECTION, _DIFFUSION, _ACCELERATION = range(3)  # the rows of `noise`


class BoxEgomotion(Saved):
    """The size of the shifts is learned, so a still camera soon stops being moved."""

    _variance: Array = saved("variance", np.array([0.1, 0.03]))  # of the scene's speed, in typical heights per second
    _frame: int = saved("frame", 0)  # of the last scan

    def follow(self, window: Window, scan: Scan, states: Array, noise: Array) -> None:
        """Shift the frames since the last scan. `states` are the (N, 3, 5) tracks that it saw.

        `noise` is (3, 3): the variances of a detection, of diffusion and of acceleration, by axis.
        """
        frames, dt = window.frames.rows, window.interval
        start = max(self._frame - window.frames.base, 0)
        self._frame = scan.frame
        shapes = scan.shapes[scan.confidence > 0.5]
        if min(len(states), len(shapes)) < 2:
            return
        states = states.astype(np.float64)
        unit = math.exp(np.sort(shapes[:, LOG_HEIGHT])[len(shapes) // 2]) * dt**0.75
        shift = _best_shift(states, shapes, dt, noise, (self._variance + _STEADIEST) * unit**2)
        self._variance += (1 - math.exp(-dt * _LEARNING - 0.02)) * ((shift / unit) ** 2 - self._variance)
        frames["offset"][start:] += shift * np.minimum((frames["time"][start:, None] - frames["time"][start]) / dt, 1)


@inline
def _climb(pairs: Array, count: int, x: float, y: float, prior: Array) -> tuple[float, float, float]:
    """One expectation-maximisation step from a shift: its log posterior, and a better shift."""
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
    return score, sx / wx, sy / wy


@jit
def _best_shift(states: Array, shapes: Array, dt: float, noise: Array, prior: Array) -> Array:
    pairs = np.empty((len(states) * len(shapes), 6))
    count = 0
    ahead = np.empty((3, 2))
    for i in range(len(states)):
        for axis in range(3):
            s = states[i, axis]
            state = s[POSITION], s[VELOCITY], s[PP], s[PV], s[VV]
            mean, _, variance, _, _ = predict(state, dt, noise[_DIFFUSION, axis], noise[_ACCELERATION, axis])
            ahead[axis, _MEAN] = mean
            ahead[axis, _VARIANCE] = variance + noise[_DETECTION, axis]
        unit = math.exp(2 * ahead[LOG_HEIGHT, _MEAN])
        vx, vy = ahead[X, _VARIANCE] * unit, ahead[Y, _VARIANCE] * unit
        for shape in shapes:
            dx = shape[X] - ahead[X, _MEAN]
            dy = shape[Y] - ahead[Y, _MEAN]
            size = (shape[LOG_HEIGHT] - ahead[LOG_HEIGHT, _MEAN]) ** 2 / ahead[LOG_HEIGHT, _VARIANCE]
            if size + dx * dx / (vx + prior[X]) + dy * dy / (vy + prior[Y]) < 16:
                volume = math.sqrt(ahead[X, _VARIANCE] * ahead[Y, _VARIANCE] * ahead[LOG_HEIGHT, _VARIANCE])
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
        x, y, score = (0.0, 0.0, 0.0) if n < 0 else (pairs[n, _DX], pairs[n, _DY], 0.0)
        for _ in range(3):
            score, x, y = _climb(pairs, count, x, y, prior)
        if score > best:
            best = score
            shift[X] = x
            shift[Y] = y
    return shift
