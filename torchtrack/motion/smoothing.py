"""From labelled observations to a box per person per frame.

Each axis of each track is a Rauch-Tung-Striebel smoother over frames. Detections measure position.
Flow measures velocity: between two detections it is the mean step of their corners, each weighted
by how well it joins the two (Benfold and Reid, section 2.3); beyond a track's ends, their median,
and how fast they spread out is how fast the person grows.
"""

import math
from typing import Annotated

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline
from torchtrack_kernels.mcmc.layout import POSITION, VELOCITY
from torchtrack_kernels.passes import each
from torchtrack_kernels.structs import Struct, struct

from ..config.tables import OutputSettings, record
from ..core.gates import looked_at, misses
from ..core.loops import VACANT, slot_of, table_size
from ..core.priors import MOMENT
from ..core.window import ACCELERATION, AGILITY, ANCHOR, DIFFUSION, NOISE, SPEED, SURPRISE, Window
from ..geometry.boxes import LOG_HEIGHT, LOG_WIDTH, X, Y
from .courses import anchored, damping, priors_of, set_motion
from .flow.bundles import Bundles, covers, place
from .history import NO_BUNDLES, History, carried, history_of
from .kalman1d import State, Step, glide, predict, read, see_position, see_velocity, write

# The columns of `render`'s table: a shape, and then these.
# LATEST is the row of the last observation up to the frame, or of the first if there is none yet.
VX, VY, CONFIDENCE, CERTAINTY, EXTENDED, LATEST = range(4, 10)
_LOOK_BACK = 1.0  # seconds over which CERTAINTY vouches for an identity
_CORNER_DRIFT = 3.0  # one corner drifts this many times as much as the median of them all, in variance
_PLAIN = 0.7  # the confidence, less the share that is hidden, of someone whom any scan would have found
_MOST_SCANS = 15  # of context on each side of a frame. Any more would change little
# The columns of a step after flow's x and y: their weight, the corners' growth and its weight, and from the last on,
# each axis's extra diffusion.
_WEIGHT, _GROWTH, _INERTIA, _EXTRA = 2, 3, 4, 5
_FRAME = 5  # the column after a running `State`: the frame that it is for
IDENTITY, _FIRST_ROW = range(2)  # the columns of a track


@struct
class Smoothing(Struct):
    """One camera's task: to estimate everyone in rows `start` to `stop` of its window's frames."""

    window: Window
    bundles: Bundles
    threaded: bool  # its observations have their `previous`
    options: Annotated[Array, record(OutputSettings()).dtype, 1]
    priors: Annotated[Array, float, SPEED + 1, 4]
    start: int
    stop: int
    online: bool  # what comes after the frames is not known

    # The settings that are fitted to what the camera has learned, and to its interval between scans.
    motion: Annotated[Array, float, SPEED + 1, 4]
    context: float
    reach: float
    waiting: float  # seconds for which a track is shown after its last detection
    aspect_pull: float

    following: Annotated[Array, int, 0]  # for each observation, the next of its track, or -1
    tracks: Annotated[Array, int, 0, 2]  # in order of identity...
    count: int  # ...and how many they are
    # By track and then by frame: shape and velocity in the camera's pixels, CONFIDENCE (NaN where the person is not
    # shown), CERTAINTY, EXTENDED (1 beyond the track's ends) and LATEST.
    table: Annotated[Array, float, 0, LATEST + 1]

    def __init__(self, settings: OutputSettings, window: Window, threaded: bool = False) -> None:
        self.window, self.bundles, self.threaded, self.options = window, NO_BUNDLES, threaded, record(settings)
        self.priors = priors_of(settings.diffusion, settings.acceleration, settings.speed)
        self.motion = np.zeros((SPEED + 1, 4))
        self.following, self.tracks, self.table = np.zeros(0, int), np.zeros((0, 2), int), np.zeros((0, LATEST + 1))

    def choose(self, start: int, stop: int, online: bool) -> None:
        """Set the task, for `find_tracks`."""
        self.start, self.stop, self.online = start, stop, online
        if (count := self.window.observations.stop - self.window.observations.start) > self.following.size:
            self.following, self.tracks = np.empty(2 * count, int), np.empty((2 * count, 2), int)


