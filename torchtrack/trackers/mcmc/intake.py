"""Passes that take a scan into a camera's graph, and say which of its nodes are in play."""

import numpy as np

from torchtrack_kernels.jit import inline
from torchtrack_kernels.mcmc.layout import END, FALSE, PEDESTRIAN, START
from torchtrack_kernels.passes import each

from ...core.loops import clip, logit
from ...core.priors import MOMENT, RARE
from ...core.scan import LIKELY
from ...core.table import grow
from ...geometry.boxes import X, Y, cut_side, share_hidden
from ...motion.box_egomotion import PAIR, follow_boxes
from ...motion.courses import follow, set_motion
from ...motion.history import history_of
from ..base import add_observation
from .graph import Graph

_EGOMOTION_TRACKS = 24  # people that judge the camera's motion; more add cost and no accuracy


@inline
def independence(graph: Graph) -> float:
    """How much of an independent opinion the latest scan is."""
    return min(graph.window.interval / graph.options[0]["evidence_time"], 1.0) if graph.window.scans > 1 else 0.5


@each
def follow_courses(graph: Graph) -> None:
    """Bring the camera's `motion` up to date, and its observations' courses from the first that has `changed`."""
    window = graph.window
    set_motion(window.learned, graph.priors, graph.motion)
    follow(
        history_of(window, graph.bundles), graph.changed, window.fps, graph.motion, graph.options[0], np.empty((4, 4))
    )
    graph.changed = len(window.observations.rows)


@each
def follow_camera(graph: Graph) -> None:
    """With no pixels, take the camera's motion from how all the boxes moved."""
    window, nodes, count = graph.window, graph.nodes.rows, 0
    lasts = np.empty(len(nodes), np.int64)
    for node in nodes:
        lasts[count] = node["last"] - window.observations.base
        count += node["kind"] == PEDESTRIAN and node["scans"][END] == window.scans - 1 and lasts[count] >= 0
    every = count // _EGOMOTION_TRACKS + 1
    count = (count + every - 1) // every
    for n in range(count):
        lasts[n] = lasts[n * every]
    pairs = np.empty((count * window.scan.stop, PAIR))
    follow_boxes(graph.egomotion, window, lasts[:count], graph.motion, graph.options[0]["tails"], pairs)


@each
def add_scan(graph: Graph) -> None:
    """Give each of the latest scan's detections an observation and a node."""
    window, settings, rows = graph.window, graph.options[0], graph.window.scan.rows
    graph.added = len(rows)
    for found in rows:
        seen, confidence = add_observation(window, window.scan, found), clip(found["confidence"], RARE, 1 - RARE)
        for other in rows:
            if other["confidence"] > LIKELY:
                seen["covered"] = max(seen["covered"], share_hidden(found["box"], other["box"]))
        extra = settings["weak_noise"] * (1 - confidence) + settings["hidden_noise"] * seen["covered"]
        for axis in range(4):
            seen["noise"][axis] = settings["noise"][axis] ** 2 * seen["noise"][axis] * (1 + extra)
        if window.width:
            seen["border"][X] = cut_side(found["box"], X, window.width)
            seen["border"][Y] = cut_side(found["box"], Y, window.height)

        node = grow(graph.nodes)
        node["first"] = node["last"] = window.observations.base + len(window.observations.rows) - 1
        node["scans"][START] = node["scans"][END] = window.scans
        node["times"][START] = node["times"][END] = window.scan_time
        node["count"], node["previous"], node["open"] = 1, -1, 1
        node["identity"] = node["label"] = node["labelled"] = 0
        odds = 0.0 if settings["paper"] else independence(graph) * (logit(confidence) - logit(settings["threshold"]))
        node["unary"][PEDESTRIAN], node["unary"][FALSE], node["kind"] = odds, 0.0, odds < settings["track_cost"]
        clear = confidence * (1 + RARE - seen["covered"]) ** 2
        node["weight"] = clear * min(window.interval, 2 * MOMENT) if graph.features.rows.shape[1] else 0.0
    graph.features.stop += len(rows)


@each
def open_nodes(graph: Graph) -> None:
    """Say which nodes may change their way in, and which ends are in play.

    Between revisions of the whole window, a scan is only joined to the ends of tracks.
    """
    window, settings, nodes, weighed = graph.window, graph.options[0], graph.nodes.rows, graph.weighed
    revise = window.scan_time - graph.revised >= settings["revise"] * (1 - settings["paper"]) - 1e-6
    graph.revised = window.scan_time if revise and len(nodes) else graph.revised
    count = 0
    for j, node in enumerate(nodes):
        own, active = weighed[j], node["open"] > 0 and (revise or j >= len(nodes) - graph.added)
        own["active"], count = active, count + active
        own["ends"][START] = max(node["first"] - window.observations.base, -1) if active else -1
        own["ends"][END] = max(node["last"] - window.observations.base, -1)
        own["unary"][PEDESTRIAN], own["unary"][FALSE] = node["unary"][PEDESTRIAN], node["unary"][FALSE]
        if node["previous"] >= 0 and not active:
            weighed[node["previous"]]["ends"][END] = -1
    graph.steps = round(settings["sweeps"] * settings["candidates"] * count) * revise


@each
def reopen_courses(graph: Graph) -> None:
    """Have the courses of the last scans followed again. Flow has gone on since, and gives their velocities better."""
    window, rows = graph.window, graph.window.observations.rows
    row = len(rows)
    while graph.has_flow and row and rows[row - 1]["time"] > window.scan_time - window.interval - MOMENT:
        row -= 1
        rows[row]["followed"] = False
    graph.changed = row
