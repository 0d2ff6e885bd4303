"""Bundles: the corners of one detection, followed forwards and backwards.

A bundle's *path* holds its points frame by frame, in the camera's pixels, NaN once lost. Its
*centre* accumulates their median step. Both are valid from frame `first` to `last`.
"""

from typing import Annotated, Any

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline
from torchtrack_kernels.structs import struct

from ...core.state import Fields
from ...core.table import Pools, Table, grow
from ...geometry.boxes import X, Y

_SLOTS = 512  # at first; memory is not taken until a slot is written
BUNDLE = np.dtype(
    [
        ("time", "f8"),
        ("slot", "i8"),  # of its path and centre
        ("seed", "i8"),
        ("origin", "i8"),  # the frame of element 0 of its path
        ("first", "i8"),
        ("last", "i8"),
        ("goal", "i8"),  # the frame to which it is to be followed back
        ("lives", "i8"),  # followed forwards until newer bundles have taken over this often
        ("anchor", "i8"),  # `last` when flow was last renewed, or -1 if it had ended. Catching up early leaves it alone
        ("level", "i8"),
        ("box", "f8", 4),
        ("motion", "f8", 4),  # frame-to-frame steps counted by size, for eq. 16 and 17
    ]
)


@struct
class Bundles(Table):
    """A table of `BUNDLE`. Paths are kept beside it, so that compiled code does not depend on their shape.

    They are large, so they stay in their slots while the table slides.
    """

    rows: Annotated[Array, BUNDLE, 0]
    paths: Annotated[Table, np.float32, 0, 0, 0, 2]  # by slot, frame and point
    centres: Annotated[Table, np.float32, 0, 0, 2]
    span: int  # the frames of a path on each side of its seed

    def __init__(self, pools: Pools, points: int, span: int) -> None:
        super().__init__(pools[BUNDLE])
        self.span = span
        self.paths = Table(pools[np.dtype(("f4", (2 * span + 1, points, 2)))], _SLOTS)
        self.centres = Table(pools[np.dtype(("f4", (2 * span + 1, 2)))], _SLOTS)

    def reserve(self, count: int) -> None:
        if self.stop - self.start + count >= self.paths.limit - self.paths.start:
            self._pack(self.paths.rows, self.centres.rows, count)
        super().reserve(count)

    def _pack(self, paths: Array, centres: Array, coming: int = 0) -> None:
        """Move the bundles' paths and centres from these arrays to the first slots, and leave room for more."""
        room = max(2 * (len(self) + coming), _SLOTS)
        self.paths.fill(paths[self.rows["slot"]], room)
        self.centres.fill(centres[self.rows["slot"]], room)
        self.rows["slot"] = np.arange(len(self))

    def _known(self) -> dict[str, Any]:
        self._pack(self.paths.rows, self.centres.rows)
        return super()._known() | {"paths": self.paths.rows, "centres": self.centres.rows}

    def _restore(self, fields: Fields) -> None:
        super()._restore(fields)
        self._pack(fields.take("paths", self.paths.rows), fields.take("centres", self.centres.rows))

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        """The (N,) rows, (slots, frames, points, 2) paths and (slots, frames, 2) centres."""
        return self.rows, self.paths.rows, self.centres.rows


@inline
def add_bundle(bundles: Bundles, frame: int) -> Any:
    """Add a bundle that is seeded on this frame, and return its row. Room for it has been reserved."""
    paths, centres, rows = bundles.paths, bundles.centres, bundles.rows
    slot = (rows[len(rows) - 1]["slot"] + 1) % (paths.limit - paths.start) if len(rows) else 0
    paths.stop, centres.stop = max(paths.stop, paths.start + slot + 1), max(centres.stop, centres.start + slot + 1)
    centres.rows[slot, bundles.span, X] = centres.rows[slot, bundles.span, Y] = 0
    bundle = grow(bundles)
    bundle["slot"], bundle["origin"] = slot, frame - bundles.span
    bundle["seed"] = bundle["first"] = bundle["last"] = frame
    return bundle


@inline
def place(bundle: np.void, frame: int) -> int:
    """The index of `frame` in the bundle's path and centre."""
    return frame - bundle["origin"]


@inline
def covers(bundle: np.void, frame: int) -> bool:
    """Whether the bundle has been followed to this frame."""
    return bundle["first"] <= frame <= bundle["last"]


@inline
def median(values: Array, count: int) -> float:
    """Of the first `count` values. Among so few, counting ranks without a branch is quicker than sorting."""
    low = high = np.inf
    for i in range(count):
        rank = 0
        for j in range(count):
            rank += values[j] <= values[i]
        low = min(low, values[i] if rank > (count - 1) // 2 else np.inf)
        high = min(high, values[i] if rank > count // 2 else np.inf)
    return (low + high) / 2


@inline
def lives_at(bundle: np.void, frame: int) -> bool:
    """Whether the bundle has been followed to this frame, and goes on from there."""
    return bundle["lives"] > 0 and bundle["last"] >= frame


@inline
def velocity(bundles: Bundles, bundle: np.void, frame: int, frames: int, axis: int) -> float:
    """A bundle's mean pixels a frame, over up to so many `frames` before this one."""
    centres, slot, at = bundles.centres.rows, bundle["slot"], place(bundle, frame)
    behind = min(frames, frame - bundle["first"])
    return (centres[slot, at, axis] - centres[slot, at - behind, axis]) / max(behind, 1)


@inline
def carried(bundles: Bundles, bundle: np.void, known: int, frame: int, axis: int) -> float:
    """The pixels that a bundle has moved by frame `known`, and then coasts by `frame`."""
    moved = bundles.centres.rows[bundle["slot"], place(bundle, known), axis]
    return moved + (frame - known) * velocity(bundles, bundle, known, frame - known, axis)


@inline
def carry_box(bundles: Bundles, bundle: np.void, known: int, frame: int, box: Array) -> None:
    """Fill (4,) `box` with a bundle's own, where it has been `carried`."""
    for side in range(4):
        box[side] = bundle["box"][side] + carried(bundles, bundle, known, frame, side % 2)
