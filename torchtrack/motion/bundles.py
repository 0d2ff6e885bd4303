"""Bundles: the corners of one detection, followed forwards and backwards.

A bundle's *path* holds its points frame by frame, in the camera's pixels, NaN once lost. Its
*centre* accumulates their median step. Both are valid from frame `first` to `last`.
"""

from typing import Any

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline, jit

from ..table import Table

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
        self.paths, self.centres = Table(("f4", (2 * span + 1, points, 2))), Table(("f4", (2 * span + 1, 2)))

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
        return self.rows, self.paths.rows, self.centres.rows


@inline
def place(bundle: np.void, frame: int) -> int:
    """The index of `frame` in the bundle's path and centre."""
    return frame - bundle["origin"]


@inline
def covers(bundle: np.void, frame: int) -> bool:
    return bundle["first"] <= frame <= bundle["last"]


@inline
def median(values: Array, count: int) -> float:
    """Sorts the first `count` values in place."""
    for i in range(1, count):
        value, j = values[i], i
        while j and values[j - 1] > value:
            values[j], j = values[j - 1], j - 1
        values[j] = value
    return (values[(count - 1) // 2] + values[count // 2]) / 2


@jit
def predicted_boxes(bundles: Array, _paths: Array, centres: Array, frame: int) -> tuple[Array, Array]:
    """The live bundles, and where each has carried its box by `frame`, coasting for one frame at most."""
    alive, out, count = np.empty(len(bundles), np.int64), np.empty((len(bundles), 4)), 0
    for i in range(len(bundles)):
        bundle = bundles[i]
        if bundle["lives"] > 0 and bundle["first"] <= frame <= bundle["last"] + 1:
            centre, at = centres[i], place(bundle, min(frame, bundle["last"]))
            coast = frame > bundle["last"] > bundle["first"]
            for side in range(4):
                step = centre[at, side % 2] - centre[at - 1, side % 2] if coast else 0.0
                out[count, side] = bundle["box"][side] + centre[at, side % 2] + step
            alive[count], count = i, count + 1
    return alive[:count], out[:count]


@jit
def itinerary(
    bundles: Array, paths: Array, centres: Array, back: Array, ring: tuple, levels: tuple, scale: int, spare: int
) -> tuple:
    """Plan a `Follow`: every live bundle up to the newest frame, and the last `len(back)` that many frames back.

    The route is the ring's frames, `ring` = (oldest, newest), forwards and then backwards. `levels` is how
    many to use and how many there are. Returns (legs, points, corner, plan); the last three have `spare`
    rows left over. A point's first guess is its bundle's last step.
    """
    (oldest, newest), known = ring, len(bundles) - len(back)
    span, size = paths.shape[1] // 2, paths.shape[2]
    legs, count = np.empty((len(bundles) + len(back), 2), np.int64), 0
    for i in range(len(bundles)):
        goal = min(bundles[i]["seed"] + span, newest)
        if bundles[i]["lives"] > 0 and oldest <= bundles[i]["last"] < goal:
            legs[count, 0], legs[count, 1], count = i, goal - bundles[i]["last"], count + 1
    for i in range(len(back)):
        legs[count, 0], legs[count, 1], count = known + i, -back[i], count + 1

    points, corner = np.zeros((count * size + spare, 4), np.float32), np.full(count * size + spare, -1)
    plan = np.zeros((len(points), 5), np.int32)
    for leg in range(count):
        bundle, steps = bundles[legs[leg, 0]], legs[leg, 1]
        at, level = place(bundle, bundle["last"]), bundle["level"]
        for k in range(size):
            n = leg * size + k
            plan[n, 0] = bundle["last"] - oldest if steps > 0 else 2 * newest - oldest + 1 - bundle["seed"]
            plan[n, 1], plan[n, 3], plan[n, 4] = abs(steps), level, min(level + levels[0], levels[1]) - 1
            corner[n] = max((legs[leg, 0] - known) * size + k, -1)
            for axis in range(2):
                points[n, axis] = paths[legs[leg, 0], at, k, axis] / scale
                if bundle["last"] > bundle["first"]:
                    points[n, 2 + axis] = (
                        centres[legs[leg, 0], at, axis] - centres[legs[leg, 0], at - 1, axis]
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
    points, start, lost = paths.shape[2], 0, 0
    dx, dy = np.empty(points), np.empty(points)
    for index, signed in legs:
        bundle, steps, direction = bundles[index], abs(signed), 1 if signed > 0 else -1
        path, centre, origin = paths[index], centres[index], place(bundle, bundle["seed"])
        frame, height = bundle["last"] if signed > 0 else bundle["first"], bundle["box"][3] - bundle["box"][1]
        for step in range(steps):
            at, count = place(bundle, frame), 0
            to = at + direction
            scene_x = frames[frame + direction - base]["offset"][0] - frames[frame - base]["offset"][0]
            scene_y = frames[frame + direction - base]["offset"][1] - frames[frame - base]["offset"][1]
            for k in range(points):
                row = start + k * steps + step
                path[to, k, 0] = path[to, k, 1] = np.nan
                if np.isfinite(path[at, k, 0]) and rows[row, 2] <= residual:
                    path[to, k, 0], path[to, k, 1] = rows[row, 0], rows[row, 1]
                    dx[count], dy[count] = rows[row, 0] - path[at, k, 0], rows[row, 1] - path[at, k, 1]
                    size = np.sqrt((dx[count] - scene_x) ** 2 + (dy[count] - scene_y) ** 2)
                    bundle["motion"][int(size > 1 / 8) + int(size > 1 / 4) + int(size > 1 / 2)] += 1
                    count += 1
            if count < quorum:
                lost += signed > 0 and bundle["lives"] > 0
                bundle["lives"] *= signed < 0
                break
            centre[to, 0], centre[to, 1] = centre[at, 0] + median(dx, count), centre[at, 1] + median(dy, count)
            for k in range(points):
                ex = path[to, k, 0] - path[origin, k, 0] - centre[to, 0]
                if ex**2 + (path[to, k, 1] - path[origin, k, 1] - centre[to, 1]) ** 2 > (stray * height) ** 2:
                    path[to, k, 0] = path[to, k, 1] = np.nan
            frame += direction
            bundle["first"], bundle["last"] = min(bundle["first"], frame), max(bundle["last"], frame)
        start += points * steps
    return lost
