"""Sample the windows of all cameras together, on the device."""

import math
import weakref
from collections.abc import Sequence
from typing import Annotated

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from torchtrack_kernels.mcmc import Graphs, sample, score_links
from torchtrack_kernels.mcmc import layout as at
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
_PLAIN, _TEMPERED = range(2)
_SIZES, _KEYS, _DRAW_KEYS, _STEPS, _STEPS_OF_DRAWS, _FIRST_POLISH, _LAST_POLISH = range(7)
Unscored = tuple[Array, Array, Array]  # the states, flows and parameters of a `score_links`


@struct
class Batch(Struct):
    """The graphs of G cameras, padded to N nodes, as `sample` takes them. The first axis of 2 is plain or tempered."""

    count: int  # of the cameras that have been packed
    numbers: Annotated[Array, np.int32, 7, 0]
    hypotheses: Annotated[Array, np.int32, 0, 1, 2, 0]
    times: Annotated[Array, np.float32, 0, 0, 2]
    counts: Annotated[Array, np.float32, 0, 0]
    candidates: Annotated[Array, np.int32, 0, 0, 0]
    scores: Annotated[Array, np.float32, 0, 0, 0, 2]
    unary: Annotated[Array, np.float32, 2, 0, 0, 2]
    start: Annotated[Array, np.float32, 2, 0, 0, 2]
    prior: Annotated[Array, np.float32, 2, 0]

    def __init__(self, cameras: int, nodes: int, width: int) -> None:
        self.shape = cameras, nodes, width
        self.numbers, self.hypotheses = np.zeros((7, cameras), np.int32), np.zeros((cameras, 1, 2, nodes), np.int32)
        self.times, self.counts = np.zeros((cameras, nodes, 2), np.float32), np.zeros((cameras, nodes), np.float32)
        self.candidates, self.scores = np.zeros(self.shape, np.int32), np.zeros((*self.shape, 2), np.float32)
        self.unary, self.start = np.zeros((2, 2, cameras, nodes, 2), np.float32)
        self.prior = np.zeros((2, cameras), np.float32)
        self.shared: list[Tensor] | None = None  # on the CPU, the tensors that share these arrays' memory

    def upload(self, device: Device, *more: Array) -> list[Tensor]:
        """The seven rows of `numbers`; the other columns, with the tempered after the plain; and `more`."""
        if self.shared and not more:
            return self.shared
        rest = self.hypotheses, self.times, self.counts, self.candidates, self.scores
        there = device.upload_all(*self.numbers, *rest, *self.unary, *self.start, *self.prior, *more)
        self.shared = there if there[0].is_cpu and not more else None
        return there


_BATCHES: weakref.WeakKeyDictionary[Device, Batch] = weakref.WeakKeyDictionary()  # the last of each, to use again


@struct
class Answer(Struct):
    """What the sampler found: (G, 1 + DRAWS, 2, N) predecessors and types, of the best hypothesis and then of draws."""

    hypotheses: Annotated[Array, np.int32, 0, 0, 2, 0]


