"""The default model's costs for a track that begins, goes on, or skips scans."""

import math

from numpy import ndarray as Array

from torchtrack_kernels.jit import inline
from torchtrack_kernels.mcmc.layout import END, FALSE, PEDESTRIAN, START
from torchtrack_kernels.passes import each

from ...core.gates import misses
from ...core.loops import first_of_scan
from ...core.priors import HABIT
from ...core.scan import LIKELY
from ...geometry.boxes import LOG_HEIGHT, LOG_WIDTH, X, Y
from ...scene.passages import ENTERS, HIDES, LEAVES, odds
from .graph import Graph
from .intake import independence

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
    most, row = 0.0, earlier + first_of_scan(rows[earlier:later], scan)
    while rows[row]["scan"] == scan:
        other = rows[row]["shape"]
        dx, dy = abs(other[X] - x), abs(other[Y] - y)
        if rows[row]["confidence"] > LIKELY and max(dx, dy) < 2 * tall:
            height, width = math.exp(other[LOG_HEIGHT]), math.exp(other[LOG_WIDTH])
            across, down = min((width + wide) / 2 - dx, width, wide), min((height + tall) / 2 - dy, height, tall)
            most = max(most, max(across, 0.0) * down / (wide * tall))
        row += 1
    return most


@inline
def of_gap(
    rows: Array, earlier: int, later: int, missed: int, wanted: bool, independence: float, power: float
) -> float:
    """Nats for the scans that have `missed` a person between two rows; 0 if there are none.

    Behind the scenery, the chance of a gap falls as its length. Behind another person, it falls by `power` more.
    Only a link that is `wanted` is worth the search for that person.
    """
    if missed <= 0:
        return 0.0
    length = math.log1p(missed * math.sqrt(independence))
    covered = _covered_halfway(rows, earlier, later) if wanted else 0.0
    return _IN_PLAIN_SIGHT + length - math.log1p(math.exp(_IN_PLAIN_SIGHT * covered - power * length))


@each
def by_type(graph: Graph) -> None:
    """Find each node's `start` and `links`, from the `densities` and from where people come and go."""
    window, settings, nodes, weighed = graph.window, graph.options[0], graph.nodes.rows, graph.weighed
    rows, opinion = window.observations.rows, independence(graph)
    # The rarer the scans, the more people come in between two, until as many go again unseen.
    # The root measures better than the interval itself.
    arrivals = math.log(min(window.interval, HABIT)) / 2 - settings["birth"]
    for j in range(len(nodes)):
        own = weighed[j]
        for event in range(3):
            row = own["ends"][START if event == ENTERS else END]
            own["odds"][event] = odds(graph.passages, window, rows[row], graph.motion, event) if row >= 0 else 0.0
        birth = own["odds"][ENTERS] + arrivals
        own["start"][PEDESTRIAN], own["start"][FALSE] = birth - settings["track_cost"], birth
        for k, i in enumerate(graph.candidates[j]):
            graph.links[j, k, PEDESTRIAN] = graph.links[j, k, FALSE] = 0.0
            if i < 0:
                continue
            ending = weighed[i]["odds"]
            score = graph.densities[j, k] - ending[LEAVES]  # a track that goes on is spared the cost of leaving
            gap, missed = 0.0, nodes[j]["scans"][START] - nodes[i]["scans"][END] - 1
            earlier, later = weighed[i]["ends"][END], own["ends"][START]
            if min(earlier, later) >= 0:
                a, b = rows[earlier], rows[later]
                if graph.mixed and a["class"] != b["class"] and a["kind"] == b["kind"]:  # a head may be of any class
                    score -= _OTHER_CLASS
                missed = misses(window.gates.rows, a, b)
                gap = of_gap(rows, earlier, later, missed, score > birth, opinion, settings["gap_cost"])
            # Unbroken, it is likelier a person's than clutter's. With a gap, it is less so.
            flicker = -settings["persistence"] * opinion
            if missed > 0:
                score, flicker = score + (ending[HIDES] - gap), _FLICKER * gap
            graph.links[j, k, PEDESTRIAN], graph.links[j, k, FALSE] = score, score + flicker
