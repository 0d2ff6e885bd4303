"""The inputs of the published link model: where each node is heading, who might precede it, and what flow says."""

import math

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import flat, inline, jit
from torchtrack_kernels.mcmc.layout import END, POSITION, PP, PV, START, VELOCITY, VV

from ...config import McmcSettings
from ...core.priors import MOMENT
from ...geometry.boxes import LOG_HEIGHT, X, Y
from ...motion.flow.bundles import covers, place
from ...motion.history import History, carried, flow_velocity
from ...motion.kalman1d import glide, predict, see_position, see_velocity
from .links import insert

_UNKNOWN = 1e3  # a variance that says nothing
_REACH = 5.0  # heights; no link is longer
_GATE = 30.0  # the squared distance beyond which a Gaussian link is no candidate; heavy tails widen it
_TIME = 3  # the column of the sweep after x, y and log height


@inline
def _filter(history: History, row: int, side: int, fps: float, settings: np.void, rows: Array, out: Array) -> None:
    """The state at `row` from the track's past (`side` END) or from its future (START)."""
    observations, count = history.observations, 1
    rows[0] = row
    while count < len(rows) and settings["history"] > 0:
        here = observations[rows[count - 1]]
        step = -here["previous"] if side == END else here["following"]
        if not step or rows[count - 1] + step < 0:
            break
        if count >= 4 and abs(here["time"] - observations[row]["time"]) >= settings["history"]:
            break
        rows[count] = rows[count - 1] + step
        count = count + 1

    sign = 1 if side == END else -1  # the future is filtered in reversed time
    unit = math.exp(observations[row]["shape"][LOG_HEIGHT])
    for axis in range(3):
        scale = unit * unit if axis < 2 else 1.0
        prior = _UNKNOWN if side == START else settings["speed"][axis]
        oldest = observations[rows[count - 1]]
        state = (oldest["shape"][axis], 0.0, _UNKNOWN, 0.0, prior)
        time = np.nan
        for n in range(count - 1, -1, -1):
            seen = observations[rows[n]]
            dt = abs(seen["time"] - time)
            time = seen["time"]
            if n < count - 1:
                state = predict(state, glide(dt, 0.0), settings["diffusion"][axis], settings["acceleration"][axis])
            noise = seen["noise"][axis]
            surprise = (seen["shape"][axis] - state[POSITION]) ** 2 / scale / (state[PP] + noise)
            state = see_position(state, seen["shape"][axis], noise * max(1.0, surprise / 4))
            velocity = flow_velocity(history, seen, fps, axis)
            if settings["history"] == 0:  # the paper: flow's velocity is taken as it is, and only looking forwards
                velocity = velocity if np.isfinite(velocity) else 0.0
                state = (state[POSITION], velocity, state[PP], 0.0, prior * (side == START))
            elif np.isfinite(velocity):
                shared = max(2 * MOMENT / dt, 1.0) if n < count - 1 else 1.0  # close detections see one flow
                state = see_velocity(state, sign * velocity, settings["flow_velocity"] * shared)
        offset = history.frames[-1]["offset"][axis] if axis < 2 else 0.0
        out[axis, POSITION] = state[POSITION] + offset  # small enough for float32
        out[axis, VELOCITY] = sign * state[VELOCITY]
        out[axis, PP] = state[PP]
        out[axis, PV] = sign * state[PV]
        out[axis, VV] = state[VV]


@jit
def states_of(history: History, ends: Array, fps: float, options: Array) -> Array:
    """(N, 2, 3, 5) states for `ends`, the (N, 2) rows of each node's first and last observation, or -1."""
    states = np.ones((len(ends), 2, 3, 5), np.float32)
    rows = np.empty(24, np.int64)
    for n in range(len(ends)):
        for side in range(2):
            if ends[n, side] >= 0:
                _filter(history, ends[n, side], side, fps, options[0], rows, states[n, side])
    return states


@inline
def _distance(history: History, end: Array, start: Array, a: np.void, b: np.void, settings: np.void) -> float:
    """A cheap stand-in for the link's cost; infinite outside the gate."""
    dt = b["time"] - a["time"]
    unit = math.exp((end[LOG_HEIGHT, POSITION] + start[LOG_HEIGHT, POSITION]) / 2)
    square, variance, travelled, forward, backward = 0.0, 1.0, 0.0, 0.0, 0.0
    limit = _GATE * (1 + 8 / settings["tails"])
    for axis in range(2, -1, -1):
        position, velocity = np.float64(end[axis, POSITION]), np.float64(end[axis, VELOCITY])
        state = position, velocity, np.float64(end[axis, PP]), np.float64(end[axis, PV]), np.float64(end[axis, VV])
        x, _, spread, _, _ = predict(state, glide(dt, 0.0), settings["diffusion"][axis], settings["acceleration"][axis])
        spread += start[axis, PP]
        square = square + ((start[axis, POSITION] - x) / (unit if axis < 2 else 1.0)) ** 2 / spread
        variance = variance * spread
        if square > limit and max(a["bundle"], b["bundle"]) < 0:
            return np.inf
        if axis < 2:
            moved = b["shape"][axis] - a["shape"][axis]
            travelled += (moved / unit) ** 2
            forward += ((moved - carried(history, a, a["frame"], b["frame"], axis)) / unit) ** 2
            backward += ((moved - carried(history, b, a["frame"], b["frame"], axis)) / unit) ** 2
    if travelled > (0.5 + settings["max_speed"] * dt) ** 2:
        return np.inf
    for flowed in (forward, backward):
        if flowed / 0.01 < square and abs(start[LOG_HEIGHT, POSITION] - end[LOG_HEIGHT, POSITION]) < 0.5:
            square = flowed / 0.01
    return square + math.log(variance) if square < limit else np.inf


