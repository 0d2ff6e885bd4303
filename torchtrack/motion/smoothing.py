"""From labelled observations to a box per person per frame.

Each axis of each track is a Rauch-Tung-Striebel smoother over frames. Detections measure position.
Flow measures velocity: between two detections it is the mean step of their corners, each weighted
by how well it joins the two (Benfold and Reid, section 2.3); beyond a track's ends, their median.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline, jit

from .bundles import covers, place
from .kalman1d import predict, see_position, see_velocity


class Past(NamedTuple):
    """A window's tables, and the numbers of the first frame and bundle in them."""

    observations: Array
    frames: Array
    bundles: Array
    paths: Array
    centres: Array
    frame_base: int
    bundle_base: int


@inline
def _add_steps(past: Past, own: np.void, other: np.void, spread: float, steps: Array) -> None:
    """Add the steps of `own`'s corners on the way to `other` to `steps`: (dx, dy, weight) by frame."""
    if own["bundle"] < past.bundle_base:
        return
    bundle, frames, base = past.bundles[own["bundle"] - past.bundle_base], past.frames, past.frame_base
    if not covers(bundle, own["frame"]):
        return
    path, start = past.paths[own["bundle"] - past.bundle_base], place(bundle, own["frame"])
    direction = 1 if other["frame"] > own["frame"] else -1
    room = abs(min(max(other["frame"], bundle["first"]), bundle["last"]) - own["frame"])
    height, duration = math.exp(own["shape"][2]), abs(other["time"] - own["time"])
    for k in range(path.shape[1]):
        count = 0
        while count < room and np.isfinite(path[start + direction * (count + 1), k, 0]):
            count += 1
        if not count:
            continue
        here, there = frames[own["frame"] - base], frames[own["frame"] + direction * count - base]
        share, square = abs(there["time"] - own["time"]) / duration, 0.0
        for axis in range(2):
            moved = path[start + direction * count, k, axis] - path[start, k, axis]
            moved -= there["offset"][axis] - here["offset"][axis]
            square += ((moved - share * (other["shape"][axis] - own["shape"][axis])) / height) ** 2
        # A corner lost on the way is judged against a straight line, which is least sure in the middle.
        variance = spread**2 * share + 0.05 * duration * share * (1 - share)
        weight = share * math.exp(-0.5 * square / variance) / path.shape[1]
        for n in range(count):
            later = n + 1 if direction > 0 else -n
            row = steps[own["frame"] + later - base]
            row[0] += weight * (path[start + later, k, 0] - path[start + later - 1, k, 0])
            row[1] += weight * (path[start + later, k, 1] - path[start + later - 1, k, 1])
            row[2] += weight


@inline
def _extend(past: Past, end: np.void, direction: int, limit: int, settings: np.void, steps: Array) -> int:
    """The furthest frame, up to `limit`, on which to show a track beyond its observation `end`."""
    frames, base = past.frames, past.frame_base
    frame, has_flow = end["frame"] - base, end["bundle"] >= past.bundle_base
    while (limit - frame) * direction > 0:
        to = frame + direction
        followed = has_flow and covers(past.bundles[end["bundle"] - past.bundle_base], to + base)
        followed = followed and covers(past.bundles[end["bundle"] - past.bundle_base], frame + base)
        missed = (
            frames[to]["scans"] - end["scan"] if direction > 0 else end["scan"] - frames[max(to - 1, 0)]["scans"] - 1
        )
        if missed > 0:
            allowed = settings["follow"] if followed else settings["coast"]
        elif followed or (direction > 0 and frames[-1]["scans"] == end["scan"]):
            allowed = settings["max_gap"]  # nothing has yet said that the person is gone
        else:
            allowed = settings["reach"]
        if abs(frames[to]["time"] - end["time"]) > allowed:
            break
        if followed:
            bundle = past.bundles[end["bundle"] - past.bundle_base]
            at, row = place(bundle, max(frame, to) + base), steps[max(frame, to)]
            centre = past.centres[end["bundle"] - past.bundle_base]
            row[0], row[1], row[2] = centre[at, 0] - centre[at - 1, 0], centre[at, 1] - centre[at - 1, 1], 1.0
        frame = to
    return frame


