"""Pyramidal Lucas-Kanade on the CPU. One row of a patch is one vector."""

import functools
import itertools

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from .. import simd
from ..jit import inline, jit, spread
from ..simd import LANES, load, store
from .layout import CONVERGED, ITERATIONS, MAX_WINDOW, MIN_EIGENVALUE, SEARCH, halved, level_offsets, packed_length

_SPAN = LANES + 3  # pixels read along a patch's side: the lanes, a rim, and one more to interpolate
_SPARE = 6 * LANES  # bytes in a row of a patch that is copied at the border
_CACHE_LINE = 64  # bytes
_NO_COPY = np.empty((0, 0), np.uint8)
_STEPS_PER_TASK = 200  # about half a millisecond: enough to pay for waking a thread


@inline
def _mirror(index: int, size: int) -> int:
    if 0 <= index < size:
        return index
    period = max(2 * size - 2, 1)
    return min(index % period, period - index % period)


@inline
def _fetch(pixels: Array, start: int, count: int) -> None:
    for at in range(start, start + count, _CACHE_LINE):
        simd.prefetch(pixels, at)


@jit
def _halve(source: Array, out: Array, copy: Array) -> None:
    """Also `copy` the source, if that is not empty. The sums fit 16 bits, and the compiler makes vectors of the loops.

    Memory is the limit, so each row is read once, and is asked for while the processor has other work.
    """
    height, width = source.shape
    pairs = np.zeros(width // 2 + 3, np.uint32)  # an even column in each low half, and the next in the high one
    line = pairs.view(np.uint16)
    inner = line[2:]
    for y in range(len(out)):
        a, b = source[_mirror(2 * y - 2, height)], source[_mirror(2 * y - 1, height)]
        c, d, e = source[2 * y], source[_mirror(2 * y + 1, height)], source[_mirror(2 * y + 2, height)]
        kept = copy[2 * y : 2 * y + 2].ravel()
        _fetch(kept, 0, len(kept))
        for x in range(width):
            inner[x] = a[x] + e[x] + 4 * (b[x] + d[x]) + 6 * c[x]
        rest = source[2 * y :].ravel()
        for x in range(len(kept)):
            kept[x] = rest[x]
        _fetch(rest, 3 * width, 2 * width)
        for x in (-2, -1, width, width + 1):
            line[x + 2] = inner[_mirror(x, width)]
        row = out[y]
        for x in range(len(row)):
            near, here, far = pairs[x], pairs[x + 1], pairs[x + 2]
            even, odd = np.uint32(near + 6 * here + far) & 0xFFFF, np.uint32(near + here) >> 16
            row[x] = np.uint32(even + 4 * odd + 128) >> 8


@functools.lru_cache
def _levels(height: int, width: int, skip: int, levels: int) -> list[tuple[slice | None, tuple[int, int]]]:
    """Where each level is in a packed pyramid, if it is kept, and its size."""
    sizes = [(halved(height, n), halved(width, n)) for n in range(skip + levels)]
    kept = itertools.starmap(slice, itertools.pairwise(level_offsets(*sizes[skip], levels)))
    return list(zip([*[None] * skip, *kept], sizes, strict=True))


def _build(sources: list[Array], targets: list[Array], skip: int, levels: int) -> None:
    """Write the pyramid of each (H, W) source into its packed target."""
    (whole, _), *halves = _levels(*sources[0].shape, skip, levels)

    def task(i: int) -> None:
        image, target = sources[i], targets[i]
        target[-8:] = 0  # the padding
        copy = np.ndarray(image.shape, np.uint8, target) if whole else _NO_COPY
        if not halves:
            copy[:] = image
        for place, size in halves:
            smaller = np.ndarray(size, np.uint8, target, place.start) if place else np.empty(size, np.uint8)
            _halve(image, smaller, copy)
            image, copy = smaller, _NO_COPY

    spread(task, len(sources))


def build_pyramids(frames: Tensor, skip: int, levels: int) -> Tensor:
    """`flow.build_pyramids` with Numba. The op documents the arguments."""
    count, height, width = frames.shape
    out = frames.new_empty((count, packed_length(halved(height, skip), halved(width, skip), levels)))
    if count:
        _build(list(frames.numpy()), list(out.numpy()), skip, levels)
    return out


def build_pyramids_into(pyramids: Tensor, slots: Tensor, frames: list[Tensor], skip: int, levels: int) -> None:
    """`flow.build_pyramids_into` with Numba. The op documents the arguments."""
    rows = pyramids.numpy()
    sources = [frame for batch in frames for frame in batch.numpy()]
    _build(sources, [rows[slot] for slot in slots.tolist()], skip, levels)


@jit
def _corners(pyramids: Array, full_height: int, full_width: int, cells: Array, out: Array) -> None:
    side = SEARCH + 4
    patch, products = np.zeros((side + 1) * LANES, np.float32), np.zeros((3, side + 1, LANES), np.float32)
    sums = np.empty((3, LANES), np.float32)  # whole numbers below 2^24, and so exact
    for n in range(len(cells)):
        slot, level, x, y, step = cells[n, 0], cells[n, 1], cells[n, 2], cells[n, 3], cells[n, 4]
        start, height, width = 0, full_height, full_width
        for _ in range(level):
            start = start + height * width
            height = (height + 1) // 2
            width = (width + 1) // 2
        for i in range(side):
            row = start + min(max(y + step * (i - side // 2), 0), height - 1) * width
            for j in range(side):
                patch[i * LANES + j] = pyramids[slot, row + min(max(x + step * (j - side // 2), 0), width - 1)]
        plane = (side + 1) * LANES
        for at in range(0, (side - 2) * LANES, LANES):
            gx = load(patch, at + LANES + 2) - load(patch, at + LANES)
            gy = load(patch, at + 2 * LANES + 1) - load(patch, at + 1)
            store(products, at, gx * gx)
            store(products, plane + at, gx * gy)
            store(products, 2 * plane + at, gy * gy)
        best = -1.0
        for i in range(SEARCH):
            for k in range(3):
                total = simd.splat(0)
                for at in range(k * plane + i * LANES, k * plane + (i + 3) * LANES, LANES):
                    total += load(products, at) + load(products, at + 1) + load(products, at + 2)
                store(sums, k * LANES, total)
            for j in range(SEARCH):
                xx, xy, yy = np.float64(sums[0, j]), np.float64(sums[1, j]), np.float64(sums[2, j])
                response = xx + yy - np.sqrt((xx - yy) ** 2 + 4 * xy * xy)
                if response > best:
                    best = response
                    out[n, 0] = min(max(x + step * (j - SEARCH // 2), 0), width - 1) << level
                    out[n, 1] = min(max(y + step * (i - SEARCH // 2), 0), height - 1) << level


def find_corners(pyramids: Tensor, height: int, width: int, cells: Tensor) -> Tensor:
    """`flow.find_corners` with Numba. The op documents the arguments."""
    out = torch.empty(len(cells), 2)
    _corners(pyramids.numpy(), height, width, cells.numpy(), out.numpy())
    return out


@inline
def _repeat(spare: Array, at: int, pixel: int) -> None:
    store(spare, at, simd.splat(pixel))
    store(spare, at + LANES, simd.splat(pixel))


@inline
def _locate(
    pixels: Array, start: int, height: int, width: int, x: float, y: float, side: int, spare: Array
) -> tuple[Array, int, int, float, float]:
    """Where a patch can be read with no bounds checks: in place, or in a copy with the border replicated."""
    x, y = min(max(x, -1e4), 1e5) - side // 2, min(max(y, -1e4), 1e5) - side // 2
    left, top = int(np.floor(x)), int(np.floor(y))
    if 0 <= left <= width - _SPAN and 0 <= top < height - side:
        return pixels, start + top * width + left, width, x - left, y - top
    count = min(width, _SPAN)
    first = min(max(left, 0), width - count)
    for row in range(side + 1):  # the nearest pixels go in the middle of a row of `spare`, between their ends' copies
        at, to = start + min(max(top + row, 0), height - 1) * width + first, row * _SPARE + 2 * LANES
        if left < 0:
            _repeat(spare, to - 2 * LANES, pixels[at])
        if left > width - _SPAN:
            _repeat(spare, to + count, pixels[at + count - 1])
        if count == _SPAN:
            store(spare, to, load(pixels, at))
            store(spare, to + _SPAN - LANES, load(pixels, at + _SPAN - LANES))
        else:
            for column in range(count):
                spare[to + column] = pixels[at + column]
    return spare, 2 * LANES + min(max(left - first, -_SPAN), count), _SPARE, x - left, y - top


@inline
def _prefetch(pixels: Array, start: int, shape: Array, x: float, y: float, window: int) -> None:
    """Each row of a patch is in a cache line of its own, so ask for those of the next level early."""
    at = start + shape[0] + (int(y) - window // 2 - 1) * shape[2] + int(x)
    for row in range(window + 3):
        simd.prefetch(pixels, at + row * shape[2])


@inline
def _between(pixels: Array, at: int, fraction: float) -> Array:
    left = load(pixels, at)
    return left + (load(pixels, at + 1) - left) * fraction


@inline
def _template(place: tuple, window: int, mask: Array, patch: Array) -> tuple[float, float, float]:
    """Fill `patch` with rows of (value, Scharr x, Scharr y) and return the structure tensor."""
    pixels, at, stride, fx, fy = place
    west, centre = _between(pixels, at, fx), _between(pixels, at + 1, fx)
    lines = patch[3 * MAX_WINDOW * LANES :]
    for row in range(window + 2):  # in two loops, or the sums would not fit AVX2's registers
        at += stride
        w, c = _between(pixels, at, fx), _between(pixels, at + 1, fx)
        left, value = west + (w - west) * fy, centre + (c - centre) * fy
        right = simd.shifted(value)
        store(lines, 3 * row * LANES, value)
        store(lines, (3 * row + 1) * LANES, right - left)
        store(lines, (3 * row + 2) * LANES, (left + right) * 3 + value * 10)
        west, centre = w, c
    xx = xy = yy = simd.splat(0)
    gain = mask * (1 / 32)
    for at in range(0, 3 * window * LANES, 3 * LANES):
        gx = ((load(lines, at + LANES) + load(lines, at + 7 * LANES)) * 3 + load(lines, at + 4 * LANES) * 10) * gain
        gy = (load(lines, at + 8 * LANES) - load(lines, at + 2 * LANES)) * gain
        store(patch, at, load(lines, at + 3 * LANES))
        store(patch, at + LANES, gx)
        store(patch, at + 2 * LANES, gy)
        xx, xy, yy = xx + gx * gx, xy + gx * gy, yy + gy * gy
    return simd.total(xx), simd.total(xy), simd.total(yy)


@inline
def _mismatch(place: tuple, window: int, patch: Array) -> tuple[float, float, Array]:
    pixels, at, stride, fx, fy = place
    upper = _between(pixels, at, fx)
    ex = ey = absolute = simd.splat(0)
    for row in range(window):
        lower = _between(pixels, at + (row + 1) * stride, fx)
        error = upper + (lower - upper) * fy - load(patch, 3 * row * LANES)
        ex, ey = ex + error * load(patch, (3 * row + 1) * LANES), ey + error * load(patch, (3 * row + 2) * LANES)
        upper, absolute = lower, absolute + simd.fabs(error)
    return simd.total(ex), simd.total(ey), absolute


@inline
def _step(
    pixels: Array, shapes: Array, ends: tuple, motion: tuple, plan: Array, window: int, patch: Array, spare: Array
) -> tuple[float, float, float]:
    """Track from the pyramid at byte `ends[0]` to the one at `ends[1]`, coarse to fine."""
    x, y, dx, dy = motion
    mask = simd.if_greater(window, simd.ramp(0), 1, 0)
    residual = np.nan
    for level in range(plan[4], plan[3] - 1, -1):
        offset, height, width = shapes[level, 0], shapes[level, 1], shapes[level, 2]
        scale = 1 << level
        fit = 1 / scale  # exact, and quicker to multiply by
        place = _locate(pixels, ends[0] + offset, height, width, x * fit, y * fit, window + 2, spare)
        if level > plan[3]:
            _prefetch(pixels, ends[0], shapes[level - 1], 2 * x * fit, 2 * y * fit, window)
            _prefetch(pixels, ends[1], shapes[level - 1], 2 * (x + dx) * fit, 2 * (y + dy) * fit, window)
        xx, xy, yy = _template(place, window, mask, patch)
        residual = np.nan
        if not (xx + yy - np.sqrt((xx - yy) ** 2 + 4 * xy * xy)) / (2 * window**2) >= MIN_EIGENVALUE:
            continue
        inverse = 1 / (np.float64(xx) * yy - np.float64(xy) * xy)
        last_x = 0.0
        last_y = 0.0
        absolute = mask
        for _ in range(ITERATIONS):
            place = _locate(pixels, ends[1] + offset, height, width, (x + dx) * fit, (y + dy) * fit, window, spare)
            ex, ey, absolute = _mismatch(place, window, patch)
            sx, sy = (xy * ey - yy * ex) * inverse, (xy * ex - xx * ey) * inverse
            bouncing = (sx + last_x) ** 2 + (sy + last_y) ** 2 < CONVERGED**2
            gain = scale / 2 if bouncing else scale
            dx = dx + sx * gain
            dy = dy + sy * gain
            last_x = sx
            last_y = sy
            if bouncing or sx * sx + sy * sy < CONVERGED**2:
                break
        residual = simd.total(absolute * mask) / window**2
    return dx, dy, residual


@jit
def _follow(
    pyramids: Array, shapes: Array, points: Array, plans: Array, route: tuple, window: int, tolerance: float, out: Array
) -> None:
    pixels, length, (slots, gaps) = pyramids.ravel(), pyramids.shape[1], route
    patch, spare = simd.zeros(6 * (MAX_WINDOW + 1) * LANES), np.zeros(_SPAN * _SPARE, np.uint8)
    for i in range(len(points)):
        plan = plans[i]
        x, y = np.float64(points[i, 0]), np.float64(points[i, 1])
        gx, gy = np.float64(points[i, 2]), np.float64(points[i, 3])
        if not np.isfinite(x + y + gx + gy):
            continue
        for step in range(plan[1]):
            a, b = slots[plan[0] + step] * length, slots[plan[0] + step + 1] * length
            dx, dy, residual = _step(pixels, shapes, (a, b), (x, y, gx, gy), plan, window, patch, spare)
            # Rounded as the result is, so that a route gives the same in one launch as in many.
            last_x, last_y = np.float32(x), np.float32(y)
            x, y = np.float64(np.float32(x + dx)), np.float64(np.float32(y + dy))
            if not (residual >= 0 and 0 <= x <= shapes[0, 2] - 1 and 0 <= y <= shapes[0, 1] - 1):
                break
            if tolerance > 0:
                bx, by, back = _step(pixels, shapes, (b, a), (x, y, -gx, -gy), plan, window, patch, spare)
                allowed = (tolerance * (1 << plan[3]) * gaps[plan[0] + step]) ** 2
                if not (back >= 0 and (dx + bx) ** 2 + (dy + by) ** 2 <= allowed):
                    break
            out[plan[2] + step, 0], out[plan[2] + step, 1], out[plan[2] + step, 2] = x, y, residual
            gx, gy = np.float64(np.float32(x) - last_x), np.float64(np.float32(y) - last_y)


@functools.lru_cache
def _shapes(height: int, width: int) -> Array:
    """Each possible level's offset, height and width."""
    offsets = level_offsets(height, width, 16)
    return np.array([(offset, halved(height, n), halved(width, n)) for n, offset in enumerate(offsets[:-1])])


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
    """`flow.track_points` with Numba. The op documents the arguments."""
    out = np.full((rows, 3), np.nan, np.float32)
    if rows:
        pixels, starts, plans, slots = pyramids.numpy(), points.numpy(), plan.numpy(), route.numpy()
        way = slots, np.ones_like(slots) if gaps is None else gaps.contiguous().numpy()
        shapes = _shapes(height, width)
        tasks = min(max(rows // _STEPS_PER_TASK, 1), 2 * torch.get_num_threads())

        def task(i: int) -> None:
            part = slice(len(plans) * i // tasks, len(plans) * (i + 1) // tasks)
            _follow(pixels, shapes, starts[part], plans[part], way, window, tolerance, out)

        spread(task, tasks)
    return torch.from_numpy(out)
