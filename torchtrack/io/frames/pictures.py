"""A frame's pixels, converted only as far as someone asks.

Flow needs grey on every frame, which a decoder already has. Colour is made only for the frames that
the detector sees, and only at the size that it needs.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Self

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ...core.errors import InputError
from ...core.limits import check_frame
from ...geometry.boxes import Size
from .levels import Levels


def squared(size: Size, pixel_aspect: Fraction) -> Size:
    """`size` with one side enlarged, so that pixels of this width over height become square."""
    if pixel_aspect == 1:
        return size
    return (size[0], round(size[1] * pixel_aspect)) if pixel_aspect > 1 else (round(size[0] / pixel_aspect), size[1])


class Picture(ABC):
    """One frame's upright pixels, which can be asked for at any size."""

    size: Size  # as stored
    pixel_aspect = Fraction(1)  # a pixel's width over its height
    layout: Hashable = None  # if set, it saves launches to convert those of one layout together

    @property
    def display_size(self) -> Size:
        """The size with square pixels, at which people have their true shape."""
        return squared(self.size, self.pixel_aspect)

    @abstractmethod
    def grey(self, size: Size) -> Array | Tensor:
        """(H, W) uint8."""

    @abstractmethod
    def rgb(self, size: Size) -> Array | Tensor:
        """(3, H, W) uint8."""

    @classmethod
    def rgb_of_all(cls, pictures: Sequence[Self], size: Size) -> Sequence[Array | Tensor]:
        """`rgb` of each of some pictures that have one `layout`."""
        return [own.rgb(size) for own in pictures]

    def kept(self) -> "Picture":
        """The same pixels, safe from a caller who reuses the buffer."""
        return self

    def bgr(self) -> Array:
        """A full-sized (H, W, 3) copy on the host, to draw on."""
        return np.ascontiguousarray(torch.as_tensor(self.rgb(self.size)).cpu().numpy()[::-1].transpose(1, 2, 0))


@dataclass(frozen=True)
class Frame:
    """A frame's index from 0, its time in seconds, and its pixels if it has any."""

    index: int
    time: float
    picture: Picture | None


class ArrayPicture(Picture):
    """(H, W, 3) uint8 BGR, as OpenCV has it."""

    def __init__(self, image: Array) -> None:
        self._image = image
        self.size = (image.shape[0], image.shape[1])

    def _convert(self, size: Size, conversion: str) -> Array:
        import cv2

        image = self._image if size == self.size else cv2.resize(self._image, size[::-1], interpolation=cv2.INTER_AREA)
        return cv2.cvtColor(image, getattr(cv2, conversion))

    def grey(self, size: Size) -> Array:
        return self._convert(size, "COLOR_BGR2GRAY")

    def rgb(self, size: Size) -> Array:
        return self._convert(size, "COLOR_BGR2RGB").transpose(2, 0, 1)

    def bgr(self) -> Array:
        return self._image.copy()

    def kept(self) -> Picture:
        kept = copy.copy(self)
        kept._image = self._image.copy()
        return kept


class TensorPicture(Picture):
    """(3, H, W) uint8 RGB on a GPU, where it stays."""

    def __init__(self, image: Tensor) -> None:
        self._image = image
        self.size = (image.shape[1], image.shape[2])

    def grey(self, size: Size) -> Tensor:
        red, green, blue = self.rgb(size).int()
        return ((9798 * red + 19235 * green + 3735 * blue + 16384) >> 15).byte()  # OpenCV's weights

    def rgb(self, size: Size) -> Tensor:
        if size == self.size:
            return self._image
        return torch.nn.functional.interpolate(self._image[None].float(), size, mode="area")[0].round().byte()

    def kept(self) -> Picture:
        return TensorPicture(self._image.clone())


def as_picture(frame: Any, levels: Levels | None = None) -> Picture:
    """Accept a torch tensor (RGB, CHW) or a NumPy array (BGR, HWC); either may be grey or have alpha.

    `levels` are those of the frame's source, and learn from it.
    """
    if isinstance(frame, np.ndarray) and frame.dtype.kind in "uif":
        if frame.ndim == 3 and frame.shape[2] == 3 and frame.dtype == np.uint8:
            check_frame(*frame.shape[:2])
            return ArrayPicture(np.ascontiguousarray(frame))
        if frame.ndim != 2 and (frame.ndim != 3 or frame.shape[2] not in (1, 3, 4)):
            raise InputError(f"a NumPy frame must be (height, width, 3) BGR, not {frame.shape}")
        check_frame(*frame.shape[:2])
        rgb = np.atleast_3d(frame)[..., 2::-1].astype(frame.dtype.newbyteorder("="))
        frame = torch.from_numpy(rgb).permute(2, 0, 1)
    if not isinstance(frame, Tensor):
        raise InputError(f"a frame must be a numeric torch tensor or NumPy array, or None, not {type(frame).__name__}")
    if frame.dim() != 2 and (frame.dim() != 3 or len(frame) not in (1, 3, 4)):
        raise InputError(f"a tensor frame must be (3, height, width) RGB, not {tuple(frame.shape)}")
    check_frame(*frame.shape[-2:])
    image = (levels or Levels())(frame.detach().reshape(-1, *frame.shape[-2:])[:3]).expand(3, -1, -1)
    if image.device.type != "cpu":
        return TensorPicture(image)
    return ArrayPicture(np.stack(list(image.numpy()[::-1]), -1))