def gate(history: History, nodes: Array, ends: Array, states: Array, options: Array) -> Array:
    """(N, K) likeliest predecessors of each open node, with its present one."""
    sources = np.flatnonzero(ends[:, END] >= 0)
    # A sweep along x keeps the cost linear in the crowd.
    order = sources[np.argsort(states[sources, END, X, POSITION], kind="stable")]
    sweep = np.column_stack([states[order, END, :, POSITION], nodes["times"][order, END]])
    reach = _REACH * np.exp(states[:, START, LOG_HEIGHT, POSITION])
    lefts = np.searchsorted(sweep[:, X], states[:, START, X, POSITION] - reach)
    candidates = np.full((len(nodes), int(options["candidates"][0])), -1, np.int32)
    candidates[:, 0] = nodes["previous"]
    _gate(history, ends, states, order, sweep, lefts, options, candidates, np.empty(candidates.shape[1]))
    return candidates


@flat
def _gate(
    history: History,
    ends: Array,
    states: Array,
    order: Array,
    sweep: Array,
    lefts: Array,
    options: Array,
    candidates: Array,
    costs: Array,
) -> None:
    settings = options[0]
    for j in range(len(ends)):
        if ends[j, START] < 0:
            continue
        start = states[j, START]
        first = history.observations[ends[j, START]]
        previous = candidates[j, 0]
        x = start[X, POSITION]
        y = start[Y, POSITION]
        size = start[LOG_HEIGHT, POSITION]
        height = math.exp(start[LOG_HEIGHT, POSITION])
        costs[:] = np.inf
        if previous >= 0:
            costs[0] = -np.inf
        for n in range(lefts[j], len(order)):
            if sweep[n, X] > x + _REACH * height:
                break
            dt = first["time"] - sweep[n, _TIME]
            i = order[n]
            if dt <= 0 or i == previous or abs(sweep[n, Y] - y) >= _REACH * height:
                continue
            last = history.observations[ends[i, END]]
            reach = height * min(0.7 + settings["max_speed"] * dt, _REACH)
            near = abs(sweep[n, X] - x) < reach and abs(sweep[n, Y] - y) < reach
            if near and abs(sweep[n, LOG_HEIGHT] - size) < 0.6 + 0.3 * dt:
                insert(costs, candidates[j], _distance(history, states[i, END], start, last, first, settings), i)


@jit
def flows_of(history: History, ends: Array, candidates: Array) -> Array:
    """(N, K, 2 * points, 2): each link's displacement by each corner that lasted, forwards and backwards."""
    points = history.paths.shape[2]
    flows = np.full((*candidates.shape, 2 * points, 2), np.nan, np.float32)
    frames, base = history.frames, history.frame_base
    for j in range(len(candidates) if points else 0):
        for k in range(candidates.shape[1]):
            earlier, later = ends[candidates[j, k], END], ends[j, START]
            if min(candidates[j, k], earlier, later) < 0:
                continue
            a, b = history.observations[earlier], history.observations[later]
            for side in range(2):
                number = b["bundle"] if side else a["bundle"]
                if number < history.bundle_base:
                    continue
                bundle = history.bundles[number - history.bundle_base]
                if covers(bundle, a["frame"]) and covers(bundle, b["frame"]):
                    path = history.paths[bundle["slot"]]
                    start = place(bundle, a["frame"])
                    stop = place(bundle, b["frame"])
                    for axis in range(2):
                        scene = frames[b["frame"] - base]["offset"][axis] - frames[a["frame"] - base]["offset"][axis]
                        for m in range(points):
                            flows[j, k, side * points + m, axis] = path[stop, m, axis] - path[start, m, axis] - scene
    return flows


def parameters(settings: McmcSettings) -> Array:
    """The link model's parameters, in the kernel's order."""
    s = settings
    return np.array([*s.diffusion, *s.acceleration, *s.speed, s.drift, s.survival, s.tails, s.false_scale], np.float32)
