"""Bundles: the corners of one detection, followed forwards and backwards.

A bundle's *path* holds its points frame by frame, in the camera's pixels, NaN once lost. Its
*centre* accumulates their median step. Both are valid from frame `first` to `last`.
"""

from typing import Any

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.flow.layout import COARSE, FINE, RESIDUAL, ROUTE, STEPS
from torchtrack_kernels.jit import flat, inline, jit

from ..core.state import Fields
from ..core.table import Pools, Table
from ..geometry.boxes import BOTTOM, TOP, X, Y

_BUNDLE, _SIGNED_STEPS = range(2)  # the columns of a leg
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
        ("level", "i8"),
        ("box", "f8", 4),
        ("motion", "f8", 4),  # frame-to-frame steps counted by size, for eq. 16 and 17
    ]
)


class Bundles(Table):
    """A table of `BUNDLE`. Paths are kept beside it, so that compiled code does not depend on their shape.

    They are large, so they stay in their slots while the table slides.
    """

    def __init__(self, pools: Pools, points: int, span: int) -> None:
        super().__init__(pools[BUNDLE])
        self._span = span
        self.paths = Table(pools[np.dtype(("f4", (2 * span + 1, points, 2)))], _SLOTS)
        self.centres = Table(pools[np.dtype(("f4", (2 * span + 1, 2)))], _SLOTS)

    def append(self, count: int, **columns: Any) -> Array:
        if len(self) + count >= self.paths.room:
            self._pack(self.paths.rows, self.centres.rows, count)
        first = self.rows["slot"][-1] + 1 if len(self) else 0
        if (unused := min(first + count, self.paths.room) - len(self.paths)) > 0:
            self.paths.append(unused)
            self.centres.append(unused)
        slots = (first + np.arange(count)) % self.paths.room
        self.centres.rows[slots, self._span] = 0
        return super().append(count, slot=slots, **columns)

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


@jit
def predicted_boxes(bundles: Array, _paths: Array, centres: Array, frame: int) -> tuple[Array, Array]:
    """The live bundles, and where each has carried its box by `frame`, coasting for one frame at most."""
    alive = np.empty(len(bundles), np.int64)
    out = np.empty((len(bundles), 4))
    count = 0
    for i in range(len(bundles)):
        bundle = bundles[i]
        if bundle["lives"] > 0 and bundle["first"] <= frame <= bundle["last"] + 1:
            centre = centres[bundle["slot"]]
            at = place(bundle, min(frame, bundle["last"]))
            coast = frame > bundle["last"] > bundle["first"]
            for side in range(4):
                step = centre[at, side % 2] - centre[at - 1, side % 2] if coast else 0.0
                out[count, side] = bundle["box"][side] + centre[at, side % 2] + step
            alive[count] = i
            count = count + 1
    return alive[:count], out[:count]


@flat
def plan_legs(bundles: Array, span: int, oldest: int, goal: int, most: int, legs: Array) -> tuple[int, bool]:
    """Fill `legs` with the way of every live bundle up to frame `goal`, and of every new one back to its own goal.

    A leg has at most `most` steps. Returns how many there are, and whether any was cut short.
    """
    count = 0
    short = False
    for i in range(len(bundles)):
        bundle = bundles[i]
        ahead = min(bundle["seed"] + span, goal) - bundle["last"] if bundle["lives"] > 0 else 0
        behind = bundle["first"] - max(bundle["goal"], oldest)
        for sign, steps in ((1, ahead if bundle["last"] >= oldest else 0), (-1, behind)):
            if steps > 0:
                legs[count, _BUNDLE] = i
                legs[count, _SIGNED_STEPS] = sign * min(steps, most)
                short |= steps > most
                count += 1
    return count, short


