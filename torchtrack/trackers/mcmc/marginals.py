"""The posterior probability of each link, from the sampler's draws."""

import math

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline
from torchtrack_kernels.mcmc.layout import PEDESTRIAN
from torchtrack_kernels.passes import each

from .associate import BIRTH_COST, DRAWS, TEMPERATURE, Answer
from .graph import Graph
from .nodes import gain

_NEGLIGIBLE, _OVERWHELMING = -9.0, 30.0  # nats


@inline
def weigh_swaps(draw: Array, candidates: Array, gains: Array, following: Array, own: Array, masses: Array) -> None:
    """Fill (N, K + 1) `masses` with the odds that each node follows each candidate, and last, that it starts a track.

    A few draws cannot show a probability of one in fifty by counting. So each draw contributes the distribution
    over the hypotheses that are one tail swap away from it, in the manner of Rao-Blackwellisation.

    Args:
        draw: (N,) each node's predecessor in a hypothesis from the posterior, or -1.
        candidates: (N, K) as in `Graphs`.
        gains: (N, K) each link's log posterior over starting a track.
        following, own: (N + 1,) integers and floats to work in. The last is for node -1.
    """
    count, width = gains.shape
    own[count] = 0.0
    for j in range(count):
        own[j], following[j], masses[j, width] = 0.0, -1, 0.0
        for k in range(width):
            masses[j, k] = 0.0
            if candidates[j, k] == draw[j] >= 0:
                own[j], following[draw[j]] = gains[j, k], j
    for j in range(count):
        before = draw[j]
        masses[j, width] += math.exp(min(-own[j], _OVERWHELMING))
        for k in range(width):
            i = candidates[j, k]
            if i < 0 or i == before:
                masses[j, k] = i >= 0
                continue
            rival = following[i]
            swap = gains[j, k] - own[j] - own[rival]
            if swap > _NEGLIGIBLE:  # j takes i, and the rival that had it starts a track
                masses[j, k] += math.exp(min(swap, _OVERWHELMING))
                if rival >= 0:
                    masses[rival, width] += math.exp(min(swap, _OVERWHELMING))
            for m in range(width if min(before, rival) >= 0 else 0):
                if candidates[rival, m] == before and swap + gains[rival, m] > _NEGLIGIBLE:  # or they exchange
                    masses[j, k] += math.exp(min(swap + gains[rival, m], _OVERWHELMING))


@inline
def _doubt(nodes: Array, node: np.void, candidates: Array, masses: Array) -> float:
    """A link to another detection of the same person changes no identity, nor does one from clutter to a new track."""
    starts, whole = node["previous"] < 0, masses[len(candidates)]
    wrong = 0.0 if starts else whole
    for k in range(len(candidates)):
        source, whole = nodes[candidates[k]], whole + masses[k]
        if source["identity"] != node["identity"] if source["kind"] == PEDESTRIAN else not starts:
            wrong += masses[k]
    return wrong / whole


@each
def record_doubts(graph: Graph, answer: Answer) -> None:
    """Give each active node's first observation the probability that its way in gives it the wrong identity.

    Marginals only give doubts. Deciding links by them scores lower than taking the best hypothesis.
    """
    nodes, candidates, rows = graph.nodes.rows, graph.candidates, graph.window.observations.rows
    count, width, draws = len(nodes), candidates.shape[1], DRAWS if graph.steps else 1
    gains, masses = np.empty((count, width)), np.empty((count, width + 1))
    following, own = np.empty(count + 1, np.int64), np.empty(count + 1)
    for j in range(count):
        for k in range(width):
            gains[j, k] = (gain(graph, j, k) + BIRTH_COST) / TEMPERATURE
    for s in range(draws):
        weigh_swaps(answer.hypotheses[graph.place, s + (graph.steps > 0), 0], candidates, gains, following, own, masses)
        for j, node in enumerate(nodes):
            if graph.weighed[j]["active"] and node["first"] >= graph.window.observations.base:
                seen = rows[node["first"] - graph.window.observations.base]
                seen["doubt"] = min(
                    seen["doubt"] * (s > 0) + _doubt(nodes, node, candidates[j], masses[j]) / draws, 1.0
                )
