"""Plans one launch of flow for many cameras: the way of every point through its camera's ring."""

from typing import Annotated

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.flow.layout import COARSE, FINE, OUT, ROUTE, SLOT, STEPS
from torchtrack_kernels.jit import inline
from torchtrack_kernels.passes import each
from torchtrack_kernels.structs import Struct, struct

from .bundles import place
from .camera import Flow
from .grid import GRID_LEVELS, GRID_POINTS
from .pyramids import LEVELS, oldest_of
from .seeding import fill_cells


@struct
class Launch(Struct):
    """The arguments and results of `find_corners` and `track_points`, and how many rows of each are spoken for."""

    cells: Annotated[Array, np.int32, 0, 5]
    points: Annotated[Array, np.float32, 0, 4]
    plan: Annotated[Array, np.int32, 0, 5]
    route: Annotated[Array, np.int32, 0]
    gaps: Annotated[Array, np.int32, 0]
    seeds: Annotated[Array, int, 2, 0]  # the points that start at a corner that is yet to be found, and its cell
    corners: Annotated[Array, np.float32, 0, 2]
    tracked: Annotated[Array, np.float32, 0, 3]
    most_steps: int  # of one point
    cell_count: int
    point_count: int
    route_count: int
    seed_count: int
    row_count: int

    def allocate(self) -> None:
        """Make room for the rows that have been counted, and count again from zero."""
        self.cells = np.empty((self.cell_count, 5), np.int32)
        self.route, self.gaps = np.zeros((2, self.route_count), np.int32)
        self.points, self.plan = np.zeros((self.point_count, 4), np.float32), np.empty((self.point_count, 5), np.int32)
        self.seeds = np.empty((2, self.seed_count), int)
        self.cell_count = self.point_count = self.route_count = self.seed_count = 0


@inline
def _stops_up_to(flow: Flow, frame: int) -> int:
    """How many of the route's frames are not after this one."""
    low, high = 0, flow.stops
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if flow.route[middle] <= frame else (low, middle)
    return low


@inline
def _add_leg(flow: Flow, launch: Launch, row: int, frame: int, steps: int) -> None:
    if not steps:
        return
    leg, size = flow.legs[flow.leg_count], flow.bundles.paths.rows.shape[2]
    leg["bundle"], leg["start"] = row, _stops_up_to(flow, frame) - 1
    leg["steps"] = min(max(steps, -launch.most_steps), launch.most_steps)
    flow.short |= abs(steps) > launch.most_steps
    flow.leg_count += 1
    launch.point_count += size
    launch.seed_count += size * (row >= flow.known)


@each
def plan_legs(flow: Flow, launch: Launch) -> None:
    """Find the way of every live bundle up to the present, and of every new one back to its goal. Count their rows."""
    ring, bundles, oldest = flow.ring, flow.bundles, oldest_of(flow.ring)
    flow.stops = flow.leg_count = 0
    flow.short = False
    for frame in range(oldest, ring.newest + 1):
        flow.route[flow.stops] = frame
        flow.stops += ring.kept[frame % ring.length]
    for row, bundle in enumerate(bundles.rows):
        if bundle["lives"] > 0 and oldest <= bundle["last"] < ring.newest:
            end = _stops_up_to(flow, bundle["seed"] + bundles.span)
            _add_leg(flow, launch, row, bundle["last"], end - _stops_up_to(flow, bundle["last"]))
        if bundle["first"] > max(bundle["goal"], oldest):
            end = _stops_up_to(flow, bundle["goal"] - 1)
            _add_leg(flow, launch, row, bundle["first"], end - _stops_up_to(flow, bundle["first"] - 1))
        bundle["lives"] -= flow.relieved[row]  # only now, so that it still reaches the detection that takes over
        flow.relieved[row] = False
    flow.grid_start = max(_stops_up_to(flow, flow.reached) - 1, 0)
    flow.grid_steps = max(flow.stops - 1 - flow.grid_start, 0) * int(flow.options[0]["camera_motion"])
    flow.reached = max(flow.reached, ring.latest)
    stale = flow.grid_steps > 0 and flow.grid.stale
    launch.cell_count += (len(bundles.rows) - flow.known) * bundles.paths.rows.shape[2] + GRID_POINTS * stale
    launch.point_count += GRID_POINTS * flow.grid_steps
    launch.seed_count += GRID_POINTS * flow.grid_steps * stale
    launch.route_count += 2 * flow.stops