@each
def _pack(graph: Graph, batch: Batch) -> None:
    nodes, width, g = graph.nodes.rows, graph.candidates.shape[1], batch.count
    graph.place, batch.count = g, g + 1
    numbers, key, limit = (
        batch.numbers,
        graph.seed + graph.window.scans & 0x7FFFFFFF,
        _POLISH * at.SWEEP * len(nodes) * width,
    )
    numbers[_SIZES, g], numbers[_KEYS, g], numbers[_DRAW_KEYS, g] = len(nodes), key, key ^ 1 << 30
    numbers[_STEPS, g], numbers[_STEPS_OF_DRAWS, g] = graph.steps, round(graph.steps * _DRAW_STEPS)
    numbers[_FIRST_POLISH, g], numbers[_LAST_POLISH, g] = limit, limit * (graph.steps > 0)
    paper = graph.options[0][
        "paper"
    ]  # the default has no reward for long tracks: it would grow with the detection rate
    batch.prior[_PLAIN, g], batch.prior[_TEMPERED, g] = paper, paper / TEMPERATURE
    for j, node in enumerate(nodes):
        own = graph.weighed[j]
        batch.hypotheses[g, 0, 0, j], batch.hypotheses[g, 0, 1, j] = node["previous"], node["kind"]
        batch.counts[g, j] = node["count"]
        for side in range(2):
            batch.times[g, j, side] = node["times"][side] - graph.window.now
            batch.unary[_PLAIN, g, j, side], batch.start[_PLAIN, g, j, side] = own["unary"][side], own["start"][side]
            batch.unary[_TEMPERED, g, j, side] = own["unary"][side] / TEMPERATURE
            batch.start[_TEMPERED, g, j, side] = (own["start"][side] - BIRTH_COST) / TEMPERATURE
            for k in range(width):
                graph.links[j, k, side] += _PINNED * (node["previous"] >= 0 and not own["active"])
                batch.candidates[g, j, k], batch.scores[g, j, k, side] = graph.candidates[j, k], graph.links[j, k, side]


@each
def adopt(graph: Graph, answer: Answer) -> None:
    """Give the nodes the best hypothesis."""
    for j, node in enumerate(graph.nodes.rows):
        node["previous"], node["kind"] = (
            answer.hypotheses[graph.place, 0, 0, j],
            answer.hypotheses[graph.place, 0, 1, j],
        )


def search(graphs: Sequence[Graph], device: Device, unscored: Sequence[Unscored] = ()) -> Deferred[Answer]:
    """Launch the sampler on graphs that have one number of candidates and of chains.

    If links are `unscored`, the device adds their scores, and those are in each graph's `links` with the answer.
    """
    size = max([graph.nodes.stop - graph.nodes.start for graph in graphs])
    shape = len(graphs), size if unscored else 2 ** math.ceil(math.log2(size)), graphs[0].settings.candidates
    batch = _BATCHES.get(device)
    if batch is None or batch.shape != shape or unscored:
        batch = _BATCHES[device] = Batch(*shape)
        batch.candidates[:] = -1
    batch.count = 0
    _pack(graphs, batch)
    more = [padded(own, fill) for own, fill in zip(zip(*unscored, strict=True), (0, np.nan, 0), strict=False)]
    sizes, keys, draw_keys, steps, draw_steps, polish, final_polish, *there = batch.upload(device, *more)
    best, times, counts, candidates, scores, unary, cool_unary, start, cool_start, prior, cool_prior, *there = there
    if unscored:
        states, flows, parameters = there
        scores = scores + score_links(states, times, candidates, flows, parameters).clamp(min=-1e3)
    plain = Graphs(sizes, times, counts, unary, start, candidates, scores, prior)

    best = sample(plain, best, keys, polish, greedy=True)[0]
    if [graph for graph in graphs if graph.steps]:
        chains = graphs[0].settings.chains
        _, best, explored = sample(plain, best.expand(-1, chains, -1, -1), keys, steps)
        best, _, polished = sample(plain, best, keys, final_polish, greedy=True)
        if chains > 1:
            winners = (explored[..., at.BEST] + polished[..., at.LAST]).argmax(1)
            best = best.take_along_dim(winners[:, None, None, None], 1)
        tempered = Graphs(sizes, times, counts, cool_unary, cool_start, candidates, scores / TEMPERATURE, cool_prior)
        best = torch.cat([best, sample(tempered, best.expand(-1, DRAWS, -1, -1), draw_keys, draw_steps)[0]], 1)
    hypotheses, links = device.start_download(best), device.start_download(scores) if unscored else None

    def read() -> Answer:
        answer = Answer()
        answer.hypotheses = hypotheses.result()
        for graph, own in zip(graphs, links.result(), strict=True) if links else ():
            graph.links[: len(graph.nodes)] = own[: len(graph.nodes)]
        return answer

    return Deferred(read)
