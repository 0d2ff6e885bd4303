"""The recent score volume, its observation model, and the tracklets that run through it."""

import math
from collections import deque

import numpy as np
import torch
from numpy import ndarray as Array

from torchtrack_kernels.jit import jit

from ...config import TrackletSettings
from ...core.window import Scan
from ...geometry.boxes import LOG_HEIGHT, X, Y, to_shapes
from .viterbi import viterbi

_SCORE = 3  # the column of a point after its x, y and log height
_RADIUS = 3  # lattice cells that a person can cross between scans
_JITTER = 0.08  # heights that a box may move without its person moving
_FLOOR = -2.0  # the log likelihood ratio where the detector says nothing
_CEILING = 1.5  # all clear responses are equal, so that no path detours to a stronger neighbour
_LEAP = 4.0  # the cost of the longest step
_LONGEST = 2.0  # seconds that a tracklet spans, at most, though never under two scans


class ObservationModel:
    """Two Gaussians of equal variance over the log odds of peaks, clutter and people, fitted by online EM."""

    def __init__(self) -> None:
        self._prior = 100 * np.array([[1, -1.0, 3.0], [1, 1.5, 4.25]])  # each one's count, sum and sum of squares
        self._sums = np.zeros((2, 3))

    def fit(self, odds: Array) -> None:
        """Take in the (N,) log odds of a scan's peaks."""
        person = 1 / (1 + np.exp(-odds))  # the detector's own belief anchors the two components to their meanings
        self._sums = 0.995 * self._sums + np.stack([1 - person, person]) @ odds[:, None] ** np.arange(3)

    def __call__(self, odds: Array) -> Array:
        count, total, squares = (self._prior + self._sums).T
        means = total / count
        variance = (squares - total * means).sum() / count.sum()
        return ((means[1] - means[0]) / variance * (odds - means.mean())).clip(_FLOOR, _CEILING)


@jit
def _paint(seeds: Array, points: Array, step: float, tolerance: float, scores: Array, sources: Array) -> None:
    """Render points (x, y, log height, score), sorted by x, into each seed's lattice, keeping each cell's best."""
    middle = scores.shape[1] // 2
    for n in range(len(seeds)):
        cell = step * math.exp(seeds[n, LOG_HEIGHT])
        for p in range(np.searchsorted(points[:, X], seeds[n, X] - (middle + 0.5) * cell), len(points)):
            column = int(np.floor((points[p, X] - seeds[n, X]) / cell + middle + 0.5))
            if column >= scores.shape[2]:
                break
            row = int(np.floor((points[p, Y] - seeds[n, Y]) / cell + middle + 0.5))
            score = points[p, _SCORE] - 0.5 * ((points[p, LOG_HEIGHT] - seeds[n, LOG_HEIGHT]) / tolerance) ** 2
            if column >= 0 and 0 <= row < scores.shape[1] and score > scores[n, row, column]:
                scores[n, row, column], sources[n, row, column] = score, p


class Volume:
    """Each scan's windows above a floor. A detector that gives only boxes has one window per box."""

    def __init__(self, settings: TrackletSettings) -> None:
        self._settings = settings
        self._model = ObservationModel()
        self._scans: deque[Array] = deque(maxlen=settings.length)
        self.length = 1  # of the latest tracklets

    def add(self, scan: Scan, interval: float) -> tuple[Array, Array]:
        """Run a tracklet back in time from each detection.

        Returns (N, length, 3) shapes, newest first and NaN where the path crossed empty volume, and
        each tracklet's mean log likelihood ratio.
        """
        confidence = scan.confidence.clip(0.02, 0.98)
        peaks = np.log(confidence / (1 - confidence))
        self._model.fit(peaks)
        seeds = np.column_stack([scan.shapes[:, :_SCORE], self._model(peaks)])
        points = seeds
        if scan.volume is not None:
            *edges, odds = scan.volume.T
            windows = to_shapes(np.column_stack(edges))[:, :_SCORE]
            points = np.concatenate([seeds, np.column_stack([windows, self._model(odds) - 0.5])])
        self._scans.appendleft(points[np.argsort(points[:, X], kind="stable")])

        length = self.length = min(len(self._scans), max(int(_LONGEST / interval) + 1, 2))
        step = (self._settings.max_speed * interval + _JITTER) / _RADIUS
        middle = _RADIUS * (length - 1)
        scores = np.full((length, len(seeds), 2 * middle + 1, 2 * middle + 1), _FLOOR)
        sources = np.full(scores.shape, -1)
        for back in range(1, length):
            _paint(seeds, self._scans[back], step, 0.1 * (1 + back * interval), scores[back], sources[back])
        scores[0] = -np.inf
        scores[0, :, middle, middle] = seeds[:, _SCORE]
        shapes = np.full((len(seeds), self._settings.length, 3), np.nan)
        if not len(seeds):
            return shapes, np.zeros(0)
        cells, totals = viterbi(
            torch.from_numpy(scores).transpose(0, 1), torch.linspace(-1, 1, 2 * _RADIUS + 1) ** 2 * _LEAP
        )
        shapes[:, 0] = seeds[:, :_SCORE]
        for back in range(1, length):
            source = sources[back].reshape(len(seeds), -1)[np.arange(len(seeds)), cells[:, back].numpy()]
            shapes[source >= 0, back] = self._scans[back][source[source >= 0], :_SCORE]
        return shapes, totals.numpy() / length
