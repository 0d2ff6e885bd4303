"""The window as a graph of nodes: runs of detections whose links are settled.

Settling keeps the graph about as large as the crowd, whatever the detection rate, and leaves the
sampler's effort to the links that are in doubt.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import flat, inline, jit
from torchtrack_kernels.mcmc.layout import END, FALSE, PEDESTRIAN, START

from ...core.priors import HABIT

# `first` and `last` number rows of the observation table. `previous` is a node, or -1. A node is
# `open` while its way in may still change. `weight` is how much its appearance is worth.
NODE = np.dtype(
    [
        ("first", "i8"),
        ("last", "i8"),
        ("scans", "i8", 2),
        ("times", "f8", 2),
        ("count", "f8"),
        ("unary", "f8", 2),
        ("weight", "f8"),
        ("previous", "i8"),
        ("kind", "i8"),
        ("identity", "i8"),
        ("label", "i8"),  # the identity that its rows carry...
        ("labelled", "i8"),  # ...up to this row
        ("open", "i8"),
    ]
)
_CERTAIN = 30.0  # evidence for a type is capped here, so that a track can still change its mind
_PATIENT_SCANS = 5


class Graph(NamedTuple):
    """The N nodes of many cameras, one camera's after another's. Links number nodes through all of them."""

    nodes: Array  # (N,) `NODE`
    cameras: Array  # (N,) each one's camera index
    ends: Array  # (N, 2) the rows of its first and last observation in that camera's; -1 where an end is not in play


@inline
def share_kept(near: float, far: float) -> float:
    """How much of an appearance of weight `far` is averaged into one of weight `near`. Weights are seconds of sight."""
    return min(1.0, max(HABIT - near, 0.0) / max(far, 1e-9))


@jit
def thread(nodes: Array, observations: Array, base: int) -> int:
    """Write the hypothesis into the observations' `previous` and `following`. Returns the first row not `followed`."""
    changed = len(observations)
    for node in nodes:
        if node["last"] >= base:
            observations[node["last"] - base]["following"] = 0
    for node in nodes:
        if node["first"] >= base:
            last = nodes[node["previous"]]["last"] if node["previous"] >= 0 else -1
            first, previous = observations[node["first"] - base], node["first"] - last if last >= base else 0
            first["followed"] &= first["previous"] == previous or 0 <= last < base
            first["previous"] = previous
            if not first["followed"]:
                changed = min(changed, node["first"] - base)
            if last >= base:
                observations[last - base]["following"] = node["first"] - last
    return changed


def identify(nodes: Array, issued: int) -> int:
    """Give each pedestrian's track one identity, and return how many have been issued.

    Old identities are handed out by seniority: closed nodes first, and then the longest.
    """
    seniority = np.argsort(np.where(nodes["open"], -nodes["count"], -np.inf), kind="stable")
    name = np.searchsorted(np.sort(nodes["identity"]), nodes["identity"])  # a small number for each identity
    return _identify(nodes, seniority, name, np.zeros((3, len(nodes)), np.int64), issued)


@flat
def _identify(nodes: Array, seniority: Array, name: Array, scratch: Array, issued: int) -> int:
    head, claim, taken = scratch[0], scratch[1], scratch[2]
    for n in range(len(nodes)):
        head[n] = head[nodes[n]["previous"]] if nodes[n]["previous"] >= 0 else n
    for n in seniority:
        if nodes[n]["kind"] == PEDESTRIAN and not claim[head[n]] and not taken[name[n]]:
            claim[head[n]], taken[name[n]] = nodes[n]["identity"], 1
    for n in range(len(nodes)):
        if nodes[n]["kind"] == PEDESTRIAN:
            if not claim[head[n]]:
                issued += 1
                claim[head[n]] = issued
            nodes[n]["identity"] = claim[head[n]]
    return issued


@jit
def label(nodes: Array, observations: Array, base: int) -> None:
    """Write each node's identity, or 0 for a false positive, into those of its observations that lack it."""
    for node in nodes:
        value = node["identity"] if node["kind"] == PEDESTRIAN else 0
        first = max(node["first"], node["labelled"] + 1) if value == node["label"] else node["first"]
        node["label"], node["labelled"] = value, node["last"]
        row = node["last"] - base
        while row >= max(first - base, 0):
            observations[row]["identity"] = value
            row -= observations[row]["previous"] or len(observations)


