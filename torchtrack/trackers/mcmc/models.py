"""The two models by which the sampler scores a hypothesis: the default, and Benfold and Reid's as published."""

import bisect
import logging
import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array
from scipy.special import logit

from torchtrack_kernels.mcmc.layout import END, FALSE, PEDESTRIAN, POSITION, START

from ...config import Config, McmcSettings, record
from ...config.tables import WIDER
from ...core.priors import HABIT, MOMENT
from ...core.state import Saved, saved
from ...core.window import Window
from ...geometry.boxes import LOG_HEIGHT
from ...motion import courses
from ...motion.flow import Flow
from ...motion.history import history_of
from ...scene.dynamics import Dynamics
from ...scene.passages import ENTERS, HIDES, LEAVES, Passages
from . import gaps, links, published_links

log = logging.getLogger("torchtrack")
_FLICKER = 0.3  # clutter comes and goes, so it is spared this share of a gap's cost
_OTHER_CLASS = 2.0  # nats against a link from one class to another
_MOTION_VOTES = 4  # a detection's flow steps are far from independent: its histogram counts as this many


class Evidence(NamedTuple):
    """What a model says of N nodes, in float32 nats. A last axis of 2 is for a person, and for a false positive."""

    unary: Array  # (N, 2) for each node's type
    start: Array  # (N, 2) for starting a track at it
    candidates: Array  # (N, K) int32: the nodes that it may follow, or -1
    links: Array  # (N, K, 2) for following each
    unscored: dict[str, Array] | None = None  # the states, flows and parameters of a `score_links` to add


class Model(Saved, ABC):
    """What the tracker's loop asks of a model."""

    length_prior: bool  # long tracks are rewarded, by eq. 2
    revision_period: float  # seconds between revisions of the whole window

    def __init__(self, config: Config, window: Window) -> None:
        self._config = config
        self.settings = config.mcmc
        self._window = window

    @abstractmethod
    def person_odds(self, confidence: Array) -> Array:
        """(N,) log odds that the newest scan's detections are people."""

    @abstractmethod
    def evidence(self, nodes: Array, ends: Array, flow: Flow | None) -> Evidence:
        """Score the nodes and their links, but for appearance.

        (N, 2) `ends` are the rows of each node's first and last observation, or -1 where that end is not in play.
        """

    def learn(self, changed: int, lasts: Array, flow: Flow | None) -> None:
        """Take in a hypothesis, which is new from the row `changed` on. The rows `lasts` end its surest tracks."""

    def motion(self) -> Array:
        """The camera's (5, 4) noise and motion, as `motion.courses` takes them."""
        diffusion, acceleration, speed = self.settings.diffusion, self.settings.acceleration, self.settings.speed
        priors = (*diffusion, WIDER * diffusion[-1]), (*acceleration, acceleration[-1]), (*speed, speed[-1])
        return courses.motion_of(self._window.learned, *priors)

    def follow(self, flow: Flow | None, start: int) -> Array:
        """Bring the observations' courses up to date from row `start` on, and return the `motion` that they go by."""
        window, motion = self._window, self.motion()
        courses.follow(history_of(window, flow), start, window.fps, motion, record(self.settings))
        return motion


