"""The camera's motion when there are no pixels: the shift that best lines predictions up with detections."""

import math

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline, jit

from ..engine.window import Scan, Window
from ..geometry.boxes import to_shapes
from .kalman1d import predict

_STEADIEST = 0.003  # the least variance of the shift, so that a still camera can start to move
_CLUTTER = 0.3  # the density, per cubic height, of a track's having no detection
_LEARNING = 0.2  # per second


class BoxCamera:
    """The size of the shifts is learned, so a still camera soon stops being moved."""

    def __init__(self) -> None:
        self._variance = np.array([0.1, 0.03])  # of the scene's speed, in typical heights per second
        self._frame = 0

    def follow(self, window: Window, scan: Scan, states: Array, noise: Array) -> None:
        """Shift the frames since the last scan. `states` are the (N, 3, 5) tracks that it saw.

        `noise` is (3, 3): the variances of a detection, of diffusion and of acceleration, by axis.
        """
        frames, dt = window.frames.rows, window.interval
        start, self._frame = max(self._frame - window.frames.base, 0), scan.frame
        shapes = to_shapes(scan.boxes[scan.confidence > 0.5])
        if min(len(states), len(shapes)) < 2:
            return
        states = states.astype(np.float64)
        unit = math.exp(np.sort(shapes[:, 2])[len(shapes) // 2]) * dt**0.75
        shift = _best_shift(states, shapes, dt, noise, (self._variance + _STEADIEST) * unit**2)
        self._variance += (1 - math.exp(-dt * _LEARNING - 0.02)) * ((shift / unit) ** 2 - self._variance)
        frames["offset"][start:] += shift * np.minimum((frames["time"][start:, None] - frames["time"][start]) / dt, 1)


@inline
def _climb(pairs: Array, count: int, x: float, y: float, prior: Array) -> tuple[float, float, float]:
    """One expectation-maximisation step from a shift: its log posterior, and a better shift."""
    score, sx, sy, wx, wy = -0.5 * (x * x / prior[0] + y * y / prior[1]), 0.0, 0.0, 1 / prior[0], 1 / prior[1]
    n = 0
    while n < count:
        track, mass, mx, my, px, py = pairs[n, 0], 0.0, 0.0, 0.0, pairs[n, 3], pairs[n, 4]
        while n < count and pairs[n, 0] == track:
            square = (pairs[n, 1] - x) ** 2 * px + (pairs[n, 2] - y) ** 2 * py
            if square < 25:
                density = pairs[n, 5] * math.exp(-0.5 * square)
                mass, mx, my = mass + density, mx + density * pairs[n, 1], my + density * pairs[n, 2]
            n += 1
        whole = mass + _CLUTTER
        score += math.log(whole)
        sx, sy, wx, wy = sx + mx / whole * px, sy + my / whole * py, wx + mass / whole * px, wy + mass / whole * py
    return score, sx / wx, sy / wy


@jit
def _best_shift(states: Array, shapes: Array, dt: float, noise: Array, prior: Array) -> Array:
    # A pair is (track, the shift that it implies, that shift's precisions, its weight).
    pairs, count, ahead = np.empty((len(states) * len(shapes), 6)), 0, np.empty((3, 2))
    for i in range(len(states)):
        for axis in range(3):
            s = states[i, axis]
            mean, _, variance, _, _ = predict((s[0], s[1], s[2], s[3], s[4]), dt, noise[1, axis], noise[2, axis])
            ahead[axis, 0], ahead[axis, 1] = mean, variance + noise[0, axis]
        vx, vy = ahead[0, 1] * math.exp(2 * ahead[2, 0]), ahead[1, 1] * math.exp(2 * ahead[2, 0])
        for shape in shapes:
            dx, dy, size = shape[0] - ahead[0, 0], shape[1] - ahead[1, 0], (shape[2] - ahead[2, 0]) ** 2 / ahead[2, 1]
            if size + dx * dx / (vx + prior[0]) + dy * dy / (vy + prior[1]) < 16:
                weight = math.exp(-0.5 * size) / (15.75 * math.sqrt(ahead[0, 1] * ahead[1, 1] * ahead[2, 1]))
                pair = pairs[count]
                pair[0], pair[1], pair[2], pair[3], pair[4], pair[5] = i, dx, dy, 1 / vx, 1 / vy, weight
                count += 1
    best, shift = -np.inf, np.zeros(2)
    for n in range(-1, count, 1 + count // 40):
        x, y, score = (0.0, 0.0, 0.0) if n < 0 else (pairs[n, 1], pairs[n, 2], 0.0)
        for _ in range(3):
            score, x, y = _climb(pairs, count, x, y, prior)
        if score > best:
            best, shift[0], shift[1] = score, x, y
    return shift
