"""Colour histograms of parts of a box, counted on the device for all boxes at once."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from torchtrack_kernels.scene import count_colours
from torchtrack_kernels.scene.layout import COLUMNS, PLACES, ROWS

from ..geometry.boxes import BOTTOM, LEFT, RIGHT, TOP, Size

_DOWN, _ACROSS = (np.arange(ROWS) + 0.5) / ROWS, (np.arange(COLUMNS) + 0.5) / COLUMNS


def places_of(owners: Array, boxes: Array, size: Size) -> Array:
    """The `places` of `count_colours`: the nearest pixels on a grid over (N, 4) boxes, in images `owners` of `size`."""
    places, edges = np.empty((owners.size, PLACES), np.int32), boxes[..., None]
    ys = edges[:, TOP] + (edges[:, BOTTOM] - edges[:, TOP]) * _DOWN
    xs = edges[:, LEFT] + (edges[:, RIGHT] - edges[:, LEFT]) * _ACROSS
    places[:, 0], places[:, 1 : 1 + ROWS] = owners, np.minimum(np.maximum(ys, 0), size[0] - 1)
    places[:, 1 + ROWS :] = np.minimum(np.maximum(xs, 0), size[1] - 1)
    return places


def _layout(name: str) -> Array:
    """Which part each sample belongs to, or -1."""
    y, x = np.meshgrid(_DOWN, _ACROSS, indexing="ij")
    side = abs(x - 0.5)
    if name == "nine":  # McLaughlin et al.: the head, four blocks of trunk and four of upper legs
        band = np.digitize(y, [0.17, 0.33, 0.5, 0.65, 0.8])
        part = np.where(band == 0, 0, 2 * band - 1 + (x > 0.5))
        return np.where((band < 5) & (side < np.where(band == 0, 0.19, 0.32)), part, -1)
    if name == "ellipse":  # Jiang et al.: the halves of an ellipse 20% smaller than the box
        return np.where(np.hypot(side, y - 0.5) <= 0.4, y > 0.5, -1)
    return np.zeros((ROWS, COLUMNS), int)


# Where each channel of a colour space is cut, in OpenCV's 8-bit units. Clothes crowd around grey,
# so L*a*b* is cut finely there.
_CUTS = {
    "LAB": ([25, 55, 95, 140, 190], [120, 126, 131, 137], [116, 125, 131, 140]),
    "HSV": ([11, 34, 56, 79, 101, 124, 146], [50, 120], [50, 110, 180]),
}


@functools.cache
def _lookup(space: str, layout: str, device: torch.device) -> tuple[Tensor, Tensor]:
    """The `bins` and `parts` of `count_colours`. A table is exact on any device."""
    import cv2

    levels = np.arange(2, 256, 4, dtype=np.uint8)
    colours = np.stack(np.meshgrid(levels, levels, levels, indexing="ij"), -1).reshape(512, 512, 3)
    channels = cv2.cvtColor(colours, getattr(cv2, f"COLOR_RGB2{space}")).reshape(-1, 3).T
    digits = [np.digitize(channel, cuts) for channel, cuts in zip(channels, _CUTS[space], strict=True)]
    bins = np.ravel_multi_index(digits, [len(cuts) + 1 for cuts in _CUTS[space]])
    parts = _layout(layout).ravel()
    parts = np.where(parts < 0, -1, parts * math.prod(len(cuts) + 1 for cuts in _CUTS[space]))
    return torch.from_numpy(bins.astype(np.uint8)).to(device), torch.from_numpy(parts.astype(np.int32)).to(device)


@dataclass(frozen=True)
class Descriptor:
    """What a tracker wants to know of each detection's pixels."""

    space: str  # LAB or HSV
    layout: str  # nine, ellipse or whole
    shape: bool = False  # append HOG blocks

    @functools.cached_property
    def bins(self) -> tuple[int, ...]:
        """(parts, bins of each of the three channels)."""
        return int(_layout(self.layout).max()) + 1, *(len(cuts) + 1 for cuts in _CUTS[self.space])

    def load(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """Its lookup tables on the device. Only the first call uploads them."""
        return _lookup(self.space, self.layout, device)

    def __call__(self, images: Tensor, places: Tensor) -> Tensor:
        """(N, D) counts, for boxes in (B, 3, H, W) `images`. `places` are their `places_of`, on the device."""
        counts = count_colours(images, places, *self.load(images.device), math.prod(self.bins))
        if not self.shape:
            return counts
        from torchtrack_kernels.hog import hog_blocks

        image, rows, columns = places.long().tensor_split([1, 1 + ROWS], 1)
        crops = images[image[..., None], :, rows[..., None], columns[:, None]].permute(0, 3, 1, 2)
        regions = torch.tensor([[n, COLUMNS, ROWS, 0, 0, 1, ROWS // 8 - 1] for n in range(len(places))]).view(-1, 7)
        return torch.cat([counts, hog_blocks(crops, regions).view(len(places), (ROWS // 8 - 1) * 36)], 1)

    def histograms(self, features: Array, smoothing: float = 0.0) -> Array:
        """(N, parts, bins), each summing to 1, after a kernel that gives `smoothing` to each neighbouring bin."""
        cells = int(np.prod(self.bins[1:]))
        counts = features[:, : self.bins[0] * cells].reshape(-1, cells)
        if smoothing:
            counts = counts @ _kernel(self.bins[1:], smoothing)
        return (counts / counts.sum(1, keepdims=True)).reshape(len(features), self.bins[0], cells)


@functools.cache
def _kernel(bins: tuple[int, ...], smoothing: float) -> Array:
    axes = [np.eye(n) + smoothing * (np.eye(n, k=1) + np.eye(n, k=-1)) for n in bins]
    kernel: Array = np.ones((1, 1))
    for axis in axes:
        kernel = np.kron(kernel, axis / axis.sum(1, keepdims=True))
    return kernel.astype(np.float32)


PARTS = Descriptor("LAB", "nine")
