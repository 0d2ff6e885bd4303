"""From labelled observations to a box per person per frame.

Each axis of each track is a Rauch-Tung-Striebel smoother over frames. Detections measure position.
Flow measures velocity: between two detections it is the mean step of their corners, each weighted
by how well it joins the two (Benfold and Reid, section 2.3); beyond a track's ends, their median,
and how fast they spread out is how fast the person grows.
"""

import functools
import math

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import flat, inline
from torchtrack_kernels.mcmc.layout import POSITION, PP, PV, VELOCITY, VV

from ..config.tables import OutputSettings, record
from ..core.priors import MOMENT
from ..core.window import ACCELERATION, AGILITY, ANCHOR, DIFFUSION, NOISE, SPEED, SURPRISE
from ..geometry.boxes import LOG_HEIGHT, LOG_WIDTH, X, Y
from .bundles import covers, place
from .courses import anchored, damping, motion_of
from .history import History
from .kalman1d import Step, glide, predict, see_position, see_velocity

# The columns of `render`'s table: a shape, and then these.
# LATEST is the row of the last observation up to the frame, or of the first if there is none yet.
VX, VY, CONFIDENCE, CERTAINTY, EXTENDED, LATEST = range(4, 10)
_LOOK_BACK = 1.0  # seconds over which CERTAINTY vouches for an identity
_CORNER_DRIFT = 3.0  # one corner drifts this many times as much as the median of them all, in variance
_MOST_SCANS = 15  # of context on each side of a frame. Any more would change little
# The columns of a step after flow's x and y: their weight, the corners' growth and its weight, and from the last on,
# each axis's extra diffusion.
_WEIGHT, _GROWTH, _INERTIA, _EXTRA = 2, 3, 4, 5
_IDENTITY, _FIRST_ROW = range(2)  # the columns of the hash table of tracks


@inline
def _add_steps(history: History, own: np.void, other: np.void, settings: np.void, steps: Array) -> None:
    """Add the steps of `own`'s corners on the way to `other` to `steps`: (dx, dy, weight) by frame."""
    if own["bundle"] < history.bundle_base:
        return
    bundle = history.bundles[own["bundle"] - history.bundle_base]
    frames = history.frames
    base = history.frame_base
    if not covers(bundle, own["frame"]):
        return
    path = history.paths[bundle["slot"]]
    start = place(bundle, own["frame"])
    direction = 1 if other["frame"] > own["frame"] else -1
    room = abs(min(max(other["frame"], bundle["first"]), bundle["last"]) - own["frame"])
    height = math.exp(own["shape"][LOG_HEIGHT])
    duration = abs(other["time"] - own["time"])
    for k in range(path.shape[1]):
        count = 0
        while count < room and np.isfinite(path[start + direction * (count + 1), k, X]):
            count += 1
        if not count:
            continue
        here = frames[own["frame"] - base]
        there = frames[own["frame"] + direction * count - base]
        share = abs(there["time"] - own["time"]) / duration
        square = 0.0
        for axis in range(2):
            moved = path[start + direction * count, k, axis] - path[start, k, axis]
            moved -= there["offset"][axis] - here["offset"][axis]
            square += ((moved - share * (other["body"][axis] - own["body"][axis])) / height) ** 2
        # A corner lost on the way is judged against a straight line, which is least sure in the middle.
        variance = share * (settings["spread"] ** 2 + settings["motion"][ACCELERATION, X] * duration * (1 - share))
        weight = share * math.exp(-0.5 * square / variance) / path.shape[1]
        for n in range(count):
            later = n + 1 if direction > 0 else -n
            row = steps[own["frame"] + later - base]
            row[X] += weight * (path[start + later, k, X] - path[start + later - 1, k, X])
            row[Y] += weight * (path[start + later, k, Y] - path[start + later - 1, k, Y])
            row[_WEIGHT] += weight


@inline
def _add_diffusion(history: History, rows: tuple, motion: Array, steps: Array) -> None:
    """Let the frames between the middle two of four observations move as freely as the tracker found that they do.

    A surprise counts as far as it lasts: a box that its neighbours on both sides contradict is the detector's error.
    """
    observations = history.observations
    a, b, c, d = observations[rows[0]], observations[rows[1]], observations[rows[2]], observations[rows[3]]
    for axis in range(4 if c["followed"] else 0):
        extra = (c["course"][axis, AGILITY] - 1) * motion[DIFFUSION, axis]
        surprise, jump = c["course"][axis, SURPRISE], c["body"][axis] - b["body"][axis]
        if surprise * jump:
            lasting = min((d["body"][axis] - b["body"][axis]) / jump, (c["body"][axis] - a["body"][axis]) / jump, 1.0)
            extra += max(lasting, 0.0) ** 2 * surprise
        for frame in range(b["frame"], c["frame"]):
            steps[frame + 1 - history.frame_base, _EXTRA + axis] = extra


