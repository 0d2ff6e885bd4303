"""Score and sample the windows of all cameras together."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from numpy import ndarray as Array

from torchtrack_kernels.mcmc import Graphs, sample, score_links
from torchtrack_kernels.mcmc import layout as at

from ...config import McmcSettings
from ...core.runtime.batching import Request, Stage
from ...core.runtime.deferred import Deferred
from ...core.runtime.device import Device, padded
from .models import Evidence

_POLISH = 6  # greedy sweeps, at most
# The search's scores are no probabilities of being right. They treat their cues as independent, which makes them too
# sharp, and they let a track start cheaply, since a break does less harm than a wrong link. Draws correct for both.
TEMPERATURE = 2.5
BIRTH_COST = 1.5  # nats
_DRAWS = 4  # chains whose last hypotheses are the draws from that tempered posterior
_DRAW_STEPS = 0.5  # the length of each, as a share of the search's
_FILLS = {"candidates": -1, "flows": np.nan}  # where cameras are padded to one size; 0 for any other column


class Answer(NamedTuple):
    """What the sampler found for one camera."""

    hypothesis: Array  # (2, N): each node's predecessor, and its track's type
    scores: Array  # (N, K, 2) of all links
    draws: Array  # (S, N): predecessors in hypotheses drawn at `TEMPERATURE`


@dataclass
class Associate(Request):
    """The answer is a deferred `Answer`."""

    stage = Stage.ASSOCIATE
    settings: McmcSettings
    length_prior: bool
    key: int
    steps: int
    hypothesis: Array
    times: Array
    counts: Array
    evidence: Evidence

    def group(self) -> Hashable:
        return self.settings.candidates, self.settings.chains, self.evidence.unscored is None

    def _columns(self) -> dict[str, Array]:
        """What goes to the device, in the order in which `serve` takes it."""
        evidence = self.evidence._asdict()
        unscored = evidence.pop("unscored") or {}
        return {"hypothesis": self.hypothesis, "times": self.times, "counts": self.counts} | evidence | unscored

    @classmethod
    def serve(cls, requests: Sequence[Self], device: Device) -> list[Deferred[Answer]]:
        settings = requests[0].settings
        limits = [_POLISH * at.SWEEP * request.evidence.candidates.size for request in requests]
        table = [
            [len(r.counts), r.key, r.key ^ 1 << 30, r.steps, round(r.steps * _DRAW_STEPS), n, n * (r.steps > 0)]
            for r, n in zip(requests, limits, strict=True)
        ]
        priors = np.array([request.length_prior for request in requests], np.float32)
        columns = [request._columns() for request in requests]
        windows = [padded([own[name] for own in columns], _FILLS.get(name, 0)) for name in columns[0]]
        numbers, prior, *there = device.upload_all(np.array(table, np.int32).T, priors, *windows)
        hypothesis, times, counts, unary, start, candidates, scores, *unscored = there
        sizes, keys, draw_keys, steps, draw_steps, polish, final_polish = numbers
        if unscored:
            states, flows, parameters = unscored
            scores = scores + score_links(states, times, candidates, flows, parameters).clamp(min=-1e3)
        graphs = Graphs(sizes, times, counts, unary, start, candidates, scores, prior)

        best = sample(graphs, hypothesis[:, None], keys, polish, greedy=True)[0]
        if any(request.steps for request in requests):
            _, best, explored = sample(graphs, best.expand(-1, settings.chains, -1, -1), keys, steps)
            best, _, polished = sample(graphs, best, keys, final_polish, greedy=True)
            if settings.chains > 1:
                winners = (explored[..., at.BEST] + polished[..., at.LAST]).argmax(1)
                best = best.take_along_dim(winners[:, None, None, None], 1)

            unary, start, cooled, prior = (own / TEMPERATURE for own in (unary, start - BIRTH_COST, scores, prior))
            tempered = graphs._replace(unary=unary, start=start, scores=cooled, prior=prior)
            best = torch.cat([best, sample(tempered, best.expand(-1, _DRAWS, -1, -1), draw_keys, draw_steps)[0]], 1)
        hypotheses, links = device.start_download(best), device.start_download(scores)

        def read(n: int) -> Answer:
            size = len(requests[n].counts)
            own = hypotheses.result()[n, ..., :size].astype(np.int64)
            draws = own[1:] if requests[n].steps else own[:1]
            return Answer(own[0], links.result()[n, :size], np.ascontiguousarray(draws[:, 0]))

        return [Deferred(functools.partial(read, n)) for n in range(len(requests))]