@inline
def _score(candidates: Array, scores: Array, source: int, node: int) -> float:
    for k in range(candidates.shape[1] if min(source, node) >= 0 else 0):
        if candidates[node, k] == source:
            return scores[node, k]
    return 0.0


@jit
def margins(nodes: Array, candidates: Array, scores: Array) -> Array:
    """How much the best alternative loses to each node's link. `scores` are gains over starting a track."""
    following = np.full(len(nodes), -1)
    head = np.arange(len(nodes))
    own = np.zeros(len(nodes))
    for j in range(len(nodes)):
        i = nodes[j]["previous"]
        if i >= 0:
            following[i] = j
            head[j] = head[i]
            own[j] = _score(candidates, scores, i, j)
    margin = own.copy()
    for j in range(len(nodes)):
        for k in range(candidates.shape[1]):
            i = candidates[j, k]
            if i >= 0 and head[i] != head[j]:
                a, b = following[i], nodes[j]["previous"]
                loss = own[j] + (own[a] if a >= 0 else 0) - scores[j, k] - max(_score(candidates, scores, b, a), 0.0)
                margin[j] = min(margin[j], loss)
                if a >= 0:
                    margin[a] = min(margin[a], loss)
    return margin


@jit
def settle(nodes: Array, features: Array, margin: Array, links: Array, now: float, scan: int, options: Array) -> int:
    """Fuse the links that are final, close or drop old nodes, and compact. Returns how many remain.

    `links` is the (N, 2) score of each node's way in.
    """
    settings = options[0]
    home = np.arange(len(nodes))
    leads = np.zeros(len(nodes), np.bool_)
    for j in range(len(nodes)):
        node = nodes[j]
        age = now - node["times"][START]
        ripe = settings["settle"] > 0 and age >= settings["patience"] and scan - node["scans"][START] >= _PATIENT_SCANS
        final = age >= settings["window"] or (ripe and age >= 2.5 * settings["patience"])
        if node["previous"] < 0:
            node["open"] &= not final
            continue
        i = node["previous"] = home[node["previous"]]
        into = nodes[i]
        adjacent = node["scans"][START] == into["scans"][END] + 1
        if not (final or (adjacent and (ripe or 0 < settings["settle"] <= margin[j]))):
            leads[i] = True
            continue
        home[j] = i
        into["last"] = node["last"]
        into["scans"][END] = node["scans"][END]
        into["times"][END] = node["times"][END]
        into["labelled"] = node["last"]
        into["count"] = min(into["count"] + node["count"], 1000.0)
        odds = into["unary"][PEDESTRIAN] - into["unary"][FALSE] + node["unary"][PEDESTRIAN] - node["unary"][FALSE]
        odds = odds + links[j, PEDESTRIAN] - links[j, FALSE]
        into["unary"][PEDESTRIAN] = min(max(odds, -_CERTAIN), _CERTAIN)
        into["unary"][FALSE] = 0.0
        kept = share_kept(node["weight"], into["weight"])
        into["weight"] = kept * into["weight"] + node["weight"]
        for d in range(features.shape[1]):
            features[i, d] = kept * features[i, d] + features[j, d]

    count = 0
    moved = np.full(len(nodes) + 1, -1)
    for j in range(len(nodes)):
        node = nodes[j]
        idle, missed = now - node["times"][END], scan - node["scans"][END]
        clutter = settings["settle"] > 0 and node["kind"] == FALSE and missed >= 3 and idle >= settings["patience"] / 2
        alone = node["previous"] < 0 and not leads[j]
        if home[j] == j and not (alone and (clutter or (idle > settings["memory"] and missed > 1))):
            node["previous"], moved[j] = moved[node["previous"]], count
            if count < j:
                nodes[count] = node
                for d in range(features.shape[1]):
                    features[count, d] = features[j, d]
            count += 1
    return count