@inline
def _add_growth(path: Array, at: int, height: float, row: Array) -> None:
    """Set the share by which the corners spread out on their step to `at`, and their moment of inertia in heights."""
    count = x = y = dx = dy = outward = inertia = 0.0
    for k in range(path.shape[1]):
        px, py = float(path[at, k, X]), float(path[at, k, Y])
        sx, sy = px - path[at - 1, k, X], py - path[at - 1, k, Y]
        if np.isfinite(sx):
            count, x, y, dx, dy = count + 1, x + px, y + py, dx + sx, dy + sy
            outward, inertia = outward + px * sx + py * sy, inertia + px * px + py * py
    inertia -= (x * x + y * y) / count
    if inertia > 1:  # a square pixel
        row[_GROWTH], row[_INERTIA] = (outward - (x * dx + y * dy) / count) / inertia, inertia / height**2


@inline
def _extend(history: History, end: np.void, direction: int, limit: int, settings: np.void, steps: Array) -> int:
    """The furthest frame, up to `limit`, on which to show a track beyond its observation `end`."""
    frames, base = history.frames, history.frame_base
    frame = end["frame"] - base
    has_flow = end["bundle"] >= history.bundle_base
    coast = settings["waiting"] if direction > 0 else settings["coast"]
    while (limit - frame) * direction > 0:
        to = frame + direction
        followed = has_flow and covers(history.bundles[end["bundle"] - history.bundle_base], to + base)
        followed = followed and covers(history.bundles[end["bundle"] - history.bundle_base], frame + base)
        scans = frames[to if direction > 0 else max(to - 1, 0)]["scans"]
        missed = scans - end["scan"] if direction > 0 else end["scan"] - scans - 1
        if missed > 0:
            allowed = settings["follow"] * followed
        elif followed or (direction > 0 and frames[-1]["scans"] == end["scan"]):
            allowed = settings["max_gap"]  # nothing has yet said that the person is gone
        else:
            allowed = settings["reach"]
        if abs(frames[to]["time"] - end["time"]) > max(allowed, coast):
            break
        if followed:
            bundle = history.bundles[end["bundle"] - history.bundle_base]
            at = place(bundle, max(frame, to) + base)
            row = steps[max(frame, to)]
            centre = history.centres[bundle["slot"]]
            row[_WEIGHT] = 1 - end["covered"]  # its corners may be on the person in front
            row[X] = row[_WEIGHT] * (centre[at, X] - centre[at - 1, X])
            row[Y] = row[_WEIGHT] * (centre[at, Y] - centre[at - 1, Y])
            _add_growth(history.paths[bundle["slot"]], at, math.exp(end["body"][LOG_HEIGHT]), row)
        frame = to
    return frame


@inline
def _fill_glides(frames: Array, low: int, high: int, motion: Array, glides: Array) -> None:
    """Work out each axis's `Step` into the frames after `low`, up to `high`. All tracks share them."""
    for f in range(low + 1, high + 1):
        for axis in range(0 if glides[f, X, 0] else 4):
            own = glides[f, axis]
            own[0], own[1], own[2], own[3] = glide(frames[f]["time"] - frames[f - 1]["time"], damping(motion, axis))


@inline
def _step(glides: Array, frame: int, axis: int) -> Step:
    return glides[frame, axis, 0], glides[frame, axis, 1], glides[frame, axis, 2], glides[frame, axis, 3]


