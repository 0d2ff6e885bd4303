"""The two models by which the sampler scores a hypothesis: the default, and Benfold and Reid's as published."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array
from scipy.special import logit

from torchtrack_kernels.mcmc.layout import END, FALSE, PEDESTRIAN, POSITION, START

from ...config import Config
from ...core.window import Window
from ...geometry.boxes import LOG_HEIGHT
from ...motion.flow import Flow
from . import manoeuvres

_RARE, _RARITY = 1.2, 3.0  # the seconds between scans from which a new track costs more; nats per log of that
_OTHER_CLASS = 2.0  # nats against a link from one class to another
_MOTION_VOTES = 4  # a detection's flow steps are far from independent: its histogram counts as this many


class Links(NamedTuple):
    """A window's N nodes, each with K candidate predecessors."""

    nodes: Array  # (N,) of `NODE`
    ends: Array  # (N, 2): rows of each node's first and last observation; -1 where that end is not in play
    states: Array  # (N, 2, 3, 5) at those ends
    candidates: Array  # (N, K)
    alike: Array  # (N, K) log odds from appearance


class Evidence(NamedTuple):
    """All that a model knows besides motion: float32 nats. The last axis is for a person, and for a false positive."""

    unary: Array  # (N, 2) for each node's type
    start: Array  # (N, 2) for starting a track at it
    bias: Array  # (N, K, 2), added to each link's motion score
    floor: Array  # (N, K, 2): the least that each link scores, whatever its motion and bias


class Model(ABC):
    """What the tracker's loop asks of a model."""

    length_prior: bool  # long tracks are rewarded, by eq. 2
    still_clutter: bool  # false positives stand still, by eq. 15. Otherwise they move as people do
    postures: bool  # people may bend, fall and get up
    revision_period: float  # seconds between revisions of the whole window

    def __init__(self, config: Config, window: Window) -> None:
        self._config = config
        self._settings = config.mcmc
        self._window = window

    @abstractmethod
    def person_odds(self, confidence: Array) -> Array:
        """(N,) log odds that the newest scan's detections are people."""

    @abstractmethod
    def evidence(self, links: Links, flow: Flow | None) -> Evidence:
        """Score the window's nodes and their candidate links."""

    def note_speeds(self, nodes: Array, new: int, states: Array) -> None:  # noqa: B027
        """Learn from the sampler's hypothesis how fast the last `new` nodes move."""


class DefaultModel(Model):
    """Confidence says who is a person, tracks and gaps have fixed costs, and people may manoeuvre."""

    length_prior = False  # its reward would grow with the detection rate
    still_clutter = False  # a modern detector's false boxes ride along on real people
    postures = True

    def __init__(self, config: Config, window: Window) -> None:
        super().__init__(config, window)
        self.revision_period = config.mcmc.revise

    def person_odds(self, confidence: Array) -> Array:
        return self._independence() * (logit(confidence) - logit(self._settings.threshold))

    def evidence(self, links: Links, flow: Flow | None) -> Evidence:
        settings, (nodes, ends, states, candidates, alike) = self._settings, links
        # The rarer the scans, the further people move between them, and the less a link's density can be.
        birth = settings.birth + _RARITY * math.log(max(self._window.interval / _RARE, 1))
        start = np.full((len(nodes), 2), -birth, np.float32)
        start[:, PEDESTRIAN] -= settings.track_cost
        missed = np.maximum(nodes["scans"][:, START, None] - nodes["scans"][candidates, END] - 1, 0)
        bias = alike - settings.gap_cost * np.log1p(missed * self._independence() ** 0.5)

        gains = manoeuvres.gains(self._window.observations.rows, ends, states, candidates)
        gain = np.maximum(gains[..., manoeuvres.RESHAPED], gains[..., manoeuvres.RETURNED] + alike)
        floor = start[:, PEDESTRIAN, None] + gain
        by_type = np.zeros((*candidates.shape, 2), np.float32)
        by_type[..., FALSE] = -settings.persistence * self._independence() / (1 + missed)
        other_class = _OTHER_CLASS * self._classes_differ(ends, candidates)
        bias, floor = (((column - other_class)[..., None] + by_type).astype(np.float32) for column in (bias, floor))
        return Evidence(nodes["unary"].astype(np.float32), start, bias, floor)

    def note_speeds(self, nodes: Array, new: int, states: Array) -> None:
        """Pass a fast mover's velocity on along their track, and look for fast movers among unlinked detections."""
        table = self._window.observations
        manoeuvres.pass_on(nodes[len(nodes) - new :], states, table.rows, table.base)
        loners = nodes["last"][(nodes["previous"] < 0) & (nodes["count"] == 1)] - table.base
        manoeuvres.initiate(table.rows, loners[loners >= 0], self._window.scans)

    def _independence(self) -> float:
        """How much of an independent opinion the latest scan is."""
        return min(self._window.interval / self._settings.evidence_time, 1.0) if self._window.scans > 1 else 0.5

    def _classes_differ(self, ends: Array, candidates: Array) -> Array | bool:
        """(N, K), for bodies of two classes. A head may be any of them."""
        rows = self._window.observations.rows
        if len(self._config.classes or ()) < 2 or not len(rows):
            return False
        earlier, later = rows[ends[candidates, END]], rows[ends[:, START, None]]
        return (earlier["class"] != later["class"]) & (earlier["kind"] == later["kind"])


class PublishedModel(Model):
    """Eq. 2 to 17: a person is told from a false positive by moving."""

    length_prior = True
    still_clutter = True
    postures = False
    revision_period = 0.0

    def person_odds(self, confidence: Array) -> Array:
        return np.zeros(len(confidence))

    def evidence(self, links: Links, flow: Flow | None) -> Evidence:
        first = np.where(links.nodes["open"], self._first_detection(links.states[:, START, LOG_HEIGHT, POSITION]), 0.0)
        start = np.repeat(first[:, None], 2, 1).astype(np.float32)
        start[:, PEDESTRIAN] -= self._settings.track_cost
        unary = links.nodes["unary"].astype(np.float32)
        bias = np.repeat(links.alike[..., None], 2, 2).astype(np.float32)
        if not flow:  # with no velocity, a walker seen often would pass for something that stands still
            bias[..., FALSE] -= 1.0
        elif len(flow.bundles):
            unary += self._motion(links.ends[:, START], flow)
        return Evidence(unary, start, bias, np.full_like(bias, -np.inf))

    def _first_detection(self, log_heights: Array) -> Array:
        """Eq. 4: a log-normal scale (eq. 6), anywhere in the image (eq. 9)."""
        mean, deviation = self._settings.scale_prior
        area = math.prod(self._window.size or (1080, 1920))
        scale = -0.5 * ((log_heights - mean) / deviation) ** 2 - math.log(deviation * math.sqrt(2 * math.pi))
        return scale + 2 * log_heights - math.log(area)

    def _motion(self, rows: Array, flow: Flow) -> Array:
        """Eq. 16 and 17: (N, 2) for how much the corners of these observations moved, under either type."""
        bundle = np.where(rows >= 0, self._window.observations.rows["bundle"][rows], -1) - flow.bundles.base
        counts = flow.bundles.rows["motion"][bundle.clip(0)] * (bundle >= 0)[:, None]
        votes = counts * _MOTION_VOTES / np.maximum(counts.sum(1, keepdims=True), _MOTION_VOTES)
        shares = np.array([self._settings.moving, self._settings.still])
        return (votes @ np.log(shares / shares.sum(1, keepdims=True)).T).astype(np.float32)
