"""A person's course: a filter over their whole body, of which a box may show only a part.

Each of a shape's four axes has its own `kalman1d` filter, with Student's errors. A course is (4, 8): that filter's five
values, and three more. AGILITY multiplies the camera's diffusion and acceleration for this person. SURPRISE is the
diffusion that the last step seems to have had on top of that. HIDDEN is 1 while the boxes do not show this size.

A camera's *motion* is (5, 4), by axis, with the rows that `core.window` names. The y axis follows the point of the body
that is steadiest there, such as the feet of dancers. ANCHOR says how many heights below the centre that is.
"""

import math

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline
from torchtrack_kernels.mcmc.layout import POSITION, PP, VELOCITY, VV

from ..core.priors import HABIT, MOMENT, RARE
from ..core.window import ACCELERATION, AGILITY, ANCHOR, COURSE, DIFFUSION, HIDDEN, NOISE, SPEED, SURPRISE
from ..geometry.boxes import LOG_HEIGHT, LOG_WIDTH, X, Y
from .history import History, flow_velocity
from .kalman1d import State, glide, predict, read, see_position, see_velocity, write

# The rows of what `advance` reports, by axis: the error of its prediction in heights, that error's variance,
# the part of that which is from moving, and the whole body's shape.
ERROR, VARIANCE, MOVED, BODY = range(4)
_WHOLE_POWERS = 16  # up to this, multiplying is quicker than a logarithm and an exponential
_LOOMING = 0.4  # the most that someone is expected to grow in a step, as a share of their height
_CUT = 0.3  # the chance that a box is cut short at the frame's edge, or once more; elsewhere it is `RARE`
LOOSE = 2.0  # times a variance, which is learned from people in the clear, for judging people who meet
_ON_COURSE = 10.0  # seconds after which someone is as likely to have left their course as to have kept it
_SPOT, _POSTURE = 0.3, 1.3  # deviations if they have: of place and of log area, and of log aspect


def priors_of(diffusion: tuple, acceleration: tuple, speed: tuple) -> Array:
    """The (5, 4) motion that a camera's learned factors multiply, from priors for the four axes."""
    priors = np.ones((SPEED + 1, 4))
    priors[[DIFFUSION, ACCELERATION, SPEED]] = diffusion, acceleration, speed
    return priors


@inline
def set_motion(learned: Array, priors: Array, motion: Array) -> None:
    """Fill in the (5, 4) motion of a camera that has (4, 4) `learned` this."""
    for row in range(SPEED + 1):
        for axis in range(4):
            motion[row, axis] = priors[row, axis] * (learned[row, axis] if row < SPEED else 1.0)


@inline
def copy(course: Array, out: Array) -> None:
    """Assign one course to another, without the temporary array that slices would take."""
    for axis in range(COURSE[0]):
        for column in range(COURSE[1]):
            out[axis, column] = course[axis, column]


@inline
def anchored(shape: Array, axis: int, motion: Array) -> float:
    """What a shape measures on an axis of the filter."""
    return shape[axis] + (motion[ANCHOR, Y] * math.exp(shape[LOG_HEIGHT]) if axis == Y else 0.0)


@inline
def begin(seen: np.void, motion: Array, course: Array) -> None:
    """Start a course at an observation."""
    for axis in range(4):
        noise = seen["noise"][axis] * motion[NOISE, axis]
        write(course, axis, (anchored(seen["shape"], axis, motion), 0.0, noise, 0.0, motion[SPEED, axis]))
        course[axis, AGILITY], course[axis, SURPRISE], course[axis, HIDDEN] = 1.0, 0.0, 0.0


@inline
def damping(motion: Array, axis: int) -> float:
    """How fast a velocity fades, per second, so that its variance settles at SPEED."""
    return motion[ACCELERATION, axis] / motion[SPEED, axis] / 2


@inline
def ahead(course: Array, axis: int, dt: float, motion: Array) -> State:
    """One axis of a course, `dt` seconds later. Someone who comes nearer speeds up in the image, as they grow."""
    growth = min(max(course[LOG_HEIGHT, VELOCITY] * min(dt, 1.0), -_LOOMING), _LOOMING)
    faster = 1 / (1 - (growth if axis <= Y else growth / 2))
    agility, acceleration = course[axis, AGILITY], motion[ACCELERATION, axis]
    x, v, pp, pv, vv = read(course, axis)
    state = x, v * faster, pp, pv, vv
    step = glide(dt, damping(motion, axis))
    x, v, pp, pv, vv = predict(state, step, agility * motion[DIFFUSION, axis], agility * acceleration)
    return x, v * faster, pp, pv, vv