class DefaultModel(Model):
    """Confidence says who is a person. The camera learns how people move, and where they come and go."""

    _dynamics: Dynamics = saved("dynamics", Dynamics())
    _passages: Passages = saved("passages", Passages())
    length_prior = False  # its reward would grow with the detection rate

    def __init__(self, config: Config, window: Window) -> None:
        super().__init__(config, window)
        self.revision_period = config.mcmc.revise
        if config.mcmc.max_speed != McmcSettings.max_speed:
            log.warning("mcmc.max_speed has no effect: only the published model limits speed; see mcmc.speed")

    def person_odds(self, confidence: Array) -> Array:
        return self._independence() * (logit(confidence) - logit(self.settings.threshold))

    def evidence(self, nodes: Array, ends: Array, flow: Flow | None) -> Evidence:
        settings, window, independence = self.settings, self._window, self._independence()
        history, options = history_of(window, flow), record(settings)
        rows = history.observations
        recent = len(rows)
        if flow:  # it has gone on since the last scans, and now gives their velocities better
            recent = bisect.bisect(rows["time"], window.scan_time - window.interval - MOMENT)
            rows["followed"][recent:] = False
        motion = self.follow(flow, recent)
        candidates = links.choose(history, nodes, ends, motion, options)
        scores = links.score(history, ends, candidates, window.fps, motion, options)

        # A track that goes on does not end, so its link is spared the cost of leaving.
        passages = self._passages.odds(window, ends.ravel(), motion).reshape(-1, 2, 3)
        # The rarer the scans, the more people come in between two, until as many go again unseen.
        # The root measures better than the interval itself.
        birth = passages[:, START, ENTERS] + math.log(min(window.interval, HABIT)) / 2 - settings.birth
        scores -= passages[candidates, END, LEAVES] + _OTHER_CLASS * self._classes_differ(ends, candidates)
        gap = gaps.costs(rows, ends, candidates, scores > birth[:, None], independence, settings.gap_cost)
        broken = nodes["scans"][:, START, None] > nodes["scans"][candidates, END] + 1
        scores += broken * passages[candidates, END, HIDES] - gap
        # Unbroken, it is likelier a person's than clutter's. With a gap, it is less so.
        flicker = np.where(broken, _FLICKER * gap, -settings.persistence * independence)
        by_type = np.stack([scores, scores + flicker], 2, dtype=np.float32)
        start = np.stack([birth - settings.track_cost, birth], 1, dtype=np.float32)
        return Evidence(nodes["unary"].astype(np.float32), start, candidates, by_type)

    def learn(self, changed: int, lasts: Array, flow: Flow | None) -> None:
        motion = self.follow(flow, changed)
        self._passages.learn(self._window, motion, self.settings.window)
        if self.settings.learn_noise:
            self._dynamics.learn(self._window, lasts, motion, self.settings.tails)

    def _independence(self) -> float:
        """How much of an independent opinion the latest scan is."""
        return min(self._window.interval / self.settings.evidence_time, 1.0) if self._window.scans > 1 else 0.5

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
    revision_period = 0.0

    def person_odds(self, confidence: Array) -> Array:
        return np.zeros(len(confidence))

    def evidence(self, nodes: Array, ends: Array, flow: Flow | None) -> Evidence:
        history, options = history_of(self._window, flow), record(self.settings)
        states = published_links.states_of(history, ends, self._window.fps, options)
        candidates = published_links.gate(history, nodes, ends, states, options)
        first = np.where(nodes["open"], self._first_detection(states[:, START, LOG_HEIGHT, POSITION]), 0.0)
        start = np.repeat(first[:, None], 2, 1).astype(np.float32)
        start[:, PEDESTRIAN] -= self.settings.track_cost
        unary = nodes["unary"].astype(np.float32)
        bias = np.zeros((*candidates.shape, 2), np.float32)
        if not flow:  # with no velocity, a walker seen often would pass for something that stands still
            bias[..., FALSE] -= 1.0
        elif len(flow.bundles):
            unary += self._stirring(ends[:, START], flow)
        flows = published_links.flows_of(history, ends, candidates)
        unscored = {"states": states, "flows": flows, "parameters": published_links.parameters(self.settings)}
        return Evidence(unary, start, candidates, bias, unscored)

    def _first_detection(self, log_heights: Array) -> Array:
        """Eq. 4: a log-normal scale (eq. 6), anywhere in the image (eq. 9)."""
        mean, deviation = self.settings.scale_prior
        area = math.prod(self._window.size or (1080, 1920))
        scale = -0.5 * ((log_heights - mean) / deviation) ** 2 - math.log(deviation * math.sqrt(2 * math.pi))
        return scale + 2 * log_heights - math.log(area)

    def _stirring(self, rows: Array, flow: Flow) -> Array:
        """Eq. 16 and 17: (N, 2) for how much the corners of these observations moved, under either type."""
        bundle = np.where(rows >= 0, self._window.observations.rows["bundle"][rows], -1) - flow.bundles.base
        counts = flow.bundles.rows["motion"][bundle.clip(0)] * (bundle >= 0)[:, None]
        votes = counts * _MOTION_VOTES / np.maximum(counts.sum(1, keepdims=True), _MOTION_VOTES)
        shares = np.array([self.settings.moving, self.settings.still])
        return (votes @ np.log(shares / shares.sum(1, keepdims=True)).T).astype(np.float32)
