"""Where to look for a HOG model's windows, and how to turn their scores into boxes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from torchtrack_kernels.hog import hog_scores
from torchtrack_kernels.hog.layout import CELL, COLUMNS, HEIGHT, IMAGE, LEFT, ROWS, TOP, WIDTH
from torchtrack_kernels.jit import flat, inline, jit

from ...core.loops import clip
from ...core.runtime.device import Device
from ...geometry.boxes import LOG_HEIGHT, Size, X, Y, heights
from .model import HogModel

# `refine` scores a region of 2x2 windows at each of these offsets, in the model's pixels, and so an even grid.
_PHASES = np.mgrid[:CELL:2, :CELL:2].reshape(2, -1).T
_OFFSETS = (_PHASES[:, None] + [(0, 0), (CELL, 0), (0, CELL), (CELL, CELL)]).reshape(-1, 2)
_SOFTNESS = 0.15  # the fall in score that makes a window count e times less


def ladder(low: float, high: float, step: float) -> Array:
    """Heights from `low` up to `high`, each `step` times the last."""
    return low * step ** np.arange(max(np.floor(np.log(high / low) / np.log(step) + 1e-9) + 1, 0))


@flat
def _fill_regions(box: tuple, window: tuple, size: tuple, heights: Array, bands: Array, regions: Array) -> int:
    (left, top, right, bottom), count = box, 0
    slack_x, slack_y = (right - left) / 6, (bottom - top) / 6  # by which objects may hang over the frame's edge
    for n, height in enumerate(heights):
        scale = (bottom - top) / height
        level_height, level_width = max(np.rint(scale * size[0]), 2.0), max(np.rint(scale * size[1]), 2.0)
        first_y, last_y = -top - slack_y / 3, level_height - bottom + slack_y
        highest = clip(bands[0, n] * level_height / size[0] - bottom, first_y, last_y + 2 * CELL)
        lowest = clip(bands[1, n] * level_height / size[0] - bottom, first_y - 2 * CELL, last_y)
        x, y = math.floor((-left - slack_x) / CELL) * CELL, math.floor(highest / CELL) * CELL
        across, down = math.floor((level_width - right + slack_x - x) / CELL) + 1, math.floor((lowest - y) / CELL) + 1
        if min(across, down) > 0:
            region, count = regions[count], count + 1
            region[WIDTH], region[HEIGHT], region[LEFT], region[TOP] = level_width, level_height, x, y
            region[COLUMNS], region[ROWS] = across + window[1] - 1, down + window[0] - 1
    return count


@flat
def _fill_boxes(regions: Array, box: tuple, window: tuple, size: tuple, windows: Array, out: Array) -> None:
    for n, place in enumerate(windows):
        for region in regions:
            across = region[COLUMNS] - window[1] + 1
            count = across * (region[ROWS] - window[0] + 1)
            if place < count:
                corner = region[LEFT] + CELL * (place % across), region[TOP] + CELL * (place // across)
                for side in range(4):
                    out[n, side] = (corner[side % 2] + box[side]) * size[1 - side % 2] / region[WIDTH + side % 2]
                break
            place -= count


@inline
def _blocks(part: Array, window: tuple) -> int:
    """The blocks of a rectangle of windows, which is given by its first and its last column and row."""
    return (part[2 + X] - part[X] + window[1]) * (part[2 + Y] - part[Y] + window[0])


@inline
def _join(parts: Array, count: int, window: tuple) -> int:
    """Join the last of `count` rectangles with any that it overlaps, or that costs less with it. Returns the count."""
    n = 0
    while n < count - 1:
        new, old, both, apart = parts[count - 1], parts[n], parts[count], False
        for axis in (X, Y):
            both[axis], both[2 + axis] = min(new[axis], old[axis]), max(new[2 + axis], old[2 + axis])
            apart |= max(new[axis], old[axis]) > min(new[2 + axis], old[2 + axis])
        n += 1
        if not apart or _blocks(both, window) <= _blocks(new, window) + _blocks(old, window):
            for side in range(4):
                old[side] = parts[count - 2, side]
                parts[count - 2, side] = both[side]
            count, n = count - 1, 0
    return count


@jit
def _within(levels: Array, gates: Array, box: tuple, window: tuple, size: tuple) -> Array:
    """The parts of each level's region that hold the gates' windows, and their neighbours. No window is in two."""
    regions, total = np.empty((len(levels) * len(gates), 7), np.int64), 0
    parts = np.empty((len(gates) + 1, 4), np.int64)
    for level in levels:
        count, log_height = 0, math.log((box[2 + Y] - box[Y]) * size[0] / level[HEIGHT])
        for gate in gates:
            inside = abs(log_height - gate["shape"][LOG_HEIGHT]) <= gate["slack"][LOG_HEIGHT]
            for axis in range(2 if inside else 0):
                cells = level[WIDTH + axis] / size[1 - axis] / CELL
                centre = gate["shape"][axis] * cells - (level[LEFT + axis] + (box[axis] + box[2 + axis]) / 2) / CELL
                reach = gate["slack"][axis] * cells + 1
                parts[count, axis] = max(math.ceil(centre - reach), 0)
                parts[count, 2 + axis] = min(math.floor(centre + reach), level[COLUMNS + axis] - window[1 - axis])
                inside &= parts[count, axis] <= parts[count, 2 + axis]
            if inside:
                count = _join(parts, count + 1, window)
        for part in parts[:count]:
            region, total = regions[total], total + 1
            region[IMAGE], region[WIDTH], region[HEIGHT] = 0, level[WIDTH], level[HEIGHT]
            for axis in (X, Y):
                region[LEFT + axis] = level[LEFT + axis] + CELL * part[axis]
                region[COLUMNS + axis] = part[2 + axis] - part[axis] + window[1 - axis]
    return regions[:total]


@dataclass(frozen=True)
class Search:
    """The regions of one frame, for `hog_scores`. Their image column is left at 0."""

    model: HogModel
    size: Size
    regions: Array

    @classmethod
    def over(cls, model: HogModel, size: Size, heights: Array, bands: Array | None = None) -> "Search":
        """Look for objects of (N,) `heights`. (2, N) `bands` are the rows between which each one's bottom can lie."""
        regions = np.zeros((heights.size, 7), np.int64)
        bands = np.tile([[-np.inf], [np.inf]], heights.size) if bands is None else bands
        count = _fill_regions(tuple(map(float, model.box)), model.weights.shape[:2], size, heights, bands, regions)
        return cls(model, size, regions[:count])

    def within(self, gates: Array) -> "Search":
        """Only those of its windows that are in (N,) `GATE`, which are on the model's own objects."""
        box, window = tuple(map(float, self.model.box)), self.model.weights.shape[:2]
        return Search(self.model, self.size, _within(self.regions, gates, box, window, self.size))

    @property
    def pixels(self) -> int:
        """How many its regions have, each at its own scale."""
        return CELL**2 * int((self.regions[:, COLUMNS] + 1) @ (self.regions[:, ROWS] + 1))

    @property
    def grids(self) -> Array:
        """(N, 2) rows and columns of windows."""
        return self.regions[:, [ROWS, COLUMNS]] - self.model.weights.shape[:2] + 1

    def regions_of(self, windows: Array) -> Array:
        """A region of one window for each of these places in the scores."""
        grids = self.grids
        ends = grids.prod(1).cumsum()
        level = np.searchsorted(ends, windows, "right")
        regions = self.regions[level]
        row, column = np.divmod(windows - (ends - grids.prod(1))[level], grids[level, 1])
        regions[:, LEFT] += CELL * column
        regions[:, TOP] += CELL * row
        regions[:, [ROWS, COLUMNS]] = self.model.weights.shape[:2]
        return regions

    def boxes(self, windows: Array) -> Array:
        """The objects' boxes in the frame, for these places in the scores."""
        out = np.empty((windows.size, 4))
        _fill_boxes(
            self.regions, tuple(map(float, self.model.box)), self.model.weights.shape[:2], self.size, windows, out
        )
        return out


