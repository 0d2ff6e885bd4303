"""The default model's costs for a track that begins, goes on, or skips scans."""

import math

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import flat, inline, jit
from torchtrack_kernels.mcmc.layout import END, FALSE, PEDESTRIAN, START

from ...core.priors import HABIT
from ...core.window import LIKELY
from ...geometry.boxes import LOG_HEIGHT, LOG_WIDTH, X, Y
from ...motion.history import Histories, history_at
from ...scene.passages import ENTERS, HIDES, LEAVES
from .nodes import Graph

_IN_PLAIN_SIGHT = 4.5  # nats against being missed while nobody is in the way
_FLICKER = 0.3  # clutter comes and goes, so it is spared this share of a gap's cost
_OTHER_CLASS = 2.0  # nats against a link from one class to another


@inline
def _covered_halfway(rows: Array, earlier: int, later: int) -> float:
    """The largest share of a person that one other covers, in the scan halfway between two of their rows."""
    a, b = rows[earlier], rows[later]
    scan = (a["scan"] + b["scan"] + 1) // 2
    share = (scan - a["scan"]) / (b["scan"] - a["scan"])
    x, y = a["body"][X] * (1 - share) + b["body"][X] * share, a["body"][Y] * (1 - share) + b["body"][Y] * share
    tall = math.exp(a["body"][LOG_HEIGHT] * (1 - share) + b["body"][LOG_HEIGHT] * share)
    wide = math.exp(a["body"][LOG_WIDTH] * (1 - share) + b["body"][LOG_WIDTH] * share)
    most, row = 0.0, np.searchsorted(rows["scan"], scan)
    while rows[row]["scan"] == scan:
        other = rows[row]["shape"]
        dx, dy = abs(other[X] - x), abs(other[Y] - y)
        if rows[row]["confidence"] > LIKELY and max(dx, dy) < 2 * tall:
            height, width = math.exp(other[LOG_HEIGHT]), math.exp(other[LOG_WIDTH])
            across, down = min((width + wide) / 2 - dx, width, wide), min((height + tall) / 2 - dy, height, tall)
            most = max(most, max(across, 0.0) * down / (wide * tall))
        row += 1
    return most


@flat
def of_gap(rows: Array, earlier: int, later: int, wanted: bool, independence: float, power: float) -> float:
    """Nats for the scans that missed a person between two rows; 0 if there are none.

    Behind the scenery, the chance of a gap falls as its length. Behind another person, it falls by `power` more.
    Only a link that is `wanted` is worth the search for that person.
    """
    missed = rows[later]["scan"] - rows[earlier]["scan"] - 1
    if missed <= 0:
        return 0.0
    length = math.log1p(missed * math.sqrt(independence))
    covered = _covered_halfway(rows, earlier, later) if wanted else 0.0
    return _IN_PLAIN_SIGHT + length - math.log1p(math.exp(_IN_PLAIN_SIGHT * covered - power * length))


@jit
def by_type(
    histories: Histories, graph: Graph, links: tuple, odds: Array, independence: Array, mixed: Array, options: Array
) -> tuple[Array, Array]:
    """The (N, 2) `start` and (N, K, 2) `links` of `Evidence`.

    Args:
        links: (N, K) candidates, and their scores by motion and flow.
        odds: (N, 2, 3) of the passages at each node's ends.
        independence: (C,) how much of an independent opinion each camera's latest scan is.
        mixed: (C,) whether it tracks more than one class.
    """
    nodes, cameras, ends = graph
    candidates, scores = links
    settings = options[0]
    start, out = np.empty((len(nodes), 2), np.float32), np.zeros((*candidates.shape, 2), np.float32)
    for j, camera in enumerate(cameras):
        rows, interval = history_at(histories, camera).observations, histories.cameras[camera]["interval"]
        # The rarer the scans, the more people come in between two, until as many go again unseen.
        # The root measures better than the interval itself.
        birth = odds[j, START, ENTERS] + math.log(min(interval, HABIT)) / 2 - settings["birth"]
        start[j, PEDESTRIAN], start[j, FALSE] = birth - settings["track_cost"], birth
        for k, i in enumerate(candidates[j]):
            if i < 0:
                continue
            score, gap = scores[j, k] - odds[i, END, LEAVES], 0.0  # a track that goes on is spared the cost of leaving
            earlier, later = ends[i, END], ends[j, START]
            if min(earlier, later) >= 0:
                a, b = rows[earlier], rows[later]
                if mixed[camera] and a["class"] != b["class"] and a["kind"] == b["kind"]:  # a head may be of any class
                    score -= _OTHER_CLASS
                gap = of_gap(rows, earlier, later, score > birth, independence[camera], settings["gap_cost"])
            # Unbroken, it is likelier a person's than clutter's. With a gap, it is less so.
            flicker = -settings["persistence"] * independence[camera]
            if nodes[j]["scans"][START] > nodes[i]["scans"][END] + 1:
                score, flicker = score + (odds[i, END, HIDES] - gap), _FLICKER * gap
            out[j, k, PEDESTRIAN], out[j, k, FALSE] = score, score + flicker
    return start, out