@inline
def _smooth(
    past: Past, seen: Array, steps: Array, first: int, last: int, axis: int, settings: np.void, out: Array
) -> None:
    """Fill `out[frame]` with the smoothed state. `seen[frame]` is an observation's row, or -1."""
    frames, observations = past.frames, past.observations
    diffusion, acceleration = settings["diffusion"][axis], settings["acceleration"][axis]
    opening = first
    while seen[opening] < 0:
        opening += 1
    state = (observations[seen[opening]]["shape"][axis], 0.0, 1e3, 0.0, settings["speed"][axis])
    for f in range(first, last + 1):
        if f > first:
            dt = frames[f]["time"] - frames[f - 1]["time"]
            if axis < 2 and steps[f, 2] > 1e-3:
                step = steps[f, axis] / steps[f, 2] - frames[f]["offset"][axis] + frames[f - 1]["offset"][axis]
                state = see_velocity(state, step / dt, settings["drift"] / (dt * min(steps[f, 2], 1.0)))
            out[f - 1, 0], out[f - 1, 1], out[f - 1, 2], out[f - 1, 3], out[f - 1, 4] = state
            state = predict(state, dt, diffusion, acceleration)
        if seen[f] >= 0:
            observation = observations[seen[f]]
            state = see_position(state, observation["shape"][axis], observation["noise"][axis])
    x, v = state[0], state[1]
    out[last, 0], out[last, 1] = x, v
    for f in range(last - 1, first - 1, -1):
        dt = frames[f + 1]["time"] - frames[f]["time"]
        x0, v0, pp0, pv0, vv0 = out[f, 0], out[f, 1], out[f, 2], out[f, 3], out[f, 4]
        x1, v1, pp1, pv1, vv1 = predict((x0, v0, pp0, pv0, vv0), dt, diffusion, acceleration)
        inverse = 1 / (pp1 * vv1 - pv1 * pv1)
        a, b = (vv1 * (x - x1) - pv1 * (v - v1)) * inverse, (pp1 * (v - v1) - pv1 * (x - x1)) * inverse
        x, v = x0 + (pp0 + pv0 * dt) * a + pv0 * b, v0 + (pv0 + vv0 * dt) * a + vv0 * b
        out[f, 0], out[f, 1] = x, v


@jit
def _tracks(observations: Array) -> tuple[Array, Array, Array]:
    """Group rows by identity: the identities in order, each one's first row, and each row's next."""
    heads, following = {0: -1}, np.empty(len(observations), np.int64)
    for row in range(len(observations) - 1, -1, -1):
        identity = observations[row]["identity"]
        if identity:
            following[row] = heads[identity] if identity in heads else -1  # noqa: SIM401 (Numba's get is slower)
            heads[identity] = row
    identities = np.empty(len(heads) - 1, np.int64)
    firsts, count = np.empty_like(identities), 0
    for identity, row in heads.items():
        if identity:
            at = count
            while at and identities[at - 1] > identity:
                identities[at], firsts[at], at = identities[at - 1], firsts[at - 1], at - 1
            identities[at], firsts[at], count = identity, row, count + 1
    return identities, firsts, following


@jit
def render(past: Past, start: int, stop: int, options: Array) -> tuple[Array, Array]:
    """Estimate everyone in `past.frames[start:stop]`.

    Returns the identities, and (frames, identities, 8): shape and velocity in the camera's pixels,
    confidence (NaN where the person is not shown), and 1 beyond the track's ends.
    """
    observations, frames, base, settings = past.observations, past.frames, past.frame_base, options[0]
    identities, firsts, following = _tracks(observations)
    out = np.full((stop - start, len(identities), 8), np.nan)
    seen, steps, states = np.empty(len(frames), np.int64), np.empty((len(frames), 3)), np.empty((len(frames), 5))
    early, late = frames[start]["time"], frames[stop - 1]["time"]
    for track in range(len(identities)):
        row = firsts[track]
        while row >= 0:  # one run of observations with no long gap at a time
            head = opening = closing = tail = row
            row = following[tail]
            while row >= 0:
                gap = observations[row]["time"] - observations[tail]["time"]
                if gap > settings["max_gap"] and observations[row]["scan"] > observations[tail]["scan"] + 1:
                    break
                if observations[row]["time"] <= early - settings["context"]:
                    opening = tail
                if observations[tail]["time"] < late + settings["context"]:
                    closing = row
                tail, row = row, following[row]
            if observations[head]["time"] > late + settings["max_gap"]:
                break
            if observations[tail]["time"] < early - settings["max_gap"]:
                continue

            first, last = observations[opening]["frame"] - base, observations[closing]["frame"] - base
            seen[min(first, start) : max(last + 1, stop)], steps[min(first, start) : max(last + 1, stop)] = -1, 0.0
            low = _extend(past, observations[head], -1, start, settings, steps) if opening == head else first
            high = _extend(past, observations[tail], 1, stop - 1, settings, steps) if closing == tail else last
            if high < start or low >= stop:
                continue
            at, confidence, count = opening, 0.0, 0
            while True:
                seen[observations[at]["frame"] - base] = at
                confidence, count = confidence + observations[at]["confidence"], count + 1
                if at == closing:
                    break
                _add_steps(past, observations[at], observations[following[at]], settings["spread"], steps)
                _add_steps(past, observations[following[at]], observations[at], settings["spread"], steps)
                at = following[at]
            for axis in range(4):
                _smooth(past, seen, steps, low, high, axis, settings, states)
                for f in range(max(low, start), min(high + 1, stop)):
                    cell = out[f - start, track]
                    cell[axis], cell[6], cell[7] = states[f, 0], confidence / count, f < first or f > last
                    if axis < 2:
                        cell[axis], cell[4 + axis] = cell[axis] + frames[f]["offset"][axis], states[f, 1]
    return identities, out
