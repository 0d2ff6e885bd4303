"""Pyramidal Lucas-Kanade in Triton.

One warp follows one point through all of its frames and levels, forward-backward check included,
so a step of any number of cameras is one launch.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..toolchain import FUSED
from . import layout
from .layout import halved, level_offsets, packed_length

_ITERATIONS = tl.constexpr(layout.ITERATIONS)
_CONVERGED = tl.constexpr(layout.CONVERGED**2)
_MIN_EIGENVALUE = tl.constexpr(layout.MIN_EIGENVALUE)
_SEARCH = tl.constexpr(layout.SEARCH)
PIXELS = 256  # output pixels per program of the pyramid kernel; 512 spills on sm_120
POINT_OPTIONS = FUSED | {"num_warps": 1}  # a warp per point: its sums then need no shared memory
TRACK_OPTIONS = POINT_OPTIONS | {"maxnreg": 176}  # left to itself, the assembler stops at 128 on sm_120 and spills


@triton.jit
def _mirror(index, size):
    period = tl.maximum(2 * size - 2, 1)
    index = tl.abs(index) % period
    return tl.minimum(index, period - index)


@triton.jit(
    do_not_specialize=["source_stride", "out_stride", "height", "width", "length"],
    do_not_specialize_on_alignment=["source", "out"],
)
def halve_kernel(source, source_stride, out, out_stride, height, width, length, PIXELS: tl.constexpr):
    """Blur and halve one tile of one level, as `cv2.pyrDown` does."""
    camera = tl.program_id(1).to(tl.int64)
    pixel = tl.program_id(0) * PIXELS + tl.arange(0, PIXELS)
    half = (width + 1) // 2
    y, x = pixel // half, pixel % half
    total = tl.full((PIXELS,), 128, tl.int32)
    for i in tl.static_range(5):
        row = source + camera * source_stride + _mirror(2 * y + i - 2, height) * width
        for j in tl.static_range(5):
            total += tl.load(row + _mirror(2 * x + j - 2, width)).to(tl.int32) * (
                (1, 4, 6, 4, 1)[i] * (1, 4, 6, 4, 1)[j]
            )
    tl.store(
        out + camera * out_stride + pixel, tl.where(y < (height + 1) // 2, total >> 8, 0).to(tl.uint8), pixel < length
    )


@triton.jit
def _level(height, width, level):
    offset = height * 0
    for _ in range(level):
        offset, height, width = offset + height * width, (height + 1) // 2, (width + 1) // 2
    return offset, height, width


@triton.jit
def _clamp(index, size):
    return tl.minimum(tl.maximum(index, 0), size - 1)


@triton.jit(do_not_specialize=["length", "full_height", "full_width"], do_not_specialize_on_alignment=["cells"])
def corners_kernel(pyramids, length, full_height, full_width, cells, out):
    """Pick the best corner in each cell."""
    cell = cells + tl.program_id(0) * 5
    level, step, place = tl.load(cell + 1), tl.load(cell + 4), tl.arange(0, 32)
    offset, height, width = _level(full_height, full_width, level)
    image = pyramids + tl.load(cell).to(tl.int64) * length + offset
    x, y = tl.load(cell + 2) + step * (place % _SEARCH - 2), tl.load(cell + 3) + step * (place // _SEARCH - 2)
    tap = tl.arange(0, 16)[None, :]  # the 3x3 neighbourhood of each place
    u, v = x[:, None] + step * (tap % 3 - 1), y[:, None] + step * (tap // 3 - 1)
    row, column = image + _clamp(v, height) * width, image + _clamp(u, width)
    gx = tl.load(row + _clamp(u + step, width), tap < 9, 0).to(tl.int32)
    gx -= tl.load(row + _clamp(u - step, width), tap < 9, 0).to(tl.int32)
    gy = tl.load(column + _clamp(v + step, height) * width, tap < 9, 0).to(tl.int32)
    gy -= tl.load(column + _clamp(v - step, height) * width, tap < 9, 0).to(tl.int32)
    xx, xy, yy = tl.sum(gx * gx, 1).to(tl.float64), tl.sum(gx * gy, 1).to(tl.float64), tl.sum(gy * gy, 1).to(tl.float64)
    response = tl.where(place < _SEARCH * _SEARCH, xx + yy - tl.sqrt((xx - yy) * (xx - yy) + 4 * xy * xy), -1.0)
    best = place == tl.argmax(response, 0)
    corner = out + 2 * tl.program_id(0) + 0 * place
    tl.store(corner, (_clamp(x, width) << level).to(tl.float32), best)
    tl.store(corner + 1, (_clamp(y, height) << level).to(tl.float32), best)


@triton.jit
def _patch(image, height, width, x, y):
    """The bilinear 16x16 patch whose top-left sample is at (x, y)."""
    x, y = tl.minimum(tl.maximum(x, -1e4), 1e5), tl.minimum(tl.maximum(y, -1e4), 1e5)
    left, top = tl.floor(x), tl.floor(y)
    columns, rows = left.to(tl.int32) + tl.arange(0, 16)[None, :], top.to(tl.int32) + tl.arange(0, 16)[:, None]
    west, east = _clamp(columns, width), _clamp(columns + 1, width)
    north, south = image + _clamp(rows, height) * width, image + _clamp(rows + 1, height) * width
    upper, lower = tl.load(north + west).to(tl.float32), tl.load(south + west).to(tl.float32)
    upper += (tl.load(north + east).to(tl.float32) - upper) * (x - left)
    lower += (tl.load(south + east).to(tl.float32) - lower) * (x - left)
    return upper + (lower - upper) * (y - top)


@triton.jit
def _step(first, second, full_height, full_width, x, y, dx, dy, fine, coarse, window):
    """Track from one pyramid to another. The residual is negative where there is too little texture."""
    inside = (tl.arange(0, 16)[:, None] < window) & (tl.arange(0, 16)[None, :] < window)
    residual = tl.full((), -1.0, tl.float32)
    for down in range(coarse - fine + 1):
        level = coarse - down
        offset, height, width = _level(full_height, full_width, level)
        scale = (1 << level).to(tl.float32)
        left, top = x / scale - window // 2, y / scale - window // 2
        template = _patch(first + offset, height, width, left, top)
        gx = tl.zeros((16, 16), tl.float32)
        gy = tl.zeros((16, 16), tl.float32)
        for tap in range(9):  # Scharr
            i, j = tap // 3 - 1, tap % 3 - 1
            if tap != 4:
                neighbour = tl.where(inside, _patch(first + offset, height, width, left + j, top + i), 0.0) / 32
                gx += neighbour * (j * (10 - 7 * i * i))
                gy += neighbour * (i * (10 - 7 * j * j))
        xx, xy, yy = tl.sum(gx * gx), tl.sum(gx * gy), tl.sum(gy * gy)
        eigenvalue = (xx + yy - tl.sqrt((xx - yy) * (xx - yy) + 4 * xy * xy)) / (2 * window * window)
        remaining = tl.where(eigenvalue >= _MIN_EIGENVALUE, _ITERATIONS, 0)
        residual = tl.full((), -1.0, tl.float32)
        last_x, last_y = xx * 0, xx * 0
        while remaining > 0:
            error = _patch(second + offset, height, width, left + dx / scale, top + dy / scale) - template
            ex, ey = tl.sum(error * gx), tl.sum(error * gy)
            sx, sy = (xy * ey - yy * ex) / (xx * yy - xy * xy), (xy * ex - xx * ey) / (xx * yy - xy * xy)
            bouncing = (sx + last_x) * (sx + last_x) + (sy + last_y) * (sy + last_y) < _CONVERGED
            gain = tl.where(bouncing, scale / 2, scale)
            dx, dy, last_x, last_y = dx + sx * gain, dy + sy * gain, sx, sy
            remaining = tl.where(bouncing | (sx * sx + sy * sy < _CONVERGED), 0, remaining - 1)
            if remaining == 0:
                residual = tl.sum(tl.where(inside, tl.abs(error), 0.0)) / (window * window)
    return dx, dy, residual


@triton.jit(
    do_not_specialize=["length", "height", "width", "window"],
    do_not_specialize_on_alignment=["points", "plans", "route", "gaps"],
)
def track_kernel(pyramids, length, height, width, points, plans, route, gaps, window, tolerance, out):
    """Follow points along their routes by pyramidal Lucas-Kanade."""
    point, plan = points + tl.program_id(0) * 4, plans + tl.program_id(0) * 5
    x, y, gx, gy = tl.load(point), tl.load(point + 1), tl.load(point + 2), tl.load(point + 3)
    first, row = tl.load(plan), out + 3 * tl.load(plan + 2)
    fine, coarse = tl.load(plan + 3), tl.load(plan + 4)
    alive = tl.abs(x + y + gx + gy) < float("inf")
    for stop in range(first, first + tl.load(plan + 1)):
        residual = tl.zeros((), tl.float32)
        if alive:
            a = pyramids + tl.load(route + stop).to(tl.int64) * length
            b = pyramids + tl.load(route + stop + 1).to(tl.int64) * length
            dx, dy, residual = _step(a, b, height, width, x, y, gx, gy, fine, coarse, window)
            x, y = x + dx, y + dy
            alive = (residual >= 0) & (x >= 0) & (x <= width - 1) & (y >= 0) & (y <= height - 1)
            if alive & (tolerance > 0):
                bx, by, back = _step(b, a, height, width, x, y, -gx, -gy, fine, coarse, window)
                allowed = tolerance * (1 << fine) * tl.load(gaps + stop)
                alive = (back >= 0) & ((dx + bx) * (dx + bx) + (dy + by) * (dy + by) <= allowed * allowed)
            gx, gy = dx, dy
        tl.store(row, tl.where(alive, x, float("nan")))
        tl.store(row + 1, tl.where(alive, y, float("nan")))
        tl.store(row + 2, tl.where(alive, residual, float("nan")))
        row += 3


def build_pyramids(frames: Tensor, skip: int, levels: int) -> Tensor:
    """`flow.build_pyramids` with Triton. The op documents the arguments."""
    count, height, width = frames.shape
    offsets = level_offsets(halved(height, skip), halved(width, skip), levels)
    out = frames.new_empty((count, packed_length(halved(height, skip), halved(width, skip), levels)))
    image = frames.flatten(1)
    if not skip:
        out[:, : offsets[1]] = image
        if levels == 1:
            out[:, offsets[1] :] = 0
    for n in range(1, skip + levels if count else 0):
        size = halved(height, n) * halved(width, n)
        if n == skip + levels - 1:  # the last level's launch also clears the padding
            size += out.shape[1] - offsets[-1]
        smaller = frames.new_empty((count, size)) if n < skip else out[:, offsets[n - skip] :]
        halve_kernel[(triton.cdiv(size, PIXELS), count)](
            image,
            image.stride(0),
            smaller,
            smaller.stride(0),
            halved(height, n - 1),
            halved(width, n - 1),
            size,
            PIXELS,
            **FUSED,
        )
        image = smaller
    return out


def build_pyramids_into(pyramids: Tensor, slots: Tensor, frames: list[Tensor], skip: int, levels: int) -> None:
    """`flow.build_pyramids_into` with Triton. The op documents the arguments."""
    built = build_pyramids(torch.cat(frames) if len(frames) > 1 else frames[0].contiguous(), skip, levels)
    pyramids.view(torch.int64).index_copy_(0, slots, built.view(torch.int64))


def find_corners(pyramids: Tensor, height: int, width: int, cells: Tensor) -> Tensor:
    """`flow.find_corners` with Triton. The op documents the arguments."""
    out = cells.new_empty((len(cells), 2), dtype=torch.float32)
    if len(cells):
        corners_kernel[(len(cells),)](pyramids, pyramids.shape[1], height, width, cells, out, **POINT_OPTIONS)
    return out


def track_points(
    pyramids: Tensor,
    height: int,
    width: int,
    points: Tensor,
    plan: Tensor,
    route: Tensor,
    rows: int,
    window: int,
    tolerance: float,
    gaps: Tensor | None = None,
) -> Tensor:
    """`flow.track_points` with Triton. The op documents the arguments."""
    out = torch.empty((rows, 3), dtype=torch.float32, device=points.device)
    if rows:
        gaps = torch.ones_like(route) if gaps is None else gaps.contiguous()
        track_kernel[(len(points),)](
            pyramids,
            pyramids.shape[1],
            height,
            width,
            points,
            plan,
            route,
            gaps,
            window,
            tolerance,
            out,
            **TRACK_OPTIONS,
        )
    return out
