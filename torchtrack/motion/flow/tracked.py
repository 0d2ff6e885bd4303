"""Takes in what a launch of flow has tracked: the camera's motion first, and then the people's."""

import math

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.flow.layout import RESIDUAL
from torchtrack_kernels.jit import inline
from torchtrack_kernels.passes import each

from ...core.recent import forget, note
from ...core.window import frame_of
from ...geometry.boxes import BOTTOM, LEFT, RIGHT, TOP, X, Y
from .bundles import carry_box, lives_at, median, place
from .camera import Flow
from .grid import GRID_POINTS, measure_shift
from .routes import Launch
from .stride import choose_stride

_LAG_WHILE_MOVING = 3  # frames; the grid that measures the camera's motion soon slides off its corners


@each
def absorb_grid(flow: Flow, launch: Launch) -> None:
    """Set the `offset` of the frames that the grid has stepped through, and of those after them."""
    if not flow.grid_steps:
        return
    window, grid, size = flow.window, flow.grid, flow.bundles.paths.rows.shape[2]
    row, cell = flow.first_row, flow.first_cell + (len(flow.bundles.rows) - flow.known) * size
    for leg in range(flow.leg_count):
        row += size * abs(flow.legs[leg]["steps"])
    for k in range(GRID_POINTS if grid.stale else 0):
        grid.points[k, X], grid.points[k, Y] = launch.corners[cell + k, X], launch.corners[cell + k, Y]
    grid.stale, moves = False, np.empty((2, GRID_POINTS))
    for step in range(flow.grid_steps):
        measure_shift(grid, launch.tracked, row + step * GRID_POINTS, moves)
        start, stop = flow.route[flow.grid_start + step], flow.route[flow.grid_start + step + 1]
        for frame in range(start + 1, (stop if step < flow.grid_steps - 1 else flow.ring.newest) + 1):
            for axis in range(2):
                moved = grid.shift[axis] * flow.scale * min((frame - start) / (stop - start), 1.0)
                frame_of(window, frame)["offset"][axis] = frame_of(window, start)["offset"][axis] + moved


@inline
def _take_step(flow: Flow, bundle: np.void, ends: tuple, tracked: Array, rows: tuple, moves: Array) -> bool:
    """Write a bundle's step between two frames. Its points are `rows[1]` apart in `tracked`, from `rows[0]` on.

    A point is dropped when its patch changes by more than `residual` grey levels a frame, or when it strays more
    than `stray` heights from where its bundle's median would have carried it. Returns whether a `quorum` remains.
    """
    settings = flow.options[0]
    path = flow.bundles.paths.rows[bundle["slot"]]
    centre = flow.bundles.centres.rows[bundle["slot"]]
    at, to, origin, gap = place(bundle, ends[0]), place(bundle, ends[1]), flow.bundles.span, abs(ends[1] - ends[0])
    early, late = frame_of(flow.window, ends[0])["offset"], frame_of(flow.window, ends[1])["offset"]
    count = 0
    for k in range(path.shape[1]):
        row = rows[0] + k * rows[1]
        path[to, k, X] = path[to, k, Y] = np.nan
        if np.isfinite(path[at, k, X]) and tracked[row, RESIDUAL] <= settings["residual"] * gap:
            path[to, k, X], path[to, k, Y] = tracked[row, X] * flow.scale, tracked[row, Y] * flow.scale
            moves[X, count], moves[Y, count] = path[to, k, X] - path[at, k, X], path[to, k, Y] - path[at, k, Y]
            size = math.sqrt((moves[X, count] - late[X] + early[X]) ** 2 + (moves[Y, count] - late[Y] + early[Y]) ** 2)
            bundle["motion"][int(size > gap / 8) + int(size > gap / 4) + int(size > gap / 2)] += gap
            count += 1
    if count < settings["quorum"]:
        return False
    for axis in range(2):
        centre[to, axis] = centre[at, axis] + median(moves[axis], count)
    farthest = settings["stray"] * (bundle["box"][BOTTOM] - bundle["box"][TOP])
    for k in range(path.shape[1]):
        ex = path[to, k, X] - path[origin, k, X] - centre[to, X]
        ey = path[to, k, Y] - path[origin, k, Y] - centre[to, Y]
        if ex**2 + ey**2 > farthest**2:
            path[to, k, X] = path[to, k, Y] = np.nan
    for between in range(min(at, to) + 1, max(at, to)):  # frames that were stepped over
        share = (between - at) / (to - at)
        for axis in range(2):
            centre[between, axis] = centre[at, axis] + share * (centre[to, axis] - centre[at, axis])
            for k in range(path.shape[1]):
                path[between, k, axis] = path[at, k, axis] + share * (path[to, k, axis] - path[at, k, axis])
    return True


@each
def absorb_legs(flow: Flow, launch: Launch) -> None:
    """Write the new corners and the tracked points into their bundles, and end those that have lost too many."""
    rows, paths = flow.bundles.rows, flow.bundles.paths.rows
    size, row = paths.shape[2], flow.first_row
    for n in range((len(rows) - flow.known) * size):
        for axis in range(2):
            corner = launch.corners[flow.first_cell + n, axis] * flow.scale
            paths[rows[flow.known + n // size]["slot"], flow.bundles.span, n % size, axis] = corner
    moves = np.empty((2, size))
    for n in range(flow.leg_count):
        leg = flow.legs[n]
        bundle, steps, direction = rows[leg["bundle"]], abs(leg["steps"]), 1 if leg["steps"] > 0 else -1
        for step in range(steps):
            ends = flow.route[leg["start"] + direction * step], flow.route[leg["start"] + direction * (step + 1)]
            if not _take_step(flow, bundle, ends, launch.tracked, (row + step, steps), moves):
                flow.lost += direction > 0 and bundle["lives"] > 0
                bundle["lives"] *= direction < 0
                bundle["goal"] = bundle["goal"] if direction > 0 else ends[0]
                break
            bundle["first"], bundle["last"] = min(bundle["first"], ends[1]), max(bundle["last"], ends[1])
        row += size * steps


@inline
def _renew_grid(flow: Flow, box: Array) -> bool:
    """Ask for new corners, and look past the anchored bundles. Returns whether the camera is moving."""
    grid, unit = flow.grid, flow.scale
    grid.stale = True
    for k in range(GRID_POINTS):
        grid.points[k, 2 + X], grid.points[k, 2 + Y] = grid.shift[X], grid.shift[Y]
    forget(grid.people)
    for bundle in flow.bundles.rows:
        if bundle["anchor"] >= 0:
            carry_box(flow.bundles, bundle, flow.reached, flow.reached, box)
            note(grid.people, (box[LEFT] / unit, box[TOP] / unit, box[RIGHT] / unit, box[BOTTOM] / unit))
    return grid.shift[X] != 0 or grid.shift[Y] != 0


@each
def conclude(flow: Flow) -> None:
    """If the work in hand is done, renew the anchors, the grid, the stride and `due`."""
    flow.busy = flow.short
    if flow.busy or not flow.renewing:
        return
    for bundle in flow.bundles.rows:
        bundle["anchor"] = bundle["last"] if lives_at(bundle, flow.reached) else -1
    moving = flow.options[0]["camera_motion"] > 0 and _renew_grid(flow, np.empty(4))
    flow.stride = 1 if moving else choose_stride(flow, np.empty((len(flow.bundles.rows), 6)))
    flow.due = flow.ring.newest + (min(flow.lag, _LAG_WHILE_MOVING) if moving else flow.lag)
    flow.renewing = False