@inline
def _smooth(history: History, span: tuple, axis: int, settings: np.void, work: tuple) -> None:
    """Filter frames `span[0]` to `span[2]`, and fill `out` with the smoothed state from `span[1]` on.

    `work` is by frame: the row that was `seen` or -1, the `steps`, each axis's `glides`, and `out`.
    """
    first, wanted, last = span
    seen, steps, glides, out = work
    frames, observations, motion = history.frames, history.observations, settings["motion"]
    diffusion, acceleration = motion[DIFFUSION, axis], motion[ACCELERATION, axis]
    opening = first
    while seen[opening] < 0:
        opening += 1
    state = (observations[seen[opening]]["body"][axis], 0.0, 1e3, 0.0, motion[SPEED, axis])
    at = first  # the frame that `state` is for
    flowed = _WEIGHT if axis <= Y else _INERTIA
    for f in range(first, last + 1):
        if f < wanted and seen[f] < 0 and not (steps[f, flowed] or steps[f + 1, flowed]):
            continue  # one long step over the frames that measure nothing is the same as many short ones
        if f > first:
            dt = frames[f]["time"] - frames[f - 1]["time"]
            if axis <= Y and steps[f, _WEIGHT] > 1e-3:
                step = steps[f, axis] / steps[f, _WEIGHT] - frames[f]["offset"][axis] + frames[f - 1]["offset"][axis]
                state = see_velocity(state, step / dt, settings["drift"] / (dt * min(steps[f, _WEIGHT], 1.0)))
            elif axis > Y and steps[f, _INERTIA] > 0:
                noise = _CORNER_DRIFT * settings["drift"] / (dt * steps[f, _INERTIA])
                state = see_velocity(state, steps[f, _GROWTH] / dt, noise)
            if f > wanted:
                out[f - 1, POSITION], out[f - 1, VELOCITY], out[f - 1, PP], out[f - 1, PV], out[f - 1, VV] = state
            onward = _step(glides, f, axis)
            if at < f - 1:
                onward = glide(frames[f]["time"] - frames[at]["time"], damping(motion, axis))
            state, at = predict(state, onward, diffusion + steps[f, _EXTRA + axis], acceleration), f
        if seen[f] >= 0:
            observation = observations[seen[f]]
            noise = observation["noise"][axis] * motion[NOISE, axis]
            state = see_position(state, anchored(observation["body"], axis, motion), noise)
    x, v = state[POSITION], state[VELOCITY]
    out[last, POSITION], out[last, VELOCITY] = x, v
    for f in range(last - 1, wanted - 1, -1):
        _, reach, kept, _ = onward = _step(glides, f + 1, axis)
        x0, v0, pp0, pv0, vv0 = out[f, POSITION], out[f, VELOCITY], out[f, PP], out[f, PV], out[f, VV]
        wander = diffusion + steps[f + 1, _EXTRA + axis]
        x1, v1, pp1, pv1, vv1 = predict((x0, v0, pp0, pv0, vv0), onward, wander, acceleration)
        inverse = 1 / (pp1 * vv1 - pv1 * pv1)
        a, b = (vv1 * (x - x1) - pv1 * (v - v1)) * inverse, (pp1 * (v - v1) - pv1 * (x - x1)) * inverse * kept
        x, v = x0 + (pp0 + pv0 * reach) * a + pv0 * b, v0 + (pv0 + vv0 * reach) * a + vv0 * b
        out[f, POSITION], out[f, VELOCITY] = x, v


@inline
def _weigh_doubts(history: History, head: int, closing: int, span: tuple, following: Array, out: Array) -> None:
    """Set CERTAINTY on frames `span[1]` to before `span[2]`, where `out` begins at `span[0]`.

    A wrong link changes the person at some unknown moment along it, so it counts by its share of the last second.
    """
    start, low, stop = span
    for f in range(low, stop):
        out[f - start, CERTAINTY] = 1.0
    at, began = head, 0.0
    while True:
        doubt, ended = history.observations[at]["doubt"], history.observations[at]["time"]
        for f in range(low, stop if doubt > 1e-4 else low):
            now = history.frames[f]["time"]
            if now >= ended + _LOOK_BACK:
                break
            share = 1.0 if at == head else (min(now, ended) - max(now - _LOOK_BACK, began)) / min(ended - began, 1.0)
            out[f - start, CERTAINTY] *= 1 - doubt * max(share, 0.0)
        if at == closing:
            break
        at, began = following[at], ended


