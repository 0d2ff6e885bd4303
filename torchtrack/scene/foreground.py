"""Change against a learned background, as evidence for a box. Pixels stay on the device, and cameras share launches."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from torchtrack_kernels.jit import flat, inline

from ..core.runtime.deferred import Deferred
from ..core.runtime.device import Device
from ..core.state import Fields, OnDevice, Saved, saved
from ..geometry.boxes import BOTTOM, LEFT, RIGHT, TOP, Size

_CHANGE = 20  # grey levels
_SAMPLES, _SAMPLING = 15, 0.6  # thumbnails in the background's median, and about the seconds between them
# A box's trunk and legs, and the strips above and below it, as shares of the box.
_PARTS = np.array([[0.2, 0.05, 0.8, 0.5], [0.15, 0.5, 0.85, 0.95], [0.2, -0.2, 0.8, -0.03], [0.2, 1.03, 0.8, 1.2]])


class Background(Saved):
    """The median of one camera's earlier thumbnails."""

    samples: list[Tensor] = saved("samples", [], [OnDevice(torch.zeros((3, 0, 0), dtype=torch.uint8))])
    _sampled: float = saved("sampled", -np.inf)  # when the last was taken
    image: Tensor | None = None

    def _restore(self, fields: Fields) -> None:
        super()._restore(fields)
        self.image = _medians([self.samples])[0] if self.samples else None

    def due(self, time: float) -> bool:
        """Whether to take a sample now. Asking counts as taking it."""
        due = time - self._sampled >= _SAMPLING * max(len(self.samples) / 8, 0.5)
        self._sampled = time if due else self._sampled
        return due


class Foreground(NamedTuple):
    """Where a batch of frames differs from its backgrounds."""

    sums: Tensor  # (B, h + 1, w + 1) int32: the integral image of the changed pixels
    ages: list[int]  # the samples in each background

    @classmethod
    def of(cls, thumbnails: Tensor, backgrounds: Sequence[Background], times: Sequence[float]) -> "Foreground":
        """Compare (B, 3, h, w) uint8 frames with their backgrounds, and then let those learn from them."""
        thumbnails = thumbnails.contiguous()
        pairs = list(zip(backgrounds, thumbnails.unbind(), strict=True))
        before = torch.stack([image if own.image is None else own.image for own, image in pairs])
        change = (thumbnails.maximum(before) - thumbnails.minimum(before)).amax(1).gt_(_CHANGE)
        ages = [len(own.samples) for own in backgrounds]
        _learn([pair for pair, time in zip(pairs, times, strict=True) if pair[0].due(time)])
        return cls(_integral(change), ages)

    def weigh(self, boxes: Sequence[Array], sizes: Sequence[Size], device: Device) -> Deferred[list[Array]]:
        """For each frame, (N,) log odds that its (N, 4) `boxes` are people. They are in pixels of a frame of its size.

        Change should fill a box's core, and stop at its top and bottom.
        """
        _, height, width = self.sums.shape
        limit = np.array([width - 1, height - 1] * 2)
        cells = [own * (limit / (size[::-1] * 2)) for own, size in zip(boxes, sizes, strict=True)]
        index = np.empty((sum(map(len, cells)), len(_PARTS), 4), np.int64)
        areas = np.empty(index.shape[:2])
        owners = np.repeat(np.arange(len(cells)), list(map(len, cells)))
        _corners(np.concatenate(cells), owners, _PARTS, height, width, index, areas)
        values = device.start_download(self.sums.take(device.upload(index)))
        totals = device.start_download(self.sums[:, -1, -1])
        ages = np.array(self.ages)

        def read() -> list[Array]:
            first, second, third, fourth = values.result().T
            trunk, legs, above, below = (first - second - third + fourth) / areas.T
            # A young background is trusted little, and none is while the camera moves.
            changed = totals.result() / ((height - 1) * (width - 1))
            trust = np.minimum(ages / 6, 1) * np.interp(changed, [0.35, 0.5], [1, 0])
            odds = 3 * (np.minimum(trunk, legs + 0.15).clip(max=0.5) - 0.25) - (above + below) / 2
            return np.split(trust[owners] * odds, np.cumsum(list(map(len, cells)))[:-1])

        return Deferred(read)


@flat
def _corners(boxes: Array, owners: Array, parts: Array, height: int, width: int, index: Array, areas: Array) -> None:
    """Fill in where the corners of each part of each box are in a batch of integral images, and its area."""
    for n in range(len(boxes)):
        x, y = boxes[n, LEFT], boxes[n, TOP]
        wide, tall = boxes[n, RIGHT] - x, boxes[n, BOTTOM] - y
        for k in range(len(parts)):
            left, right = _nearest(x + parts[k, LEFT] * wide, width), _nearest(x + parts[k, RIGHT] * wide, width)
            top, bottom = _nearest(y + parts[k, TOP] * tall, height), _nearest(y + parts[k, BOTTOM] * tall, height)
            upper, lower = (owners[n] * height + top) * width, (owners[n] * height + bottom) * width
            index[n, k, 0], index[n, k, 1] = upper + left, upper + right
            index[n, k, 2], index[n, k, 3] = lower + left, lower + right
            areas[n, k] = max((right - left) * (bottom - top), 1)


@inline
def _nearest(place: float, count: int) -> int:
    return min(int(place + 0.5), count - 1) if place > 0 else 0


def _integral(masks: Tensor) -> Tensor:
    """(B, h, w) uint8 to (B, h + 1, w + 1) int32. On the CPU, OpenCV is many times faster than PyTorch."""
    if masks.device.type != "cpu":
        return torch.nn.functional.pad(masks, (1, 0, 1, 0)).cumsum(2, dtype=torch.int32).cumsum_(1)
    import cv2

    return torch.from_numpy(np.stack([cv2.integral(mask) for mask in masks.numpy()]))


def _learn(pairs: Sequence[tuple[Background, Tensor]]) -> None:
    """Add each thumbnail to its background's samples. Backgrounds with as many samples share their launches."""
    if not pairs:
        return
    by_age: dict[int, list[Background]] = {}
    for (own, _), copy in zip(pairs, torch.stack([image for _, image in pairs]).unbind(), strict=True):
        own.samples = [*own.samples[1 - _SAMPLES :], copy]
        by_age.setdefault(len(own.samples), []).append(own)
    for group in by_age.values():
        for own, median in zip(group, _medians([own.samples for own in group]), strict=True):
            own.image = median


def _medians(groups: Sequence[list[Tensor]]) -> Sequence[Tensor]:
    """The upper median of each group of images. All groups are of one length."""
    if groups[0][0].device.type == "cpu":
        return [_median(images) for images in groups]
    stacked = torch.stack([image for images in groups for image in images]).unflatten(0, (len(groups), -1))
    return stacked.kthvalue(len(groups[0]) // 2 + 1, 1).values.unbind()


def _median(images: list[Tensor]) -> Tensor:
    """The upper median by a sorting network over whole images, which on the CPU is many times faster than PyTorch's."""
    arrays = [image.numpy() for image in images]
    for done in range(len(arrays) // 2 + 1):
        for i in range(len(arrays) - 1, done, -1):
            arrays[i - 1], arrays[i] = np.minimum(arrays[i - 1], arrays[i]), np.maximum(arrays[i - 1], arrays[i])
    return torch.from_numpy(arrays[len(arrays) // 2])
