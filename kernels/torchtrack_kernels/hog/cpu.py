"""HOG on the CPU, one image row at a time, so that a level never exists whole.

A vector's lanes are 16 neighbouring cells. Resizing is a gather anyway, so it lays each row out as
(pixel within the cell, cell) and every later step, the SVM included, is plain vector arithmetic.
"""

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from .. import simd
from ..jit import flat, inline, jit, spread
from ..simd import LANES, load, store
from . import table
from .layout import ATAN, BINS, CELL, CLIP, COLUMNS, FEATURES, ROWS, cell_weights, window_counts

_WEIGHTS = cell_weights().numpy()
_PHASES = CELL + 2  # a cell's pixels and a neighbour on each side
_BATCH = 3  # window rows that each loaded vector is scored for; more accumulators would not fit AVX2's registers


@inline
def _tap(index: int, size: int, source: int) -> tuple[int, int]:
    """The source pixel before a resized one, and the 256ths of the way to the next."""
    index %= 2 * size - 2
    index = min(index, 2 * size - 2 - index)
    position = min(max((((2 * index + 1) * source - size) * 256 + size) // (2 * size), 0), 256 * (source - 1))
    return position // 256, position % 256


@flat
def _blend_rows(upper: Array, lower: Array, weight: int, line: Array) -> None:
    """In 256ths of a grey level, which 16 bits hold exactly. As an `inline` helper, it is several times slower."""
    above, below = np.uint16(256 - weight), np.uint16(weight)
    for x in range(len(line)):
        line[x] = np.uint16(upper[x] * above) + np.uint16(lower[x] * below)


@inline
def _resample(line: Array, index: Array, weight: Array, pitch: int, rows: Array, at: int) -> None:
    """Write one gamma-corrected row; the rim phases are shifted copies of the outer ones."""
    for i in range(0, CELL * pitch + 1, LANES):
        left, right = simd.gather_pairs(line, index, i)
        value = simd.sqrt(simd.floor((left + (right - left) * load(weight, i)) * (1 / 256) + 0.5))
        store(rows, at + pitch + i, value)
    before, after = rows[at + (CELL + 1) * pitch], rows[at + (CELL + 1) * pitch + 1]
    for cell in range(0, pitch, LANES):
        store(rows, at + cell, load(rows, at + CELL * pitch + cell - 1))
        store(rows, at + (CELL + 1) * pitch + cell, load(rows, at + pitch + cell + 1))
    rows[at], rows[at + _PHASES * pitch - 1] = before, after


@inline
def _gradients(rows: Array, y: int, channels: int, pitch: int, polar: Array, at: int) -> None:
    """Magnitude and angle of the strongest channel's gradient, for the row before ring row `y`."""
    plane = _PHASES * pitch
    for i in range(0, CELL * pitch, LANES):
        power, dx, dy = simd.splat(-1), simd.splat(0), simd.splat(0)
        for channel in range(channels - 1, -1, -1):
            base = 3 * channel * plane + pitch + i
            middle = base + (y - 1) % 3 * plane
            gx = load(rows, middle + pitch) - load(rows, middle - pitch)
            gy = load(rows, base + y % 3 * plane) - load(rows, base + (y - 2) % 3 * plane)
            square = simd.add_unfused(gx * gx, gy * gy)
            dx, dy = simd.if_greater(square, power, gx, dx), simd.if_greater(square, power, gy, dy)
            power = simd.maximum(square, power)
        ax, ay = simd.fabs(dx), simd.fabs(dy)
        ratio = simd.minimum(ax, ay) / (simd.maximum(ax, ay) + 1e-12)
        square = ratio * ratio
        angle = (((square * ATAN[3] + ATAN[2]) * square + ATAN[1]) * square + ATAN[0]) * ratio
        angle = simd.if_greater(ay, ax, BINS / 2 - angle, angle)
        store(polar, at + 2 * i, simd.sqrt(power))
        store(polar, at + 2 * i + LANES, simd.if_greater(0, dx * dy, BINS - angle, angle) - 0.5)


@inline
def _vote(polar: Array, pitch: int, carried: Array, sums: Array) -> None:
    """Sum one row of cells down its columns: it ends one row of blocks and starts the next."""
    plane = CELL * pitch
    for i in range(0, plane, LANES):
        for index in range(BINS):
            upper, lower = load(carried, 2 * index * plane + i), load(carried, (2 * index + 1) * plane + i)
            next_upper, next_lower = simd.splat(0), simd.splat(0)
            for y in range(CELL):
                at = 2 * (y * plane + i)
                distance = simd.fabs(load(polar, at + LANES) - index)
                if index == 0 or index == BINS - 1:
                    distance = simd.minimum(distance, BINS - distance)
                magnitude = load(polar, at)
                vote = simd.maximum(magnitude - magnitude * distance, 0)
                lower, next_upper = lower + vote * _WEIGHTS[1, CELL + y], next_upper + vote * _WEIGHTS[0, y]
                if y < CELL // 2:  # a cell's weight ends half way across its neighbour
                    upper = upper + vote * _WEIGHTS[0, CELL + y]
                else:
                    next_lower = next_lower + vote * _WEIGHTS[1, y]
            store(sums, index * plane + i, upper)
            store(sums, (BINS + index) * plane + i, lower)
            store(carried, 2 * index * plane + i, next_upper)
            store(carried, (2 * index + 1) * plane + i, next_lower)


@inline
def _normalise(sums: Array, pitch: int, blocks: Array, at: int) -> None:
    """Sum along the rows, then L2-Hys."""
    for cell in range(0, pitch, LANES):
        energy = simd.splat(0)
        for feature in range(2 * BINS):
            left, right = simd.splat(0), simd.splat(0)
            for x in range(2 * CELL):
                value = load(sums, (feature * CELL + x % CELL) * pitch + cell + x // CELL)
                if x < 3 * CELL // 2:
                    left = left + value * _WEIGHTS[0, x]
                if x >= CELL // 2:
                    right = right + value * _WEIGHTS[1, x]
            store(blocks, at + feature * pitch + cell, left)
            store(blocks, at + (2 * BINS + feature) * pitch + cell, right)
            energy += left * left + right * right
        scale, energy = 1 / (simd.sqrt(energy) + 0.1 * FEATURES), simd.splat(0)
        for i in range(at + cell, at + FEATURES * pitch, pitch):
            value = simd.minimum(load(blocks, i) * scale, CLIP)
            store(blocks, i, value)
            energy += value * value
        scale = 1 / (simd.sqrt(energy) + 1e-3)
        for i in range(at + cell, at + FEATURES * pitch, pitch):
            store(blocks, i, load(blocks, i) * scale)


@jit
def _block_map(image: Array, region: Array) -> tuple[Array, int]:
    """Blocks as (row, feature, column), with spare rows at the end, and the pitch of the columns."""
    _, width, height, left, top, columns, count = region
    channels = len(image)
    pitch = (columns + LANES) // LANES * LANES
    plane = CELL * pitch
    index, weight = np.zeros(plane + LANES, np.int32), simd.zeros(plane + LANES)
    for x in range(plane):
        i = x % CELL * pitch + x // CELL
        index[i], weight[i] = _tap(left + min(x, CELL * (columns + 1)), width, image.shape[2])
    index[plane], weight[plane] = _tap(left - 1, width, image.shape[2])
    index[plane + 1], weight[plane + 1] = _tap(left + CELL * (columns + 1), width, image.shape[2])
    first, last = image.shape[2], 0
    for i in range(plane + 2):
        first, last = min(first, index[i]), max(last, index[i] + 2)
        weight[i] /= 256
    last = min(last, image.shape[2])

    line, rows = np.zeros(image.shape[2] + 1, np.uint16), simd.zeros(3 * channels * _PHASES * pitch)
    polar, carried, sums = simd.zeros(2 * CELL * plane), simd.zeros(2 * BINS * plane), simd.zeros(2 * BINS * plane)
    blocks = simd.zeros((count + _BATCH) * FEATURES * pitch)
    for y in range(CELL * (count + 1) + 2):
        row, blend = _tap(top + y - 1, height, image.shape[1])
        below = min(row + 1, image.shape[1] - 1)
        for channel in range(channels):
            _blend_rows(image[channel, row, first:last], image[channel, below, first:last], blend, line[first:last])
            _resample(line, index, weight, pitch, rows, (3 * channel + y % 3) * _PHASES * pitch)
        if y >= 2:
            _gradients(rows, y, channels, pitch, polar, 2 * ((y - 2) % CELL) * plane)
            if (y - 1) % CELL == 0:
                _vote(polar, pitch, carried, sums)
                if y > 2 * CELL:
                    _normalise(sums, pitch, blocks, (y // CELL - 2) * FEATURES * pitch)
    return blocks, pitch


@jit
def _score(blocks: Array, pitch: int, weights: Array, bias: float, out: Array) -> None:
    """`weights` is (column, feature, row), its rows padded with `_BATCH - 1` zeros on both sides."""
    rows, columns = out.shape
    wide, _, padded = weights.shape
    tile = np.empty((_BATCH, LANES), np.float32)
    for y in range(0, rows, _BATCH):
        for x in range(0, columns, LANES):
            a = b = c = d = e = f = simd.splat(0)
            for dy in range(padded - _BATCH + 1):
                for dx in range(wide):
                    at = (y + dy) * FEATURES * pitch + x + dx
                    for k in range(0, FEATURES, 2):  # two features at once, to hide the adder's latency
                        u, p = load(blocks, at + k * pitch), weights[dx, k]
                        a, b, c = a + u * p[dy + 2], b + u * p[dy + 1], c + u * p[dy]
                        v, q = load(blocks, at + (k + 1) * pitch), weights[dx, k + 1]
                        d, e, f = d + v * q[dy + 2], e + v * q[dy + 1], f + v * q[dy]
            store(tile, 0, a + d + bias)
            store(tile, LANES, b + e + bias)
            store(tile, 2 * LANES, c + f + bias)
            for i in range(min(_BATCH, rows - y)):
                for j in range(min(LANES, columns - x)):
                    out[y + i, x + j] = tile[i, j]


def hog_blocks(images: Tensor, regions: list[int]) -> Tensor:
    """`hog.hog_blocks` with Numba. The op documents the arguments."""
    spec = table(regions)
    counts = window_counts(spec, 1, 1).tolist()
    out = torch.empty(sum(counts), FEATURES)
    parts = out.split(counts)
    pixels = images.numpy()
    rows = spec.numpy()

    def task(i: int) -> None:
        blocks, pitch = _block_map(pixels[rows[i, 0]], rows[i])
        high, wide = rows[i, ROWS], rows[i, COLUMNS]
        planes = blocks[: high * FEATURES * pitch].reshape(high, FEATURES, pitch)[..., :wide]
        parts[i].numpy().reshape(high, wide, FEATURES)[:] = planes.transpose(0, 2, 1)

    spread(task, len(rows))
    return out


def hog_scores(images: Tensor, regions: list[int], weights: Tensor, bias: float, tiles: Tensor | None = None) -> Tensor:
    """`hog.hog_scores` with Numba. The op documents the arguments."""
    spec = table(regions)
    counts = window_counts(spec, *weights.shape[:2]).numpy()
    out = torch.empty(int(counts.sum()))
    parts = np.split(out.numpy(), counts.cumsum())
    pixels = images.numpy()
    rows = spec.numpy()
    padded = np.ascontiguousarray(
        np.pad(weights.detach().numpy().transpose(1, 2, 0), [(0, 0), (0, 0), (_BATCH - 1,) * 2])
    )
    order = np.argsort(-counts)  # largest first, so that the threads finish together

    def task(ticket: int) -> None:
        i = order[ticket]
        blocks, pitch = _block_map(pixels[rows[i, 0]], rows[i])
        _score(blocks, pitch, padded, bias, parts[i].reshape(rows[i, ROWS] - len(weights) + 1, -1))

    spread(task, len(rows))
    return out
