"""Passes that adopt a hypothesis: they thread the observations, hand out identities, and settle links."""

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline
from torchtrack_kernels.mcmc.layout import END, FALSE, PEDESTRIAN, START
from torchtrack_kernels.passes import each
from torchtrack_kernels.simd import LANES, load, store

from ...core.gates import misses
from ...core.loops import VACANT, clip, slot_of, table_size
from ...core.priors import HABIT
from .graph import Graph

_CERTAIN = 30.0  # evidence for a type is capped here, so that a track can still change its mind
_PATIENT_SCANS = 5


@inline
def share_kept(near: float, far: float) -> float:
    """How much of an appearance of weight `far` is averaged into one of weight `near`. Weights are seconds of sight."""
    return min(1.0, max(HABIT - near, 0.0) / max(far, 1e-9))


@inline
def blend(out: Array, near: Array, far: Array, share: float) -> None:
    """Set features to `near + share * far`."""
    for d in range(0, len(out), LANES):
        store(out, d, load(near, d) + load(far, d) * share)


@each
def thread(graph: Graph) -> None:
    """Write the hypothesis into the observations' `previous` and `following`, and note the first that has `changed`."""
    nodes, observations, base = graph.nodes.rows, graph.window.observations.rows, graph.window.observations.base
    graph.changed = len(observations)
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
                graph.changed = min(graph.changed, node["first"] - base)
            if last >= base:
                observations[last - base]["following"] = node["first"] - last


@each
def identify(graph: Graph) -> None:
    """Give each pedestrian's track one identity.

    Old identities are handed out by seniority: closed nodes first, and then the longest.
    """
    nodes, taken = graph.nodes.rows, np.full(table_size(len(graph.nodes.rows)), VACANT)
    head, claim, seniority = np.full(len(nodes), 0), np.full(len(nodes), 0), np.full(len(nodes), 0)
    count = 0
    for is_open in range(2):
        for n, node in enumerate(nodes):
            head[n] = head[node["previous"]] if node["previous"] >= 0 else n
            if node["open"] == is_open and node["kind"] == PEDESTRIAN and node["identity"]:
                at, count = count, count + 1
                while at and nodes[seniority[at - 1]]["open"] and nodes[seniority[at - 1]]["count"] < node["count"]:
                    seniority[at], at = seniority[at - 1], at - 1
                seniority[at] = n
    for rank in range(count):
        n = seniority[rank]
        slot = slot_of(taken, nodes[n]["identity"])
        if not claim[head[n]] and taken[slot] == VACANT:
            claim[head[n]] = taken[slot] = nodes[n]["identity"]
    for n, node in enumerate(nodes):
        if node["kind"] == PEDESTRIAN:
            if not claim[head[n]]:
                graph.issued += 1
                claim[head[n]] = graph.issued
            node["identity"] = claim[head[n]]


@each
def label(graph: Graph) -> None:
    """Write each node's identity, or 0 for a false positive, into those of its observations that lack it."""
    nodes, observations, base = graph.nodes.rows, graph.window.observations.rows, graph.window.observations.base
    for node in nodes:
        value = node["identity"] if node["kind"] == PEDESTRIAN else 0
        first = max(node["first"], node["labelled"] + 1) if value == node["label"] else node["first"]
        node["label"], node["labelled"] = value, node["last"]
        row = node["last"] - base
        while row >= max(first - base, 0):
            observations[row]["identity"] = value
            row -= observations[row]["previous"] or len(observations)


@inline
def place_of(graph: Graph, source: int, node: int) -> int:
    """Where `source` is among a node's candidates, or -1."""
    for k in range(graph.candidates.shape[1] if min(source, node) >= 0 else 0):
        if graph.candidates[node, k] == source:
            return k
    return -1


@inline
def gain(graph: Graph, node: int, k: int) -> float:
    """Of a person's following a node's candidate, over starting a track; 0 for a `k` of -1."""
    return graph.links[node, k, PEDESTRIAN] - graph.weighed[node]["start"][PEDESTRIAN] if k >= 0 else 0.0


