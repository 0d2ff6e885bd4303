"""The people-detection calls of `cv2.HOGDescriptor`, which OpenCV 5 removed, on torchtrack's kernels."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array

from torchtrack_kernels.hog import hog_blocks, hog_scores
from torchtrack_kernels.hog.layout import BINS, CELL, FEATURES

from ...core.errors import InputError
from ...core.runtime.device import Device
from ...core.runtime.gpus import resolve
from .model import load_model

Pair = Sequence[int]
_SIMILAR = 0.2  # OpenCV's eps for grouping


class HOGDescriptor:
    """Use in place of `cv2.HOGDescriptor`. Images are uint8, BGR or grey; sizes are (width, height).

    The window may be any multiple of 8. Blocks, cells and bins are OpenCV's defaults, and gamma
    correction is on, as in `cv2.HOGDescriptor()`.

    Example:
        >>> hog = HOGDescriptor()
        >>> hog.setSVMDetector(HOGDescriptor.getDefaultPeopleDetector())
        >>> hog.detectMultiScale(np.zeros((240, 320, 3), np.uint8), winStride=(4, 4), padding=(8, 8))
        ((), ())
    """

    blockSize = (16, 16)
    blockStride = (CELL, CELL)
    cellSize = (CELL, CELL)
    nbins = BINS
    nlevels = 64

    def __init__(self, winSize: Pair = (64, 128), *, device: str = "auto") -> None:
        if len(winSize) != 2 or any(side % CELL or side < 2 * CELL for side in winSize):
            raise InputError(f"winSize must be two multiples of {CELL}, each at least {2 * CELL}, not {winSize}")
        self.winSize = tuple(winSize)
        self._blocks = [side // CELL - 1 for side in winSize]
        self._device = Device(resolve(device))
        self._svm: tuple[torch.Tensor, float] | None = None

    @staticmethod
    def getDefaultPeopleDetector() -> Array:
        """OpenCV's coefficients for a 64x128 window, with the bias last."""
        model = load_model("hog")
        return np.append(model.weights.transpose(1, 0, 2), model.bias).astype(np.float32)

    def getDescriptorSize(self) -> int:
        """The number of values in one window's descriptor."""
        return math.prod(self._blocks) * FEATURES

    def setSVMDetector(self, svmdetector: Any) -> None:
        """Set the weights, in OpenCV's order, with or without a bias at the end."""
        values = np.array(svmdetector, np.float32).ravel()
        size = self.getDescriptorSize()
        if len(values) not in (size, size + 1):
            raise InputError(
                f"a detector for a {self.winSize} window has {size} or {size + 1} values, not {len(values)}"
            )
        weights = values[:size].reshape(*self._blocks, FEATURES).transpose(1, 0, 2)
        self._svm = self._device.upload(weights), float(values[size:].sum())

    def compute(self, img: Array, winStride: Pair = (), padding: Pair = (), locations: Sequence[Pair] = ()) -> Array:
        """The descriptors of every window, or of those at `locations`, end to end."""
        image = self._upload(img)
        corners = (
            np.reshape(locations, (-1, 2)) if len(locations) else self._corners(img.shape[1::-1], winStride, padding)
        )
        blocks = hog_blocks(image, self._regions(img.shape[1::-1], corners, 0))
        return self._device.download(blocks.view(len(corners), *self._blocks[::-1], FEATURES).transpose(1, 2).flatten())

    def detect(
        self,
        img: Array,
        hitThreshold: float = 0,
        winStride: Pair = (),
        padding: Pair = (),
        searchLocations: Sequence[Pair] = (),
    ) -> tuple[Any, Any]:
        """The top-left corners and scores of the windows that reach `hitThreshold`."""
        image = self._upload(img)
        size = img.shape[1::-1]
        if len(searchLocations):
            corners = np.reshape(searchLocations, (-1, 2))
            scores = self._run(image, self._regions(size, corners, 0))
        else:
            [(corners, scores)] = self._scan(image, [size], winStride, padding)
        return _found(corners[scores >= hitThreshold], scores[scores >= hitThreshold])

    def detectMultiScale(
        self,
        img: Array,
        hitThreshold: float = 0,
        winStride: Pair = (),
        padding: Pair = (),
        scale: float = 1.05,
        groupThreshold: float = 2.0,
        useMeanshiftGrouping: bool = False,
        finalThreshold: float | None = None,
    ) -> tuple[Any, Any]:
        """(x, y, width, height) rectangles and their scores. `finalThreshold` is `groupThreshold`'s older name."""
        if useMeanshiftGrouping:
            raise InputError("mean-shift grouping is not supported; leave useMeanshiftGrouping off")
        image = self._upload(img)
        size = np.array(img.shape[1::-1])
        scales = [1.0]
        while scale > 1 and len(scales) < self.nlevels and (np.rint(size / (scales[-1] * scale)) >= self.winSize).all():
            scales.append(scales[-1] * scale)
        levels = self._scan(image, [np.rint(size / factor).astype(int) for factor in scales], winStride, padding)
        found = [corners[scores >= hitThreshold] for corners, scores in levels]
        hits = [np.c_[corners, np.tile(self.winSize, (len(corners), 1))] for corners in found]
        rectangles = np.rint(np.concatenate([found * factor for found, factor in zip(hits, scales, strict=True)]))
        weights = np.concatenate([scores[scores >= hitThreshold] for _, scores in levels])
        least = int(groupThreshold if finalThreshold is None else finalThreshold)
        rectangles, weights = _group(rectangles, weights, least)
        corners = rectangles[:, :2].clip(0)
        ends = np.minimum(rectangles[:, :2] + rectangles[:, 2:], size)
        return _found(np.c_[corners, ends - corners][(ends > corners).all(1)], weights[(ends > corners).all(1)])

    def _upload(self, image: Array) -> torch.Tensor:
        is_image = isinstance(image, np.ndarray) and image.dtype == np.uint8 and image.ndim >= 2
        if not is_image or image.shape[2:] not in ((), (1,), (3,)):
            raise InputError("the image must be a uint8 array, (height, width) or (height, width, 3)")
        return self._device.upload(np.atleast_3d(image).transpose(2, 0, 1)[None, ::-1])

    def _axes(self, size: Any, stride: Pair, padding: Pair) -> list[Array]:
        """The x and the y of every window. Like OpenCV, it rounds padding up to the grid of blocks."""
        axes = []
        steps = stride if any(stride) else (CELL, CELL)
        for length, window, step, pad in zip(size, self.winSize, steps, padding or (0, 0), strict=True):
            if step < 1:
                raise InputError(f"winStride must be positive, not {stride}")
            pad = max(pad, 0) + -max(pad, 0) % math.gcd(step, CELL)
            axes.append(np.arange(-pad, length + pad - window + 1, step))
        return axes

    def _corners(self, size: Any, stride: Pair, padding: Pair) -> Array:
        return np.stack(np.meshgrid(*self._axes(size, stride, padding)), -1).reshape(-1, 2)

    def _regions(self, size: Any, corners: Any, extra: Any) -> torch.Tensor:
        """Regions that start at `corners` and hold `extra` more windows along each axis than one."""
        table = np.zeros((len(corners), 7), np.int64)
        table[:, 1:3] = size
        table[:, 3:5] = np.reshape(corners, (-1, 2))
        table[:, 5:] = np.add(self._blocks, extra)
        return torch.from_numpy(table)

    def _run(self, image: torch.Tensor, regions: torch.Tensor) -> Array:
        if self._svm is None:
            raise InputError("there is no detector yet; call setSVMDetector first")
        return self._device.download(hog_scores(image, regions, *self._svm))

    def _scan(
        self, image: torch.Tensor, sizes: Sequence[Any], stride: Pair, padding: Pair
    ) -> list[tuple[Array, Array]]:
        """Every level's window corners and scores. A stride finer than a cell takes one region per offset."""
        grids = []
        pieces = []
        regions = [self._regions((0, 0), [], 0)]
        for size in sizes:
            xs, ys = self._axes(size, stride, padding)
            grids.append(np.empty((len(ys), len(xs))))
            for rows in (np.flatnonzero(ys % CELL == phase) for phase in np.unique(ys % CELL)):
                for columns in (np.flatnonzero(xs % CELL == phase) for phase in np.unique(xs % CELL)):
                    down, across = (ys[rows] - ys[rows[0]]) // CELL, (xs[columns] - xs[columns[0]]) // CELL
                    regions.append(self._regions(size, [(xs[columns[0]], ys[rows[0]])], (across[-1], down[-1])))
                    pieces.append((grids[-1], np.ix_(rows, columns), down[:, None] * (across[-1] + 1) + across))
        scores = self._run(image, torch.cat(regions))
        start = 0
        for grid, places, windows in pieces:
            grid[places] = scores[start + windows]
            start = start + windows[-1, -1] + 1
        return [(self._corners(size, stride, padding), grid.ravel()) for size, grid in zip(sizes, grids, strict=True)]


