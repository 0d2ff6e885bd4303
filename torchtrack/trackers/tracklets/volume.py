"""The recent score volume, its observation model, and the tracklets that run through it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from scipy.special import expit, logit

from torchtrack_kernels.jit import jit

from ...config.tables import TrackletSettings
from ...core.scan import Scan
from ...core.state import Saved, saved
from ...geometry.boxes import LOG_HEIGHT, X, Y, from_shapes, overlaps, to_shapes
from .viterbi import viterbi

_SCORE, _ODDS, _ROW = 4, 5, 6  # a point's columns after its shape: log likelihood ratio, log odds, and row in its scan
_POINTS, _LABELS = np.zeros((0, _ROW + 1)), np.zeros(0, int)
_PLACE = slice(0, 3)  # x, y and log height
_DISTINCT = 0.3  # a state that overlaps a detection by more than this is that detection
_RADIUS = 3  # lattice cells that a person can cross between scans
_JITTER = 0.08  # heights that a box may move without its person moving
_FLOOR = -2.0  # the log likelihood ratio where the detector says nothing
_CEILING = 1.5  # all clear responses are equal, so that no path detours to a stronger neighbour
_LEAP = 4.0  # the cost of the longest step
_LONGEST = 2.0  # seconds that a tracklet spans, at most, though never under two scans


class ObservationModel(Saved):
    """Two Gaussians of equal variance over the log odds of peaks, clutter and people, fitted by online EM."""

    _sums: Array = saved("sums", np.zeros((2, 3)))  # each one's count, sum and sum of squares
    _prior = 100 * np.array([[1, -1.0, 3.0], [1, 1.5, 4.25]])

    def fit(self, odds: Array) -> None:
        """Take in the (N,) log odds of a scan's peaks."""
        person = expit(odds)  # the detector's own belief anchors the two components to their meanings
        self._sums = 0.995 * self._sums + np.stack([1 - person, person]) @ odds[:, None] ** np.arange(3)

    def __call__(self, odds: Array) -> Array:
        count, total, squares = (self._prior + self._sums).T
        means = total / count
        variance = (squares - total * means).sum() / count.sum()
        return ((means[1] - means[0]) / variance * (odds - means.mean())).clip(_FLOOR, _CEILING)


@jit
def _paint(seeds: Array, points: Array, step: float, tolerance: float, scores: Array, sources: Array) -> None:
    """Render points that are sorted by x into each seed's lattice, keeping each cell's best."""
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


class Tracklets(NamedTuple):
    """The tracklets that end in one scan."""

    ends: Scan  # their newest states: the detections, and then those that the threshold missed
    states: Array  # (N, length, 3) x, y and log height, newest first; NaN where the path crossed empty volume
    quality: Array  # (N,) mean log likelihood ratio


class Volume(Saved):
    """Each scan's windows above a floor. A detector that gives only boxes has one window per box, however weak."""

    _model: ObservationModel = saved("scores", ObservationModel())
    _scans: list[Array] = saved("windows", [], [_POINTS])  # newest first
    _detections: list[tuple[Array, Array, Array]] = saved("detections", [], [(_POINTS, _LABELS, _LABELS)])

    def __init__(self, settings: TrackletSettings) -> None:
        self._settings = settings
        self.length = 1  # of the latest tracklets

    def add(self, scan: Scan, interval: float) -> Tracklets:
        """Run a tracklet back from each of this scan's detections, and forward to it from those of the last scans."""
        odds = logit(scan.confidence.clip(0.02, 0.98))
        strong = scan.confidence >= self._settings.min_confidence
        self._model.fit(odds[strong])
        points = np.column_stack([scan.shapes, self._model(odds), odds, np.arange(len(scan))])
        seeds = points[strong]
        if scan.volume is not None:
            *edges, odds = scan.volume.T
            windows = [to_shapes(np.column_stack(edges)), self._model(odds) - 0.5, odds, np.full(len(odds), -1)]
            points = np.concatenate([points, np.column_stack(windows)])
        earlier = slice(self._settings.length - 1)
        self._scans = [points[np.argsort(points[:, X], kind="stable")], *self._scans[earlier]]
        self._detections = [(seeds, scan.kinds[strong], scan.classes[strong]), *self._detections[earlier]]
        self.length = min(len(self._scans), max(int(_LONGEST / interval) + 1, 2))
        paths, quality = self._best_paths(seeds, self._scans[1 : self.length], interval)
        found = Tracklets(scan.select(strong), paths[..., _PLACE], quality)
        for age in range(self.length - 1, 0, -1):
            found = self._with_missed(found, scan, age, interval)
        return found

    def _with_missed(self, found: Tracklets, scan: Scan, age: int, interval: float) -> Tracklets:
        """Add the tracklets from the detections of `age` scans ago that end where nothing has been found."""
        seeds, kinds, classes = self._detections[age]
        paths, quality = self._best_paths(seeds, self._scans[age - 1 :: -1], interval)
        paths[:, : age + 1] = paths[:, age::-1]
        good = np.flatnonzero(np.isfinite(paths[:, 0, X]) & (quality >= self._settings.threshold))
        good = good[np.argsort(-quality[good], kind="stable")]
        boxes = from_shapes(paths[good, 0, :_SCORE])
        taken = overlaps(boxes, from_shapes(found.ends.shapes)).max(1, initial=0) > _DISTINCT
        new = ~taken & ~np.tril((overlaps(boxes, boxes) > _DISTINCT) & ~taken, -1).any(1)
        good = good[new]
        ends = paths[good, 0]
        rows = np.append(scan.detections, -1)[ends[:, _ROW].astype(int)]
        labels = {"kind": kinds[good], "class": classes[good], "detection": rows}
        more = found.ends.extended(box=boxes[new], shape=ends[:, :_SCORE], confidence=expit(ends[:, _ODDS]), **labels)
        states = np.concatenate([found.states, paths[good, :, _PLACE]])
        return Tracklets(more, states, np.concatenate([found.quality, quality[good]]))

    def _best_paths(self, seeds: Array, scans: Sequence[Array], interval: float) -> tuple[Array, Array]:
        """Each seed's best path through `scans`, as (N, length, 7) points padded with NaN, and its mean score."""
        paths = np.full((len(seeds), self._settings.length, _ROW + 1), np.nan)
        paths[:, 0] = seeds
        if not len(seeds):
            return paths, np.zeros(0)
        cell = (self._settings.max_speed * interval + _JITTER) / _RADIUS
        middle = _RADIUS * len(scans)
        scores = np.full((len(scans) + 1, len(seeds), 2 * middle + 1, 2 * middle + 1), _FLOOR)
        sources = np.full(scores.shape, -1)
        for step, points in enumerate(scans, 1):
            _paint(seeds, points, cell, 0.1 * (1 + step * interval), scores[step], sources[step])
        scores[0] = -np.inf
        scores[0, :, middle, middle] = seeds[:, _SCORE]
        costs = torch.linspace(-1, 1, 2 * _RADIUS + 1) ** 2 * _LEAP
        cells, totals = viterbi(torch.from_numpy(scores).transpose(0, 1), costs)
        for step, points in enumerate(scans, 1):
            source = sources[step].reshape(len(seeds), -1)[np.arange(len(seeds)), cells[:, step].numpy()]
            paths[source >= 0, step] = points[source[source >= 0]]
        return paths, totals.numpy() / len(scores)
