"""Bundles: the corners of one detection, followed forwards and backwards.

A bundle's *path* holds its points frame by frame, in the camera's pixels, NaN once lost. Its
*centre* accumulates their median step. Both are valid from frame `first` to `last`.
"""

from typing import Any

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.flow.layout import COARSE, FINE, RESIDUAL, ROUTE, STEPS
from torchtrack_kernels.jit import inline, jit

from ..core.table import Table
from ..geometry.boxes import BOTTOM, TOP, X, Y

_BUNDLE, _SIGNED_STEPS = range(2)  # the columns of a leg
BUNDLE = np.dtype(
    [
        ("time", "f8"),
        ("seed", "i8"),
        ("origin", "i8"),  # the frame of element 0 of its path
        ("first", "i8"),
        ("last", "i8"),
        ("lives", "i8"),  # followed forwards until newer bundles have taken over this often
        ("level", "i8"),
        ("box", "f8", 4),
        ("motion", "f8", 4),  # frame-to-frame steps counted by size, for eq. 16 and 17
    ]
)


class Bundles(Table):
    """A table of `BUNDLE`. Paths are kept beside it, so that compiled code does not depend on their shape."""

    def __init__(self, points: int, span: int) -> None:
        super().__init__(BUNDLE)
        self.paths = Table(("f4", (2 * span + 1, points, 2)))
        self.centres = Table(("f4", (2 * span + 1, 2)))

    def append(self, count: int, **columns: Any) -> Array:
        self.paths.append(count)
        self.centres.append(count)
        return super().append(count, **columns)

    def drop(self, count: int) -> None:
        self.paths.drop(count)
        self.centres.drop(count)
        super().drop(count)

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        """The (N,) rows, (N, frames, points, 2) paths and (N, frames, 2) centres."""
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
    """Sorts the first `count` values in place."""
    for i in range(1, count):
        value, j = values[i], i
        while j and values[j - 1] > value:
            values[j] = values[j - 1]
            j = j - 1
        values[j] = value
    return (values[(count - 1) // 2] + values[count // 2]) / 2


@jit
def predicted_boxes(bundles: Array, _paths: Array, centres: Array, frame: int) -> tuple[Array, Array]:
    """The live bundles, and where each has carried its box by `frame`, coasting for one frame at most."""
    alive = np.empty(len(bundles), np.int64)
    out = np.empty((len(bundles), 4))
    count = 0
    for i in range(len(bundles)):
        bundle = bundles[i]
        if bundle["lives"] > 0 and bundle["first"] <= frame <= bundle["last"] + 1:
            centre = centres[i]
            at = place(bundle, min(frame, bundle["last"]))
            coast = frame > bundle["last"] > bundle["first"]
            for side in range(4):
                step = centre[at, side % 2] - centre[at - 1, side % 2] if coast else 0.0
                out[count, side] = bundle["box"][side] + centre[at, side % 2] + step
            alive[count] = i
            count = count + 1
    return alive[:count], out[:count]


@jit
def plan_routes(
    bundles: Array, paths: Array, centres: Array, back: Array, ring: tuple, levels: tuple, scale: int, spare: int
) -> tuple:
    """Plan a `Follow`: every live bundle up to the newest frame, and the last `len(back)` that many frames back.

    The route is the ring's frames, `ring` = (oldest, newest), forwards and then backwards. `levels` is how
    many to use and how many there are. Returns (legs, points, corner, plan); the last three have `spare`
    rows left over. A point's first guess is its bundle's last step.
    """
    oldest, newest = ring
    known = len(bundles) - len(back)
    span = paths.shape[1] // 2
    size = paths.shape[2]
    legs = np.empty((len(bundles) + len(back), 2), np.int64)
    count = 0
    for i in range(len(bundles)):
        goal = min(bundles[i]["seed"] + span, newest)
        if bundles[i]["lives"] > 0 and oldest <= bundles[i]["last"] < goal:
            legs[count, _BUNDLE] = i
            legs[count, _SIGNED_STEPS] = goal - bundles[i]["last"]
            count = count + 1
    for i in range(len(back)):
        legs[count, _BUNDLE] = known + i
        legs[count, _SIGNED_STEPS] = -back[i]
        count = count + 1

    points = np.zeros((count * size + spare, 4), np.float32)
    corner = np.full(count * size + spare, -1)
    plan = np.zeros((len(points), 5), np.int32)
    for leg in range(count):
        bundle, steps = bundles[legs[leg, _BUNDLE]], legs[leg, _SIGNED_STEPS]
        at = place(bundle, bundle["last"])
        level = bundle["level"]
        for k in range(size):
            n = leg * size + k
            plan[n, ROUTE] = bundle["last"] - oldest if steps > 0 else 2 * newest - oldest + 1 - bundle["seed"]
            plan[n, STEPS] = abs(steps)
            plan[n, FINE] = level
            plan[n, COARSE] = min(level + levels[0], levels[1]) - 1
            corner[n] = max((legs[leg, _BUNDLE] - known) * size + k, -1)
            for axis in range(2):
                points[n, axis] = paths[legs[leg, _BUNDLE], at, k, axis] / scale
                if bundle["last"] > bundle["first"]:
                    points[n, 2 + axis] = (
                        centres[legs[leg, _BUNDLE], at, axis] - centres[legs[leg, _BUNDLE], at - 1, axis]
                    ) / scale
    return legs[:count], points, corner, plan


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
    for index, signed in legs:
        bundle = bundles[index]
        steps = abs(signed)
        direction = 1 if signed > 0 else -1
        path = paths[index]
        centre = centres[index]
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
