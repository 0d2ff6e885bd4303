"""Appearance as evidence for a link, on a scale that each camera learns for itself."""

import math

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline
from torchtrack_kernels.mcmc.layout import END, FALSE, PEDESTRIAN, START
from torchtrack_kernels.passes import each
from torchtrack_kernels.simd import LANES, fabs, load, splat, store, total

from ...core.priors import MEMORY
from ...core.scan import LIKELY
from ...geometry.boxes import LOG_HEIGHT, LOG_WIDTH
from .graph import Cue, Graph
from .lessons import is_sure
from .nodes import blend, share_kept

_DIFFERENT, _SAME = range(2)  # the rows of a cue's `sums`


@inline
def _fill(cue: Cue, vector: Array, out: Array) -> None:
    """Write a vector, or for counts the roots of each histogram's shares."""
    size = len(vector) // max(cue.parts, 1)
    for first in range(0, len(vector), size):
        part, target, mass = vector[first : first + size], out[first:], np.int32(0)
        for d in range(size if cue.parts else 0):
            mass += np.int32(part[d])
        for d in range(size):
            target[d] = np.sqrt(part[d] / np.float32(mass)) if cue.parts else part[d]


@each
def describe(graph: Graph) -> None:
    """Give the new nodes their features, and add those to the usual look. A lone person is half of what is usual."""
    rows, nodes, features = graph.window.scan.rows, graph.nodes.rows, graph.features.rows
    first, people = len(nodes) - graph.added, 1
    for n in range(graph.added):
        people += rows[n]["confidence"] > LIKELY
        for d in range(0, features.shape[1], LANES):
            store(features[first + n], d, splat(0))
    for cue in (graph.colour, graph.embedding):
        if not cue.vectors.shape[1]:
            continue
        cue.seen = math.exp(-graph.window.interval / MEMORY) * cue.seen + people
        blend(cue.usual, cue.usual, cue.usual, -people / cue.seen)
        for n in range(graph.added):
            own = features[first + n, cue.start : cue.start + len(cue.usual)]
            _fill(cue, cue.vectors[rows[n]["source"]], own)
            blend(cue.usual, cue.usual, own, (rows[n]["confidence"] > LIKELY) / cue.seen)
            _scale(own, nodes[first + n]["weight"])


@inline
def _scale(features: Array, factor: float) -> None:
    for d in range(0, len(features), LANES):
        store(features, d, load(features, d) * factor)


@inline
def _sum_along_tracks(graph: Graph, side: int) -> None:
    """Fill one side of `looks`. At a node's END is its own with its track's past, and at its START with its future."""
    nodes, features, weighed, looks = graph.nodes.rows, graph.features.rows, graph.weighed, graph.looks[side]
    for j in range(len(nodes)):
        weighed[j]["seen"][side] = -1.0
    for n in range(len(nodes)):
        j = n if side == END else len(nodes) - 1 - n
        i = nodes[j]["previous"]
        if weighed[j]["seen"][side] < 0 and not (side == END and i >= 0):
            weighed[j]["seen"][side] = nodes[j]["weight"]
            blend(looks[j], features[j], features[j], 0.0)
        if i >= 0:
            near, far = (j, i) if side == END else (i, j)
            share = share_kept(nodes[near]["weight"], weighed[far]["seen"][side])
            weighed[near]["seen"][side] = nodes[near]["weight"] + share * weighed[far]["seen"][side]
            blend(looks[near], features[near], looks[far], share)


@inline
def _cosine(graph: Graph, cue: Cue, earlier: int, later: int) -> float:
    """Of how the looks at the two ends of a link differ from the usual one; NaN if either has none."""
    a, b, usual = graph.looks[END, earlier], graph.looks[START, later], cue.usual
    a_scale = 1 / max(graph.weighed[earlier]["seen"][END], 1e-9)
    b_scale = 1 / max(graph.weighed[later]["seen"][START], 1e-9)
    ab = aa = bb = a_mass = b_mass = splat(0)
    for d in range(0, len(usual), LANES):
        one, other, mean = load(a, cue.start + d), load(b, cue.start + d), load(usual, d)
        a_mass, b_mass = a_mass + fabs(one), b_mass + fabs(other)
        one, other = one * a_scale - mean, other * b_scale - mean
        ab, aa, bb = ab + one * other, aa + one * one, bb + other * other
    return total(ab) / math.sqrt(total(aa) * total(bb)) if min(total(a_mass), total(b_mass)) > 0 else np.nan


@each
def weigh_looks(graph: Graph) -> None:
    """Add to `links` how far past the balance each is, from different people's similarity (0) to one person's (1)."""
    settings = graph.options[0]
    for side in range(2):
        _sum_along_tracks(graph, side)
    for cue, weight in ((graph.colour, settings["appearance"]), (graph.embedding, settings["embedding"])):
        different, same = cue.sums[_DIFFERENT, 0] / cue.sums[_DIFFERENT, 1], cue.sums[_SAME, 0] / cue.sums[_SAME, 1]
        for j in range(len(graph.nodes.rows) if len(cue.usual) else 0):
            for k, i in enumerate(graph.candidates[j]):
                cosine = _cosine(graph, cue, i, j) if i >= 0 and graph.weighed[j]["active"] else np.nan
                if math.isfinite(cosine):
                    nats = weight * (
                        min((cosine - different) / max(same - different, 0.05), 1.0) - settings["likeness"]
                    )
                    graph.links[j, k, PEDESTRIAN] += nats
                    graph.links[j, k, FALSE] += nats


@each
def learn_looks(graph: Graph) -> None:
    """Update the typical similarity of different people, and of one person, from two sure links or more.

    Now that its person is known, a box that shows only a part of them counts for less.
    """
    nodes, window, count, other = graph.nodes.rows, graph.window, 0, 0
    newest = range(len(nodes) - graph.added, len(nodes))
    for j in newest:
        count, other = (count + 1, j) if is_sure(graph, j) else (count, other)
    for cue in (graph.colour, graph.embedding):
        if count < 2 or not len(cue.usual):
            continue
        for n in range(4):
            cue.sums[n // 2, n % 2] *= math.exp(-window.interval / MEMORY)
        for j in newest:
            for row in range(2 if is_sure(graph, j) else 0):
                cosine = _cosine(graph, cue, nodes[j if row == _SAME else other]["previous"], j)
                if math.isfinite(cosine):
                    cue.sums[row, 0] += cosine
                    cue.sums[row, 1] += 1
                other = j
    for j in newest:
        seen = window.observations.rows[nodes[j]["last"] - window.observations.base]
        lost = (
            seen["body"][LOG_HEIGHT] - seen["shape"][LOG_HEIGHT] + (seen["body"][LOG_WIDTH] - seen["shape"][LOG_WIDTH])
        )
        if lost:
            nodes[j]["weight"] *= math.exp(-2 * lost)
            _scale(graph.features.rows[j], math.exp(-2 * lost))
