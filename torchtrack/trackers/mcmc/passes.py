"""The model's two passes, each over the rows of all cameras that ask for it: before the sampler, and after it."""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.mcmc.layout import END

from ...core.runtime.batching import Request, Stage
from ...core.runtime.device import Device
from ...core.table import joined
from ...motion.flow import Flow
from ...motion.history import pools_of
from . import appearance
from .appearance import Cue
from .models import Batch, Evidence, Model
from .nodes import Graph

_PINNED = 2000.0  # outweighs any link score
Looks = tuple[Array, Array]  # (N, D) features: with each node's past, and with its future


@dataclass
class _Pass(Request):
    model: Model
    flow: Flow | None
    cues: list[Cue]

    def group(self) -> Hashable:
        cues = tuple((cue.name, cue.start, len(cue.usual)) for cue in self.cues)
        return self.model.group(), pools_of(self.model.window, self.flow), cues


def _batch(requests: Sequence[_Pass]) -> Batch[Model]:
    return Batch([own.model for own in requests], [own.flow for own in requests])


def _cues_by_kind(requests: Sequence[_Pass]) -> Iterator[Sequence[Cue]]:
    return zip(*(own.cues for own in requests), strict=True)


def _flat(columns: Sequence[Array]) -> Array:
    return np.concatenate(columns) if len(columns) > 1 else columns[0]


def _renumbered(links: Array, shifts: Array) -> Array:
    return links + shifts * (links >= 0)


@dataclass
class Weigh(_Pass):
    """Score a camera's nodes and links. The answer is its `Evidence`, and the `Looks` that were compared."""

    stage = Stage.WEIGH
    nodes: Array  # (N,) `NODE`
    active: Array  # (N,): whether a node may change its way in
    features: Array  # (N, D)

    @classmethod
    def serve(cls, requests: Sequence[Self], device: Device) -> list[tuple[Evidence, Looks]]:
        batch, sizes = _batch(requests), [len(own.nodes) for own in requests]
        cameras, bounds = np.arange(len(sizes)).repeat(sizes), [0, *itertools.accumulate(sizes)]
        firsts = np.array(bounds, np.int32)[cameras]
        nodes, active = joined([own.nodes for own in requests]), _flat([own.active for own in requests])
        previous = nodes["previous"] = _renumbered(nodes["previous"], firsts)

        pinned = ~active & (previous >= 0)
        ends = np.column_stack([np.where(active, nodes["first"], -1), nodes["last"]])
        ends[previous[pinned], END] = -1
        ends = np.maximum(ends - batch.histories.cameras["observation_base"][cameras, None], -1)
        unary, start, candidates, links, unscored = batch.models[0].evidence(batch, Graph(nodes, cameras, ends))

        bonus = np.zeros(candidates.shape)
        before = after = _flat([own.features for own in requests])
        if requests[0].cues:
            before, after = appearance.along_tracks(nodes, before)
        for cues in _cues_by_kind(requests):
            weight = batch.settings.appearance if cues[0].name == "colour" else batch.settings.embedding
            cosines = appearance.similarities(cues, cameras, before, after, candidates)
            bonus += weight * appearance.evidence(cues, cameras, cosines, batch.settings.likeness)
        links += (bonus + _PINNED * pinned[:, None])[..., None]

        candidates = _renumbered(candidates, -firsts[:, None])
        return [
            (Evidence(unary[a:b], start[a:b], candidates[a:b], links[a:b], unscored), (before[a:b], after[a:b]))
            for a, b in itertools.pairwise(bounds)
        ]


@dataclass
class Learn(_Pass):
    """Learn how a camera's people move, where they come and go, and how alike they look. There is no answer."""

    stage = Stage.LEARN
    changed: int  # the first row of observations that the new hypothesis has changed
    lasts: Array  # (T,) the rows that end its surest tracks
    looks: Looks  # (T, D) at the two ends of their newest links

    @classmethod
    def serve(cls, requests: Sequence[Self], device: Device) -> list[None]:
        batch, cameras = _batch(requests), np.arange(len(requests)).repeat([len(own.lasts) for own in requests])
        changed, lasts = np.array([own.changed for own in requests]), _flat([own.lasts for own in requests])
        batch.models[0].learn(batch, changed, cameras, lasts)
        for cues in _cues_by_kind(requests):
            before, after = map(_flat, zip(*(own.looks for own in requests), strict=True))
            appearance.learn(cues, cameras, before, after, batch.histories.cameras["interval"])
        return [None] * len(requests)
