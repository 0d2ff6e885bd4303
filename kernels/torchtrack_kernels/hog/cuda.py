"""HOG in Triton: one launch from source pixels to normalised blocks, one from blocks to scores.

Each covers every level of every camera. Resized levels, gradients and cell histograms live in
registers only.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..dispatch import require, upload
from ..toolchain import FUSED
from . import layout, table
from .layout import FEATURES
from .tiles import BAND, STRIP, WINDOWS, counts_of, plan_tiles

_A0, _A1, _A2, _A3 = (tl.constexpr(c) for c in layout.ATAN)
_CLIP = tl.constexpr(layout.CLIP)
BLOCK_OPTIONS = {"num_warps": 4, "enable_fp_fusion": False}  # see layout.py on ties


@triton.jit
def _tap(index, size, source):
    index = tl.abs(index) % (2 * size - 2)
    index = tl.minimum(index, 2 * size - 2 - index)
    # Split the division so that every product fits 32 bits.
    twice = tl.maximum((2 * index + 1) * source - size, 0)
    position = twice // (2 * size) * 256 + (twice % (2 * size) * 256 + size) // (2 * size)
    position = tl.minimum(position, 256 * (source - 1))
    return position // 256, tl.minimum(position // 256 + 1, source - 1), position % 256


@triton.jit
def _pixel(plane, stride, ys, xs):
    above, below, wy = ys
    before, after, wx = xs
    upper = tl.load(plane + above * stride + before).to(tl.int32) * (256 - wx)
    upper += tl.load(plane + above * stride + after).to(tl.int32) * wx
    lower = tl.load(plane + below * stride + before).to(tl.int32) * (256 - wx)
    lower += tl.load(plane + below * stride + after).to(tl.int32) * wx
    return tl.sqrt_rn(((upper * (256 - wy) + lower * wy + 32768) >> 16).to(tl.float32))


@triton.jit
def _orientation(dx, dy):
    ax, ay = tl.abs(dx), tl.abs(dy)
    ratio = tl.minimum(ax, ay) / (tl.maximum(ax, ay) + 1e-12)
    square = ratio * ratio
    angle = (((_A3 * square + _A2) * square + _A1) * square + _A0) * ratio
    angle = tl.where(ay > ax, 4.5 - angle, angle)
    return tl.where(dx * dy < 0, 9 - angle, angle)


@triton.jit
def _cell_weight(pixel, cell):
    offset = pixel - 8.0
    return tl.exp(-offset * offset / 32) * tl.maximum(1 - tl.abs((pixel + 0.5) / 8 - 0.5 - cell), 0.0)


@triton.jit
def _norm(blocks):
    return tl.sqrt(tl.sum(tl.sum(blocks * blocks, 2), 1))[:, None, None]


@triton.jit(do_not_specialize=["channels", "height", "width", "band"])
def blocks_kernel(images, tiles, out, channels, height, width, band, STRIP: tl.constexpr):
    """Resize a tile of a region, and compute its normalised blocks."""
    tile = tiles + tl.program_id(0) * 10
    image = images + tl.load(tile).to(tl.int64) * channels * height * width
    level_width, level_height = tl.load(tile + 1), tl.load(tile + 2)
    left, top, columns, rows = tl.load(tile + 3), tl.load(tile + 4), tl.load(tile + 5), tl.load(tile + 6)
    offset, first_row = tl.load(tile + 7).to(tl.int64), tl.load(tile + 8)
    column = tl.load(tile + 9) + tl.arange(0, STRIP)[:, None]  # (STRIP, 1)
    within = tl.arange(0, 16)[None, :]
    x = left + 8 * column + within  # (STRIP, 16)
    west, here, east = _tap(x - 1, level_width, width), _tap(x, level_width, width), _tap(x + 1, level_width, width)
    bins = tl.arange(0, 16)[None, None, :]
    cell = tl.arange(0, 4)[None, :, None]  # 2 * cell column + cell row

    upper = tl.zeros((STRIP, 16, 16), tl.float32)  # (block, pixel column, bin)
    lower = tl.zeros((STRIP, 16, 16), tl.float32)
    for row in range(first_row, tl.minimum(first_row + band, rows) + 1):
        next_upper = tl.zeros((STRIP, 16, 16), tl.float32)
        next_lower = tl.zeros((STRIP, 16, 16), tl.float32)
        for line in range(8):
            y = top + 8 * row + line
            north, level = _tap(y - 1, level_height, height), _tap(y, level_height, height)
            south = _tap(y + 1, level_height, height)
            power = tl.full((STRIP, 16), -1.0, tl.float32)
            dx = tl.zeros((STRIP, 16), tl.float32)
            dy = tl.zeros((STRIP, 16), tl.float32)
            for channel in range(channels):
                plane = image + (channels - 1 - channel) * height * width
                gx = _pixel(plane, width, level, east) - _pixel(plane, width, level, west)
                gy = _pixel(plane, width, south, here) - _pixel(plane, width, north, here)
                square = gx * gx + gy * gy
                dx, dy = tl.where(square > power, gx, dx), tl.where(square > power, gy, dy)
                power = tl.maximum(square, power)
            distance = tl.abs(_orientation(dx, dy)[:, :, None] - 0.5 - bins)
            vote = tl.sqrt(power)[:, :, None] * tl.maximum(1 - tl.minimum(distance, 9 - distance), 0.0)
            vote = tl.where(bins < 9, vote, 0.0)
            upper += vote * _cell_weight(line + 8, 0)
            lower += vote * _cell_weight(line + 8, 1)
            next_upper += vote * _cell_weight(line, 0)
            next_lower += vote * _cell_weight(line, 1)
        if row > first_row:
            blocks = tl.zeros((STRIP, 4, 16), tl.float32)
            for side in tl.static_range(2):
                across = _cell_weight(within, side)[:, :, None]
                blocks += tl.where(cell == 2 * side, tl.sum(upper * across, 1)[:, None, :], 0.0)
                blocks += tl.where(cell == 2 * side + 1, tl.sum(lower * across, 1)[:, None, :], 0.0)
            blocks = tl.minimum(blocks / (_norm(blocks) + 3.6), _CLIP)
            at = (offset + (row - 1) * columns + column)[:, :, None] * 36 + cell * 9 + bins
            tl.store(out + at, blocks / (_norm(blocks) + 1e-3), (column < columns)[:, :, None] & (bins < 9))
        upper, lower = next_upper, next_lower


@triton.jit(do_not_specialize=["high", "wide"], do_not_specialize_on_alignment=["tiles"])
def scores_kernel(blocks, tiles, weights, out, bias, high, wide, WINDOWS: tl.constexpr):
    """Score a tile of windows against the weights."""
    tile = tiles + tl.program_id(0) * 5
    source, target, columns, count = tl.load(tile), tl.load(tile + 1), tl.load(tile + 2), tl.load(tile + 3)
    window = tl.load(tile + 4) + tl.arange(0, WINDOWS)
    inside = window < count
    corner = source.to(tl.int64) + window // (columns - wide + 1) * columns + window % (columns - wide + 1)
    total = tl.zeros((WINDOWS, 64), tl.float32)
    for row in range(high):
        for start in range(0, wide * 36, 64):  # a window's row of blocks is contiguous
            feature = start + tl.arange(0, 64)[None, :]
            valid = feature < wide * 36
            values = tl.load(blocks + (corner + row * columns)[:, None] * 36 + feature, inside[:, None] & valid, 0.0)
            total += values * tl.load(weights + row * wide * 36 + feature, valid, 0.0)
    tl.store(out + target + window, tl.sum(total, 1) + bias, inside)


def _planned(images: Tensor, regions: list[int], window: tuple[int, ...], tiles: Tensor | None) -> tuple[Tensor, ...]:
    """The regions' blocks, the tiles that are to score them, and room for their scores."""
    spec = table(regions).numpy()
    blocks, windows, makers, scorers = (int(own.sum()) for own in counts_of(spec, *window))
    tiles = upload(torch.from_numpy(plan_tiles(spec, *window)), images.device) if tiles is None else tiles
    require(
        tiles.dtype == torch.int32 and tiles.shape == (10 * makers + 5 * scorers,), "the tiles are not the regions'"
    )
    out = images.new_empty((blocks, FEATURES), dtype=torch.float32)
    if makers:
        blocks_kernel[(makers,)](images, tiles, out, *images.shape[1:], BAND, STRIP, **BLOCK_OPTIONS)
    return out, tiles[10 * makers :].view(-1, 5), out.new_empty(windows)


def hog_blocks(images: Tensor, regions: list[int]) -> Tensor:
    """`hog.hog_blocks` with Triton. The op documents the arguments."""
    return _planned(images, regions, (1, 1), None)[0]


def hog_scores(images: Tensor, regions: list[int], weights: Tensor, bias: float, tiles: Tensor | None = None) -> Tensor:
    """`hog.hog_scores` with Triton. The op documents the arguments."""
    blocks, scorers, out = _planned(images, regions, weights.shape[:2], tiles)
    if len(scorers):
        scores_kernel[(len(scorers),)](blocks, scorers, weights, out, bias, *weights.shape[:2], WINDOWS, **FUSED)
    return out