@inline
def _draw(
    history: History, run: tuple, span: tuple, following: Array, settings: np.void, work: tuple, out: Array
) -> None:
    """Fill one track's `out` for frames `span`, from a run of its observations with no long gap.

    `run` is four rows: its first, the first and last that are near enough to matter, and its last.
    """
    observations, base, motion = history.observations, history.frame_base, settings["motion"]
    head, opening, closing, tail = run
    start, stop = span
    seen, steps, glides, states = work
    first, last = observations[opening]["frame"] - base, observations[closing]["frame"] - base
    for f in range(min(first, start), max(last + 1, stop)):
        seen[f] = -1
        steps[f, :] = 0.0
    low = _extend(history, observations[head], -1, start, settings, steps) if opening == head else first
    high = _extend(history, observations[tail], 1, stop - 1, settings, steps) if closing == tail else last
    if high < start or low >= stop:
        return
    before, at, confidence, count = opening, opening, 0.0, 0
    while True:
        seen[observations[at]["frame"] - base] = at
        confidence = confidence + observations[at]["confidence"]
        count = count + 1
        if at == closing:
            break
        _add_steps(history, observations[at], observations[following[at]], settings, steps)
        _add_steps(history, observations[following[at]], observations[at], settings, steps)
        after = following[at] if following[at] == closing else following[following[at]]
        _add_diffusion(history, (before, at, following[at], after), motion, steps)
        before = at
        at = following[at]
    at = opening
    for f in range(low, min(high + 1, stop)):
        at = max(at, seen[f])
        if f >= start:
            out[f - start, LATEST] = at
    _weigh_doubts(history, head, closing, (start, max(low, start), min(high + 1, stop)), following, out)
    _fill_glides(history.frames, low, high, motion, glides)
    for axis in range(4):
        _smooth(history, (low, max(low, start), high), axis, settings, work)
        for f in range(max(low, start), min(high + 1, stop)):
            cell = out[f - start]
            cell[axis] = states[f, POSITION]
            cell[CONFIDENCE] = confidence / count
            cell[EXTENDED] = f < first or f > last
            if axis < 2:
                cell[axis] = cell[axis] + history.frames[f]["offset"][axis]
                cell[VX + axis] = states[f, VELOCITY]
            elif axis == LOG_HEIGHT:
                cell[Y] -= motion[ANCHOR, Y] * math.exp(cell[axis])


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
            while table[at, _IDENTITY] != seen["identity"] and table[at, _IDENTITY] >= 0:
                at = (at + 1) & (len(table) - 1)
            room -= table[at, _IDENTITY] < 0
            if room < 0:
                return False
            following[row] = table[at, _FIRST_ROW]
            table[at, _IDENTITY] = seen["identity"]
            table[at, _FIRST_ROW] = row
    return True


@flat
def _render(
    history: History, span: tuple, firsts: Array, following: Array, options: Array, work: tuple, out: Array
) -> None:
    observations, settings = history.observations, options[0]
    early = history.frames[span[0]]["time"]
    late = history.frames[span[1] - 1]["time"]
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
                _draw(history, (head, opening, closing, tail), span, following, settings, work, out[track])


def options_for(settings: OutputSettings, learned: Array, interval: float, online: bool) -> Array:
    """The `record` of the settings, fitted to what a camera has `learned` and to its `interval` between scans.

    It has two more fields: the `motion` to smooth by, and the seconds of `waiting` after a track's last detection.
    """
    row = record(settings)
    motion = motion_of(learned, settings.diffusion, settings.acceleration, settings.speed)
    waiting = min(interval + settings.live_coast, settings.max_gap) if online and settings.live_coast else 0
    fields = _with_fields(row.dtype, ("motion", "f8", motion.shape), ("waiting", "f8"))
    options = np.array([(*row[0], motion, max(waiting, settings.coast))], fields)
    if settings.reach is None:  # someone may have come or gone at any time between two scans
        options["reach"] = interval / 2
    # Online, this runs for every frame, and only the newest is wanted.
    options["context"] = min(settings.context, 2 * MOMENT if online else _MOST_SCANS * interval)
    # The pull is for a detector's error, so it grows with the width's noise against its real change.
    options["aspect_pull"] = min(settings.aspect_pull * learned[NOISE, LOG_WIDTH] / learned[DIFFUSION, LOG_WIDTH], 1)
    return options


@functools.cache
def _with_fields(dtype: np.dtype, *fields: tuple) -> np.dtype:
    return np.dtype([*dtype.descr, *fields])


def render(history: History, start: int, stop: int, options: Array) -> tuple[Array, Array]:
    """Estimate everyone in `history.frames[start:stop]`.

    `options` are from `options_for`.
    Returns the identities in order, and (frames, identities, 10): shape and velocity in the camera's
    pixels, CONFIDENCE (NaN where the person is not shown), CERTAINTY, EXTENDED (1 beyond the track's ends)
    and LATEST.
    """
    table = np.full((256, 2), -1)
    following = np.empty(len(history.observations), np.int64)
    since = history.frames["time"][start] - options["context"][0]
    while not _thread(history.observations, since, options["max_gap"][0], table, following):
        table = np.full((4 * len(table), 2), -1)
    tracks = table[table[:, _IDENTITY] >= 0]
    identities, firsts = tracks[tracks[:, _IDENTITY].argsort()].T.copy()
    count = len(history.frames)
    out = np.full((len(tracks), stop - start, LATEST + 1), np.nan)
    work = np.empty(count, np.int64), np.empty((count, _EXTRA + 4)), np.zeros((count, 4, 4)), np.empty((count, 5))
    _render(history, (int(start), int(stop)), firsts, following, options, work, out)
    return identities, out.swapaxes(0, 1)
