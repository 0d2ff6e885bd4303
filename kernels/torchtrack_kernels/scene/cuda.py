"""The ops that measure a scene, in Triton."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..toolchain import FUSED
from . import layout

_ROWS, _COLUMNS, _PLACES = (tl.constexpr(own) for own in (layout.ROWS, layout.COLUMNS, layout.PLACES))
_HEIGHT, _WIDTH, _AREA = (tl.constexpr(own) for own in (layout.HEIGHT, layout.WIDTH, layout.HEIGHT * layout.WIDTH))
_CHANGE, _STIRRING, _FLAT = (tl.constexpr(own) for own in (layout.CHANGE, layout.STIRRING, layout.FLAT))
_SPOTS, _NEW_VIEW, _COLOURLESS = (tl.constexpr(own) for own in (layout.SPOTS, layout.NEW_VIEW, layout.COLOURLESS))
_COLOURFUL, _IS_NEW_VIEW, _FINDINGS = (
    tl.constexpr(own) for own in (layout.COLOURFUL, layout.IS_NEW_VIEW, layout.FINDINGS)
)
_MOST_SAMPLES = tl.constexpr(layout.MOST_SAMPLES)
_CANVAS, _SOURCE, _TARGET, _CROP = (
    tl.constexpr(own) for own in (layout.CANVAS, layout.SOURCE, layout.TARGET, layout.CROP)
)
_PASTERS = 32  # programs that share a crop
PIXELS = 256  # per program, or per turn of a loop; a thumbnail has a whole number of them


@triton.jit
def _mean(plane, rows, columns, channels, y, x, height, width):
    """Of the pixels of one channel that each (y, x) touches, when `rows` by `columns` become `height` by `width`."""
    top, left = y * rows // height, x * columns // width
    tall, wide = tl.cdiv((y + 1) * rows, height) - top, tl.cdiv((x + 1) * columns, width) - left
    total = y * 0
    for down in range(tl.max(tall)):
        for across in range(tl.max(wide)):
            pixel = plane + ((top + down) * columns + left + across) * channels
            total += tl.load(pixel, (down < tall) & (across < wide), 0).to(tl.int32)
    return total.to(tl.float32) / (tall * wide).to(tl.float32)


@triton.jit(
    do_not_specialize=["rows", "columns", "chroma_rows", "chroma_columns", "height", "width"],
    do_not_specialize_on_alignment=["luma", "chroma"],
)
def rgb_kernel(
    luma, rows, columns, chroma, chroma_rows, chroma_columns, matrix, out, height, width, PIXELS: tl.constexpr
):
    """Resize and convert some pixels of one frame."""
    frame, pixel = tl.program_id(1).to(tl.int64), tl.program_id(0) * PIXELS + tl.arange(0, PIXELS)
    y, x = tl.minimum(pixel // width, height - 1), pixel % width
    grey = _mean(luma + frame * rows * columns, rows, columns, 1, y, x, height, width)
    chroma += frame * chroma_rows * chroma_columns * 2
    blue = _mean(chroma, chroma_rows, chroma_columns, 2, y, x, height, width)
    red = _mean(chroma + 1, chroma_rows, chroma_columns, 2, y, x, height, width)
    for channel in tl.static_range(3):
        row = matrix + 4 * channel
        value = tl.load(row) * grey + tl.load(row + 1) * blue + tl.load(row + 2) * red + tl.load(row + 3)
        value = tl.minimum(tl.maximum(value + 0.5, 0.0), 255.0).to(tl.uint8)
        tl.store(out + (3 * frame + channel) * height * width + pixel, value, pixel < height * width)


@triton.jit
def _extent(place, source, target):
    """What a new pixel takes from, in units of which an old pixel has 2 * `target`."""
    centre, half = (2 * place + 1) * source, tl.maximum(source, target)
    return tl.maximum(centre - half, 0), tl.minimum(centre + half, 2 * target * source)


@triton.jit
def _share(low, high, place, unit):
    """How much of an extent lies on the old pixel at `place`."""
    return tl.maximum(tl.minimum(high, (place + 1) * unit) - tl.maximum(low, place * unit), 0).to(tl.float32)


@triton.jit(
    do_not_specialize=["image_rows", "image_columns", "height", "width"],
    do_not_specialize_on_alignment=["images", "crops"],
)
def paste_kernel(images, image_rows, image_columns, crops, out, height, width, PIXELS: tl.constexpr):
    """Resize and paste some pixels of one channel of one crop."""
    crop, channel = crops + tl.program_id(0) * _CROP, tl.program_id(2)
    columns, rows = tl.load(crop + _SOURCE + 2), tl.load(crop + _SOURCE + 3)
    wide, tall = tl.load(crop + _TARGET + 2), tl.load(crop + _TARGET + 3)
    images += ((3 * tl.load(crop).to(tl.int64) + channel) * image_rows + tl.load(crop + _SOURCE + 1)) * image_columns
    images += tl.load(crop + _SOURCE)
    out += ((3 * tl.load(crop + _CANVAS).to(tl.int64) + channel) * height + tl.load(crop + _TARGET + 1)) * width
    out += tl.load(crop + _TARGET)
    for first in range(tl.program_id(1) * PIXELS, wide * tall, tl.num_programs(1) * PIXELS):
        pixel = first + tl.arange(0, PIXELS)
        y, x = tl.minimum(pixel // wide, tall - 1), pixel % wide
        top, bottom = _extent(y, rows, tall)
        left, right = _extent(x, columns, wide)
        total = tl.zeros((PIXELS,), tl.float32)
        for down in range(tl.cdiv(rows, tall) + 1):
            row = top // (2 * tall) + down
            for across in range(tl.cdiv(columns, wide) + 1):
                column = left // (2 * wide) + across
                share = _share(top, bottom, row, 2 * tall) * _share(left, right, column, 2 * wide)
                total += share * tl.load(images + row * image_columns + column, share > 0, 0).to(tl.float32)
        value = total / ((bottom - top).to(tl.float32) * (right - left).to(tl.float32)) + 0.5
        tl.store(out + y * width + x, value.to(tl.uint8), pixel < wide * tall)


@triton.jit(do_not_specialize=["height", "width", "length"], do_not_specialize_on_alignment=["images", "places"])
def colours_kernel(images, height, width, places, bins, parts, out, length):
    """Count one box's colours."""
    place, sample = places + tl.program_id(0) * _PLACES, tl.arange(0, _ROWS * _COLUMNS)
    counts = out + tl.program_id(0).to(tl.int64) * length
    for first in range(0, length, _ROWS * _COLUMNS):
        tl.store(counts + first + sample, 0.0, first + sample < length)
    tl.debug_barrier()
    pixel = images + tl.load(place).to(tl.int64) * 3 * height * width
    pixel += tl.load(place + 1 + sample // _COLUMNS) * width + tl.load(place + 1 + _ROWS + sample % _COLUMNS)
    colour = sample * 0
    for channel in tl.static_range(3):
        colour = colour << 6 | tl.load(pixel + channel * height * width).to(tl.int32) >> 2
    part = tl.load(parts + sample)
    tl.atomic_add(counts + part + tl.load(bins + colour).to(tl.int32), 1.0, part >= 0)


@triton.jit(
    do_not_specialize=["height", "width", "step", "rows", "columns", "threshold"],
    do_not_specialize_on_alignment=["images"],
)
def compare_kernel(
    images, height, width, step, backgrounds, rows, columns, threshold, thumbnails, out, PIXELS: tl.constexpr
):
    """Thin and compare the pixels of some bytes of one frame's mask."""
    camera, pitch = tl.program_id(1).to(tl.int64), (columns + 7) // 8
    byte, bit = tl.program_id(0) * (PIXELS // 8) + tl.arange(0, PIXELS // 8), tl.arange(0, 8)[None, :]
    y, x = byte[:, None] // pitch, byte[:, None] % pitch * 8 + bit
    inside, changed = (y < rows) & (x < columns), x * 0
    for channel in tl.static_range(3):
        source = ((camera * 3 + channel) * height + y * step + step // 2) * width + x * step + step // 2
        target = ((camera * 3 + channel) * rows + y) * columns + x
        now = tl.load(images + source, inside, 0)
        tl.store(thumbnails + target, now, inside)
        changed |= (tl.abs(now.to(tl.int32) - tl.load(backgrounds + target, inside, 0).to(tl.int32)) > threshold).to(
            tl.int32
        )
    tl.store(out + camera * rows * pitch + byte, tl.sum(changed << (7 - bit), 1).to(tl.uint8), byte < rows * pitch)


@triton.jit(do_not_specialize=["count", "size"])
def median_kernel(samples, count, size, out, PIXELS: tl.constexpr):
    """Find some pixels' medians bit by bit: each is the largest value that at most half of the samples are under."""
    group, pixel = tl.program_id(1).to(tl.int64), tl.program_id(0) * PIXELS + tl.arange(0, PIXELS)
    sample = tl.arange(0, _MOST_SAMPLES)[:, None]
    there = (sample < count) & (pixel[None, :] < size)
    values = tl.load(samples + (group * count + sample) * size + pixel[None, :], there, 255).to(tl.int32)
    median = pixel * 0
    for bit in tl.static_range(7, -1, -1):
        trial = median | 1 << bit
        median = tl.where(tl.sum((values < trial[None, :]).to(tl.int32), 0) <= count // 2, trial, median)
    tl.store(out + group * size + pixel, median.to(tl.uint8), pixel < size)


@triton.jit
def _rounded(value):
    """To the nearest whole number, and from a tie to the even one."""
    lower = tl.floor(value + 0.5)
    return (lower - ((lower - value == 0.5) & (lower.to(tl.int32) % 2 != 0)).to(tl.float32)).to(tl.int32)


@triton.jit(do_not_specialize=["height", "width"], do_not_specialize_on_alignment=["images", "frames"])
def look_kernel(images, height, width, empties, frames, thumbnails, found, exposures, masks, PIXELS: tl.constexpr):
    """Take one frame's thumbnail, count its colours, and mark where it has changed. Nothing is marked as covered."""
    camera, lane, bin = tl.program_id(0).to(tl.int64), tl.arange(0, PIXELS), tl.arange(0, 128)
    image = images + camera * 3 * height * width
    thumbnail = thumbnails + camera * 3 * _AREA
    empty = empties + camera * 3 * _AREA
    findings = found + camera * _FINDINGS
    tl.store(findings + bin, 0, bin < _FINDINGS)
    tl.debug_barrier()
    was, has, colourful = lane * 0, lane * 0, lane * 0
    for first in range(0, _AREA, PIXELS):
        y, x = (first + lane) // _WIDTH, (first + lane) % _WIDTH
        pixel = image + (2 * y + 1) * height // (2 * _HEIGHT) * width + (2 * x + 1) * width // (2 * _WIDTH)
        red, green = tl.load(pixel).to(tl.int32), tl.load(pixel + height * width).to(tl.int32)
        blue = tl.load(pixel + 2 * height * width).to(tl.int32)
        for channel in tl.static_range(3):
            now = (red, green, blue)[channel]
            tl.store(thumbnail + channel * _AREA + first + lane, now.to(tl.uint8))
            has += tl.where(y % 4 == 0, now, 0)
            was += _rounded(tl.load(empty + channel * _AREA + first + lane, y % 4 == 0, 0.0))
        warm = tl.minimum(tl.maximum(red - green + 40, 0), 79) >> 4
        cold = tl.minimum(tl.maximum(blue - green + 40, 0), 79) >> 4
        counted = (y | x) % 2 == 0
        tl.atomic_add(findings + ((green >> 6) * 5 + warm) * 5 + cold, 1, counted)
        spread = tl.maximum(tl.maximum(red, green), blue) - tl.minimum(tl.minimum(red, green), blue)
        colourful += (counted & (spread > _COLOURLESS)).to(tl.int32)
    exposure = tl.div_rn(tl.maximum(tl.sum(was), 1).to(tl.float32), tl.maximum(tl.sum(has), 1).to(tl.float32))
    seen, total = 1 - tl.load(frames + 2 * camera + 1).to(tl.int32), lane * 0
    tl.debug_barrier()
    for first in range(0, _AREA, PIXELS):
        changed = lane < 0
        for channel in tl.static_range(3):
            at = channel * _AREA + first + lane
            changed |= tl.abs(tl.load(thumbnail + at).to(tl.float32) * exposure - tl.load(empty + at)) > _CHANGE
        marks = changed.to(tl.int32) * seen
        tl.store(masks + 2 * camera * _AREA + first + lane, marks.to(tl.uint8))
        tl.store(masks + (2 * camera + 1) * _AREA + first + lane, 0)
        total += marks
    tl.store(exposures + camera, exposure)
    tl.store(findings + _COLOURFUL, tl.sum(colourful))
    tl.store(findings + _IS_NEW_VIEW, (tl.sum(total) > _NEW_VIEW).to(tl.int32) | 1 - seen)


@triton.jit(do_not_specialize_on_alignment=["boxes"])
def boxes_kernel(boxes, thumbnails, masks, out):
    """Judge one box, and mark it as covered if it stirs."""
    box, x, spot = boxes + 5 * tl.program_id(0), tl.arange(0, 256), tl.arange(0, 64)
    camera, left, top = tl.load(box).to(tl.int64), tl.load(box + 1), tl.load(box + 2)
    right, bottom = tl.load(box + 3), tl.load(box + 4)
    first, stop = tl.maximum(top, 0), tl.minimum(bottom + 1, _HEIGHT)
    across, mask, changed = (left <= x) & (x <= right) & (x < _WIDTH), masks + 2 * camera * _AREA + x, x * 0
    for y in range(first, stop):
        changed += tl.load(mask + y * _WIDTH, across, 0).to(tl.int32)
    stirs = tl.sum(changed) * 100 > tl.maximum(stop - first, 0) * tl.sum(across.to(tl.int32)) * _STIRRING
    for y in range(first, tl.where(stirs, stop, first)):
        tl.store(mask + _AREA + y * _WIDTH, 1, across)
    row = tl.minimum(tl.maximum(top + (bottom - top) * (spot // _SPOTS * 2 + 1) // (2 * _SPOTS), 0), _HEIGHT - 1)
    column = tl.minimum(tl.maximum(left + (right - left) * (spot % _SPOTS * 2 + 1) // (2 * _SPOTS), 0), _WIDTH - 1)
    green = tl.load(thumbnails + (3 * camera + 1) * _AREA + row * _WIDTH + column, spot < _SPOTS * _SPOTS, 0).to(
        tl.int32
    )
    spread, least = tl.sum(green * green) * (_SPOTS * _SPOTS) - tl.sum(green) * tl.sum(green), _FLAT * _SPOTS * _SPOTS
    tl.store(out + 2 * tl.program_id(0), stirs.to(tl.uint8))
    tl.store(out + 2 * tl.program_id(0) + 1, (spread > least * least).to(tl.uint8))


@triton.jit(do_not_specialize_on_alignment=["frames"])
def learn_kernel(thumbnails, empties, frames, found, exposures, masks, out, PIXELS: tl.constexpr):
    """Move some pixels of one empty scene towards its frame."""
    camera, pixel = tl.program_id(1).to(tl.int64), tl.program_id(0) * PIXELS + tl.arange(0, PIXELS)
    rate = tl.where(tl.load(masks + (2 * camera + 1) * _AREA + pixel) == 0, tl.load(frames + 2 * camera), 0.0)
    new_view, exposure = tl.load(found + camera * _FINDINGS + _IS_NEW_VIEW) != 0, tl.load(exposures + camera)
    for channel in tl.static_range(3):
        at = (3 * camera + channel) * _AREA + pixel
        now, before = tl.load(thumbnails + at).to(tl.float32), tl.load(empties + at)
        tl.store(out + at, tl.where(new_view, now, before + (now * exposure - before) * rate))


def to_rgb(luma: Tensor, chroma: Tensor, matrix: Tensor, height: int, width: int) -> Tensor:
    """`scene.to_rgb` with Triton. The op documents the arguments."""
    out = luma.new_empty((len(luma), 3, height, width))
    if out.numel():
        rgb_kernel[(triton.cdiv(height * width, PIXELS), len(luma))](
            luma, *luma.shape[1:], chroma, *chroma.shape[1:3], matrix, out, height, width, PIXELS, **FUSED
        )
    return out


def paste_crops(images: Tensor, crops: Tensor, count: int, height: int, width: int, fill: int) -> Tensor:
    """`scene.paste_crops` with Triton. The op documents the arguments."""
    out = images.new_full((count, 3, height, width), fill)
    if len(crops):
        paste_kernel[(len(crops), _PASTERS, 3)](images, *images.shape[2:], crops, out, height, width, PIXELS, **FUSED)
    return out


def count_colours(images: Tensor, places: Tensor, bins: Tensor, parts: Tensor, length: int) -> Tensor:
    """`scene.count_colours` with Triton. The op documents the arguments."""
    out = images.new_empty((len(places), length), dtype=torch.float32)
    if len(places):
        colours_kernel[(len(places),)](images, *images.shape[2:], places, bins, parts, out, length, **FUSED)
    return out


def compare_backgrounds(images: Tensor, backgrounds: list[Tensor], step: int, threshold: int) -> tuple[Tensor, Tensor]:
    """`scene.compare_backgrounds` with Triton. The op documents the arguments."""
    before = torch.stack(backgrounds)
    count, _, rows, columns = before.shape
    thumbnails, out = torch.empty_like(before), before.new_empty((count, rows, triton.cdiv(columns, 8)))
    compare_kernel[(triton.cdiv(rows * out.shape[2], PIXELS // 8), count)](
        images, *images.shape[2:], step, before, rows, columns, threshold, thumbnails, out, PIXELS, **FUSED
    )
    return thumbnails, out


def medians(samples: list[Tensor], count: int) -> Tensor:
    """`scene.medians` with Triton. The op documents the arguments."""
    size, out = samples[0].numel(), samples[0].new_empty((len(samples) // count, *samples[0].shape))
    median_kernel[(triton.cdiv(size, PIXELS), len(out))](torch.stack(samples), count, size, out, PIXELS, **FUSED)
    return out


def survey(images: Tensor, empties: list[Tensor], frames: Tensor, boxes: Tensor) -> tuple[Tensor, ...]:
    """`scene.survey` with Triton. The op documents the arguments."""
    before, count = torch.stack(empties), len(images)
    thumbnails, new = torch.empty_like(before, dtype=torch.uint8), torch.empty_like(before)
    found, of_boxes = boxes.new_empty((count, layout.FINDINGS)), images.new_empty((len(boxes), 2))
    exposures, masks = before.new_empty(count), images.new_empty((count, 2, *before.shape[2:]))  # changed, and covered
    look_kernel[(count,)](
        images, *images.shape[2:], before, frames, thumbnails, found, exposures, masks, PIXELS, **FUSED
    )
    if len(boxes):
        boxes_kernel[(len(boxes),)](boxes, thumbnails, masks, of_boxes, **FUSED)
    grid = layout.HEIGHT * layout.WIDTH // PIXELS, count
    learn_kernel[grid](thumbnails, before, frames, found, exposures, masks, new, PIXELS, **FUSED)
    return thumbnails, new, found, of_boxes
