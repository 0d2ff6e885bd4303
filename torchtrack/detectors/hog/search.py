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
from torchtrack_kernels.jit import flat, jit

from ...core.loops import clip
from ...core.runtime.device import Device
from ...geometry.boxes import Size, area, heights, overlap, shared_area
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


@jit
def _group(boxes: Array, weights: Array, same: float, rival: float, inside: float) -> tuple[Array, Array, Array]:
    merged = np.zeros((len(boxes), 4))
    mass = np.zeros(len(boxes))
    peaks = np.empty(len(boxes), np.int64)
    count = 0
    for i in range(len(boxes)):
        best, best_overlap, suppressed = -1, same, False
        for n in range(count):
            peak = boxes[peaks[n]]
            shared = overlap(peak, boxes[i])
            if shared > best_overlap:
                best, best_overlap = n, shared
            if shared > 0:
                suppressed |= shared > rival or shared_area(peak, boxes[i]) > inside * min(area(peak), area(boxes[i]))
        if best < 0 and not suppressed:
            best = count
            peaks[count] = i
            count = count + 1
        if best >= 0:
            mass[best] += weights[i]
            for side in range(4):
                merged[best, side] += weights[i] * boxes[i, side]
    return merged[:count], mass[:count], peaks[:count]


def group(
    boxes: Array, scores: Array, floor: float, same: float = 0.55, rival: float = 0.35, inside: float = 0.75
) -> tuple[Array, Array, Array]:
    """Merge the windows around each peak into their weighted mean, which is finer than the search's steps.

    Returns the boxes, each one's peak window, and the sum of its windows' heights above `floor`.
    """
    order = np.argsort(-scores, kind="stable")
    merged, mass, peaks = _group(boxes[order], scores[order].astype(float) - floor + 1e-6, same, rival, inside)
    return merged / mass[:, None], order[peaks], mass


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