@inline
def _add_steps(history: History, own: np.void, other: np.void, task: Smoothing, steps: Array) -> None:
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
        variance = share * (task.options[0]["spread"] ** 2 + task.motion[ACCELERATION, X] * duration * (1 - share))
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
def _has_missed(history: History, gates: Array, end: np.void, scan: int, frame: int) -> bool:
    """Whether a scan of about this frame looked where flow has carried the person of `end`, or flow has lost them."""
    x = end["body"][X] + carried(history, end, end["frame"], frame, X)
    y = end["body"][Y] + carried(history, end, end["frame"], frame, Y)
    return math.isnan(x) or looked_at(gates, scan, (x, y, end["body"][LOG_HEIGHT]))


@inline
def _extend(history: History, end: np.void, direction: int, limit: int, task: Smoothing, steps: Array) -> int:
    """The furthest frame, up to `limit`, on which to show a track beyond its observation `end`."""
    frames, base = history.frames, history.frame_base
    frame = end["frame"] - base
    has_flow = end["bundle"] >= history.bundle_base
    coast = task.waiting if direction > 0 else task.options[0]["coast"]
    missed, scan = False, end["scan"]  # the furthest scan that has been passed
    # Someone who is hard to see when first found may have come into view only then, whether or not a scan looked.
    faint = direction < 0 and end["confidence"] * (1 - end["covered"]) < _PLAIN
    while (limit - frame) * direction > 0:
        to = frame + direction
        followed = has_flow and covers(history.bundles[end["bundle"] - history.bundle_base], to + base)
        followed = followed and covers(history.bundles[end["bundle"] - history.bundle_base], frame + base)
        scans = frames[to if direction > 0 else max(to - 1, 0)]["scans"]
        while not missed and (scan < scans if direction > 0 else scan > scans + 1):
            scan += direction
            missed = faint or _has_missed(history, task.window.gates.rows, end, scan, to + base)
        if missed:
            allowed = task.options[0]["follow"] * followed
        elif followed or (direction > 0 and frames[-1]["scans"] == scan):
            allowed = task.options[0]["max_gap"]  # nothing has yet said that the person is gone
        else:
            allowed = task.reach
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
def _filter(history: History, span: tuple, task: Smoothing, work: tuple) -> None:
    """Filter frames `span[0]` to `span[2]`, and keep the `states` from `span[1]` on.

    `work` is by frame: the row that was `seen` or -1, the `steps`, and each axis's `glides` and `states`.
    The axes take turns, so that the processor works on the others while one waits for a division.
    """
    first, wanted, last = span
    seen, steps, glides, states = work
    frames, observations, motion = history.frames, history.observations, task.motion
    opening, now = first, states[last]
    while seen[opening] < 0:
        opening += 1
    for axis in range(4):
        write(now, axis, (observations[seen[opening]]["body"][axis], 0.0, 1e3, 0.0, motion[SPEED, axis]))
        now[axis, _FRAME] = first
    for f in range(first, last + 1):
        for axis in range(4):
            flowed = _WEIGHT if axis <= Y else _INERTIA
            if f < wanted and seen[f] < 0 and not (steps[f, flowed] or steps[f + 1, flowed]):
                continue  # one long step over the frames that measure nothing is the same as many short ones
            state = read(now, axis)
            if f > first:
                state = _see_step(frames, f, axis, steps[f], task.options[0]["drift"], state)
                if f > wanted:
                    write(states[f - 1], axis, state)
                onward = _step(glides, f, axis)
                if now[axis, _FRAME] < f - 1:
                    onward = glide(frames[f]["time"] - frames[int(now[axis, _FRAME])]["time"], damping(motion, axis))
                wander = motion[DIFFUSION, axis] + steps[f, _EXTRA + axis]
                state, now[axis, _FRAME] = predict(state, onward, wander, motion[ACCELERATION, axis]), f
            if seen[f] >= 0:
                observation = observations[seen[f]]
                noise = observation["noise"][axis] * motion[NOISE, axis]
                state = see_position(state, anchored(observation["body"], axis, motion), noise)
            write(now, axis, state)


