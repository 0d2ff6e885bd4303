"""The two models by which the sampler scores a hypothesis: the default, and Benfold and Reid's as published."""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy import ndarray as Array
from scipy.special import logit

from torchtrack_kernels.mcmc.layout import FALSE, PEDESTRIAN, POSITION, START

from ...config import Config, McmcSettings, record
from ...config.tables import WIDER
from ...core.state import Saved, saved
from ...core.table import Row, gathered
from ...core.window import Window
from ...geometry.boxes import LOG_HEIGHT
from ...motion import courses
from ...motion.flow import Flow
from ...motion.history import histories_of, history_of
from ...scene import dynamics, passages
from . import costs, links, published_links
from .nodes import Graph

M = TypeVar("M", bound="Model")
log = logging.getLogger("torchtrack")
_MOTION_VOTES = 4  # a detection's flow steps are far from independent: its histogram counts as this many


class Evidence(NamedTuple):
    """What a model says of N nodes, in float32 nats. A last axis of 2 is for a person, and for a false positive."""

    unary: Array  # (N, 2) for each node's type
    start: Array  # (N, 2) for starting a track at it
    candidates: Array  # (N, K) int32: the nodes that it may follow, or -1
    links: Array  # (N, K, 2) for following each
    unscored: dict[str, Array] | None = None  # the states, flows and parameters of a `score_links` to add


def motion_of(settings: McmcSettings, learned: Array) -> Array:
    """The (..., 5, 4) noise and motion, as `motion.courses` takes them, of cameras that have `learned` this."""
    diffusion, acceleration, speed = settings.diffusion, settings.acceleration, settings.speed
    priors = (*diffusion, WIDER * diffusion[-1]), (*acceleration, acceleration[-1]), (*speed, speed[-1])
    return courses.motion_of(learned, *priors)


class Batch(Generic[M]):
    """C cameras whose models share a `group`, as the model's passes read them. It is valid for one request."""

    def __init__(self, models: Sequence[M], flows: Sequence[Flow | None]) -> None:
        self.models = models
        self.flows = flows
        self.settings = models[0].settings
        self.options = record(self.settings)
        self.histories = histories_of([model.window for model in models], flows)
        self.motions = motion_of(self.settings, self.histories.cameras["learned"])  # (C, 5, 4)

    def follow(self, starts: Array) -> None:
        """Bring the observations' courses up to date, from each camera's row in (C,) `starts` on."""
        courses.follow(self.histories, starts, self.motions, self.options)


class Model(Saved, ABC):
    """What the tracker's loop asks of a model. An object holds what one camera knows; its passes take a `Batch`."""

    length_prior: bool  # long tracks are rewarded, by eq. 2
    revision_period: float  # seconds between revisions of the whole window

    def __init__(self, config: Config, window: Window) -> None:
        self.settings = config.mcmc
        self.window = window

    @abstractmethod
    def person_odds(self, confidence: Array) -> Array:
        """(N,) log odds that the newest scan's detections are people."""

    @abstractmethod
    def group(self) -> Hashable:
        """Is equal for models that can be in one batch."""

    @staticmethod
    @abstractmethod
    def evidence(batch: Batch[Any], graph: Graph) -> Evidence:
        """Score the nodes and their links, but for appearance."""

    @staticmethod
    @abstractmethod
    def learn(batch: Batch[Any], changed: Array, cameras: Array, lasts: Array) -> None:
        """Take in each camera's hypothesis, which is new from its row in (C,) `changed` on.

        The surest tracks end at the (T,) rows `lasts` of (T,) `cameras`.
        """


