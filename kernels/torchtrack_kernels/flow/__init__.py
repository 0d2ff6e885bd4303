"""Pyramidal Lucas-Kanade: packed uint8 pyramids, and points followed through any route of them."""

import torch
from torch import Tensor

from ..dispatch import define, require
from .layout import MAX_WINDOW, halved, packed_length


def _fake_pyramids(frames: Tensor, skip: int, levels: int) -> Tensor:
    count, height, width = frames.shape
    return frames.new_empty((count, packed_length(halved(height, skip), halved(width, skip), levels)))


_build = define(__name__, "build_pyramids(Tensor frames, int skip, int levels) -> Tensor", _fake_pyramids)
_build_into = define(
    __name__,
    "build_pyramids_into(Tensor(a!) pyramids, Tensor slots, Tensor[] frames, int skip, int levels) -> ()",
    lambda *_: None,
)
_corners = define(
    __name__,
    "find_corners(Tensor pyramids, int height, int width, Tensor cells) -> Tensor",
    lambda pyramids, height, width, cells: cells.new_empty((cells.shape[0], 2), dtype=torch.float32),
)
_track = define(
    __name__,
    "track_points(Tensor pyramids, int height, int width, Tensor points, Tensor plan, Tensor route, int rows,"
    " int window, float tolerance, Tensor? gaps=None) -> Tensor",
    lambda pyramids, height, width, points, plan, route, rows, window, tolerance, gaps=None: points.new_empty(
        (rows, 3)
    ),
)


def build_pyramids(frames: Tensor, skip: int, levels: int) -> Tensor:
    """Build each frame's pyramid, equal to repeated `cv2.pyrDown`.

    Args:
        frames: (B, H, W) uint8.
        skip: halvings before the first level that is kept.
        levels: how many are kept.

    Returns:
        (B, bytes) uint8: the levels end to end, finest first (see `level_offsets`).

    Example:
        >>> build_pyramids(torch.zeros(2, 64, 64, dtype=torch.uint8), 1, 2).shape
        torch.Size([2, 1280])
    """
    require(frames.dtype == torch.uint8 and frames.dim() == 3, "frames must be uint8 (B, H, W)")
    require(skip >= 0 and levels >= 1 and min(frames.shape[1:]) > 0, "a pyramid needs pixels and a level")
    return _build(frames, skip, levels)


def build_pyramids_into(pyramids: Tensor, slots: Tensor, frames: list[Tensor], skip: int, levels: int) -> None:
    """`build_pyramids` for frames that lie apart, into rows of an existing tensor.

    Args:
        pyramids: (slots, bytes) uint8, contiguous.
        slots: (B,) int64: the row for each frame.
        frames: uint8 batches, each (B_i, H, W), of B frames in all.
        skip, levels: as for `build_pyramids`.
    """
    size = frames[0].shape[1:]
    require(all(x.dtype == torch.uint8 and x.shape[1:] == size for x in frames), "frames must be uint8, of one size")
    length = packed_length(halved(size[0], skip), halved(size[1], skip), levels)
    require(pyramids.shape[1] == length and pyramids.is_contiguous(), "pyramids must be contiguous, and of their size")
    _build_into(pyramids, slots, frames, skip, levels)


def find_corners(pyramids: Tensor, size: tuple[int, int], cells: Tensor) -> Tensor:
    """Pick the best Shi-Tomasi corner among the 5x5 places of each cell.

    Args:
        pyramids: (slots, bytes) uint8.
        size: height and width of level 0.
        cells: (N, 5) int32: slot, level, and the centre x, y and spacing of the places in that level's pixels.

    Returns:
        (N, 2) float32, in level-0 pixels.
    """
    require(pyramids.dtype == torch.uint8 and pyramids.dim() == 2, "pyramids must be uint8 (slots, bytes)")
    require(cells.dtype == torch.int32 and cells.shape[1:] == (5,), "cells must be int32 (N, 5)")
    return _corners(pyramids, *size, cells)


def track_points(
    pyramids: Tensor,
    size: tuple[int, int],
    points: Tensor,
    plan: Tensor,
    route: Tensor,
    rows: int,
    window: int = MAX_WINDOW,
    tolerance: float = 0.0,
    gaps: Tensor | None = None,
) -> Tensor:
    """Follow points from pyramid to pyramid. Cameras and directions differ only in their routes.

    Args:
        pyramids: (slots, bytes) uint8.
        size: height and width of level 0.
        points: (N, 4) float32: x, y and a guess of the first step, in level-0 pixels. Each later
            step is guessed to equal the one before. NaN marks a point that is already lost.
        plan: (N, 5) int32; see `layout.py`.
        route: int32 slots, in the order in which points visit them.
        rows: the sum of the plan's steps.
        window: odd side of the patch, up to 15.
        tolerance: if positive, each step is also tracked back and must return within this many
            pixels of the point's finest level.
        gaps: int32, like `route`: the frames from each slot to the next. A step's tolerance is multiplied by them.

    Returns:
        (rows, 3): x, y and mean absolute grey difference after each step; NaN once a point is lost.
    """
    require(pyramids.dtype == torch.uint8 and pyramids.dim() == 2, "pyramids must be uint8 (slots, bytes)")
    require(points.dtype == torch.float32 and points.shape[1:] == (4,), "points must be float32 (N, 4)")
    require(plan.dtype == route.dtype == torch.int32 and plan.shape == (len(points), 5), "plan must be int32 (N, 5)")
    require(window % 2 == 1 and 3 <= window <= MAX_WINDOW, f"window must be odd, from 3 to {MAX_WINDOW}")
    require(gaps is None or (gaps.dtype == route.dtype and gaps.shape == route.shape), "gaps must be like the route")
    return _track(pyramids, *size, points, plan, route, rows, window, tolerance, gaps)