@inline
def _see_step(frames: Array, f: int, axis: int, step: Array, drift: float, state: State) -> State:
    """The state after the velocity that flow has measured on its `step` into frame `f`, if any."""
    dt = frames[f]["time"] - frames[f - 1]["time"]
    if axis <= Y and step[_WEIGHT] > 1e-3:
        moved = step[axis] / step[_WEIGHT] - frames[f]["offset"][axis] + frames[f - 1]["offset"][axis]
        return see_velocity(state, moved / dt, drift / (dt * min(step[_WEIGHT], 1.0)))
    if axis > Y and step[_INERTIA] > 0:
        return see_velocity(state, step[_GROWTH] / dt, _CORNER_DRIFT * drift / (dt * step[_INERTIA]))
    return state


@inline
def _smooth(wanted: int, last: int, motion: Array, work: tuple) -> None:
    """Go back from frame `last` to `wanted`, and turn the filtered positions and velocities into smoothed ones."""
    _, steps, glides, states = work
    for f in range(last - 1, wanted - 1, -1):
        for axis in range(4):
            _, reach, kept, _ = onward = _step(glides, f + 1, axis)
            x0, v0, pp0, pv0, vv0 = state = read(states[f], axis)
            wander = motion[DIFFUSION, axis] + steps[f + 1, _EXTRA + axis]
            x1, v1, pp1, pv1, vv1 = predict(state, onward, wander, motion[ACCELERATION, axis])
            dx, dv = states[f + 1, axis, POSITION] - x1, states[f + 1, axis, VELOCITY] - v1
            inverse = 1 / (pp1 * vv1 - pv1 * pv1)
            a, b = (vv1 * dx - pv1 * dv) * inverse, (pp1 * dv - pv1 * dx) * inverse * kept
            states[f, axis, POSITION] = x0 + (pp0 + pv0 * reach) * a + pv0 * b
            states[f, axis, VELOCITY] = v0 + (pv0 + vv0 * reach) * a + vv0 * b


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
    history: History, run: tuple, span: tuple, following: Array, task: Smoothing, work: tuple, out: Array
) -> None:
    """Fill one track's `out` for frames `span`, from a run of its observations with no long gap.

    `run` is four rows: its first, the first and last that are near enough to matter, and its last.
    """
    observations, base, motion = history.observations, history.frame_base, task.motion
    head, opening, closing, tail = run
    start, stop = span
    seen, steps, glides, states = work
    first, last = observations[opening]["frame"] - base, observations[closing]["frame"] - base
    for f in range(min(first, start), max(last + 1, stop)):
        seen[f] = -1
        for column in range(_EXTRA + 4):
            steps[f, column] = 0.0
    low = _extend(history, observations[head], -1, start, task, steps) if opening == head else first
    high = _extend(history, observations[tail], 1, stop - 1, task, steps) if closing == tail else last
    if high < start or low >= stop:
        return
    before, at, confidence, count = opening, opening, 0.0, 0
    while True:
        seen[observations[at]["frame"] - base] = at
        confidence = confidence + observations[at]["confidence"]
        count = count + 1
        if at == closing:
            break
        _add_steps(history, observations[at], observations[following[at]], task, steps)
        _add_steps(history, observations[following[at]], observations[at], task, steps)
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
    _filter(history, (low, max(low, start), high), task, work)
    _smooth(max(low, start), high, motion, work)
    for axis in range(4):
        for f in range(max(low, start), min(high + 1, stop)):
            cell = out[f - start]
            cell[axis] = states[f, axis, POSITION]
            cell[CONFIDENCE] = confidence / count
            cell[EXTENDED] = f < first or f > last
            if axis < 2:
                cell[axis] = cell[axis] + history.frames[f]["offset"][axis]
                cell[VX + axis] = states[f, axis, VELOCITY]
            elif axis == LOG_HEIGHT:
                cell[Y] -= motion[ANCHOR, Y] * math.exp(cell[axis])


