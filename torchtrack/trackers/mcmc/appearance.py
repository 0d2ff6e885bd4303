"""Appearance as evidence for a link, on a scale that each camera learns for itself."""

import math

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import flat, inline, jit
from torchtrack_kernels.simd import LANES, load, splat, total

from ...core.state import Saved, saved
from .nodes import share_kept


@inline
def _dot(a: Array, b: Array, start: int, stop: int) -> float:
    sums = splat(0)
    for d in range(start, stop, LANES):
        sums += load(a, d) * load(b, d)
    return total(sums)


@inline
def _compare(a: Array, b: Array, start: int, parts: int, width: int, worst: Array) -> float:
    """The mean cosine over parts, leaving out the worst third: those may be hidden or background."""
    summed = 0.0
    dropped = parts // 3
    worst[:] = np.inf
    for part in range(parts):
        low = start + part * width
        high = start + (part + 1) * width
        norms = _dot(a, a, low, high) * _dot(b, b, low, high)
        if norms <= 0:
            return np.nan
        cosine = _dot(a, b, low, high) / math.sqrt(norms)
        summed += cosine
        for n in range(dropped):
            if cosine < worst[n]:
                worst[n], cosine = cosine, worst[n]
    for n in range(dropped):
        summed -= worst[n]
    return summed / (parts - dropped)


def along_tracks(nodes: Array, features: Array) -> tuple[Array, Array]:
    """Each node's appearance together with its track's past, and together with its future."""
    before, after = features.copy(), features.copy()
    _accumulate(nodes, before, nodes["weight"].copy(), False)
    _accumulate(nodes, after, nodes["weight"].copy(), True)
    return before, after


@flat
def _accumulate(nodes: Array, sums: Array, weights: Array, backwards: bool) -> None:
    for n in range(len(nodes)):
        j = len(nodes) - 1 - n if backwards else n
        i = nodes[j]["previous"]
        if i >= 0:
            near, far = (i, j) if backwards else (j, i)
            share = np.float32(share_kept(weights[near], weights[far]))
            weights[near] += share * weights[far]
            for d in range(sums.shape[1]):
                sums[near, d] += share * sums[far, d]


@jit
def _similarities(before: Array, after: Array, candidates: Array, start: int, parts: int, width: int) -> Array:
    out = np.full(candidates.shape, np.nan)
    worst = np.empty(parts)
    for j in range(len(candidates)):
        for k in range(candidates.shape[1]):
            if candidates[j, k] >= 0:
                out[j, k] = _compare(before[candidates[j, k]], after[j], start, parts, width, worst)
    return out


class Cue(Saved):
    """One kind of appearance vector: `parts` stretches of a node's feature, from column `start` on."""

    name: str = saved("name", "")
    start: int = saved("start", 0)
    _parts: int = saved("parts", 0)
    _width: int = saved("width", 0)  # of each part, padded
    _sums: Array = saved("sums")  # of similarity, and its count: for different people, and for one person

    def __init__(self, name: str, start: int, parts: int, length: int, typical: tuple[float, float]) -> None:
        self.name = name
        self.start = start
        self._parts = parts
        self._width = -(-length // LANES) * LANES
        self._sums = np.array([[typical[0], 1], [typical[1], 1]]) * 10.0

    @property
    def stop(self) -> int:
        """The column after its last."""
        return self.start + self._parts * self._width

    def write(self, features: Array, values: Array) -> None:
        """Put (N, parts, length) unit vectors into new nodes' features."""
        own = features[:, self.start : self.stop].reshape(len(features), self._parts, self._width)
        own[..., : values.shape[2]] = values

    def similarities(self, before: Array, after: Array, candidates: Array) -> Array:
        """(N, K) cosines of each node's `after` features with its candidates' `before`; NaN for none."""
        return _similarities(before, after, candidates, self.start, self._parts, self._width)

    def evidence(self, similarities: Array, balance: float) -> Array:
        """How far past `balance` they are, from different people's similarity (0) to one person's (1)."""
        different, same = self._sums[:, 0] / self._sums[:, 1]
        position = (similarities - different) / max(same - different, 0.05)
        return np.nan_to_num(position.clip(-0.5, 1.1) - balance)

    def learn(self, different: Array, same: Array, decay: float) -> None:
        """Update the typical similarity of pairs of different people, and of one person. `decay` weighs the past."""
        self._sums *= decay
        for sums, values in zip(self._sums, (different, same), strict=True):
            sums += np.nansum(values), np.isfinite(values).sum()
