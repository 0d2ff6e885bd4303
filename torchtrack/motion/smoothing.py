"""From labelled observations to a box per person per frame.

Each axis of each track is a Rauch-Tung-Striebel smoother over frames. Detections measure position.
Flow measures velocity: between two detections it is the mean step of their corners, each weighted
by how well it joins the two (Benfold and Reid, section 2.3); beyond a track's ends, their median.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import flat, inline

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
def _smooth(past: Past, seen: Array, steps: Array, span: tuple, axis: int, settings: np.void, out: Array) -> None:
    """Filter frames `span[0]` to `span[2]`, and fill `out[frame]` with the smoothed state from `span[1]` on.

    `seen[frame]` is an observation's row, or -1.
    """
    first, wanted, last = span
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
    for f in range(last - 1, wanted - 1, -1):
        dt = frames[f + 1]["time"] - frames[f]["time"]
        x0, v0, pp0, pv0, vv0 = out[f, 0], out[f, 1], out[f, 2], out[f, 3], out[f, 4]
        x1, v1, pp1, pv1, vv1 = predict((x0, v0, pp0, pv0, vv0), dt, diffusion, acceleration)
        inverse = 1 / (pp1 * vv1 - pv1 * pv1)
        a, b = (vv1 * (x - x1) - pv1 * (v - v1)) * inverse, (pp1 * (v - v1) - pv1 * (x - x1)) * inverse
        x, v = x0 + (pp0 + pv0 * dt) * a + pv0 * b, v0 + (pv0 + vv0 * dt) * a + vv0 * b
        out[f, 0], out[f, 1] = x, v


@inline
def _draw(past: Past, run: tuple, span: tuple, following: Array, settings: np.void, work: tuple, out: Array) -> None:
    """Fill one track's `out` for frames `span`, from a run of its observations with no long gap.

    `run` is four rows: its first, the first and last that are near enough to matter, and its last.
    """
    observations, base = past.observations, past.frame_base
    (head, opening, closing, tail), (start, stop), (seen, steps, states) = run, span, work
    first, last = observations[opening]["frame"] - base, observations[closing]["frame"] - base
    for f in range(min(first, start), max(last + 1, stop)):
        seen[f], steps[f, 0], steps[f, 1], steps[f, 2] = -1, 0.0, 0.0, 0.0
    low = _extend(past, observations[head], -1, start, settings, steps) if opening == head else first
    high = _extend(past, observations[tail], 1, stop - 1, settings, steps) if closing == tail else last
    if high < start or low >= stop:
        return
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
        _smooth(past, seen, steps, (low, max(low, start), high), axis, settings, states)
        for f in range(max(low, start), min(high + 1, stop)):
            cell = out[f - start]
            cell[axis], cell[6], cell[7] = states[f, 0], confidence / count, f < first or f > last
            if axis < 2:
                cell[axis], cell[4 + axis] = cell[axis] + past.frames[f]["offset"][axis], states[f, 1]


@flat
def _thread(observations: Array, since: float, max_gap: float, table: Array, following: Array) -> bool:
    """Group the rows that can bear on times from `since` on, in a hash table of (identity, first row).

    Returns whether the table was large enough.
    """
    room = len(table) // 2
    straddling = -1  # the last scan before `since`: its rows count however long ago it was
    for row in range(len(observations) - 1, -1, -1):
        seen = observations[row]
        if seen["time"] < since and straddling < 0:
            straddling = seen["scan"]
        if seen["time"] < since - max_gap and seen["scan"] < straddling:
            break
        if seen["identity"]:
            at = seen["identity"] & (len(table) - 1)
            while table[at, 0] != seen["identity"] and table[at, 0] >= 0:
                at = (at + 1) & (len(table) - 1)
            room -= table[at, 0] < 0
            if room < 0:
                return False
            following[row], table[at, 0], table[at, 1] = table[at, 1], seen["identity"], row
    return True


@flat
def _render(past: Past, span: tuple, firsts: Array, following: Array, options: Array, work: tuple, out: Array) -> None:
    observations, settings = past.observations, options[0]
    early, late = past.frames[span[0]]["time"], past.frames[span[1] - 1]["time"]
    for track in range(len(firsts)):
        row = firsts[track]
        while row >= 0 and observations[row]["time"] <= late + settings["max_gap"]:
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
            if observations[tail]["time"] >= early - settings["max_gap"]:
                _draw(past, (head, opening, closing, tail), span, following, settings, work, out[track])


def render(past: Past, start: int, stop: int, options: Array) -> tuple[Array, Array]:
    """Estimate everyone in `past.frames[start:stop]`.

    Returns the identities in order, and (frames, identities, 8): shape and velocity in the camera's
    pixels, confidence (NaN where the person is not shown), and 1 beyond the track's ends.
    """
    table, following = np.full((256, 2), -1), np.empty(len(past.observations), np.int64)
    since = past.frames["time"][start] - options["context"][0]
    while not _thread(past.observations, since, options["max_gap"][0], table, following):
        table = np.full((4 * len(table), 2), -1)
    tracks = table[table[:, 0] >= 0]
    identities, firsts = tracks[tracks[:, 0].argsort()].T.copy()
    count, out = len(past.frames), np.full((len(tracks), stop - start, 8), np.nan)
    work = np.empty(count, np.int64), np.empty((count, 3)), np.empty((count, 5))
    _render(past, (int(start), int(stop)), firsts, following, options, work, out)
    return identities, out.swapaxes(0, 1)
