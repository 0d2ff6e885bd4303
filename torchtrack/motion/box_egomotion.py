"""The camera's motion when there are no pixels: the shift that best lines predictions up with detections."""

import math

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline
from torchtrack_kernels.mcmc.layout import POSITION, PP
from torchtrack_kernels.structs import Struct, struct

from ..core.loops import clip
from ..core.priors import RARE
from ..core.scan import LIKELY
from ..core.state import Saved, saved
from ..core.window import NOISE, Window
from ..geometry.boxes import LOG_HEIGHT, X, Y
from .courses import LOOSE, ahead, anchored, student

_PAN = 0.05  # the deviation of a moving scene's speed, in frame widths per second
_CLUTTER = 0.3  # the density, per cubic height, of a track's having no detection
_SUREST = -math.log(RARE)  # the most nats by which past scans can say that the camera moves, or that it is still
_FARTHEST = 5.0  # deviations of the shift within which it is looked for
_STARTS, _STEPS = 12, 3  # the search climbs from about this many shifts, for this many steps
# The columns of a pair of a track and a detection: the shift that it implies, that shift's variance, its weight.
_TRACK, _DX, _DY, _VARIANCE_X, _VARIANCE_Y, _WEIGHT, PAIR = range(7)


@struct
class BoxEgomotion(Saved, Struct):
    """Some shift always fits a crowd a little better than none, so it is used only while the camera seems to move."""

    moves: float = saved("moves", 0.0)  # log odds
    frame: int = saved("frame", 0)  # of the last scan


@inline
def _pair_up(window: Window, lasts: Array, motion: Array, prior: float, tails: float, pairs: Array) -> int:
    """Fill `pairs`, in order of track, with those that some likely shift would make better than clutter."""
    count, dt, rows = 0, window.interval, window.observations.rows
    offset = window.frames.rows[len(window.frames.rows) - 1]["offset"]
    for i in range(len(lasts)):
        course, noise = rows[lasts[i]]["course"], rows[lasts[i]]["noise"]
        x, y, tall = ahead(course, X, dt, motion), ahead(course, Y, dt, motion), ahead(course, LOG_HEIGHT, dt, motion)
        vx, vy = LOOSE * (x[PP] + noise[X] * motion[NOISE, X]), LOOSE * (y[PP] + noise[Y] * motion[NOISE, Y])
        size = LOOSE * (tall[PP] + noise[LOG_HEIGHT] * motion[NOISE, LOG_HEIGHT])
        unit = math.exp(2 * tall[POSITION])
        for found in window.scan.rows:
            shape = found["shape"]
            dx = shape[X] - offset[X] - x[POSITION]
            if found["confidence"] <= LIKELY or dx * dx >= _FARTHEST**2 * (vx * unit + prior):
                continue
            dy = anchored(shape, Y, motion) - offset[Y] - y[POSITION]
            if dx * dx / (vx * unit + prior) + dy * dy / (vy * unit + prior) < _FARTHEST**2:
                weight = student((shape[LOG_HEIGHT] - tall[POSITION]) ** 2 / size, 1, tails) / math.sqrt(vx * vy * size)
                pair = pairs[count]
                pair[_TRACK], pair[_DX], pair[_DY], pair[_WEIGHT] = i, dx, dy, weight
                pair[_VARIANCE_X], pair[_VARIANCE_Y] = vx * unit, vy * unit
                count += weight * student(0.0, 2, tails) > _CLUTTER
    return count


@inline
def _climb(pairs: Array, x: float, y: float, prior: float, tails: float) -> tuple[float, float, float, float]:
    """One expectation-maximisation step from a shift: its log posterior, a better shift, and Occam's factor for it.

    `prior` is the variance of the shift along each axis, in square pixels.
    """
    square = (x * x + y * y) / prior
    score, pull = -(tails + 2) / 2 * math.log1p(square / tails), (tails + 2) / (tails + square)
    sum_x, sum_y, precision_x, precision_y = 0.0, 0.0, pull / prior, pull / prior
    n = 0
    while n < len(pairs):
        track, vx, vy = pairs[n, _TRACK], pairs[n, _VARIANCE_X], pairs[n, _VARIANCE_Y]
        whole, pull, own_x, own_y = _CLUTTER, 0.0, 0.0, 0.0
        while n < len(pairs) and pairs[n, _TRACK] == track:
            square = (pairs[n, _DX] - x) ** 2 / vx + (pairs[n, _DY] - y) ** 2 / vy
            density = pairs[n, _WEIGHT] * student(square, 2, tails)
            whole += density
            density *= (tails + 2) / (tails + square)
            pull, own_x, own_y = pull + density, own_x + density * pairs[n, _DX], own_y + density * pairs[n, _DY]
            n += 1
        score += math.log(whole)
        sum_x, sum_y = sum_x + own_x / whole / vx, sum_y + own_y / whole / vy
        precision_x, precision_y = precision_x + pull / whole / vx, precision_y + pull / whole / vy
    occam = -math.log(precision_x * precision_y * prior**2) / 2
    return score, sum_x / precision_x, sum_y / precision_y, occam


@inline
def _best_shift(pairs: Array, prior: float, tails: float) -> tuple[float, float, float]:
    """The likeliest shift's x and y, and the log Bayes factor of there being a shift against none."""
    best, best_x, best_y, still = -np.inf, 0.0, 0.0, 0.0
    for n in range(-1, len(pairs), 1 + len(pairs) // _STARTS):
        x, y = (0.0, 0.0) if n < 0 else (pairs[n, _DX], pairs[n, _DY])
        score = occam = 0.0
        for step in range(_STEPS):
            score, x, y, occam = _climb(pairs, x, y, prior, tails)
            still = score if n < 0 and step == 0 else still
        if score + occam > best:
            best, best_x, best_y = score + occam, x, y
    return best_x, best_y, best - still


@inline
def follow_boxes(own: BoxEgomotion, window: Window, lasts: Array, motion: Array, tails: float, pairs: Array) -> None:
    """Shift the frames since the scan before the window's latest. `lasts` are that one's rows of people.

    `pairs` is (len(lasts) * detections, PAIR) to work in.
    """
    frames, dt = window.frames.rows, window.interval
    start, own.frame = max(own.frame - window.frames.base, 0), window.scan.frame
    likely, low, high = 0, np.inf, -np.inf
    for found in window.scan.rows:
        likely += found["confidence"] > LIKELY
        for side in range(4):
            low, high = min(low, found["box"][side]), max(high, found["box"][side])
    if min(len(lasts), likely) < 2:
        return
    prior = (_PAN * (max(window.height, window.width) if window.width else high - low) * dt) ** 2
    x, y, evidence = _best_shift(pairs[: _pair_up(window, lasts, motion, prior, tails, pairs)], prior, tails)
    own.moves = clip(own.moves + evidence, -_SUREST, _SUREST)
    for row in range(start, len(frames) if own.moves >= 0 else 0):
        share = min((frames[row]["time"] - frames[start]["time"]) / dt, 1.0)
        frames[row]["offset"][X] += x * share
        frames[row]["offset"][Y] += y * share
