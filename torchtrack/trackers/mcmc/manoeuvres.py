"""What an upright walker's motion model does not cover: changing shape, coming back, and moving fast."""

import math

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import flat, inline, jit
from torchtrack_kernels.mcmc.layout import END, POSITION, START, VELOCITY

from ...geometry.boxes import LOG_HEIGHT, LOG_WIDTH, X, Y
from ...motion.smoothing import bent

_RESHAPING = 1.2  # seconds; overlap says nothing across a longer gap
_ABSENCE = 10.0  # seconds after which someone's course says nothing of where they will be...
_BLIND = 4.0  # ...or these, if no scan came between
_STAYING = 1.5  # nats for being back on the very spot where one stood
_SPOT, _SAME_SIZE, _STANDING = 0.3, 0.15, 0.3  # deviations: of place, of log height, and of speed per second
_ELSEWHERE = -2.0  # nats for being back anywhere else, which appearance must outweigh
FAST = 1.5  # heights per second; the prior on speed covers anyone slower
_FASTEST, _LONGEST_STEP, _SHORTEST_STEP = 15.0, 5.0, 0.2
_MOST_RIVALS = 6  # among more pairs than this, three in a row may be chance
RESHAPED, RETURNED = range(2)  # the columns of `gains`


@inline
def reshaped(a: np.void, b: np.void) -> float:
    """The gain in nats, over a new track, of linking two observations as someone who bends, falls or gets up."""
    if b["time"] - a["time"] > _RESHAPING:
        return -np.inf
    shared = 1.0
    for centre, size in ((X, LOG_WIDTH), (Y, LOG_HEIGHT)):
        one, other = math.exp(a["shape"][size]), math.exp(b["shape"][size])
        shared *= max(min((one + other) / 2 - abs(a["shape"][centre] - b["shape"][centre]), one, other), 0.0)
        if not shared:
            return -np.inf
    before = a["shape"][LOG_HEIGHT] + a["shape"][LOG_WIDTH]
    after = b["shape"][LOG_HEIGHT] + b["shape"][LOG_WIDTH]
    overlap = shared / (math.exp(before) + math.exp(after) - shared)
    if not (bent(a) or bent(b)):  # the start of a bend, perhaps
        return 2.5 + 6 * np.log(overlap)
    allowance = 2 * (b["time"] - a["time"])  # in a second, a fall is complete and leaves little overlap
    return 4.5 + allowance + 1.5 * (np.log(overlap) - abs(after - before))


@inline
def other_posture(a: np.void, b: np.void) -> bool:
    """Whether one observation is so unlike another in shape that it says nothing of the other's course."""
    change = a["shape"][LOG_WIDTH] - a["shape"][LOG_HEIGHT] - b["shape"][LOG_WIDTH] + b["shape"][LOG_HEIGHT]
    return abs(change) > 0.4 and (bent(a) or bent(b))


@inline
def _returned(a: np.void, b: np.void, state: Array) -> float:
    """The same, appearance aside, for someone who has long been out of sight. `state` is theirs at `a`."""
    if b["time"] - a["time"] < (_BLIND if b["scan"] == a["scan"] + 1 else _ABSENCE):
        return -np.inf
    unit = math.exp(a["shape"][LOG_HEIGHT])
    square = ((b["shape"][LOG_HEIGHT] - a["shape"][LOG_HEIGHT]) / _SAME_SIZE) ** 2
    for axis in (X, Y):
        square += ((b["shape"][axis] - a["shape"][axis]) / unit / _SPOT) ** 2
        square += (state[axis, VELOCITY] / unit / _STANDING) ** 2
    return max(_STAYING - square / 2, _ELSEWHERE)


@jit
def gains(observations: Array, ends: Array, states: Array, candidates: Array) -> Array:
    """(N, K, 2): each candidate link's gain over a new track, as RESHAPED and as RETURNED."""
    out = np.full((*candidates.shape, 2), -np.inf, np.float32)
    for j in range(len(candidates)):
        for k in range(candidates.shape[1]):
            i = candidates[j, k]
            if min(i, ends[i, END], ends[j, START]) >= 0:
                a, b = observations[ends[i, END]], observations[ends[j, START]]
                out[j, k, RESHAPED] = reshaped(a, b)
                out[j, k, RETURNED] = _returned(a, b, states[i, END])
    return out


@inline
def _step(a: np.void, b: np.void) -> float:
    """From one observation to another, in heights; infinite if they cannot be one fast mover."""
    length = math.hypot(b["shape"][X] - a["shape"][X], b["shape"][Y] - a["shape"][Y]) / math.exp(b["shape"][LOG_HEIGHT])
    duration = b["time"] - a["time"]
    possible = max(FAST * duration, _SHORTEST_STEP) < length < min(_FASTEST * duration, _LONGEST_STEP)
    return length if possible and abs(b["shape"][LOG_HEIGHT] - a["shape"][LOG_HEIGHT]) < 0.25 else np.inf


@flat
def pass_on(nodes: Array, states: Array, observations: Array, base: int) -> None:
    """Give the last observation of each of `nodes` its predecessor's velocity, if that is a fast mover's."""
    for n in range(len(nodes)):
        if nodes[n]["previous"] >= 0:
            state = states[nodes[n]["previous"], END]
            if math.hypot(state[X, VELOCITY], state[Y, VELOCITY]) > FAST * math.exp(state[LOG_HEIGHT, POSITION]):
                velocity = observations[nodes[n]["last"] - base]["velocity"]
                velocity[X], velocity[Y] = state[X, VELOCITY], state[Y, VELOCITY]


@jit
def initiate(observations: Array, loners: Array, scan: int) -> None:
    """Give a velocity to any three of the unlinked rows `loners` that lie in a row in the last three scans."""
    for row in loners:
        c = observations[row]
        pairs, least, first, second = 0, 1.0, -1, -1
        for middle in loners if c["scan"] == scan else loners[:0]:
            b = observations[middle]
            step = _step(b, c) if b["scan"] == scan - 1 and not b["following"] else np.inf
            for earliest in loners if step < np.inf else loners[:0]:
                a = observations[earliest]
                if a["scan"] == scan - 2 and not a["following"] and _step(a, b) < np.inf:
                    onward = (c["time"] - b["time"]) / (b["time"] - a["time"])
                    dx = c["shape"][X] - b["shape"][X] - onward * (b["shape"][X] - a["shape"][X])
                    dy = c["shape"][Y] - b["shape"][Y] - onward * (b["shape"][Y] - a["shape"][Y])
                    miss = math.hypot(dx, dy) / math.exp(c["shape"][LOG_HEIGHT]) / (0.1 + 0.12 * step)
                    pairs += 1
                    if miss < least:
                        least, first, second = miss, earliest, middle
        if first >= 0 and pairs <= _MOST_RIVALS:
            a = observations[first]
            for own in (first, second, row):
                for axis in (X, Y):
                    moved = c["shape"][axis] - a["shape"][axis]
                    observations[own]["velocity"][axis] = moved / (c["time"] - a["time"])
