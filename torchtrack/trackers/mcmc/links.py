"""The default model's links: who might precede each node, and how well motion and flow predict it from them."""

import math

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline
from torchtrack_kernels.mcmc.layout import END, POSITION, PP, START
from torchtrack_kernels.passes import each

from ...core.priors import MOMENT
from ...core.window import COURSE, NOISE
from ...geometry.boxes import LOG_HEIGHT, LOG_WIDTH, X, Y
from ...motion.courses import ERROR, MOVED, VARIANCE, advance, ahead, anchored, begin, copy, see_flow
from ...motion.flow.bundles import covers, place
from ...motion.history import History, carried, history_of
from .graph import Graph

_HOPELESS = 18.0  # nats: no appearance or scene could make up for so poor a density
_OUTCLASSED = 16.0  # nats: nor for one so far below the best candidate's
_STALE = 4  # a rank's power of the scans between two nodes, which stands in for the cost of a gap
_FUTURE = 3  # a link is judged by this many later boxes: a moment on, and each then thrice as far
_FLOWED = 4  # a forecast's rows for x and y by flow follow those of its four axes


@inline
def insert(costs: Array, candidates: Array, cost: float, node: int) -> None:
    """Keep the cheapest, in order."""
    for k in range(len(costs) if cost < costs[-1] else 0):
        if cost < costs[k]:
            costs[k], cost = cost, costs[k]
            candidates[k], node = node, int(candidates[k])


@inline
def _forecast(history: History, last: np.void, first: np.void, motion: Array, mean: Array, precision: Array) -> float:
    """Fill in where the person of `last` is expected at the time of `first`. Returns the product of the variances."""
    volume = 1.0
    for axis in range(4):
        state = ahead(last["course"], axis, first["time"] - last["time"], motion)
        variance = state[PP] + last["noise"][axis] * motion[NOISE, axis]
        volume *= variance
        mean[axis], precision[axis] = state[POSITION], 1 / variance
        if axis <= Y:
            precision[axis] /= math.exp(2 * last["body"][LOG_HEIGHT])
            moved = carried(history, last, last["frame"], first["frame"], axis)
            mean[_FLOWED + axis] = last["course"][axis, POSITION] + moved if np.isfinite(moved) else state[POSITION]
    return volume


@each
def choose(graph: Graph) -> None:
    """Find each active node's `candidates`: its likeliest predecessors, with its present one.

    They are ranked by a power of Student's density, which takes no logarithm for a pair.
    """
    nodes, weighed, candidates, tails = graph.nodes.rows, graph.weighed, graph.candidates, graph.options[0]["tails"]
    history, motion, rows = history_of(graph.window, graph.bundles), graph.motion, graph.window.observations.rows
    cheapest, sources = np.empty(candidates.shape[1]), np.empty(len(nodes), np.int64)
    mean, precision = np.empty((_FLOWED + 2, len(nodes))), np.empty((4, len(nodes)))
    breadth, costs = np.empty(len(nodes)), np.empty(len(nodes))
    hopeless, outclassed = math.exp(2 * _HOPELESS / (tails + 1)), math.exp(2 * _OUTCLASSED / (tails + 1))
    time, count = np.nan, 0
    for j in range(len(nodes)):
        previous = nodes[j]["previous"]
        for k in range(len(cheapest)):
            candidates[j, k] = -1
        candidates[j, 0] = previous
        if weighed[j]["ends"][START] < 0:
            continue
        first = rows[weighed[j]["ends"][START]]
        if first["time"] != time:  # nodes are in order of time, so those of one scan share their forecasts
            time, count = first["time"], 0
            for i in range(j):
                last = rows[weighed[i]["ends"][END]]
                if weighed[i]["ends"][END] >= 0 and last["time"] < time:
                    volume = _forecast(history, last, first, motion, mean[:, count], precision[:, count])
                    volume *= (first["scan"] - last["scan"]) ** _STALE
                    sources[count], breadth[count] = i, volume ** (1 / (tails + 1)) / tails**4
                    count += 1
        shape = first["shape"]
        x, y, tall, wide = shape[X], anchored(shape, Y, motion), shape[LOG_HEIGHT], shape[LOG_WIDTH]
        for n in range(count):
            px, py = precision[X, n], precision[Y, n]
            by_course = (tails + (x - mean[X, n]) ** 2 * px) * (tails + (y - mean[Y, n]) ** 2 * py)
            by_flow = (tails + (x - mean[_FLOWED + X, n]) ** 2 * px) * (tails + (y - mean[_FLOWED + Y, n]) ** 2 * py)
            height = tails + (tall - mean[LOG_HEIGHT, n]) ** 2 * precision[LOG_HEIGHT, n]
            width = tails + (wide - mean[LOG_WIDTH, n]) ** 2 * precision[LOG_WIDTH, n]
            costs[n] = min(by_course, by_flow) * height * width * breadth[n]
        limit = hopeless
        for n in range(count):
            limit = min(limit, costs[n] * outclassed)
        for k in range(len(cheapest)):
            cheapest[k] = -np.inf if previous >= 0 and k == 0 else limit
        for n in range(count):
            if costs[n] < limit and sources[n] != previous:
                insert(cheapest, candidates[j], costs[n], sources[n])


