"""Frames that NVDEC decodes, and that stay on the GPU.

PyAV and FFmpeg set three rules:

- A decoder makes a CUDA context of its own unless told otherwise. FFmpeg refuses the primary context once PyTorch has
  started it with other flags, so decoders are given the context that is current on the thread that opens them.
- A frame is written on that context's default stream, and DLPack's export waits for nothing.
- A frame's memory goes back to the decoder's pool when its last reference is dropped, whatever is still reading it.

So the planes are copied at once, on the default stream, into memory that PyTorch's allocator keeps track of.
"""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any, Self

import av
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from torchtrack_kernels.scene import to_rgb

from ...core.runtime import device as devices
from ...geometry.boxes import Size
from .pictures import Picture

_BT601 = (0.299, 0.114)  # the shares of red and blue in luma
_MATRICES = {1: (0.2126, 0.0722), 2: _BT601, 5: _BT601, 6: _BT601, 9: (0.2627, 0.0593)}  # by their numbers in H.273
_FULL_RANGE = 2


def accelerator(gpu: int) -> Any:
    """Settings for `av.open` on this thread, or None if this FFmpeg has no NVDEC."""
    if "cuda" not in av.codec.hwaccel.hwdevices_available():
        return None
    options: dict[str, object] = {"primary_ctx": "0", "current_ctx": "1"}
    return av.codec.hwaccel.HWAccel("cuda", str(gpu), allow_software_fallback=True, options=options, is_hw_owned=True)


class Declined(Exception):
    """NVDEC has taken a video, and does not decode it."""


def open_container(location: str, gpu: int, **options: Any) -> Any:
    """`av.open` with NVDEC in PyTorch's own context, or None if that cannot be had.

    `av.open` raises the same errors for a GPU as for a source. So a decoder is first made without the source, and any
    error after that is the source's own.
    """
    with contextlib.ExitStack() as stack:
        try:
            if (hardware := accelerator(gpu)) is None:
                return None
            place = torch.device("cuda", gpu)
            stack.enter_context(devices.runtime(place).device(place))
            devices.runtime(place).default_stream(place).synchronize()  # any call makes the context current
            av.CodecContext.create("h264", "r", hwaccel=hardware)
        except (av.FFmpegError, RuntimeError, AssertionError):  # the last is from a PyTorch without CUDA
            return None
        return av.open(location, hwaccel=hardware, **options)


def check_first(stream: Any, frames: Sequence[Any]) -> None:
    """Raise `Declined` if a stream was given to NVDEC and its first `frames` are missing or in the host's memory.

    FFmpeg falls back to software without a word, and keeps the one thread that NVDEC was given.
    """
    if stream.codec_context.is_hwaccel and not (frames and is_on_device(frames[0])):
        raise Declined


def is_on_device(frame: Any) -> bool:
    """Whether a PyAV frame is in a GPU's memory."""
    return frame.format.name == "cuda"


def downloaded(frame: Any) -> Any:
    """A PyAV frame in the host's memory."""
    return frame.reformat(format="yuv420p", threads=1) if is_on_device(frame) else frame


def _planes(frame: Any) -> list[Tensor]:
    return [torch.from_dlpack(plane.__dlpack__()) for plane in frame.planes]  # PyAV refuses to be told a stream


def _as_bytes(plane: Tensor) -> Tensor:
    """A copy of a plane. Deeper samples are little-endian and left-aligned, so their second byte will do."""
    return (plane if plane.dtype == torch.uint8 else plane.view(torch.uint8)[..., 1::2]).clone()


class DevicePicture(Picture):
    """A frame of NV12, P010 or P016. Raises `NotImplementedError` for other layouts and for rare colour matrices."""

    def __init__(self, frame: Any, orientation: tuple[bool, int, int]) -> None:
        """`orientation` is whether to swap rows and columns, and then which way to step down and across."""
        if int(frame.colorspace) not in _MATRICES:
            raise NotImplementedError(f"colour matrix {frame.colorspace}")
        colours = _MATRICES[int(frame.colorspace)], frame.color_range == _FULL_RANGE
        planes = _planes(frame)
        self._device = planes[0].device
        self._matrix = _matrix(*colours, self._device)
        self._runtime = devices.runtime(self._device)
        self._stream = self._runtime.default_stream(self._device)
        swapped, *steps = orientation
        flipped = [axis for axis, step in enumerate(steps) if step < 0]
        with devices.on_stream(self._device, self._stream):
            planes = [_as_bytes(plane).transpose(0, int(swapped)) for plane in planes]
            self._luma, self._chroma = (plane.flip(flipped) if flipped else plane for plane in planes)
        self.size = (self._luma.shape[0], self._luma.shape[1])
        self.layout = self.size, self._chroma.shape, colours

    def _for_this_stream(self, plane: Tensor) -> Tensor:
        stream = self._runtime.current_stream(self._device)
        if stream != self._stream:
            stream.wait_stream(self._stream)
            plane.record_stream(stream)
        return plane

    def grey(self, size: Size) -> Tensor:
        luma = self._for_this_stream(self._luma)
        return luma if size == self.size else adaptive_avg_pool2d(luma[None].float(), size)[0].round().byte()

    def rgb(self, size: Size) -> Tensor:
        return self.rgb_of_all([self], size)[0]

    @classmethod
    def rgb_of_all(cls, pictures: Sequence[Self], size: Size) -> Sequence[Tensor]:
        planes = ([own._for_this_stream(plane) for plane in (own._luma, own._chroma)] for own in pictures)
        luma, chroma = (torch.stack(own) if own[1:] else own[0][None] for own in zip(*planes, strict=True))
        return to_rgb(luma, chroma, pictures[0]._matrix, size).unbind()


@functools.cache
def _matrix(shares: tuple[float, float], full_range: bool, device: torch.device) -> Tensor:
    """(3, 4): red, green and blue from Y, Cb, Cr and 1. kornia's conversion knows only BT.601."""
    red, blue = shares
    green = 1 - red - blue
    rows = [
        [1, 0, 2 * (1 - red)],
        [1, -2 * blue * (1 - blue) / green, -2 * red * (1 - red) / green],
        [1, 2 * (1 - blue), 0],
    ]
    matrix = torch.tensor(rows) * torch.tensor([1.0] * 3 if full_range else [255 / 219, 255 / 224, 255 / 224])
    offset = -matrix @ torch.tensor([[0.0 if full_range else 16.0], [128.0], [128.0]])
    return torch.cat([matrix, offset], 1).to(device)
