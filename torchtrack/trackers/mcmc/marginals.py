"""The posterior probability of each link, from the sampler's draws."""

import math

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import flat
from torchtrack_kernels.mcmc.layout import PEDESTRIAN

_NEGLIGIBLE, _OVERWHELMING = -9.0, 30.0  # nats


def link_marginals(draws: Array, candidates: Array, gains: Array) -> Array:
    """(N, K + 1): the probability that each node follows each of its candidates, and last, that it starts a track.

    A few draws cannot show a probability of one in fifty by counting. So each draw contributes the distribution
    over the hypotheses that are one tail swap away from it, in the manner of Rao-Blackwellisation.

    Args:
        draws: (S, N) each node's predecessor in S hypotheses from the posterior, or -1.
        candidates: (N, K) as in `Graphs`.
        gains: (N, K) each link's log posterior over starting a track.
    """
    count, width = candidates.shape
    masses = np.zeros((len(draws), count, width + 1))
    _weigh_swaps(draws, candidates, gains, np.full((len(draws), count + 1), -1), np.zeros(count + 1), masses)
    return (masses / masses.sum(2, keepdims=True)).mean(0)


@flat
def _weigh_swaps(draws: Array, candidates: Array, gains: Array, following: Array, own: Array, masses: Array) -> None:
    """Fill `masses` with each alternative's odds against its draw. `following` and `own` end with a row for node -1."""
    count, width = candidates.shape
    for s in range(len(draws)):
        for j in range(count):
            own[j] = 0.0
            for k in range(width if draws[s, j] >= 0 else 0):
                if candidates[j, k] == draws[s, j]:
                    own[j] = gains[j, k]
                    following[s, draws[s, j]] = j
        for j in range(count):
            before = draws[s, j]
            masses[s, j, width] += math.exp(min(-own[j], _OVERWHELMING))
            for k in range(width):
                i = candidates[j, k]
                if i < 0 or i == before:
                    masses[s, j, k] = i >= 0
                    continue
                rival = following[s, i]
                gain = gains[j, k] - own[j] - own[rival]
                if gain > _NEGLIGIBLE:  # j takes i, and the rival that had it starts a track
                    masses[s, j, k] += math.exp(min(gain, _OVERWHELMING))
                    if rival >= 0:
                        masses[s, rival, width] += math.exp(min(gain, _OVERWHELMING))
                for m in range(width if min(before, rival) >= 0 else 0):
                    if candidates[rival, m] == before and gain + gains[rival, m] > _NEGLIGIBLE:  # or they exchange
                        masses[s, j, k] += math.exp(min(gain + gains[rival, m], _OVERWHELMING))


@flat
def record_doubts(nodes: Array, active: Array, candidates: Array, marginals: Array, rows: Array, base: int) -> None:
    """Give each `active` node's first observation the probability that its way in gives it the wrong identity.

    A link to another detection of the same person changes no identity, and nor does one from clutter to a new track.
    """
    for j in range(len(nodes)):
        node = nodes[j]
        if active[j] and node["first"] >= base:
            starts = node["previous"] < 0
            doubt = 0.0 if starts else marginals[j, -1]
            for k in range(candidates.shape[1]):
                source = nodes[candidates[j, k]]
                if source["identity"] != node["identity"] if source["kind"] == PEDESTRIAN else not starts:
                    doubt += marginals[j, k]
            rows[node["first"] - base]["doubt"] = min(doubt, 1.0)
