"""Appearance as evidence for a link, on a scale that each camera learns for itself."""

import math
from collections.abc import Sequence

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import flat, inline, jit
from torchtrack_kernels.simd import LANES, load, splat, total

from ...core.priors import MEMORY
from ...core.state import Saved, saved
from .nodes import share_kept

_SAME, _BELIEF = 0.7, 10  # at first, one person's similarity is this and different people's is 0, by so many pairs


def along_tracks(nodes: Array, features: Array) -> tuple[Array, Array]:
    """Each node's mean appearance together with its track's past, and together with its future."""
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
    for j in range(len(nodes)):
        scale = np.float32(1 / max(weights[j], 1e-9))
        for d in range(sums.shape[1]):
            sums[j, d] *= scale


@inline
def _cosine(a: Array, b: Array, usual: Array) -> float:
    """Of how two vectors differ from the `usual` one."""
    ab, aa, bb = splat(0), splat(0), splat(0)
    for d in range(0, len(usual), LANES):
        one, other, mean = load(a, d), load(b, d), load(usual, d)
        one, other = one - mean, other - mean
        ab, aa, bb = ab + one * other, aa + one * one, bb + other * other
    return total(ab) / math.sqrt(total(aa) * total(bb))


@jit
def _similarities(before: Array, after: Array, candidates: Array, cameras: Array, start: int, usual: Array) -> Array:
    out = np.full(candidates.shape, np.nan)
    stop = start + usual.shape[1]
    seen = [row[start:stop].any() for row in before]
    for j in range(len(candidates)):
        for k in range(candidates.shape[1] if after[j, start:stop].any() else 0):
            if candidates[j, k] >= 0 and seen[candidates[j, k]]:
                out[j, k] = _cosine(before[candidates[j, k], start:], after[j, start:], usual[cameras[j]])
    return out


class Cue(Saved):
    """One kind of appearance vector, in a node's feature from column `start` on.

    Two people are compared by how they differ from the camera's usual look, which is mostly background and dark coats.
    """

    name: str = saved("name", "")
    start: int = saved("start", 0)
    usual: Array = saved("usual", like=np.zeros(0, np.float32))  # padded to whole SIMD vectors
    _seen: float = saved("seen", 0.0)  # how many detections that is the mean of
    sums: Array = saved("sums")  # of similarity, and its count: for different people, and for one person

    def __init__(self, name: str, start: int, length: int) -> None:
        self.name = name
        self.start = start
        self.usual = np.zeros(-(-length // LANES) * LANES, np.float32)
        self.sums = _BELIEF * np.array([[0, 1], [_SAME, 1]])

    @property
    def stop(self) -> int:
        """The column after its last."""
        return self.start + len(self.usual)

    def note(self, vectors: Array, dt: float) -> None:
        """Add the (N, length) vectors of one scan to the usual look. A lone person is only half of what is usual."""
        self._seen = math.exp(-dt / MEMORY) * self._seen + len(vectors) + 1
        self.usual *= 1 - (len(vectors) + 1) / self._seen
        self.usual[: vectors.shape[1]] += vectors.sum(0) / self._seen

    def forget(self) -> None:
        """Let the next scans alone say what is usual."""
        self._seen = 0.0


# These take one kind of cue from each of C cameras, and the (N,) camera index of each row.


def similarities(cues: Sequence[Cue], cameras: Array, before: Array, after: Array, candidates: Array) -> Array:
    """(N, K) cosines of each node's `after` features with its candidates' `before`; NaN for none."""
    return _similarities(before, after, candidates, cameras, cues[0].start, np.array([cue.usual for cue in cues]))


def evidence(cues: Sequence[Cue], cameras: Array, cosines: Array, balance: float) -> Array:
    """How far past `balance` (N, K) cosines are, from different people's similarity (0) to one person's (1)."""
    sums = np.array([cue.sums for cue in cues])
    different, same = (sums[..., 0] / sums[..., 1])[cameras].T[..., None]
    position = (cosines - different) / np.maximum(same - different, 0.05)
    return np.where(np.isnan(position), 0.0, np.minimum(position, 1) - balance)


def learn(cues: Sequence[Cue], cameras: Array, before: Array, after: Array, intervals: Array) -> None:
    """Update the typical similarity of different people, and of one person, at cameras that have two people or more.

    (N, D) `before` and `after` are each person's features at the two ends of a link. (C,) `intervals` are in seconds.
    """
    counts, own = np.bincount(cameras, minlength=len(cues)), np.arange(len(cameras))
    firsts = (counts.cumsum() - counts)[cameras]
    pairs = np.column_stack([firsts + (own - firsts - 1) % counts[cameras], own]).astype(np.int32)
    cosines = similarities(cues, cameras, before, after, pairs)
    known, added = np.isfinite(cosines), np.zeros((len(cues), 2, 2))
    np.add.at(added, cameras, np.stack([np.where(known, cosines, 0.0), known], 2))
    for camera in np.flatnonzero(counts > 1).tolist():
        cues[camera].sums = math.exp(-intervals[camera] / MEMORY) * cues[camera].sums + added[camera]