@each
def fit_settings(task: Smoothing) -> None:
    """Work out the `motion` to smooth by, and the settings that go with it."""
    settings, learned, interval = task.options[0], task.window.learned, task.window.interval
    set_motion(learned, task.priors, task.motion)
    waiting = (
        min(interval + settings["live_coast"], settings["max_gap"]) if task.online and settings["live_coast"] else 0
    )
    task.waiting = max(waiting, settings["coast"])
    # Someone may have come or gone at any time between two scans.
    task.reach = interval / 2 if math.isnan(settings["reach"]) else settings["reach"]
    # Online, this runs for every frame, and only the newest is wanted.
    task.context = min(settings["context"], 2 * MOMENT if task.online else _MOST_SCANS * interval)
    # The pull is for a detector's error, so it grows with the width's noise against its real change.
    task.aspect_pull = min(settings["aspect_pull"] * learned[NOISE, LOG_WIDTH] / learned[DIFFUSION, LOG_WIDTH], 1.0)


@each
def find_tracks(task: Smoothing) -> None:
    """Group the observations that can bear on the frames by their identity, as `tracks` and `following`."""
    rows, settings, tracks, following = task.window.observations.rows, task.options[0], task.tracks, task.following
    since = task.window.frames.rows[task.start]["time"] - max(
        task.context, _LOOK_BACK, task.waiting, settings["follow"]
    )
    oldest = since - (0.0 if task.threaded else settings["max_gap"])
    size, task.count = table_size(task.count), -1
    while task.count < 0:  # until the hash table is large enough
        size, task.count = 2 * size, 0
        keys, firsts = np.full(size, VACANT), np.full(size, -1)
        straddling = -1  # the last scan before `since`: its rows count however long ago it was
        for row in range(len(rows) - 1, -1, -1):
            seen = rows[row]
            if seen["time"] < since and straddling < 0:
                straddling = seen["scan"]
            if seen["time"] < oldest and seen["scan"] < straddling:
                break
            if seen["identity"]:
                slot = slot_of(keys, seen["identity"])
                task.count += keys[slot] == VACANT
                if 2 * task.count > size:
                    task.count = -1
                    break
                following[row], firsts[slot], keys[slot] = firsts[slot], row, seen["identity"]
    count = 0
    for slot in range(size):
        if keys[slot] == VACANT:
            continue
        first, at, count = firsts[slot], count, count + 1
        if task.threaded and rows[first]["time"] >= since and 0 < rows[first]["previous"] <= first:
            first -= rows[first]["previous"]
            following[first] = firsts[slot]
        while at and tracks[at - 1, IDENTITY] > keys[slot]:
            tracks[at, IDENTITY] = tracks[at - 1, IDENTITY]
            tracks[at, _FIRST_ROW] = tracks[at - 1, _FIRST_ROW]
            at -= 1
        tracks[at, IDENTITY], tracks[at, _FIRST_ROW] = keys[slot], first


@each
def render(task: Smoothing) -> None:
    """Fill in the `table`, which has room."""
    history, following, max_gap = history_of(task.window, task.bundles), task.following, task.options[0]["max_gap"]
    observations, count, length = history.observations, len(history.frames), task.stop - task.start
    early, late = history.frames[task.start]["time"], history.frames[task.stop - 1]["time"]
    work = np.empty(count, np.int64), np.empty((count, _EXTRA + 4)), np.empty((count, 4, 4)), np.empty((count, 4, 6))
    for f in range(count):
        work[2][f, X, 0] = 0.0
    for track in range(task.count):
        row, out = task.tracks[track, _FIRST_ROW], task.table[track * length :]
        for f in range(length):
            out[f, CONFIDENCE] = np.nan
        while row >= 0 and observations[row]["time"] <= late + max_gap:
            head = opening = closing = tail = row
            row = following[tail]
            while row >= 0:
                gap = observations[row]["time"] - observations[tail]["time"]
                if gap > max_gap and misses(task.window.gates.rows, observations[tail], observations[row]) > 0:
                    break
                if observations[row]["time"] <= early - task.context:
                    opening = tail
                if observations[tail]["time"] < late + task.context:
                    closing = row
                tail, row = row, following[row]
            if observations[tail]["time"] >= early - max_gap:
                _draw(history, (head, opening, closing, tail), (task.start, task.stop), following, task, work, out)
