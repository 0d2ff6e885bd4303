"""The ops that measure a scene, on the CPU."""

from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ..jit import flat, inline, jit
from . import layout as at
from .layout import BOTTOM, COLUMNS, HEIGHT, LEFT, RIGHT, ROWS, SPOTS, TOP, WIDTH
from .reference import to_rgb as to_rgb  # FFmpeg converts the frames that are on the host

_CHANGED, _COVERED = 1, 2  # the bits of a survey's mask


@jit
def _shares(source: int, target: int) -> tuple[Array, Array]:
    """For each new pixel: the first old one that it takes from, and the shares of that and the next few."""
    half, unit = max(source, target), 2 * target
    taps = min(-(-half // target) + 1, source)
    firsts, shares = np.empty(target, np.uint32), np.empty((target, taps), np.float32)
    for n in range(target):
        low, high = max((2 * n + 1) * source - half, 0), min((2 * n + 1) * source + half, unit * source)
        firsts[n] = min(low // unit, source - taps)
        for k in range(taps):
            edge = (firsts[n] + k) * unit
            shares[n, k] = max(min(high, edge + unit) - max(low, edge), 0) / (high - low)
    return firsts, shares


@flat
def _copy(row: Array, out: Array) -> None:
    for x in range(len(row)):
        out[x] = row[x]


@flat
def _blend(row: Array, share: np.float32, line: Array) -> None:
    for x in range(len(row)):
        line[x] += share * row[x]


@jit
def _paste(images: Array, crops: Array, out: Array) -> None:
    for crop in crops:
        image, canvas, left, top, columns, rows, x, y, wide, tall = crop
        if (wide, tall) == (columns, rows):  # as in a search, and for most people in a mosaic
            for channel in range(3):
                for i in range(tall):
                    _copy(images[image, channel, top + i, left : left + columns], out[canvas, channel, y + i, x:])
            continue
        (lefts, across), (tops, down) = _shares(columns, wide), _shares(rows, tall)
        line = np.empty(columns, np.float32)
        for channel in range(3):
            for i in range(tall):
                line[:] = 0
                for k in range(down.shape[1]):
                    if down[i, k]:
                        _blend(images[image, channel, top + tops[i] + k, left : left + columns], down[i, k], line)
                pixels = out[canvas, channel, y + i, x : x + wide]
                for j in range(wide):
                    value = np.float32(0.5)
                    for k in range(across.shape[1]):
                        value += across[j, k] * line[lefts[j] + np.uint32(k)]
                    pixels[j] = value


def paste_crops(images: Tensor, crops: Tensor, count: int, height: int, width: int, fill: int) -> Tensor:
    """`scene.paste_crops` with Numba. The op documents the arguments."""
    out = np.full((count, 3, height, width), fill, np.uint8)
    _paste(images.numpy(), crops.numpy(), out)
    return torch.from_numpy(out)


@flat
def _count(images: Array, places: Array, bins: Array, parts: Array, out: Array) -> None:
    for n in range(len(places)):
        image = images[places[n, 0]]
        for sample in range(ROWS * COLUMNS):
            if parts[sample] >= 0:
                y, x = places[n, 1 + sample // COLUMNS], places[n, 1 + ROWS + sample % COLUMNS]
                colour = (image[0, y, x] >> 2) << 12 | (image[1, y, x] >> 2) << 6 | image[2, y, x] >> 2
                out[n, parts[sample] + bins[colour]] += 1


def count_colours(images: Tensor, places: Tensor, bins: Tensor, parts: Tensor, length: int) -> Tensor:
    """`scene.count_colours` with Numba. The op documents the arguments."""
    out = np.zeros((places.shape[0], length), np.float32)
    _count(images.numpy(), places.numpy(), bins.numpy(), parts.numpy(), out)
    return torch.from_numpy(out)


def compare_backgrounds(images: Tensor, backgrounds: list[Tensor], step: int, threshold: int) -> tuple[Tensor, Tensor]:
    """`scene.compare_backgrounds` with NumPy, whose loops over bytes are vectors. The op documents the arguments."""
    thumbnails = images.numpy()[..., step // 2 :: step, step // 2 :: step].copy()
    changed = np.empty((len(thumbnails), *thumbnails.shape[2:]), bool)
    for now, background, out in zip(thumbnails, map(Tensor.numpy, backgrounds), changed, strict=True):
        np.greater((np.maximum(now, background) - np.minimum(now, background)).max(0), threshold, out=out)
    return torch.from_numpy(thumbnails), torch.from_numpy(np.packbits(changed, 2))


def medians(samples: list[Tensor], count: int) -> Tensor:
    """`scene.medians` by a sorting network over whole images. The op documents the arguments."""
    out = np.empty((len(samples) // count, *samples[0].shape), np.uint8)
    for group in range(len(out)):
        own = list(map(Tensor.numpy, samples[group * count : (group + 1) * count]))
        for done in range(count // 2 + 1):
            for i in range(count - 1, done, -1):
                own[i - 1], own[i] = np.minimum(own[i - 1], own[i]), np.maximum(own[i - 1], own[i])
        out[group] = own[count // 2]
    return torch.from_numpy(out)


@inline
def _look(image: Array, thumbnail: Array, found: Array) -> None:
    """Take the thumbnail, and count its colours."""
    for y in range(HEIGHT):
        row = (2 * y + 1) * image.shape[1] // (2 * HEIGHT)
        for x in range(WIDTH):
            column = (2 * x + 1) * image.shape[2] // (2 * WIDTH)
            red, green, blue = int(image[0, row, column]), int(image[1, row, column]), int(image[2, row, column])
            thumbnail[0, y, x], thumbnail[1, y, x], thumbnail[2, y, x] = red, green, blue
            if not (y | x) & 1:
                warm, cold = min(max(red + 40 - green, 0), 79) >> 4, min(max(blue + 40 - green, 0), 79) >> 4
                found[((green >> 6) * 5 + warm) * 5 + cold] += 1
                found[at.COLOURFUL] += max(red, green, blue) - min(red, green, blue) > at.COLOURLESS


@inline
def _weigh_box(thumbnail: Array, box: Array, mask: Array, out: Array) -> None:
    rows = range(max(box[TOP], 0), min(box[BOTTOM] + 1, HEIGHT))
    columns = range(max(box[LEFT], 0), min(box[RIGHT] + 1, WIDTH))
    changed, total, squares = 0, np.int64(0), np.int64(0)
    for y in rows:
        for x in columns:
            changed += mask[y, x] & _CHANGED
    out[at.STIRS] = 100 * changed > at.STIRRING * len(rows) * len(columns)
    for y in rows:
        for x in columns:
            mask[y, x] |= _COVERED * out[at.STIRS]
    for spot in range(SPOTS**2):
        y = box[TOP] + (box[BOTTOM] - box[TOP]) * (spot // SPOTS * 2 + 1) // (2 * SPOTS)
        x = box[LEFT] + (box[RIGHT] - box[LEFT]) * (spot % SPOTS * 2 + 1) // (2 * SPOTS)
        green = np.int64(thumbnail[1, min(max(y, 0), HEIGHT - 1), min(max(x, 0), WIDTH - 1)])
        total, squares = total + green, squares + green * green
    out[at.TEXTURED] = SPOTS**2 * squares - total**2 > (at.FLAT * SPOTS**2) ** 2


@flat
def _survey(image: Array, empty: Array, number: int, frame: Array, boxes: Array, mask: Array, out: tuple) -> None:
    thumbnail, new, found, of_boxes = out
    _look(image, thumbnail, found)
    was: Any = 0
    has: Any = 0
    changed = 0
    for channel in range(3):
        for y in range(0, HEIGHT, 4):
            for x in range(WIDTH):
                was, has = was + np.int64(np.rint(empty[channel, y, x])), has + np.int64(thumbnail[channel, y, x])
    exposure, seen = np.float32(max(was, 1)) / np.float32(max(has, 1)), frame[at.UNSEEN] == 0
    for y in range(HEIGHT):
        for x in range(WIDTH):
            mask[y, x] = 0
            for channel in range(3):
                mask[y, x] |= seen & (abs(thumbnail[channel, y, x] * exposure - empty[channel, y, x]) > at.CHANGE)
            changed += mask[y, x]
    new_view = found[at.IS_NEW_VIEW] = changed > at.NEW_VIEW or not seen
    for n in range(len(boxes)):
        if boxes[n, at.IMAGE] == number:
            _weigh_box(thumbnail, boxes[n], mask, of_boxes[n])
    for channel in range(3):
        for y in range(HEIGHT):
            for x in range(WIDTH):
                now, before = np.float32(thumbnail[channel, y, x]), empty[channel, y, x]
                rate = np.float32(0) if mask[y, x] & _COVERED else frame[at.RATE]
                new[channel, y, x] = now if new_view else before + (now * exposure - before) * rate


def survey(images: Tensor, empties: list[Tensor], frames: Tensor, boxes: Tensor) -> tuple[Tensor, ...]:
    """`scene.survey` with Numba. The op documents the arguments."""
    pixels, settings, table, shape = images.numpy(), frames.numpy(), boxes.numpy(), (len(empties), 3, HEIGHT, WIDTH)
    thumbnails, new, mask = np.empty(shape, np.uint8), np.empty(shape, np.float32), np.empty(shape[2:], np.uint8)
    found, of_boxes = np.zeros((shape[0], at.FINDINGS), np.int32), np.zeros((len(table), 2), np.uint8)
    for n, empty in enumerate(empties):
        out = thumbnails[n], new[n], found[n], of_boxes
        _survey(pixels[n], empty.contiguous().numpy(), n, settings[n], table, mask, out)
    return tuple(map(torch.from_numpy, (thumbnails, new, found, of_boxes)))
