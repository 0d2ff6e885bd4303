"""Pick corners and follow points for every camera at once, with one read-back."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy import ndarray as Array

from torchtrack_kernels.flow import find_corners, track_points
from torchtrack_kernels.flow.layout import OUT, ROUTE, STEPS, level_offsets

from ..engine.batching import Request
from ..engine.device import Device
from .pyramids import LEVELS, Arena


@dataclass
class Follow(Request):
    """Follow points along routes through a camera's ring.

    The answer is the (C, 2) corners found, the (steps, 3) rows of `track_points`, and the coarsest
    level of pyramid `glimpse`, if one was asked for.
    """

    stage = 2
    arena: Arena
    window: int
    tolerance: float
    cells: Array  # (C, 5) int32, as `find_corners` takes them
    points: Array  # (N, 4) float32
    corner: Array  # (N,): the cell whose corner is the point's start, or -1 if `points` has it
    plan: Array  # (N, 5) int32; column OUT is filled in here
    route: Array
    glimpse: int | None = None

    def group(self) -> Hashable:
        return self.arena, self.window, self.tolerance, self.glimpse is None

    @classmethod
    def serve(cls, requests: Sequence[Self], device: Device) -> list[tuple[Array, Array, Array]]:
        first, arena = requests[0], requests[0].arena
        spans, points, routes, cells, rows = [], 0, 0, 0, 0
        plan, corner = np.concatenate([r.plan for r in requests]), np.concatenate([r.corner for r in requests])
        seeded = np.flatnonzero(corner >= 0)
        for request in requests:
            own, steps = slice(points, points + len(request.plan)), int(request.plan[:, STEPS].sum())
            plan[own, ROUTE] += routes
            corner[own] += cells
            spans.append((slice(cells, cells + len(request.cells)), slice(rows, rows + steps)))
            points, routes, cells, rows = (
                own.stop,
                routes + len(request.route),
                cells + len(request.cells),
                rows + steps,
            )
        plan[:, OUT] = plan[:, STEPS].cumsum() - plan[:, STEPS]

        joined = (np.concatenate([getattr(r, name) for r in requests]) for name in ("points", "route", "cells"))
        starts, route, places, journeys, *pairs = device.upload_all(*joined, plan, seeded, corner[seeded])
        parts = []
        if cells:
            parts.append(find_corners(arena.pyramids, arena.size, places))
            starts[:, :2].index_copy_(0, pairs[0], parts[0].index_select(0, pairs[1]))
        parts.append(
            track_points(arena.pyramids, arena.size, starts, journeys, route, rows, first.window, first.tolerance)
        )
        if first.glimpse is not None:
            coarsest = arena.pyramids[:, slice(*level_offsets(*arena.size, LEVELS)[-2:])]
            parts.append(coarsest.index_select(0, device.upload(np.array([r.glimpse for r in requests]))).float())
        host = device.download(torch.cat([part.flatten() for part in parts]) if len(parts) > 1 else parts[0]).ravel()
        found, paths = host[: 2 * cells].reshape(-1, 2), host[2 * cells : 2 * cells + 3 * rows].reshape(-1, 3)
        glimpses = host[2 * cells + 3 * rows :].reshape(len(requests), -1)
        return [(found[own], paths[steps], glimpse) for (own, steps), glimpse in zip(spans, glimpses, strict=True)]