@inline
def _add_point(launch: Launch, start: int, steps: int, fine: int, coarse: int, cell: int) -> int:
    """Plan a point's way from a place on the camera's route, and return its row. `cell` is -1 if its place is known."""
    point, plan = launch.point_count, launch.plan[launch.point_count]
    plan[ROUTE], plan[STEPS], plan[OUT] = launch.route_count + start, steps, launch.row_count
    plan[FINE], plan[COARSE] = fine, coarse
    launch.point_count += 1
    launch.row_count += steps
    if cell >= 0:
        launch.seeds[0, launch.seed_count], launch.seeds[1, launch.seed_count] = point, cell
        launch.seed_count += 1
    return point


@inline
def _add_points(flow: Flow, launch: Launch, leg: np.void) -> None:
    """A point's first guess is its own last step, or else its bundle's."""
    bundle, paths, centres = flow.bundles.rows[leg["bundle"]], flow.bundles.paths.rows, flow.bundles.centres.rows
    slot, size, stop, forwards = bundle["slot"], paths.shape[2], leg["start"], leg["steps"] > 0
    at, behind = place(bundle, flow.route[stop]), stop - 1 if forwards else stop + 1
    before = place(bundle, flow.route[behind]) if 0 <= behind < flow.stops else at - 1
    start = stop if forwards else 2 * flow.stops - 1 - stop
    coarse = min(bundle["level"] + int(flow.options[0]["levels"]), LEVELS) - 1
    for k in range(size):
        cell = flow.first_cell + (leg["bundle"] - flow.known) * size + k if leg["bundle"] >= flow.known else -1
        point = _add_point(launch, start, abs(leg["steps"]), bundle["level"], coarse, cell)
        for axis in range(2):
            launch.points[point, axis] = paths[slot, at, k, axis] / flow.scale
            if bundle["last"] > bundle["first"]:
                step = paths[slot, at, k, axis] - paths[slot, before, k, axis]
                step = step if step == step else centres[slot, at, axis] - centres[slot, before, axis]
                launch.points[point, 2 + axis] = step / flow.scale


@each
def plan_points(flow: Flow, launch: Launch) -> None:
    """Fill in the camera's rows of the launch. Its route is its kept frames, forwards and then backwards."""
    ring, grid, rows = flow.ring, flow.grid, flow.bundles.rows
    flow.first_cell, flow.first_row = launch.cell_count, launch.row_count
    for row in range(flow.known, len(rows)):
        fill_cells(flow, rows[row], launch.cells, launch.cell_count)
        launch.cell_count += flow.bundles.paths.rows.shape[2]
    for leg in range(flow.leg_count):
        _add_points(flow, launch, flow.legs[leg])
    for n in range(flow.grid_steps * GRID_POINTS):
        k, start = n % GRID_POINTS, flow.grid_start + n // GRID_POINTS
        point = _add_point(
            launch, start, 1, GRID_LEVELS[0], GRID_LEVELS[1], launch.cell_count + k if grid.stale else -1
        )
        for column in range(4):
            launch.points[point, column] = grid.points[k, column]
    for k in range(GRID_POINTS if flow.grid_steps and grid.stale else 0):
        for column in range(5):
            launch.cells[launch.cell_count, column] = grid.cells[k, column]
        launch.cells[launch.cell_count, SLOT] = ring.places[flow.route[flow.grid_start] % ring.length]
        launch.cell_count += 1
    for stop in range(flow.stops):
        forth, back = launch.route_count + stop, launch.route_count + 2 * flow.stops - 1 - stop
        launch.route[forth] = launch.route[back] = ring.places[flow.route[stop] % ring.length]
        if stop:
            launch.gaps[forth - 1] = launch.gaps[back] = flow.route[stop] - flow.route[stop - 1]
    launch.route_count += 2 * flow.stops
