"""Change against a learned background, as evidence for a box. Pixels stay on the device, and cameras share launches."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from torchtrack_kernels.jit import flat, inline
from torchtrack_kernels.scene import compare_backgrounds, medians, thinned

from ..core.loops import clip
from ..core.runtime.device import Device
from ..core.state import Fields, OnDevice, Saved, saved
from ..geometry.boxes import BOTTOM, LEFT, RIGHT, TOP, Size

_CHANGE = 20  # grey levels
_SAMPLES, _SAMPLING = 15, 0.6  # thumbnails in the background's median, and about the seconds between them
# A box's trunk and legs, and the strips above and below it, as shares of the box.
_PARTS = np.array([[0.2, 0.05, 0.8, 0.5], [0.15, 0.5, 0.85, 0.95], [0.2, -0.2, 0.8, -0.03], [0.2, 1.03, 0.8, 1.2]])
_TRUNK, _LEGS, _ABOVE, _BELOW = range(4)


class Background(Saved):
    """The median of one camera's earlier thumbnails."""

    samples: list[Tensor] = saved("samples", [], [OnDevice(torch.zeros((3, 0, 0), dtype=torch.uint8))])
    _sampled: float = saved("sampled", -np.inf)  # when the last was taken
    image: Tensor | None = None

    def _restore(self, fields: Fields) -> None:
        super()._restore(fields)
        self.image = medians(self.samples, len(self.samples))[0] if self.samples else None

    def due(self, time: float) -> bool:
        """Whether to take a sample now. Asking counts as taking it."""
        due = time - self._sampled >= _SAMPLING * max(len(self.samples) / 8, 0.5)
        self._sampled = time if due else self._sampled
        return due


class Foreground:
    """Where a batch of frames differs from its backgrounds. Only a mask of one bit a pixel comes back to the host."""

    def __init__(
        self, images: Tensor, step: int, backgrounds: Sequence[Background], times: Sequence[float], device: Device
    ) -> None:
        """Compare one in `step` by `step` pixels of (B, 3, H, W) uint8 frames, and let the backgrounds learn."""
        self._width = thinned(images.shape[3], step)
        self._ages = [len(own.samples) for own in backgrounds]
        blank = images.new_empty((3, thinned(images.shape[2], step), self._width))  # any will do: it is not trusted
        before = [blank if own.image is None else own.image for own in backgrounds]
        thumbnails, changed = compare_backgrounds(images, before, step, _CHANGE)
        self._changed = device.start_download(changed)
        if due := [n for n, own in enumerate(backgrounds) if own.due(times[n])]:
            if len(due) < len(backgrounds):  # or else a sample would keep the whole batch's memory
                thumbnails = torch.stack([thumbnails[n] for n in due])
            _learn([backgrounds[n] for n in due], thumbnails)

    def weigh(self, frame: int, boxes: Array, size: Size) -> Array:
        """(N,) log odds that (N, 4) `boxes` in one of the frames are people. They are in pixels of this `size`."""
        import cv2

        out = np.empty(len(boxes))
        mask = np.unpackbits(self._changed.result()[frame], 1, self._width)
        _weigh(cv2.integral(mask), boxes, *size, self._ages[frame], out)
        return out


@inline
def _nearest(place: float, count: int) -> int:
    return min(int(place + 0.5), count - 1) if place > 0 else 0


@inline
def _filled(sums: Array, box: tuple, part: int) -> float:
    """The share of a part of a box that has changed. The box is x, y, width and height, in the mask's pixels."""
    (height, width), (x, y, wide, tall) = sums.shape, box
    left, right = _nearest(x + _PARTS[part, LEFT] * wide, width), _nearest(x + _PARTS[part, RIGHT] * wide, width)
    top, bottom = _nearest(y + _PARTS[part, TOP] * tall, height), _nearest(y + _PARTS[part, BOTTOM] * tall, height)
    changed = sums[top, left] - sums[top, right] - sums[bottom, left] + sums[bottom, right]
    return changed / max((right - left) * (bottom - top), 1)


@flat
def _weigh(sums: Array, boxes: Array, height: int, width: int, age: int, out: Array) -> None:
    """Change should fill a box's core, and stop at its top and bottom. `sums` is the mask's integral image."""
    rows, columns = sums.shape[0] - 1, sums.shape[1] - 1
    # A young background is trusted little, and none is while the camera moves.
    trust = min(age / 6, 1.0) * clip((0.5 - sums[rows, columns] / (rows * columns)) / 0.15, 0.0, 1.0)
    for n in range(len(boxes)):
        x, y = boxes[n, LEFT] * (columns / width), boxes[n, TOP] * (rows / height)
        box = x, y, boxes[n, RIGHT] * (columns / width) - x, boxes[n, BOTTOM] * (rows / height) - y
        core = min(_filled(sums, box, _TRUNK), _filled(sums, box, _LEGS) + 0.15, 0.5)
        out[n] = trust * (3 * (core - 0.25) - (_filled(sums, box, _ABOVE) + _filled(sums, box, _BELOW)) / 2)


def _learn(backgrounds: Sequence[Background], thumbnails: Tensor) -> None:
    """Add each thumbnail to its background's samples. Backgrounds with as many samples share their launches."""
    by_age: dict[int, list[Background]] = {}
    for own, thumbnail in zip(backgrounds, thumbnails.unbind(), strict=True):
        own.samples = [*own.samples[1 - _SAMPLES :], thumbnail]
        by_age.setdefault(len(own.samples), []).append(own)
    for age, group in by_age.items():
        images = medians([sample for own in group for sample in own.samples], age)
        for own, median in zip(group, images.unbind(), strict=True):
            own.image = median
