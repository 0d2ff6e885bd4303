"""How sure a camera can be of where on the ground someone stands."""

import numpy as np
from numpy import ndarray as Array

from .boxes import BOTTOM, Size, feet, heights
from .calibration import Calibration

_ACROSS, _DOWN = 0.03, 0.04  # deviations of a box's feet, in heights
_HIDDEN = 0.06  # more of the second, for someone whom a nearer person covers
_CUT = 0.2  # and for someone whose feet are out of the frame


def ground_covariance(bodies: Array, covered: Array, calibration: Calibration, size: Size | None) -> Array:
    """(N, 2, 2) in square metres, for (N, 4) bodies of which (N,) shares are `covered`, in a frame of `size`."""
    points, tall = feet(bodies), heights(bodies)
    cut = bodies[:, BOTTOM] > size[0] - 0.02 * tall if size else False
    deviations = np.stack([_ACROSS * tall, (_DOWN + _HIDDEN * covered + _CUT * cut) * tall], 1)
    steps = np.array([[0, 0], [0.5, 0], [0, 0.5]])  # pixels; downwards, away from the horizon
    here, *moved = calibration.to_ground((points + steps[:, None]).reshape(-1, 2)).reshape(3, -1, 2)
    axes = np.stack([(place - here) / 0.5 for place in moved], 2) * deviations[:, None]
    return axes @ axes.swapaxes(1, 2)
