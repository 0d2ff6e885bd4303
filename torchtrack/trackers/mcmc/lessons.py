"""Passes in which the default model learns its scene from a new hypothesis."""

import numpy as np

from torchtrack_kernels.jit import inline
from torchtrack_kernels.mcmc.layout import PEDESTRIAN
from torchtrack_kernels.passes import each

from ...core.scan import LIKELY
from ...scene import dynamics, passages
from .graph import Graph


@inline
def is_sure(graph: Graph, new: int) -> bool:
    """Whether one of the new nodes is a confident detection that goes on with a person's track."""
    node, observations = graph.nodes.rows[new], graph.window.observations
    confidence = observations.rows[node["last"] - observations.base]["confidence"]
    return node["kind"] == PEDESTRIAN and node["previous"] >= 0 and confidence > LIKELY


@each
def learn_passages(graph: Graph) -> None:
    """Count where people come and go."""
    passages.learn(graph.passages, graph.window, graph.motion, graph.options[0]["window"])


@each
def learn_dynamics(graph: Graph) -> None:
    """Learn how people move, and how noisy the detector is, from the tracks of the sure links."""
    nodes, lasts, count = graph.nodes.rows, np.empty(graph.added, np.int64), 0
    for j in range(len(nodes) - graph.added, len(nodes)):
        lasts[count] = nodes[j]["last"] - graph.window.observations.base
        count += is_sure(graph, j)
    dynamics.learn(graph.dynamics, graph.window, lasts[:count], graph.motion, graph.options[0]["tails"])
