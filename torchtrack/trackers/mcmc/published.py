"""Benfold and Reid's model as published, eq. 2 to 17: a person is told from a false positive by moving."""

import math

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.mcmc.layout import FALSE, PEDESTRIAN, POSITION, START

from ...geometry.boxes import LOG_HEIGHT
from ...motion.history import history_of
from . import published_links
from .associate import Unscored
from .graph import Graph

_MOTION_VOTES = 4  # a detection's flow steps are far from independent: its histogram counts as this many


def weigh(graph: Graph) -> Unscored:
    """Score one camera's nodes and choose their candidates. Returns what the device needs to score the links."""
    history, options, nodes = history_of.py_func(graph.window, graph.bundles), graph.options, graph.nodes.rows
    weighed, links = graph.weighed[: len(nodes)], graph.links[: len(nodes)]
    ends = weighed["ends"].copy()
    states = published_links.states_of(history, ends, graph.window.fps, options)
    candidates = graph.candidates[: len(nodes)] = published_links.gate(history, nodes, ends, states, options)
    first = _first_detection(graph, states[:, START, LOG_HEIGHT, POSITION])
    weighed["start"] = np.where(nodes["open"], first, 0.0)[:, None]
    weighed["start"][:, PEDESTRIAN] -= graph.settings.track_cost
    links[:] = 0
    if not graph.has_flow:  # with no velocity, a walker seen often would pass for something that stands still
        links[..., FALSE] -= 1.0
    elif len(graph.bundles):
        weighed["unary"] += _stirring(graph, ends[:, START])
    return states, published_links.flows_of(history, ends, candidates), published_links.parameters(graph.settings)


def _first_detection(graph: Graph, log_heights: Array) -> Array:
    """Eq. 4: a log-normal scale (eq. 6), anywhere in the image (eq. 9)."""
    mean, deviation = graph.settings.scale_prior
    area = math.prod(graph.window.size or (1080, 1920))
    scale = -0.5 * ((log_heights - mean) / deviation) ** 2 - math.log(deviation * math.sqrt(2 * math.pi))
    return scale + 2 * log_heights - math.log(area)


def _stirring(graph: Graph, rows: Array) -> Array:
    """Eq. 16 and 17: (N, 2) for how much the corners of these observations moved, under either type."""
    bundle = np.where(rows >= 0, graph.window.observations.rows["bundle"][rows], -1) - graph.bundles.base
    counts = graph.bundles.rows["motion"][bundle.clip(0)] * (bundle >= 0)[:, None]
    votes = counts * _MOTION_VOTES / np.maximum(counts.sum(1, keepdims=True), _MOTION_VOTES)
    shares = np.array([graph.settings.moving, graph.settings.still])
    return (votes @ np.log(shares / shares.sum(1, keepdims=True)).T).astype(np.float32)