@inline
def _by_flow(history: History, a: np.void, b: np.void, motion: Array, out: Array, settings: np.void) -> float:
    """What the corners that last from `a` to `b` add to the link's log density: eq. 12 to 14. `out` is `advance`'s."""
    if max(a["bundle"], b["bundle"]) < history.bundle_base:
        return 0.0
    dt, tails = b["time"] - a["time"], settings["tails"]
    unit = math.exp((a["body"][LOG_HEIGHT] + b["shape"][LOG_HEIGHT]) / 2)
    early, late = history.frames[a["frame"] - history.frame_base], history.frames[b["frame"] - history.frame_base]
    dx = ahead(a["course"], X, dt, motion)[POSITION] - a["course"][X, POSITION] + late["offset"][X] - early["offset"][X]
    dy = ahead(a["course"], Y, dt, motion)[POSITION] - a["course"][Y, POSITION] + late["offset"][Y] - early["offset"][Y]
    drift = settings["drift"] * dt
    gx, gy = out[MOVED, X] / (out[MOVED, X] + drift), out[MOVED, Y] / (out[MOVED, Y] + drift)
    sx, sy = out[VARIANCE, X] - gx * out[MOVED, X], out[VARIANCE, Y] - gy * out[MOVED, Y]
    plain = tails + out[ERROR, X] ** 2 / out[VARIANCE, X] + out[ERROR, Y] ** 2 / out[VARIANCE, Y]
    mass, alive = 0.0, 0
    for number in (a["bundle"], b["bundle"]):
        if number < history.bundle_base:
            continue
        bundle = history.bundles[number - history.bundle_base]
        if covers(bundle, a["frame"]) and covers(bundle, b["frame"]):
            path = history.paths[bundle["slot"]]
            start, stop = path[place(bundle, a["frame"])], path[place(bundle, b["frame"])]
            for m in range(len(start)):
                ex = out[ERROR, X] - gx * (stop[m, X] - start[m, X] - dx) / unit
                ey = out[ERROR, Y] - gy * (stop[m, Y] - start[m, Y] - dy) / unit
                if np.isfinite(ex):
                    mass += (plain / (tails + ex * ex / sx + ey * ey / sy)) ** (tails / 2 + 1)
                    alive += 1
    if not alive:
        return 0.0
    ratio = mass / alive * math.sqrt(out[VARIANCE, X] * out[VARIANCE, Y] / (sx * sy))
    ratio = min(ratio, 1e100)  # without heavy tails, it can overflow
    return math.log1p(settings["survival"] ** dt * (ratio - 1))


@inline
def _sample_future(rows: Array, row: int, settings: np.void, picks: Array) -> int:
    """Fill `picks` with `row` and a few later rows of its track, ever further apart. Returns how many."""
    picks[0], count, due = row, 1, MOMENT
    while rows[row]["following"] and count < len(picks):
        row += rows[row]["following"]
        age = rows[row]["time"] - rows[picks[0]]["time"]
        if age > settings["history"]:
            break
        if age >= due or not rows[row]["following"]:
            picks[count], due = row, 3 * age
            count += 1
    return count


@inline
def _go_on(
    history: History, course: Array, picks: Array, dt: float, fps: float, motion: Array, settings: np.void, out: Array
) -> float:
    """The log density of all that follows the first of `picks`, which `course` has reached after `dt` seconds."""
    rows = history.observations
    total = see_flow(history, course, rows[picks[0]], dt, fps, settings)
    for n in range(1, len(picks)):
        seen = rows[picks[n]]
        dt = seen["time"] - rows[picks[n - 1]]["time"]
        total += advance(course, seen, dt, motion, settings["tails"], out, n + 1 < len(picks) or seen["bundle"] >= 0)
        total += see_flow(history, course, seen, dt, fps, settings)
    return total


@each
def score(graph: Graph) -> None:
    """Find the `densities`: of each node's first box, given each candidate's course.

    To that is added how much better the course predicts the node's future than a new one would.
    """
    weighed, candidates, settings, motion = graph.weighed, graph.candidates, graph.options[0], graph.motion
    history, fps, rows = history_of(graph.window, graph.bundles), graph.window.fps, graph.window.observations.rows
    course, out, picks = np.empty(COURSE), np.empty((4, 4)), np.empty(1 + _FUTURE, np.int64)
    for j in range(len(graph.nodes.rows)):
        for k in range(candidates.shape[1]):
            graph.densities[j, k] = 0.0
        start = weighed[j]["ends"][START]
        if start < 0:
            continue
        first, future = rows[start], picks[: _sample_future(rows, start, settings, picks)]
        goes_on = len(future) > 1 or first["bundle"] >= 0
        begin(first, motion, course)
        alone = _go_on(history, course, future, np.inf, fps, motion, settings, out)
        for k in range(candidates.shape[1]):
            if candidates[j, k] >= 0 and weighed[candidates[j, k]]["ends"][END] >= 0:
                last = rows[weighed[candidates[j, k]]["ends"][END]]
                dt = first["time"] - last["time"]
                copy(last["course"], course)
                own = advance(course, first, dt, motion, settings["tails"], out, goes_on)
                own += _by_flow(history, last, first, motion, out, settings)
                graph.densities[j, k] = own + _go_on(history, course, future, dt, fps, motion, settings, out) - alone
