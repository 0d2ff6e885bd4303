"""The default tracker's loop: add a scan, rescore the open links, sample, settle."""

import math
from collections.abc import Generator
from typing import Any

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.mcmc.layout import END, PEDESTRIAN

from ...appearance.histograms import PARTS
from ...config import Config, record
from ...core.priors import MOMENT, RARE
from ...core.runtime.batching import Request, Step
from ...core.runtime.deferred import Deferred
from ...core.state import saved
from ...core.table import joined
from ...core.window import LIKELY, Scan, Window
from ...geometry.boxes import LOG_HEIGHT, cut_sides, hidden
from ...geometry.calibration import Calibration
from ...motion.box_egomotion import BoxEgomotion
from ..base import BaseTracker, add_observations, noise_of
from . import appearance, nodes
from .associate import BIRTH_COST, TEMPERATURE, Answer, Associate
from .marginals import link_marginals, record_doubts
from .models import Batch, DefaultModel, Evidence, Model, PublishedModel, motion_of
from .nodes import NODE
from .passes import Learn, Looks, Weigh

_EGOMOTION_TRACKS = 24  # people that judge the camera's motion; more add cost and no accuracy


class McmcTracker(BaseTracker):
    """Samples the links between a window's detections, and which tracks are people."""

    nodes: Array = saved("nodes", np.zeros(0, NODE))
    _features: Array = saved("appearance", np.zeros((0, 0), np.float32))  # (nodes, D): all cues, side by side
    _cues: list[appearance.Cue] = saved("cues", [], [appearance.Cue("", 0, 0)])
    _issued: int = saved("identities", 0)
    model: Model = saved("model")
    _camera: BoxEgomotion = saved("camera_motion", BoxEgomotion())
    _revised: float = saved("revised", -math.inf)  # when the whole window last was
    follows = True
    samples = True
    doubt_power = 1.6  # fitted to the reliability plot of `bench.certainty`

    def __init__(self, config: Config, window: Window, calibration: Calibration | None) -> None:
        super().__init__(config, window, calibration)
        self.settings = config.mcmc
        self.model = (PublishedModel if config.mcmc.paper else DefaultModel)(config, window)
        self.descriptor = PARTS if self.settings.appearance else None
        self.memory = max(self.settings.memory, self.settings.window)

    def update(self, scan: Scan) -> Generator[Request, Any, Step | None]:
        settings = self.settings
        if settings.box_camera_motion and not self.flow:
            self._follow_camera(scan)
        self._add(scan)
        if not len(self.nodes):
            return None
        # Between revisions of the whole window, a scan is only joined to the ends of tracks.
        active = self.nodes["open"] > 0
        if revise := scan.time - self._revised >= self.model.revision_period - 1e-6:
            self._revised = scan.time
        else:
            active[: len(active) - len(scan)] = False
        evidence, looks = yield self.weighing(active)
        request = self.sampling(evidence, active, revise)
        answer = yield request
        return self._adopt(scan, active, request, looks, answer)

    def _adopt(self, scan: Scan, active: Array, request: Associate, looks: Looks, answer: Deferred[Answer]) -> Step:
        """Label the window with the sampler's hypothesis, and settle the links that it leaves in no doubt."""
        window, settings = self.window, self.settings
        hypothesis, scores, draws = answer.result()
        candidates = request.evidence.candidates
        self.nodes["previous"], self.nodes["kind"] = hypothesis
        changed = nodes.thread(self.nodes, window.observations.rows, window.observations.base)
        self._issued = nodes.identify(self.nodes, self._issued)
        nodes.label(self.nodes, window.observations.rows, window.observations.base)

        chosen = candidates == hypothesis[0][:, None]
        gains = scores[..., PEDESTRIAN] - request.evidence.start[:, PEDESTRIAN, None]
        margin = nodes.margins(self.nodes, candidates, gains) * active
        # Marginals only give doubts. Deciding links by them scores lower than taking the best hypothesis.
        marginals = link_marginals(draws, candidates, (gains + BIRTH_COST) / TEMPERATURE)
        table = window.observations
        record_doubts(self.nodes, active, candidates, marginals, table.rows, table.base)
        way_in = (chosen[:, None].astype(np.float32) @ scores)[:, 0]
        yield from self._learn(scan, changed, looks)
        count = nodes.settle(self.nodes, self._features, margin, way_in, scan.time, window.scans, record(settings))
        self.nodes = self.nodes[:count]
        self._features = self._features[:count]

    def weighing(self, active: Array) -> Weigh:
        """Describe the window to the model. Only (N,) `active` nodes can change their way in."""
        return Weigh(self.model, self.flow, self._cues, self.nodes, active, self._features)

    def sampling(self, evidence: Evidence, active: Array, revise: bool) -> Associate:
        """Describe the window to the sampler. Unless it is to `revise`, it only improves the hypothesis greedily."""
        window, settings, graph = self.window, self.settings, self.nodes
        key = (self.config.seed * 0x9E3779B1 + window.scans) & 0x7FFFFFFF
        hypothesis = np.stack([graph["previous"], graph["kind"]]).astype(np.int32)
        times = (graph["times"] - window.now).astype(np.float32)
        counts = graph["count"].astype(np.float32)
        steps = round(settings.sweeps * settings.candidates * active.sum()) * revise
        return Associate(settings, self.model.length_prior, key, steps, hypothesis, times, counts, evidence)

    def forget_appearance(self) -> None:
        self._features[:] = self.nodes["weight"] = 0
        for cue in self._cues:
            cue.forget()

    def _add(self, scan: Scan) -> None:
        window, settings = self.window, self.settings
        confidence = scan.confidence.clip(RARE, 1 - RARE)
        covered = hidden(scan.boxes, confidence > LIKELY)
        extra = settings.weak_noise * (1 - confidence) + settings.hidden_noise * covered
        rows = window.observations.end + np.arange(len(scan))
        added = add_observations(window, scan, noise_of(scan, np.square(settings.noise)) * (1 + extra[:, None]))
        added["covered"] = covered
        if window.size:
            added["border"] = cut_sides(scan.boxes, *window.size)

        new = np.zeros(len(scan), NODE)
        new["first"] = new["last"] = rows
        new["scans"] = window.scans
        new["times"] = scan.time
        new["count"] = 1
        new["previous"] = -1
        new["open"] = 1
        new["unary"][:, PEDESTRIAN] = self.model.person_odds(confidence)
        new["kind"] = new["unary"][:, PEDESTRIAN] < settings.track_cost
        features = self._describe(scan)
        if self._cues:
            clear = confidence * (1 + RARE - covered) ** 2
            new["weight"] = clear * min(window.interval, 2 * MOMENT)
            features *= new["weight"][:, None].astype(np.float32)
        self.nodes = joined([self.nodes, new])
        self._features = np.concatenate([self._features, features])

    def _describe(self, scan: Scan) -> Array:
        """The scan's appearance vectors, side by side. A cue is set up when it first appears."""
        values: dict[str, Array] = {}
        if scan.features is not None and self.descriptor:
            values["colour"] = np.sqrt(self.descriptor.histograms(scan.features)).reshape(scan.features.shape)
        if scan.embeddings is not None:
            values["embedding"] = scan.embeddings
        for name, vectors in values.items():
            if all(cue.name != name for cue in self._cues):
                cue = appearance.Cue(name, self._features.shape[1], vectors.shape[1])
                self._cues.append(cue)
                self._features = np.pad(self._features, [(0, 0), (0, cue.stop - cue.start)])
        features = np.zeros((len(scan), self._features.shape[1]), np.float32)
        for cue in self._cues:
            if cue.name in values:
                vectors = values[cue.name]
                features[:, cue.start : cue.start + vectors.shape[1]] = vectors
                cue.note(vectors[scan.confidence > LIKELY], self.window.interval)
        return features

    def _learn(self, scan: Scan, changed: int, looks: Looks) -> Step:
        """Have the model learn from the newest confident links."""
        observations, newest = self.window.observations, slice(len(self.nodes) - len(scan), None)
        graph, (before, after) = self.nodes[newest], looks
        sure = (graph["kind"] == PEDESTRIAN) & (graph["previous"] >= 0) & (scan.confidence > LIKELY)
        lasts = graph["last"] - observations.base
        looks = before[graph["previous"][sure]], after[newest][sure]
        yield Learn(self.model, self.flow, self._cues, changed, lasts[sure], looks)
        if self._cues:  # now that its person is known, a box that shows only a part of them counts for less
            seen = observations.rows[lasts]
            shown = np.exp(2 * (seen["shape"] - seen["body"])[:, LOG_HEIGHT:].sum(1))
            graph["weight"] *= shown
            self._features[newest] *= shown[:, None]

    def _follow_camera(self, scan: Scan) -> None:
        """With no pixels, take the camera's motion from how all the boxes moved."""
        window, graph = self.window, self.nodes
        recent = (graph["kind"] == PEDESTRIAN) & (graph["scans"][:, END] == window.scans - 1)
        rows = graph["last"][recent] - window.observations.base
        rows = rows[rows >= 0][:: len(rows) // _EGOMOTION_TRACKS + 1]
        if not window.observations.rows["followed"][rows].all():  # as in a state of an earlier version
            Batch([self.model], [None]).follow(np.zeros(1, np.int64))
        motion = motion_of(self.settings, window.learned)
        self._camera.follow(window, scan, window.observations.rows[rows], motion, self.settings.tails)
