"""Sample the windows of all cameras together, on the device."""

import functools
import weakref
from collections.abc import Sequence
from typing import Annotated

import numpy as np
from numpy import ndarray as Array
from torch import Tensor

from torchtrack_kernels import mcmc
from torchtrack_kernels.mcmc.layout import SWEEP
from torchtrack_kernels.mcmc.packing import DRAW, EXPLORE, PLAIN, POLISH, REPOLISH, TEMPERED, layout, unpacked
from torchtrack_kernels.passes import each
from torchtrack_kernels.structs import Struct, struct

from ...core.runtime.deferred import Deferred
from ...core.runtime.device import Device, padded
from .graph import Graph

_POLISH = 6  # greedy sweeps, at most
_PINNED = 2000.0  # outweighs any link score
# The search's scores are no probabilities of being right. They treat their cues as independent, which makes them too
# sharp, and they let a track start cheaply, since a break does less harm than a wrong link. Draws correct for both.
TEMPERATURE = 2.5
BIRTH_COST = 1.5  # nats
DRAWS = 4  # chains whose last hypotheses are the draws from that tempered posterior
_DRAW_STEPS = 0.5  # the length of each, as a share of the search's
Unscored = tuple[Array, Array, Array]  # the states, flows and parameters of a `score_links`


@struct
class Batch(Struct):
    """The graphs of G cameras, padded to N nodes: the fields of the `buffer` that `mcmc.search` takes."""

    count: int  # of the cameras that have been packed
    revising: bool  # any of them has steps
    sizes: Annotated[Array, np.int32, 0]
    keys: Annotated[Array, np.int32, 4, 0]
    steps: Annotated[Array, np.int32, 4, 0]
    hypotheses: Annotated[Array, np.int32, 0, 1, 2, 0]
    candidates: Annotated[Array, np.int32, 0, 0, 0]
    times: Annotated[Array, np.float32, 0, 0, 2]
    counts: Annotated[Array, np.float32, 0, 0]
    unary: Annotated[Array, np.float32, 2, 0, 0, 2]
    start: Annotated[Array, np.float32, 2, 0, 0, 2]
    scores: Annotated[Array, np.float32, 2, 0, 0, 0]  # the last axis is by candidate and then by type
    prior: Annotated[Array, np.float32, 2, 0]

    def __init__(self, cameras: int, nodes: int, width: int) -> None:
        self.shape = cameras, nodes, width
        record = np.zeros(1, layout(*self.shape))
        for name in layout(*self.shape).names or ():
            setattr(self, name, record[name].reshape(2, cameras, nodes, -1) if name == "scores" else record[name][0])
        self.candidates[:] = -1
        self.buffer = record.view(np.int32)


_BATCHES: weakref.WeakKeyDictionary[Device, Batch] = weakref.WeakKeyDictionary()  # the last of each, to use again


@struct
class Answer(Struct):
    """What the sampler found: (G, 1 + DRAWS, 2, N) predecessors and types, of the best hypothesis and then of draws."""

    hypotheses: Annotated[Array, np.int32, 0, 0, 2, 0]


@each
def pack(graph: Graph, batch: Batch) -> None:
    """Add a camera's graph to the batch."""
    nodes, width, g = graph.nodes.rows, graph.candidates.shape[1], batch.count
    graph.place, batch.count, batch.revising = g, g + 1, (batch.revising and g > 0) or graph.steps > 0
    key, limit = graph.seed + graph.window.scans & 0x7FFFFFFF, _POLISH * SWEEP * len(nodes) * width
    batch.sizes[g] = len(nodes)
    for phase in range(4):
        batch.keys[phase, g] = key ^ (phase == DRAW) << 30
    batch.steps[POLISH, g], batch.steps[REPOLISH, g] = limit, limit * (graph.steps > 0)
    batch.steps[EXPLORE, g], batch.steps[DRAW, g] = graph.steps, round(graph.steps * _DRAW_STEPS)
    # The default model does not reward long tracks by eq. 2, since that would grow with the detection rate.
    batch.prior[PLAIN, g], batch.prior[TEMPERED, g] = graph.options[0]["paper"], graph.options[0]["paper"] / TEMPERATURE
    for j, node in enumerate(nodes):
        own = graph.weighed[j]
        batch.hypotheses[g, 0, 0, j], batch.hypotheses[g, 0, 1, j] = node["previous"], node["kind"]
        batch.counts[g, j] = node["count"]
        for side in range(2):
            graph.links[j, 0, side] += _PINNED * (node["previous"] >= 0 and not own["active"])
            batch.times[g, j, side] = node["times"][side] - graph.window.now
            batch.unary[PLAIN, g, j, side], batch.start[PLAIN, g, j, side] = own["unary"][side], own["start"][side]
            batch.unary[TEMPERED, g, j, side] = own["unary"][side] / TEMPERATURE
            batch.start[TEMPERED, g, j, side] = (own["start"][side] - BIRTH_COST) / TEMPERATURE
            for k in range(width):
                batch.candidates[g, j, k] = graph.candidates[j, k]
                batch.scores[PLAIN, g, j, 2 * k + side] = graph.links[j, k, side]
                batch.scores[TEMPERED, g, j, 2 * k + side] = graph.links[j, k, side] * (1 / TEMPERATURE)


@each
def adopt(graph: Graph, answer: Answer) -> None:
    """Give the nodes the best hypothesis."""
    for j, node in enumerate(graph.nodes.rows):
        node["previous"] = answer.hypotheses[graph.place, 0, 0, j]
        node["kind"] = answer.hypotheses[graph.place, 0, 1, j]


def search(graphs: Sequence[Graph], device: Device, unscored: Sequence[Unscored] = ()) -> Deferred[Answer]:
    """Launch the sampler on graphs that have one number of candidates and of chains.

    If links are `unscored`, the device adds their scores, and those are in each graph's `links` with the answer.
    """
    settings, size = graphs[0].settings, max([graph.nodes.stop - graph.nodes.start for graph in graphs])
    shape = len(graphs), size if unscored else 1 << size.bit_length(), settings.candidates
    batch = _BATCHES.get(device)
    if batch is None or batch.shape != shape or unscored:
        batch = _BATCHES[device] = Batch(*shape)
    batch.count = 0
    pack(graphs, batch)
    windows, links = _with_scores(batch, unscored, device) if unscored else (device.upload(batch.buffer), None)
    hypotheses = device.start_download(mcmc.search(windows, shape, settings.chains * batch.revising, DRAWS))
    return Deferred(functools.partial(_read, graphs, hypotheses, links))


def _with_scores(batch: Batch, unscored: Sequence[Unscored], device: Device) -> tuple[Tensor, Deferred[Array]]:
    """The batch on the device, with its links scored there; and those scores."""
    columns = (padded(own, fill) for own, fill in zip(zip(*unscored, strict=True), (0, np.nan, 0), strict=True))
    windows, states, flows, parameters = device.upload_all(batch.buffer, *columns)
    own = unpacked(windows, *batch.shape)
    added = mcmc.score_links(states, own["times"], own["candidates"], flows, parameters).clamp(min=-1e3)
    own["scores"][TEMPERED].add_(added, alpha=1 / TEMPERATURE)
    return windows, device.start_download(own["scores"][PLAIN].add_(added))


def _read(graphs: Sequence[Graph], hypotheses: Deferred[Array], links: Deferred[Array] | None) -> Answer:
    answer = Answer()
    answer.hypotheses = hypotheses.result()
    for graph, own in zip(graphs, links.result(), strict=True) if links else ():
        graph.links[: len(graph.nodes)] = own[: len(graph.nodes)]
    return answer
