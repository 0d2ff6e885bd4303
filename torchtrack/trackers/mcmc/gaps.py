"""Why the scans between two detections might have missed a person: someone else hid them, or the scenery did."""

import math

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline, jit
from torchtrack_kernels.mcmc.layout import END, START

from ...core.window import LIKELY
from ...geometry.boxes import LOG_HEIGHT, LOG_WIDTH, X, Y

_IN_PLAIN_SIGHT = 4.5  # nats against being missed while nobody is in the way


@inline
def _covered_halfway(rows: Array, earlier: int, later: int) -> float:
    """The largest share of a person that one other covers, in the scan halfway between two of their rows."""
    a, b = rows[earlier], rows[later]
    scan = (a["scan"] + b["scan"] + 1) // 2
    share = (scan - a["scan"]) / (b["scan"] - a["scan"])
    x, y = a["body"][X] * (1 - share) + b["body"][X] * share, a["body"][Y] * (1 - share) + b["body"][Y] * share
    tall = math.exp(a["body"][LOG_HEIGHT] * (1 - share) + b["body"][LOG_HEIGHT] * share)
    wide = math.exp(a["body"][LOG_WIDTH] * (1 - share) + b["body"][LOG_WIDTH] * share)
    most, row = 0.0, np.searchsorted(rows["scan"], scan)
    while rows[row]["scan"] == scan:
        other = rows[row]["shape"]
        dx, dy = abs(other[X] - x), abs(other[Y] - y)
        if rows[row]["confidence"] > LIKELY and max(dx, dy) < 2 * tall:
            height, width = math.exp(other[LOG_HEIGHT]), math.exp(other[LOG_WIDTH])
            across, down = min((width + wide) / 2 - dx, width, wide), min((height + tall) / 2 - dy, height, tall)
            most = max(most, max(across, 0.0) * down / (wide * tall))
        row += 1
    return most


@jit
def costs(rows: Array, ends: Array, candidates: Array, wanted: Array, independence: float, power: float) -> Array:
    """(N, K) nats for the scans that each link skips; 0 where it skips none.

    Behind the scenery, the chance of a gap falls as its length. Behind another person, it falls by `power` more.
    Only the links that are (N, K) `wanted` are worth the search for that person.
    """
    nats = np.zeros(candidates.shape)
    for j in range(len(ends)):
        for k in range(candidates.shape[1] if ends[j, START] >= 0 else 0):
            earlier, later = ends[candidates[j, k], END], ends[j, START]
            missed = rows[later]["scan"] - rows[earlier]["scan"] - 1
            if min(candidates[j, k], earlier) >= 0 and missed > 0:
                length = math.log1p(missed * math.sqrt(independence))
                covered = _covered_halfway(rows, earlier, later) if wanted[j, k] else 0.0
                nats[j, k] = _IN_PLAIN_SIGHT + length - math.log1p(math.exp(_IN_PLAIN_SIGHT * covered - power * length))
    return nats