class DefaultModel(Model):
    """Confidence says who is a person. The camera learns how people move, and where they come and go."""

    _dynamics: Row = saved("dynamics", dynamics.UNLEARNED)
    _passages: Row = saved("passages", passages.UNCOUNTED)
    length_prior = False  # its reward would grow with the detection rate

    def __init__(self, config: Config, window: Window) -> None:
        super().__init__(config, window)
        self.revision_period = config.mcmc.revise
        self._mixed = len(config.classes or ()) > 1
        if config.mcmc.max_speed != McmcSettings.max_speed:
            log.warning("mcmc.max_speed has no effect: only the published model limits speed; see mcmc.speed")

    def person_odds(self, confidence: Array) -> Array:
        return self._independence() * (logit(confidence) - logit(self.settings.threshold))

    def group(self) -> Hashable:
        return self.settings

    @staticmethod
    def evidence(batch: Batch["DefaultModel"], graph: Graph) -> Evidence:
        models, histories, motions, options = batch.models, batch.histories, batch.motions, batch.options
        batch.follow(courses.reopen(histories))
        candidates = links.choose(histories, graph, motions, options)
        scores = links.score(histories, graph, candidates, motions, options)
        odds = passages.odds(histories, gathered([own._passages for own in models]), graph.cameras, graph.ends, motions)
        independence = np.array([own._independence() for own in models])
        mixed = np.array([own._mixed for own in models])
        start, by_type = costs.by_type(histories, graph, (candidates, scores), odds, independence, mixed, options)
        return Evidence(graph.nodes["unary"].astype(np.float32), start, candidates, by_type)

    @staticmethod
    def learn(batch: Batch["DefaultModel"], changed: Array, cameras: Array, lasts: Array) -> None:
        models, histories, motions, settings = batch.models, batch.histories, batch.motions, batch.settings
        batch.follow(changed)
        passages.learn(histories, gathered([own._passages for own in models]), motions, float(settings.window))
        if settings.learn_noise:
            known = gathered([own._dynamics for own in models])
            dynamics.learn(histories, known, cameras, lasts, motions, float(settings.tails))
            for model, learned in zip(models, histories.cameras["learned"], strict=True):
                model.window.learned[:] = learned

    def _independence(self) -> float:
        """How much of an independent opinion the latest scan is."""
        return min(self.window.interval / self.settings.evidence_time, 1.0) if self.window.scans > 1 else 0.5


class PublishedModel(Model):
    """Eq. 2 to 17: a person is told from a false positive by moving."""

    length_prior = True
    revision_period = 0.0

    def person_odds(self, confidence: Array) -> Array:
        return np.zeros(len(confidence))

    def group(self) -> Hashable:
        """Each camera prepares its own links. `Associate` then scores those of all on the device."""
        return self

    @staticmethod
    def evidence(batch: Batch["PublishedModel"], graph: Graph) -> Evidence:
        return batch.models[0]._evidence(graph.nodes, graph.ends, batch.flows[0])

    @staticmethod
    def learn(batch: Batch["PublishedModel"], changed: Array, cameras: Array, lasts: Array) -> None:
        if batch.settings.box_camera_motion and not batch.flows[0]:  # the camera's motion is judged by courses
            batch.follow(changed)

    def _evidence(self, nodes: Array, ends: Array, flow: Flow | None) -> Evidence:
        history, options = history_of(self.window, flow), record(self.settings)
        states = published_links.states_of(history, ends, self.window.fps, options)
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
        area = math.prod(self.window.size or (1080, 1920))
        scale = -0.5 * ((log_heights - mean) / deviation) ** 2 - math.log(deviation * math.sqrt(2 * math.pi))
        return scale + 2 * log_heights - math.log(area)

    def _stirring(self, rows: Array, flow: Flow) -> Array:
        """Eq. 16 and 17: (N, 2) for how much the corners of these observations moved, under either type."""
        bundle = np.where(rows >= 0, self.window.observations.rows["bundle"][rows], -1) - flow.bundles.base
        counts = flow.bundles.rows["motion"][bundle.clip(0)] * (bundle >= 0)[:, None]
        votes = counts * _MOTION_VOTES / np.maximum(counts.sum(1, keepdims=True), _MOTION_VOTES)
        shares = np.array([self.settings.moving, self.settings.still])
        return (votes @ np.log(shares / shares.sum(1, keepdims=True)).T).astype(np.float32)
