"""Hypothesis trees: grow, score, choose, prune. A row of the table is a leaf, and `path` is its branch."""

import math

import numpy as np
import torch
from torch import Tensor

from ...appearance.histograms import Descriptor
from ...config import Config
from ...core.scan import Scan
from ...core.state import saved
from ...core.window import Window
from ...geometry.boxes import LOG_HEIGHT
from ...geometry.calibration import Calibration
from ...motion import constant_velocity, kalman
from ..base import BaseTracker
from ..online import SURE, Columns, Labeller, neighbours, observe
from .people import People
from .program import best_hypothesis

_FASTEST = 0.25  # seconds: misses closer together than this are one event, not a Poisson process's several
_CONFIRMED = 0.25  # seconds, at least
_SHAPE_SHARE = 0.25  # of a feature's energy; the rest is colour
_SHAPE_LENGTH = 108
_SIZE_SPREAD = 1.5  # the log of how much likelier a size near the track's is than its density alone says
_LEAVES = Columns.empty(
    mean="8,f8", covariance="8,8,f8", score="f8", path="0,i8", feature="0,f4", origin="4,f8", tree="i8", born="f8",
    seen="f8",
)  # fmt: skip


class MhtTracker(BaseTracker):
    """Keeps a tree of hypotheses per person, and decides each scan a few scans later."""

    _labeller: Labeller = saved("labels")
    _leaves: Columns = saved("leaves", _LEAVES)
    _people: People = saved("people")
    _marked: Tensor = saved("marked", torch.zeros(0, dtype=torch.int64))  # the observations that are still undecided
    descriptor = Descriptor("HSV", "ellipse", shape=True)

    def __init__(self, config: Config, window: Window, calibration: Calibration | None) -> None:
        super().__init__(config, window, calibration)
        self._settings = config.mht
        self._labeller = Labeller(window)
        self._people = People(config.mht, self._labeller)

    def update(self, scan: Scan) -> None:
        settings = self._settings
        found = self._measure(scan)
        hits = -math.log(1 - settings.detection)  # per scan
        seen_rate = hits / max(self.window.interval, _FASTEST)  # lambda_s
        false_rate = settings.false_rate * seen_rate / hits  # lambda_N
        decay = seen_rate + 1 / settings.lifetime

        gain = math.log(seen_rate / false_rate)
        grown = self._grow(found, scan.time, gain, decay) if len(self._leaves) else Columns()
        first = math.log(settings.new_rate * seen_rate / (false_rate * decay))  # eq. 1, first term
        leaves = grown + self._plant(found[found.confidence >= SURE], scan.time, first)
        silence = (seen_rate * torch.exp(-decay * (scan.time - leaves.seen)) + 1 / settings.lifetime) / decay
        scores = leaves.score + silence.log()  # eq. 1, last term
        best = torch.from_numpy(best_hypothesis(scores.numpy(), leaves.tree.numpy(), leaves.path.numpy()))
        self._report(leaves[best], scan.time)
        self._leaves = self._prune(leaves, scores, best, scan.time)

    def forget_appearance(self) -> None:
        self._people.forget_appearance()

    def _measure(self, scan: Scan) -> Columns:
        colours = int(np.prod(self.descriptor.bins))
        features = np.zeros((len(scan), colours + _SHAPE_LENGTH), np.float32)
        if scan.features is not None:
            histograms = self.descriptor.histograms(scan.features, 0.1).reshape(-1, colours)
            features[:, :colours] = np.sqrt(histograms / 2 * (1 - _SHAPE_SHARE))
            shape = scan.features[:, colours:]
            length = np.maximum(np.linalg.norm(shape, axis=1, keepdims=True), 1e-6)
            features[:, colours:] = shape / length * _SHAPE_SHARE**0.5
        found = observe(self.window, scan, feature=features)
        found.unit = found.shape[:, LOG_HEIGHT].exp()
        found.spread = constant_velocity.scaled(found.noise, found.unit).diag_embed()
        found.odds = found.confidence.clamp(0.05, 0.9).logit()
        return found

    def _grow(self, found: Columns, time: float, gain: float, decay: float) -> Columns:
        """Each leaf's children: one that missed this scan, and one for each detection in its gate."""
        missed, dt = self._leaves, self.window.interval
        unit = missed.mean[:, LOG_HEIGHT].exp()
        missed.mean, missed.covariance = constant_velocity.advance(missed.mean, missed.covariance, dt, unit)
        missed.path = torch.nn.functional.pad(missed.path[:, 1:], (0, 1), value=-1)
        expected, spread = kalman.project(missed.mean, missed.covariance, constant_velocity.OBSERVED)
        i, j, _, density = neighbours(expected, spread, found.shape, found.spread, self._settings.gate + 0.8)
        hit = missed[i]
        hit.mean, hit.covariance = constant_velocity.update(hit.mean, hit.covariance, found.shape[j], found.spread[j])
        hit.score += gain - decay * (time - hit.seen) + density + 2 * unit[i].log() - _SIZE_SPREAD + found.odds[j]
        hit.path[:, -1], hit.seen[:] = found.row[j], time
        hit.feature += (found.feature[j] - hit.feature) * min(4 * dt, 0.7)
        return missed + hit

    def _plant(self, found: Columns, time: float, score: float) -> Columns:
        mean, covariance = constant_velocity.start(found.shape, found.spread, found.unit)
        path = torch.nn.functional.pad(found.row[:, None], (self._settings.depth, 0), value=-1)
        roots = Columns(mean=mean, covariance=covariance, path=path, feature=found.feature, origin=found.shape)
        roots.score = score + found.odds
        roots.tree = self._labeller.tracks(len(found))
        roots.born, roots.seen = mean.new_full((2, len(found)), time)
        return roots

    def _report(self, best: Columns, time: float) -> None:
        """Rewrite the undecided scans from the best hypothesis."""
        nobody = torch.zeros_like(self._marked)
        self._labeller.mark(self._marked, nobody, nobody)
        leaf, place = (best.path >= 0).nonzero().T
        self._labeller.mark(best.path[leaf, place], best.tree[leaf], torch.zeros_like(leaf))
        confirmed = (best.score >= self._settings.confirm) & (best.seen - best.born >= _CONFIRMED)
        identities = torch.zeros_like(best.tree)
        identities[confirmed] = self._people.update(best[confirmed], time)
        self._labeller.mark(best.path[leaf, place], best.tree[leaf], identities[leaf])
        self._marked = best.path[leaf, place][place > 0]

    def _prune(self, leaves: Columns, scores: Tensor, best: Tensor, time: float) -> Columns:
        """Make the oldest open scan final, keep each tree's best leaves, and drop trees that have gone quiet."""
        if not len(leaves):
            return leaves
        trees, tree = leaves.tree.unique(return_inverse=True)
        winner = torch.full_like(trees, -1).index_put((tree[best],), best)[tree]
        final = leaves.path[:, 0]
        agrees = torch.where(winner >= 0, final == final[winner], (final < 0) & (leaves.path >= 0).any(1))
        # A tree outside the best hypothesis lives only until its first detection would become final.
        agrees &= (winner >= 0) | (leaves.born > time - (self._settings.depth + 0.5) * self.window.interval)
        patience = max(self._settings.coast, 1.5 * self.window.interval)
        agrees &= (time - leaves.seen[torch.where(winner >= 0, winner, torch.arange(len(leaves)))]) <= patience
        agrees &= ~torch.isin(leaves.tree, self._people.abandoned)
        merit = torch.where(winner == torch.arange(len(leaves)), torch.inf, scores)
        order = torch.from_numpy(np.lexsort((-merit.numpy(), tree.numpy())))
        order = order[agrees[order]]
        rank = torch.arange(len(order)) - torch.searchsorted(tree[order], tree[order])
        kept = leaves[order[rank < self._settings.leaves]]
        # Only differences within a tree matter once it is certain, so its score need not grow for ever.
        excess = (leaves.score[winner] - 100).clamp(min=0) * (winner >= 0)
        kept.score -= excess[order[rank < self._settings.leaves]]
        return kept
