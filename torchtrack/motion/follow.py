"""Pick corners and follow points for every camera at once."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.flow import find_corners, track_points
from torchtrack_kernels.flow.layout import OUT, PLACE, ROUTE, STEPS, level_offsets

from ..config import FlowSettings
from ..core.runtime.batching import Request, Stage
from ..core.runtime.deferred import Deferred
from ..core.runtime.device import Device
from ..geometry.boxes import Size
from .pyramids import LEVELS, Bank


@dataclass
class Follow(Request):
    """Follow points along routes through a camera's ring.

    The answer is deferred: the (C, 2) corners found, the (steps, 3) rows of
    `track_points`, and the coarsest level of pyramid `thumbnail`, if one was asked for.
    """

    stage = Stage.FOLLOW
    bank: Bank
    size: Size  # of level 0
    settings: FlowSettings
    cells: Array  # (C, 5) int32, as `find_corners` takes them
    points: Array  # (N, 4) float32
    corner: Array  # (N,): the cell whose corner is the point's start, or -1 if `points` has it
    plan: Array  # (N, 5) int32; column OUT is filled in here
    route: Array
    thumbnail: int | None = None

    def group(self) -> Hashable:
        return self.bank, self.settings.window, self.settings.tolerance, self.thumbnail is None

    @classmethod
    def serve(cls, requests: Sequence[Self], device: Device) -> list[Deferred[tuple[Array, Array, Array | None]]]:
        first = requests[0]
        pyramids = first.bank.pyramids
        counts = [(len(r.plan), len(r.route), len(r.cells), r.plan[:, STEPS].sum()) for r in requests]
        points, routes, cells, steps = np.cumsum([(0, 0, 0, 0), *counts], 0).T  # where each request's rows start
        plan, corner = np.concatenate([r.plan for r in requests]), np.concatenate([r.corner for r in requests])
        seeded = np.flatnonzero(corner >= 0)
        plan[:, ROUTE] += np.repeat(routes[:-1], np.diff(points))
        corner += np.repeat(cells[:-1], np.diff(points))
        plan[:, OUT] = plan[:, STEPS].cumsum() - plan[:, STEPS]

        joined = (np.concatenate([getattr(r, name) for r in requests]) for name in ("points", "route", "cells"))
        starts, route, places, journeys, *pairs = device.upload_all(*joined, plan, seeded, corner[seeded])
        found = thumbnails = None
        if cells[-1]:
            corners = find_corners(pyramids, first.size, places)
            starts[:, PLACE].index_copy_(0, pairs[0], corners.index_select(0, pairs[1]))
            found = device.start_download(corners)
        limits = first.settings.window, first.settings.tolerance
        tracked = track_points(pyramids, first.size, starts, journeys, route, int(steps[-1]), *limits)
        paths = device.start_download(tracked)
        if first.thumbnail is not None:
            coarsest = pyramids[:, slice(*level_offsets(*first.size, LEVELS)[-2:])]
            slots = device.upload(np.array([request.thumbnail for request in requests]))
            thumbnails = device.start_download(coarsest.index_select(0, slots))

        def read(n: int) -> tuple[Array, Array, Array | None]:
            corners = found.result()[cells[n] : cells[n + 1]] if found else np.zeros((0, 2), np.float32)
            thumbnail = thumbnails.result()[n].astype(np.float32) if thumbnails else None
            return corners, paths.result()[steps[n] : steps[n + 1]], thumbnail

        return [Deferred(functools.partial(read, n)) for n in range(len(requests))]