@inline
def student(square: float, axes: int, tails: float) -> float:
    """Student's density at a squared distance in deviations, with a Gaussian's peak."""
    base, power = 1 + square / tails, tails + axes
    if power > _WHOLE_POWERS or power != int(power):
        return math.exp(-power / 2 * math.log(base)) / math.sqrt(2 * math.pi) ** axes
    falls = math.sqrt(base) if int(power) % 2 else 1.0
    for _ in range(int(power) // 2):
        falls *= base
    return 1 / (falls * math.sqrt(2 * math.pi) ** axes)


@inline
def _off_course(course: Array, shape: Array, motion: Array, tails: float) -> float:
    """The density of a box whose person has stopped where they were last seen, in any posture."""
    tall, wide = course[LOG_HEIGHT, POSITION], course[LOG_WIDTH, POSITION]
    dx = shape[X] - course[X, POSITION]
    dy = shape[Y] - course[Y, POSITION] + motion[ANCHOR, Y] * math.exp(tall)
    taller, wider = shape[LOG_HEIGHT] - tall, shape[LOG_WIDTH] - wide
    square = ((dx * dx + dy * dy) / math.exp(2 * max(tall, wide)) + (taller + wider) ** 2) / _SPOT**2
    return student(square + ((taller - wider) / _POSTURE) ** 2, 4, tails) * 2 / (_SPOT**3 * _POSTURE)


@inline
def _on_course(course: Array, seen: np.void, axis: int, unit: float, motion: Array, tails: float, out: Array) -> float:
    """The density of a box's place and size along x or y. It is the whole body, or has only one edge in common with it.

    The frame can cut any side, and the scene the legs of someone upright. `out[BODY]` gets the lost part back: at the
    frame's edge always, and elsewhere if a cut is likelier than the whole.
    """
    size = LOG_WIDTH if axis == X else LOG_HEIGHT
    error, variance, border = out[ERROR, axis], out[VARIANCE, axis], seen["border"][axis]
    loose = LOOSE * out[VARIANCE, size]
    misfit = out[ERROR, size] ** 2 / loose
    both = (tails + error**2 / variance) * (tails + misfit) / tails - tails  # its density is the product of the two
    whole = student(both, 1, tails) / math.sqrt(2 * math.pi * variance * loose)
    if not border and (axis == X or course[LOG_WIDTH, POSITION] > course[LOG_HEIGHT, POSITION]):
        return whole
    extent = math.exp(course[size, POSITION])
    missing = extent - math.exp(seen["shape"][size])
    edge = -0.5 * (border or 1)  # the one that holds, in extents from the centre
    lever = (edge - motion[ANCHOR, axis]) / unit
    variance += (lever * extent) ** 2 * course[size, PP]
    chance = _CUT if border or course[size, HIDDEN] else RARE
    part = chance * student((error - lever * missing) ** 2 / variance, 1, tails) / math.sqrt(variance)
    if missing > 0 and (border or (part > whole and misfit > tails)):
        out[BODY, axis] -= edge * missing
        out[BODY, size] = course[size, POSITION]
    return whole + part


@inline
def advance(course: Array, seen: np.void, dt: float, motion: Array, tails: float, out: Array, wanted: bool) -> float:
    """Carry a course on to an observation `dt` seconds later. Returns its log density, and fills (4, 4) `out`.

    Unless the course is `wanted` afterwards, it is left half done.
    """
    shape = seen["shape"]
    unit = math.exp((shape[LOG_HEIGHT] + course[LOG_HEIGHT, POSITION]) / 2)
    was_tall, was_wide = read(course, LOG_HEIGHT), course[LOG_WIDTH, POSITION]
    stopped = _off_course(course, shape, motion, tails) * dt / (_ON_COURSE + dt)
    for axis in (X, Y, LOG_WIDTH, LOG_HEIGHT):  # all go by the height's velocity as it was
        before = course[axis, PP]
        write(course, axis, ahead(course, axis, dt, motion))
        out[ERROR, axis] = (anchored(shape, axis, motion) - course[axis, POSITION]) / (unit if axis <= Y else 1.0)
        out[VARIANCE, axis] = course[axis, PP] + seen["noise"][axis] * motion[NOISE, axis]
        out[MOVED, axis] = max(course[axis, PP] - before, 0.0)
        out[BODY, axis] = shape[axis]
    went_on = _on_course(course, seen, X, unit, motion, tails, out)
    went_on *= _on_course(course, seen, Y, unit, motion, tails, out) * _ON_COURSE / (_ON_COURSE + dt)
    if not wanted:
        return math.log(went_on + stopped + 1e-300)
    if stopped > went_on:
        begin(seen, motion, course)
        for axis in range(4):
            course[axis, SURPRISE] = out[ERROR, axis] ** 2 / dt
            out[BODY, axis] = shape[axis]
        return math.log(went_on + stopped)

    rate = math.sqrt(min(dt, 1.0)) / HABIT  # the root, since surprises at close times are alike
    for axis in range(4):
        course[axis, HIDDEN] = axis > Y and out[BODY, axis] != shape[axis]
        if course[axis, HIDDEN]:
            course[axis, VELOCITY], course[axis, SURPRISE] = 0.0, 0.0
            continue
        measured = anchored(out[BODY], axis, motion)
        square = ((measured - course[axis, POSITION]) / (unit if axis <= Y else 1.0)) ** 2 / out[VARIANCE, axis]
        x, v, pp, pv, vv = see_position(read(course, axis), measured, seen["noise"][axis] * motion[NOISE, axis])
        excess = (tails + square) / (tails + 1)
        doubt = max(excess, 1.0)  # Student's filter (Roth et al., 2013): after a surprise, all is less sure
        write(course, axis, (x, v, pp * doubt, pv * doubt, vv * doubt))
        course[axis, SURPRISE] = (doubt - 1) ** 2 / doubt * out[VARIANCE, axis] / dt
        agility = course[axis, AGILITY] * (1 + rate * (square / excess - 1))
        course[axis, AGILITY] = 1 + (agility - 1) / (1 + dt / HABIT)
    if course[LOG_HEIGHT, HIDDEN] and not seen["border"][Y]:  # for as long as legs are hidden, the width gives the size
        tall = was_tall[POSITION] + course[LOG_WIDTH, POSITION] - was_wide
        write(course, LOG_HEIGHT, (tall, 0.0, was_tall[PP], 0.0, was_tall[VV]))
    return math.log(went_on + stopped + 1e-300)


@inline
def see_flow(history: History, course: Array, seen: np.void, dt: float, fps: float, settings: np.void) -> float:
    """Take in the velocity that flow measures at an observation, and return its log density."""
    if seen["bundle"] < 0:
        return 0.0
    density = 1.0
    noise = settings["flow_velocity"] * max(2 * MOMENT / dt, 1.0) + 1e-9  # close detections see one flow
    noise *= 1 + settings["hidden_noise"] * seen["covered"]  # its corners may be on the person in front
    for axis in (X, Y):
        velocity = flow_velocity(history, seen, fps, axis)
        if np.isfinite(velocity):
            variance = course[axis, VV] + noise
            square = ((velocity - course[axis, VELOCITY]) / math.exp(seen["shape"][LOG_HEIGHT])) ** 2 / variance
            density *= student(square, 1, settings["tails"]) / math.sqrt(variance)
            write(course, axis, see_velocity(read(course, axis), velocity, noise))
    return math.log(density + 1e-300)


@inline
def follow(history: History, start: int, fps: float, motion: Array, settings: np.void, out: Array) -> None:
    """Work out `course` and `body` from row `start` on, along tracks that are not `followed`. `out` is `advance`'s."""
    rows = history.observations
    start = start if len(rows) and rows[0]["followed"] else 0  # as in a state of an earlier version
    for row in range(start, len(rows)):
        seen, before = rows[row], row - rows[row]["previous"]
        if seen["followed"]:
            continue
        rows[row + seen["following"]]["followed"] = False
        seen["followed"] = True
        dt = seen["time"] - rows[before]["time"] if 0 <= before < row else np.inf
        if dt < np.inf:
            copy(rows[before]["course"], seen["course"])
            advance(seen["course"], seen, dt, motion, settings["tails"], out, True)
        else:
            begin(seen, motion, seen["course"])
        for axis in range(4):
            seen["body"][axis] = out[BODY, axis] if dt < np.inf else seen["shape"][axis]
        see_flow(history, seen["course"], seen, dt, fps, settings)
