"""Gates: the places in which a local scan looks. A scan that has none on record has searched the whole frame."""

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline

from .loops import first_of_scan

GATE = np.dtype(
    [
        ("shape", "f8", 4),  # of whoever is expected there
        ("slack", "f8", 3),  # how far they may be from its x, y and log height
        ("need", "f8"),  # how much there is to gain by looking now; infinite if it may not be left out
    ]
)
# A gate that a scan has looked in. As in an observation, the camera's motion is taken out of its `shape`.
PAST_GATE = np.dtype([("time", "f8"), ("scan", "i8"), ("shape", "f8", 4), ("slack", "f8", 3)])


@inline
def is_local(gates: Array, scan: int) -> bool:
    """Whether the scan with this number was local."""
    row = first_of_scan(gates, scan)
    return row < len(gates) and gates[row]["scan"] == scan


@inline
def looked_at(gates: Array, scan: int, place: tuple) -> bool:
    """Whether the scan with this number could have found someone with this x, y and log height."""
    row = first = first_of_scan(gates, scan)
    while row < len(gates) and gates[row]["scan"] == scan:
        inside = True
        for axis in range(3):
            inside &= abs(place[axis] - gates[row]["shape"][axis]) <= gates[row]["slack"][axis]
        if inside:
            return True
        row += 1
    return row == first


@inline
def misses(gates: Array, earlier: np.void, later: np.void) -> int:
    """How many scans between two observations looked at the straight way from the one to the other."""
    steps, a, b = later["scan"] - earlier["scan"], earlier["body"], later["body"]
    count = steps - 1
    for step in range(1, steps if len(gates) else 0):
        share = step / steps
        place = a[0] + share * (b[0] - a[0]), a[1] + share * (b[1] - a[1]), a[2] + share * (b[2] - a[2])
        count -= not looked_at(gates, earlier["scan"] + step, place)
    return count
