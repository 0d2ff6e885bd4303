"""Jiang, Huynh, Moran and Challa: interacting multiple models, with colour and motion for association."""

import math

import numpy as np
import torch
from scipy.special import chdtri
from torch import Tensor

from ..appearance.histograms import Descriptor
from ..config import Config, ImmSettings
from ..core.scan import Scan
from ..core.state import saved
from ..core.window import Window
from ..geometry.boxes import CENTRE, LOG_HEIGHT, LOG_WIDTH, X, Y
from ..geometry.calibration import Calibration
from ..motion import imm, kalman
from .base import BaseTracker
from .online import SURE, Columns, Labeller, assign, neighbours, observe, unused

_X, _Y, _VX, _VY, _AX, _AY, _W, _H, _VW, _VH, _SCALE = range(11)  # the state; the last is the HOG scale
OBSERVED = [_X, _Y, _W, _H, _SCALE]
# VAL pairs nobody whose appearance likelihood is lower, or a hidden person would take any box near; unless the box is
# within this squared distance of where they were heading.
_UNLIKE, _ON_COURSE = 0.5, 4.0
_WINDOW_HEIGHT = 96  # of a person at HOG scale 1
_SWITCHING = torch.tensor([[0.9, 0.05, 0.05], [0.05, 0.8, 0.15], [0.05, 0.15, 0.8]], dtype=torch.float64)
_SWITCHES_PER_SECOND = 2.0
# Variances in square heights: of the state at birth beyond its measurement, and of each model's driving noise.
_BIRTH = torch.tensor([0, 0, 0.4, 0.05, 0.05, 0.01, 0, 0, 0.002, 0.01, 0], dtype=torch.float64)
_DRIVE = ((0.004, 0.004), (0.1, 0.03), (0.3, 0.05))  # (x, y) for the three models
_WANDER = torch.tensor(
    [0.004, 0.004, 0, 0, 1e-9, 1e-9, 0.006, 0.006, 0, 0, 0.012 / _WINDOW_HEIGHT**2], dtype=torch.float64
)
_TRACKS = Columns.empty(
    means="3,11,f8", covariances="3,11,11,f8", modes="3,f8", height="f8", feature="0,f4", born="f8", seen="f8",
    number="i8", identity="i8",
)  # fmt: skip


def _quantile(sigmas: float) -> float:
    """The squared Mahalanobis distance that holds as much of the innovations as `sigmas` does of one Gaussian."""
    return float(chdtri(len(OBSERVED), math.erfc(sigmas / math.sqrt(2))))


def models(dt: float) -> tuple[Tensor, Tensor, Tensor]:
    """The switching matrix, and F and Q (per square height) of the stationary, velocity and acceleration models."""
    transitions, noises = torch.zeros(2, 3, 11, 11, dtype=torch.float64)
    for order, drive in enumerate(_DRIVE):
        axes = [([_X, _VX, _AX], order, drive[0]), ([_Y, _VY, _AY], order, drive[1]), ([_SCALE], 0, 0.0)]
        for places, degree, strength in [*axes, ([_W, _VW], min(order, 1), 0.001), ([_H, _VH], min(order, 1), 0.003)]:
            block = (order, *np.ix_(places[: degree + 1], places[: degree + 1]))
            transitions[block], noise = kalman.kinematics(dt, degree)
            noises[block] = strength * noise
    values, vectors = torch.linalg.eigh(_SWITCHING)
    return vectors * values ** (dt * _SWITCHES_PER_SECOND) @ vectors.T, transitions, noises + (_WANDER * dt).diag()


def edge_weights(settings: ImmSettings, square: Tensor, coefficient: Tensor) -> Tensor:
    """The weight of each pair in the bipartite graph; 0 where the strategy removes it.

    Args:
        settings: the strategy and its parameters.
        square: (N,) squared Mahalanobis distances of the innovations.
        coefficient: (N,) Bhattacharyya coefficients; NaN without pixels, where motion stands in.
    """
    appearance = torch.exp(-0.5 * ((1 - coefficient) / settings.sigma) ** 2)  # eq. 6 and 7
    appearance = torch.where(coefficient.isnan(), 1 / (1 + square / 20), appearance)
    if settings.strategy == "val":
        return appearance * (square < _quantile(settings.gate)) * ((appearance > _UNLIKE) | (square < _ON_COURSE))
    motion = torch.exp(-0.5 * square)  # eq. 10, scaled to 1 at its peak
    weight = settings.weight * appearance + (1 - settings.weight) * motion  # eq. 11
    return weight * (weight >= settings.threshold)


