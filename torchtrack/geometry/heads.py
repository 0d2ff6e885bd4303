"""Head boxes from body boxes and back, by calibration where it gives heights, else by fixed proportion."""

import numpy as np
from numpy import ndarray as Array

from .boxes import BODY_ASPECT, CENTRE, HEADS_PER_BODY, X, Y, crowns, feet, hanging_from, heights, to_shapes
from .calibration import Calibration, Pinhole

STATURE = 1.75  # metres
_HEAD = 0.23  # metres: the height of its box
_HEAD_ASPECT = 0.9


def head_to_body(heads: Array, calibration: Calibration | None = None) -> Array:
    """(N, 4) boxes of the standing people who have these (N, 4) heads."""
    tops = crowns(heads)
    height = heights(heads) * HEADS_PER_BODY
    if isinstance(calibration, Pinhole):
        soles = calibration.from_ground(calibration.to_ground(tops, STATURE))
        # Near the horizon, where a pixel is worth many metres, the head's own size is the better guide.
        usable = abs(np.log(np.fmax(soles[:, Y] - tops[:, Y], 1e-9) / height)) < 0.7
        height = np.where(usable, soles[:, Y] - tops[:, Y], height)
        tops[usable, X] = (tops[usable, X] + soles[usable, X]) / 2
    return hanging_from(tops, height, BODY_ASPECT)


def body_to_head(bodies: Array, calibration: Calibration | None = None) -> Array:
    """(N, 4) boxes of the heads of the standing people in these (N, 4) boxes."""
    tops = crowns(bodies)
    height = heights(bodies) / HEADS_PER_BODY
    if isinstance(calibration, Pinhole):
        typical = heads_above(calibration.to_ground(feet(bodies)), calibration)
        tops[:, X] += np.nan_to_num(crowns(typical)[:, X] - tops[:, X]) / 2  # people lean towards a vanishing point
        height = np.where(abs(heights(typical) / height - 1) < 0.5, heights(typical), height)
    return hanging_from(tops, height, _HEAD_ASPECT)


def on_bodies(heads: Array, bodies: Array) -> Array:
    """(N, M): whether each of (N, 4) heads has its centre in each of (M, 4) bodies, where that body's head can be."""
    x, y = to_shapes(heads)[:, CENTRE].T[..., None]
    size = heights(heads)[:, None]
    left, top, right, bottom = bodies.T
    lowest = np.where(right - left > bottom - top, bottom, top + np.maximum((bottom - top) / 3, size))  # lying, or not
    return (left - size / 4 <= x) & (x <= right + size / 4) & (top - size / 2 <= y) & (y <= lowest)


def heads_above(ground: Array, calibration: Pinhole) -> Array:
    """(N, 4) boxes of the heads of people of `STATURE` who stand at (N, 2) metres.

    A head is nearly a sphere, so unlike a body it is not foreshortened from above.
    """
    tops, east, north = (calibration.from_ground(ground + step, STATURE) for step in ([0, 0], [0.01, 0], [0, 0.01]))
    steps = np.nan_to_num(np.stack([east - tops, north - tops], 1))
    pixels_per_metre = 100 * np.linalg.svd(steps, compute_uv=False)[:, 0]
    return hanging_from(tops, _HEAD * pixels_per_metre, _HEAD_ASPECT)
