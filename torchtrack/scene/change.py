"""Change from one scan's thumbnail to the next that no person explains. It may be someone new."""

import math

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline

from ..core.gates import GATE
from ..core.window import Window, frame_of
from ..geometry.boxes import BODY_ASPECT, LOG_HEIGHT, LOG_WIDTH, Size, X, Y, scale_between

THRESHOLD = 25  # grey levels
EVERYTHING = 0.25  # the share of a thumbnail that changes when the camera moves, or the light does
_LEAST = 20  # pixels of a thumbnail that a person changes
_PLAUSIBLE = 0.3  # the confidence from which a detection explains change
_AROUND, _BLUR = 0.6, 2  # a person explains this many widths and heights from their centre, and this many pixels more
_SPECK, _GAP = np.ones((3, 2), np.uint8), np.ones((7, 3), np.uint8)  # too small to be a person, and to part one
_WIDEST = 1.5  # heights; a wider patch is rather a vehicle or a shadow
_MOST = 4  # patches that get a gate
_NEED = 1.2  # as much as that of someone in doubt, who was seen a scan ago
_SLACK = (0.25, 0.2, 0.35)  # of x and y in heights, and of log height: someone moves on, and not all of them changes


@inline
def _explain(window: Window, seen: np.void, out: Array) -> None:
    offset, (rows, columns) = frame_of(window, seen["frame"])["offset"], out.shape
    across, down = columns / window.width, rows / window.height
    x, y = (seen["body"][X] + offset[X]) * across, (seen["body"][Y] + offset[Y]) * down
    wide = _AROUND * math.exp(seen["body"][LOG_WIDTH]) * across + _BLUR
    tall = _AROUND * math.exp(seen["body"][LOG_HEIGHT]) * down + _BLUR
    for row in range(max(int(y - tall), 0), min(int(y + tall) + 1, rows)):
        for column in range(max(int(x - wide), 0), min(int(x + wide) + 1, columns)):
            out[row, column] = 0


@inline
def share_of(changed: Array) -> float:
    """The share of the (h, w / 8) packed bits that are set."""
    count = 0
    for row in range(changed.shape[0]):
        for column in range(8 * changed.shape[1]):
            count += changed[row, column >> 3] >> (column & 7) & 1
    return count / (8 * changed.size)


@inline
def find_unexplained(changed: Array, window: Window, out: Array) -> bool:
    """Unpack the (h, w / 8) bits of `changed` into (h, w) `out`, but for the people of the window's last two scans.

    Rechecks leave people out, so they come on top of those two. Returns whether what is left may be someone.
    """
    for row in range(out.shape[0]):
        for column in range(out.shape[1]):
            out[row, column] = changed[row, column >> 3] >> (7 - (column & 7)) & 1
    rows, row = window.observations.rows, len(window.observations.rows) - 1
    while row >= 0 and window.scheduled - rows[row]["time"] <= window.interval:
        if rows[row]["identity"] > 0 or rows[row]["confidence"] > _PLAUSIBLE:
            _explain(window, rows[row], out)
        row -= 1
    left = 0
    for row in range(out.shape[0]):
        for column in range(out.shape[1]):
            left += out[row, column]
    return left >= _LEAST


def gates_on(mask: Array, size: Size) -> Array:
    """(N,) `GATE` on the largest patches of a (h, w) uint8 mask that could be people, in a frame of `size`."""
    import cv2

    solid = cv2.morphologyEx(mask, cv2.MORPH_CLOSE, _SPECK[:, :1])
    solid = cv2.morphologyEx(cv2.morphologyEx(solid, cv2.MORPH_OPEN, _SPECK), cv2.MORPH_CLOSE, _GAP)
    patches = cv2.connectedComponentsWithStats(solid)[2][1:].tolist()  # left, top, width, height and area
    across, down = scale_between((mask.shape[0], mask.shape[1]), size)[:2].tolist()
    gates = []
    for left, top, columns, rows, area in sorted(patches, key=lambda patch: -patch[-1]):
        wide, tall = columns * across, rows * down
        if area >= _LEAST and wide < _WIDEST * tall:
            shape = left * across + wide / 2, top * down + tall / 2, math.log(tall), math.log(tall * BODY_ASPECT)
            gates.append((shape, (wide / 2 + _SLACK[X] * tall, _SLACK[Y] * tall, _SLACK[LOG_HEIGHT]), _NEED))
    return np.array(gates[:_MOST], GATE)