@each
def find_margins(graph: Graph) -> None:
    """How much the best alternative loses to each active node's link."""
    nodes, weighed = graph.nodes.rows, graph.weighed
    following, head, own = np.full(len(nodes), -1), np.full(len(nodes), 0), np.empty(len(nodes))
    for j in range(len(nodes)):
        i = nodes[j]["previous"]
        head[j] = head[i] if i >= 0 else j
        own[j] = weighed[j]["margin"] = gain(graph, j, place_of(graph, i, j))
        if i >= 0:
            following[i] = j
    for j in range(len(nodes)):
        for k in range(graph.candidates.shape[1]):
            i = graph.candidates[j, k]
            if i >= 0 and head[i] != head[j]:
                a, b = following[i], nodes[j]["previous"]
                exchange = max(gain(graph, a, place_of(graph, b, a)), 0.0)
                loss = own[j] + (own[a] if a >= 0 else 0) - gain(graph, j, k) - exchange
                weighed[j]["margin"] = min(weighed[j]["margin"], loss)
                if a >= 0:
                    weighed[a]["margin"] = min(weighed[a]["margin"], loss)


@each
def settle(graph: Graph) -> None:
    """Fuse the links that are final, close or drop old nodes, and compact."""
    nodes, features, settings = graph.nodes.rows, graph.features.rows, graph.options[0]
    now, scan = graph.window.scan_time, graph.window.scans
    rows, gates = graph.window.observations, graph.window.gates.rows
    home, leads, moved = np.full(len(nodes), -1), np.full(len(nodes), 0), np.full(len(nodes) + 1, -1)
    for j in range(len(nodes)):
        node, home[j] = nodes[j], j
        age = now - node["times"][START]
        ripe = settings["settle"] > 0 and age >= settings["patience"] and scan - node["scans"][START] >= _PATIENT_SCANS
        final = age >= settings["window"] or (ripe and age >= 2.5 * settings["patience"])
        if node["previous"] < 0:
            node["open"] &= not final
            continue
        k, margin = place_of(graph, node["previous"], j), graph.weighed[j]["margin"] * graph.weighed[j]["active"]
        i = node["previous"] = home[node["previous"]]
        into = nodes[i]
        adjacent = node["scans"][START] == into["scans"][END] + 1
        if not adjacent and into["last"] >= rows.base:
            adjacent = not misses(gates, rows.rows[into["last"] - rows.base], rows.rows[node["first"] - rows.base])
        if not (final or (adjacent and (ripe or 0 < settings["settle"] <= margin))):
            leads[i] = 1
            continue
        home[j] = i
        into["last"] = node["last"]
        into["scans"][END] = node["scans"][END]
        into["times"][END] = node["times"][END]
        into["labelled"] = node["last"]
        into["count"] = min(into["count"] + node["count"], 1000.0)
        odds = into["unary"][PEDESTRIAN] - into["unary"][FALSE] + node["unary"][PEDESTRIAN] - node["unary"][FALSE]
        odds = odds + graph.links[j, k, PEDESTRIAN] - graph.links[j, k, FALSE]
        into["unary"][PEDESTRIAN] = clip(odds, -_CERTAIN, _CERTAIN)
        into["unary"][FALSE] = 0.0
        kept = share_kept(node["weight"], into["weight"])
        into["weight"] = kept * into["weight"] + node["weight"]
        blend(features[i], features[j], features[i], kept)

    count = 0
    for j in range(len(nodes)):
        node = nodes[j]
        idle, missed = now - node["times"][END], scan - node["scans"][END]
        clutter = settings["settle"] > 0 and node["kind"] == FALSE and missed >= 3 and idle >= settings["patience"] / 2
        alone = node["previous"] < 0 and not leads[j]
        if home[j] == j and not (alone and (clutter or (idle > settings["memory"] and missed > 1))):
            node["previous"], moved[j] = moved[node["previous"]], count
            if count < j:
                nodes[count] = node
                blend(features[count], features[j], features[j], 0.0)
            count += 1
    graph.nodes.stop, graph.features.stop = graph.nodes.start + count, graph.features.start + count
