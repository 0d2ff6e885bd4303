"""Build pyramids, pick corners and follow points, for every camera at once."""

import functools
import sys
from collections.abc import Callable, Hashable, Sequence

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.flow import build_pyramids_into, find_corners, track_points
from torchtrack_kernels.flow.layout import PLACE, halved, level_offsets

from ...core.runtime.deferred import Deferred
from ...core.runtime.device import Device
from .camera import MOST_STEPS, Flow
from .pyramids import LEVELS
from .routes import Launch, plan_legs, plan_points
from .seeding import seed
from .tracked import absorb_grid, absorb_legs, conclude

_PREPARE = seed + plan_legs
_ABSORB = absorb_grid + absorb_legs + conclude
_Downloads = dict[str, Deferred[Array]]


def house(flows: Sequence[Flow]) -> None:
    """Give pyramid memory to those of one arena's cameras that have none yet."""
    flows[0].ring.arena.house([flow.ring for flow in flows])


def group(flow: Flow) -> Hashable:
    """Is equal for cameras that can share launches."""
    return flow.ring.bank, flow.settings.window, flow.settings.tolerance


def start(flows: Sequence[Flow], device: Device, brief: bool) -> Callable[[], None]:
    """Launch the waiting pyramids and the work in hand of one `group`, with one upload. A `brief` one may leave work.

    Returns the function that takes the answer in. Call that once all groups are launched, so that one copy serves them.
    """
    ring, settings = flows[0].ring, flows[0].settings
    assert ring.bank
    pyramids, size = ring.bank.pyramids, ring.arena.size
    greys, slots = [], []
    for flow in flows:
        if waiting := flow.ring.waiting:
            greys += [waiting[place] for place in waiting]
            slots += [flow.ring.places[place] for place in waiting]
            flow.ring.waiting = {}
    tables, busy, launch = [np.array(slots, np.int64)], [flow for flow in flows if flow.busy], Launch()
    if busy:
        launch.most_steps = MOST_STEPS if brief else sys.maxsize
        _PREPARE(busy, launch)
        launch.allocate()
        plan_points(busy, launch)
        newest = [flow.ring.places[flow.ring.latest % flow.ring.length] for flow in busy if flow.thumbnails]
        tables += [launch.cells, launch.points, launch.plan, launch.route, launch.gaps, *launch.seeds]
        tables += [np.array(newest, np.int64)]
    frames, (places, *there) = device.upload_with_frames(greys, tables)
    if greys:
        build_pyramids_into(pyramids, places, frames, ring.arena.skip, LEVELS)

    answers: _Downloads = {}
    if busy:
        cells, points, plan, route, gaps, seeded, their_cells, thumbnails = there
        if launch.cell_count:
            corners = find_corners(pyramids, size, cells)
            points[:, PLACE].index_copy_(0, seeded, corners.index_select(0, their_cells))
            answers["corners"] = device.start_download(corners)
        if launch.row_count:
            tracked = track_points(
                pyramids, size, points, plan, route, launch.row_count, settings.window, settings.tolerance, gaps
            )
            answers["tracked"] = device.start_download(tracked)
        if newest:
            coarsest = pyramids[:, slice(*level_offsets(*size, LEVELS)[-2:])]
            answers["thumbnails"] = device.start_download(coarsest.index_select(0, thumbnails))
    return functools.partial(_finish, busy, launch, answers)


def _finish(flows: Sequence[Flow], launch: Launch, answers: _Downloads) -> None:
    if "thumbnails" in answers:
        for flow, pixels in zip(
            [flow for flow in flows if flow.thumbnails], answers["thumbnails"].result(), strict=True
        ):
            flow.thumbnail = pixels.astype(np.float32).reshape(halved(flow.ring.arena.size[0], LEVELS - 1), -1)
    if "corners" in answers:
        launch.corners = answers["corners"].result()
    if "tracked" in answers:
        launch.tracked = answers["tracked"].result()
    _ABSORB(flows, launch)