def _found(places: Array, scores: Array) -> tuple[Any, Any]:
    return (places.astype(np.int32), scores.astype(float)) if len(places) else ((), ())


def _group(rectangles: Array, weights: Array, least: int) -> tuple[Array, Array]:
    """Average clusters of more than `least` similar rectangles, and drop those inside a stronger one."""
    if least <= 0 or not len(rectangles):
        return rectangles, weights
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    edges = np.c_[rectangles[:, :2], rectangles[:, :2] + rectangles[:, 2:]]
    reach = _SIMILAR * rectangles[:, 2:].sum(1) / 2
    near = KDTree(edges).query_ball_point(edges, reach + 1e-9, p=np.inf)
    i = np.repeat(np.arange(len(near)), [len(found) for found in near])
    j = np.concatenate(near)
    similar = abs(edges[i] - edges[j]).max(1) <= np.minimum(reach[i], reach[j])
    count, label = connected_components(coo_array((np.ones(similar.sum()), (i[similar], j[similar]))), directed=False)
    votes = np.bincount(label)
    sums = np.zeros((count, 4))
    best = np.full(count, -np.inf)
    np.add.at(sums, label, rectangles)
    np.maximum.at(best, label, weights)
    means = np.rint(sums / votes[:, None])[votes > least]
    best = best[votes > least]
    votes = votes[votes > least]
    slack = np.rint(means[:, 2:] * _SIMILAR)
    corners = means[:, :2]
    ends = means[:, :2] + means[:, 2:]
    inside = ((corners[:, None] >= corners - slack) & (ends[:, None] <= ends + slack)).all(2)
    np.fill_diagonal(inside, False)
    kept = ~(inside & ((votes > np.maximum(votes, 3)[:, None]) | (votes[:, None] < 3))).any(1)
    return means[kept], best[kept]