@flat
def plan_points(
    bundles: Array, paths: Array, centres: Array, legs: Array, numbers: tuple, points: Array, corner: Array, plan: Array
) -> None:
    """Fill the `points`, `corner` and `plan` of a `Follow` for each corner of each leg.

    The route is the ring's frames, forwards and then backwards. `numbers` are the ring's oldest and newest frame, the
    levels to use and all that there are, the frame's pixels to one of level 0, and the first bundle without corners.
    A point's first guess is its own last step, or else its bundle's.
    """
    oldest, newest, levels, all_levels, scale, known = numbers
    size = paths.shape[2]
    for leg in range(len(legs)):
        i, steps = legs[leg, _BUNDLE], legs[leg, _SIGNED_STEPS]
        bundle = bundles[i]
        slot = bundle["slot"]
        frame = bundle["last"] if steps > 0 else bundle["first"]
        at = place(bundle, frame)
        before = at - 1 if steps > 0 else at + 1
        for k in range(size):
            n = leg * size + k
            plan[n, ROUTE] = frame - oldest if steps > 0 else 2 * newest - oldest + 1 - frame
            plan[n, STEPS] = abs(steps)
            plan[n, FINE] = bundle["level"]
            plan[n, COARSE] = min(bundle["level"] + levels, all_levels) - 1
            corner[n] = (i - known) * size + k if i >= known else -1
            for axis in range(2):
                points[n, axis] = paths[slot, at, k, axis] / scale
                if bundle["last"] > bundle["first"]:
                    step = paths[slot, at, k, axis] - paths[slot, before, k, axis]
                    step = step if step == step else centres[slot, at, axis] - centres[slot, before, axis]
                    points[n, 2 + axis] = step / scale


@jit
def absorb(
    bundles: Array, paths: Array, centres: Array, legs: Array, rows: Array, frames: Array, base: int, limits: tuple
) -> int:
    """Write tracked points into their bundles. A leg is (bundle, signed number of steps).

    A point is dropped when its patch changes by more than `residual` grey levels, or when it strays
    more than `stray` heights from where its bundle's median would have carried it. A bundle ends when
    fewer than `quorum` points remain. Returns how many ended on their way forwards.
    """
    residual, stray, quorum = limits
    points = paths.shape[2]
    start = 0
    lost = 0
    dx, dy = np.empty(points), np.empty(points)
    for leg in range(len(legs)):
        index, signed = legs[leg, _BUNDLE], legs[leg, _SIGNED_STEPS]
        bundle = bundles[index]
        steps = abs(signed)
        direction = 1 if signed > 0 else -1
        path = paths[bundle["slot"]]
        centre = centres[bundle["slot"]]
        origin = place(bundle, bundle["seed"])
        frame = bundle["last"] if signed > 0 else bundle["first"]
        height = bundle["box"][BOTTOM] - bundle["box"][TOP]
        for step in range(steps):
            at = place(bundle, frame)
            count = 0
            to = at + direction
            scene_x = frames[frame + direction - base]["offset"][X] - frames[frame - base]["offset"][X]
            scene_y = frames[frame + direction - base]["offset"][Y] - frames[frame - base]["offset"][Y]
            for k in range(points):
                row = start + k * steps + step
                path[to, k, X] = path[to, k, Y] = np.nan
                if np.isfinite(path[at, k, X]) and rows[row, RESIDUAL] <= residual:
                    path[to, k, X], path[to, k, Y] = rows[row, X], rows[row, Y]
                    dx[count], dy[count] = rows[row, X] - path[at, k, X], rows[row, Y] - path[at, k, Y]
                    size = np.sqrt((dx[count] - scene_x) ** 2 + (dy[count] - scene_y) ** 2)
                    bundle["motion"][int(size > 1 / 8) + int(size > 1 / 4) + int(size > 1 / 2)] += 1
                    count += 1
            if count < quorum:
                lost += signed > 0 and bundle["lives"] > 0
                bundle["lives"] *= signed < 0
                bundle["goal"] = bundle["goal"] if signed > 0 else frame
                break
            centre[to, X], centre[to, Y] = centre[at, X] + median(dx, count), centre[at, Y] + median(dy, count)
            for k in range(points):
                ex = path[to, k, X] - path[origin, k, X] - centre[to, X]
                if ex**2 + (path[to, k, Y] - path[origin, k, Y] - centre[to, Y]) ** 2 > (stray * height) ** 2:
                    path[to, k, X] = path[to, k, Y] = np.nan
            frame += direction
            bundle["first"], bundle["last"] = min(bundle["first"], frame), max(bundle["last"], frame)
        start += points * steps
    return lost
