"""Colour histograms of parts of a box, counted on the device for all boxes at once."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ..core.runtime.device import Device

ROWS, COLUMNS = 32, 16  # samples per box


def sample(images: Tensor, owners: Array, boxes: Array, device: Device) -> Tensor:
    """Take the nearest pixels on a grid over each box: (B, 3, H, W) to (N, 3, rows, columns)."""
    _, _, height, width = images.shape
    left, top, right, bottom = boxes.T[..., None]
    ys = top + (bottom - top) * (np.arange(ROWS) + 0.5) / ROWS
    xs = left + (right - left) * (np.arange(COLUMNS) + 0.5) / COLUMNS
    lines = (3 * owners[:, None, None] + np.arange(3)[:, None]) * height + ys.clip(0, height - 1).astype(int)[:, None]
    starts, columns = device.upload_all(lines * width, xs.clip(0, width - 1).astype(int))
    index = starts[..., None] + columns[:, None, None]
    return images.take(index)


def _layout(name: str) -> Array:
    """Which part each sample belongs to, or -1."""
    y, x = np.meshgrid((np.arange(ROWS) + 0.5) / ROWS, (np.arange(COLUMNS) + 0.5) / COLUMNS, indexing="ij")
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
def _lookup(space: str, layout: str, device: torch.device) -> tuple[Tensor, ...]:
    """The bin of every 18-bit colour, the samples in use, and their parts. A table is exact on any device."""
    import cv2

    levels = np.arange(2, 256, 4, dtype=np.uint8)
    colours = np.stack(np.meshgrid(levels, levels, levels, indexing="ij"), -1).reshape(512, 512, 3)
    channels = cv2.cvtColor(colours, getattr(cv2, f"COLOR_RGB2{space}")).reshape(-1, 3).T
    digits = [np.digitize(channel, cuts) for channel, cuts in zip(channels, _CUTS[space], strict=True)]
    bins = np.ravel_multi_index(digits, [len(cuts) + 1 for cuts in _CUTS[space]])
    parts = _layout(layout).ravel()
    used = np.flatnonzero(parts >= 0)
    return tuple(torch.from_numpy(table).to(device) for table in (bins, used, parts[used]))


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

    def __call__(self, images: Tensor, owners: Array, boxes: Array, device: Device) -> Tensor:
        """(N, D) counts, for boxes in the pixels of `images[owners]`."""
        table, used, parts = _lookup(self.space, self.layout, images.device)
        crops = sample(images, owners, boxes, device)
        red, green, blue = (crops.flatten(2).index_select(2, used) >> 2).long().unbind(1)
        index = table.take(red << 12 | green << 6 | blue) + parts * int(np.prod(self.bins[1:]))
        counts = images.new_zeros((len(boxes), int(np.prod(self.bins))), dtype=torch.float32)
        counts.scatter_add_(1, index, counts.new_ones(()).expand(index.shape))
        if not self.shape:
            return counts
        from torchtrack_kernels.hog import hog_blocks

        regions = torch.tensor([[n, COLUMNS, ROWS, 0, 0, 1, ROWS // 8 - 1] for n in range(len(boxes))]).view(-1, 7)
        return torch.cat([counts, hog_blocks(crops, regions).view(len(boxes), (ROWS // 8 - 1) * 36)], 1)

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
