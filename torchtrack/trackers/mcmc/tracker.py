"""The default tracker's loop, for many cameras at once: add a scan, rescore the open links, sample, settle."""

import logging
from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np

from torchtrack_kernels.ahead import expect

from ...appearance.histograms import PARTS
from ...config import Config, McmcSettings
from ...core.runtime.deferred import Deferred
from ...core.runtime.device import Device
from ...core.state import Fields
from ...core.window import Window
from ...geometry.calibration import Calibration
from ..base import BaseTracker
from . import published
from .appearance import describe, learn_looks, weigh_looks
from .associate import Answer, adopt, pack, search
from .costs import by_type
from .graph import Graph
from .intake import add_scan, follow_camera, follow_courses, open_nodes, reopen_courses
from .lessons import learn_dynamics, learn_passages
from .links import choose, score
from .marginals import record_doubts
from .nodes import find_margins, identify, label, settle, thread

log = logging.getLogger("torchtrack")
_UNSEEN = np.zeros((0, 0), np.float32)
_FOLLOW_CAMERA = follow_courses + follow_camera
_ADD = add_scan + open_nodes
_WEIGH = reopen_courses + follow_courses + choose + score + by_type  # by the default model
_LABEL = adopt + thread + identify + label + find_margins + record_doubts
_LEARN = follow_courses + learn_passages


def _by_boxes(graphs: Sequence[Graph]) -> list[Graph]:
    """Those whose camera's motion is judged by people's courses."""
    return [graph for graph in graphs if graph.settings.box_camera_motion and not graph.has_flow]


class McmcTracker(BaseTracker):
    """Samples the links between a window's detections, and which tracks are people. All it knows is in its `graph`."""

    follows = True
    samples = True
    threads = True
    doubt_power = 1.6  # fitted to the reliability plot of `bench.certainty`

    def __init__(self, config: Config, window: Window, calibration: Calibration | None) -> None:
        super().__init__(config, window, calibration)
        settings = config.mcmc
        self.graph = Graph(config, window)
        self.heeds_gates, self.passages = not settings.paper, self.graph.passages
        self.descriptor = PARTS if settings.appearance else None
        self.memory = max(settings.memory, settings.window)
        self._group = settings.paper, settings.candidates, settings.chains
        self._answer: Deferred[Answer] | None = None
        expect(pack, _LABEL, settle) if settings.paper else expect(_WEIGH, pack, _LABEL, _LEARN, learn_dynamics, settle)
        expect(_ADD)
        if not settings.paper and settings.max_speed != McmcSettings.max_speed:
            log.warning("mcmc.max_speed has no effect: only the published model limits speed; see mcmc.speed")

    def group(self) -> Hashable:
        return self._answer or self._group

    @classmethod
    def associate(cls, trackers: Sequence[Self], device: Device) -> None:
        graphs = [tracker._prepared() for tracker in trackers]
        _FOLLOW_CAMERA(_by_boxes(graphs))
        _ADD(graphs)
        describe(looking := [graph for graph in graphs if graph.features.memory.shape[1]])
        if not (graphs := [graph for graph in graphs if graph.nodes.stop > graph.nodes.start]):
            return
        unscored = [published.weigh(graph) for graph in graphs if graph.settings.paper]
        _WEIGH([] if unscored else graphs)
        weigh_looks(looking)
        answer = search(graphs, device, unscored)
        for tracker in trackers:
            if tracker.graph.nodes.stop > tracker.graph.nodes.start:
                tracker._answer, tracker.unlabelled = answer, True

    @classmethod
    def label(cls, trackers: Sequence[Self]) -> None:
        graphs, answer = [tracker.graph for tracker in trackers], trackers[0]._answer
        for tracker in trackers:
            tracker._answer, tracker.unlabelled = None, False
        assert answer
        _LABEL(graphs, answer.result())
        if graphs[0].settings.paper:
            follow_courses(_by_boxes(graphs))
        else:
            _LEARN(graphs)
            learn_dynamics([graph for graph in graphs if graph.settings.learn_noise])
        learn_looks([graph for graph in graphs if graph.features.memory.shape[1]])
        settle(graphs)

    def _prepared(self) -> Graph:
        """Its graph, with the scan's appearance, and with room for the scan."""
        graph, scan = self.graph, self.window.scan
        if self.flow and not graph.has_flow:
            graph.bundles, graph.has_flow = self.flow.bundles, True
        if scan.described and self.descriptor:
            graph.show("colour", scan.described.result(), self.descriptor.bins[0])
        elif graph.colour.name:
            graph.colour.vectors = _UNSEEN
        if scan.embedded:
            vectors = scan.embedded.result().astype(np.float32)
            graph.show("embedding", vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12))
        elif graph.embedding.name:
            graph.embedding.vectors = _UNSEEN
        graph.reserve(scan.stop)
        return graph

    def forget_appearance(self) -> None:
        self.graph.forget_appearance()

    def _known(self) -> dict[str, Any]:
        return self.graph._known()

    def _restore(self, fields: Fields) -> None:
        self.graph._restore(fields)