def refine(
    model: HogModel, weights: Tensor, images: Tensor, sizes: Sequence[Size], boxes: Sequence[Array], device: Device
) -> list[Array]:
    """Move each frame's (N, 4) boxes to the peak of the score nearby, which a search in steps of a cell can miss.

    `sizes` are those of the frames that `images` show.
    """
    counts = list(map(len, boxes))
    if not sum(counts):
        return list(boxes)
    rough = np.concatenate(boxes)
    frames = np.repeat(sizes, counts, 0)[:, ::-1]
    levels = np.rint(frames * model.height / heights(rough)[:, None]).clip(min=2)
    centres, inside = rough.reshape(-1, 2, 2).mean(1), np.reshape(model.box, (2, 2)).mean(0)
    corners = np.rint(centres * levels / frames - inside) - (CELL - 1)
    regions = np.zeros((len(rough), len(_PHASES), 7), np.int64)
    regions[..., IMAGE] = np.repeat(np.arange(len(boxes)), counts)[:, None]
    regions[..., [WIDTH, HEIGHT]] = levels[:, None]
    regions[..., [LEFT, TOP]] = corners[:, None] + _PHASES
    regions[..., [ROWS, COLUMNS]] = np.add(model.weights.shape[:2], 1)
    on_device = hog_scores(images, torch.from_numpy(regions.reshape(-1, 7)), weights, model.bias)
    scores = device.download(on_device).reshape(len(rough), -1)
    shares = np.exp((scores - scores.max(1, keepdims=True)) / _SOFTNESS)
    offsets = (shares[..., None] * _OFFSETS).sum(1) / shares.sum(1, keepdims=True)
    moves = (corners + offsets + inside) * frames / levels - centres
    return np.split(rough + np.tile(moves, 2), np.cumsum(counts)[:-1])
