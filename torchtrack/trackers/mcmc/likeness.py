"""Appearance as evidence for a link, on a scale that each camera learns for itself."""

import math

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import flat, inline, jit
from torchtrack_kernels.simd import LANES, load, splat, total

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
    summed, dropped = 0.0, parts // 3
    worst[:] = np.inf
    for part in range(parts):
        low, high = start + part * width, start + (part + 1) * width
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


def along_tracks(nodes: Array, looks: Array) -> tuple[Array, Array]:
    """Each node's appearance together with its track's past, and together with its future."""
    before, after = looks.copy(), looks.copy()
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
    out, worst = np.full(candidates.shape, np.nan), np.empty(parts)
    for j in range(len(candidates)):
        for k in range(candidates.shape[1]):
            if candidates[j, k] >= 0:
                out[j, k] = _compare(before[candidates[j, k]], after[j], start, parts, width, worst)
    return out


class Cue:
    """One kind of appearance vector: `parts` stretches of a node's look, from column `start` on."""

    def __init__(
        self, start: int, parts: int, length: int, weight: float, balance: float, typical: tuple[float, float]
    ) -> None:
        self.start, self._parts, self._width = start, parts, -(-length // LANES) * LANES
        self.stop = start + parts * self._width
        self._weight, self._balance = weight, balance
        self._sums = np.array([[typical[0], 1], [typical[1], 1]]) * 10.0  # strangers, and the same person

    def write(self, looks: Array, values: Array) -> None:
        """Put (N, parts, length) unit vectors into new nodes' looks."""
        looks[:, self.start : self.stop].reshape(len(looks), self._parts, self._width)[..., : values.shape[2]] = values

    def similarities(self, before: Array, after: Array, candidates: Array) -> Array:
        return _similarities(before, after, candidates, self.start, self._parts, self._width)

    def evidence(self, similarities: Array) -> Array:
        """Log odds that two looks are one person's."""
        stranger, same = self._sums[:, 0] / self._sums[:, 1]
        position = (similarities - stranger) / max(same - stranger, 0.05)
        return np.nan_to_num(self._weight * (position.clip(-0.5, 1.1) - self._balance))

    def learn(self, strangers: Array, same: Array, decay: float) -> None:
        self._sums *= decay
        for sums, values in zip(self._sums, (strangers, same), strict=True):
            sums += np.nansum(values), np.isfinite(values).sum()