class ImmTracker(BaseTracker):
    """An online tracker: three Kalman filters per person, and one assignment per scan."""

    _labeller: Labeller = saved("labels")
    _tracks: Columns = saved("tracks", _TRACKS)
    descriptor = Descriptor("LAB", "ellipse")

    def __init__(self, config: Config, window: Window, calibration: Calibration | None) -> None:
        super().__init__(config, window, calibration)
        self._settings = config.imm
        self._labeller = Labeller(window)

    def update(self, scan: Scan) -> None:
        settings = self._settings
        tracks = self._tracks
        found = self._measure(scan)
        free = torch.ones(len(found), dtype=torch.bool)
        if len(tracks):
            switching, transitions, noises = models(self.window.interval)
            noises = noises * tracks.height[:, None, None, None] ** 2
            filters = tracks.means, tracks.covariances, tracks.modes
            tracks.means, tracks.covariances, tracks.modes = imm.predict(*filters, switching, transitions, noises)
            i, j = self._associate(tracks, found)
            tracks.means[i], tracks.covariances[i], tracks.modes[i] = imm.update(
                tracks.means[i], tracks.covariances[i], tracks.modes[i], OBSERVED, found.value[j], found.spread[j]
            )
            rate = torch.where(tracks.feature[i].any(1, keepdim=True), min(3 * self.window.interval, 0.5), 1.0)
            tracks.feature[i] += (found.feature[j] - tracks.feature[i]) * rate
            tracks.seen[i], tracks.height[i] = scan.time, found.height[j]
            self._labeller.mark(found.row[j], tracks.number[i], tracks.identity[i])
            for n in i[(tracks.identity[i] == 0) & (scan.time - tracks.born[i] >= settings.confirm)].tolist():
                tracks.identity[n] = self._labeller.identity()
                self._labeller.show(int(tracks.number[n]), int(tracks.identity[n]))
            coast = max(settings.coast, 1.5 * self.window.interval)
            patience = torch.where(tracks.identity > 0, coast, settings.confirm / 3)
            tracks = tracks[scan.time - tracks.seen <= patience]
            free = unused(len(found), j)
        self._tracks = tracks + self._born(found[free & (found.confidence >= SURE)], scan.time)

    def forget_appearance(self) -> None:
        self._tracks.feature[:] = 0

    def _measure(self, scan: Scan) -> Columns:
        features = np.zeros((len(scan), np.prod(self.descriptor.bins)), np.float32)
        if scan.features is not None:
            features[:] = self.descriptor.histograms(scan.features, smoothing=0.15).reshape(features.shape) / 2
        found = observe(self.window, scan, feature=features)
        height, width = found.shape[:, LOG_HEIGHT:].exp().T
        found.height = height
        found.value = torch.column_stack([found.shape[:, CENTRE], width, height, height / _WINDOW_HEIGHT])
        units = torch.column_stack([height, height, 1.5 * width, height, 2 * height / _WINDOW_HEIGHT])
        found.spread = (found.noise[:, [X, Y, LOG_WIDTH, LOG_HEIGHT, LOG_HEIGHT]] * units**2).diag_embed()
        return found

    def _associate(self, tracks: Columns, found: Columns) -> tuple[Tensor, Tensor]:
        settings = self._settings
        expected, spread = kalman.project(*imm.combine(tracks.means, tracks.covariances, tracks.modes), OBSERVED)
        gate = 10.0 if settings.strategy == "ttl" else 2 * settings.gate
        i, j, square, _ = neighbours(expected, spread, found.value, found.spread, gate)
        coefficient = (tracks.feature[i] * found.feature[j]).sqrt().sum(1)
        blind = (tracks.feature[i].sum(1) == 0) | (found.feature[j].sum(1) == 0)
        weight = edge_weights(settings, square, torch.where(blind, torch.nan, coefficient))
        # A track that has lost its person, or never proved to have one, must not outbid one that has just seen them.
        weight = weight * (0.5 + 0.5 * (tracks.identity[i] > 0)) / (1 + 0.3 * (tracks.seen.max() - tracks.seen[i]))
        chosen = assign(i, j, weight)
        return i[chosen], j[chosen]

    def _born(self, found: Columns, time: float) -> Columns:
        count = len(found)
        height = found.height
        mean = found.value.new_zeros((count, 11))
        variance = _BIRTH * height[:, None] ** 2
        mean[:, OBSERVED] = found.value
        variance[:, OBSERVED] = found.spread.diagonal(dim1=1, dim2=2)
        number = self._labeller.tracks(count)
        identity = torch.zeros(count, dtype=torch.int64)
        self._labeller.mark(found.row, number, identity)
        born = Columns(height=height.clone(), feature=found.feature, number=number, identity=identity)
        born.means = mean[:, None].repeat(1, 3, 1)
        born.covariances = variance.diag_embed()[:, None].repeat(1, 3, 1, 1)
        born.modes = mean.new_tensor([0.2, 0.7, 0.1]).repeat(count, 1)
        born.born, born.seen = mean.new_full((2, count), time)
        return born
