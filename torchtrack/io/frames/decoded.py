"""A frame from FFmpeg, as a player would show it: upright, and in the colours that its tags say."""

import contextlib
import logging
from fractions import Fraction
from typing import Any

import numpy as np
from numpy import ndarray as Array

from ...core.errors import InputError
from ...geometry.boxes import Size
from . import nvdec
from .levels import Levels
from .pictures import ArrayPicture, Picture, as_picture

log = logging.getLogger("torchtrack")
_PLANAR = {"yuv420p", "yuvj420p", "yuv422p", "yuvj422p", "yuv444p", "yuvj444p", "nv12", "gray"}
_RAW = ("gray", "rgb48", "bgr48", "rgba64", "bgra64", "gbrp16", "bayer")
# Matrix coefficients by their numbers in ITU-T H.273, which FFmpeg's follow.
_RGB, _BT709, _UNSPECIFIED, _BT601, _YCGCO, _BT2020 = 0, 1, 2, 5, 8, 9
_CONVERTIBLE = {_RGB, _BT709, _UNSPECIFIED, 4, _BT601, 6, 7, _BT2020}
_REVERSIBLE_YCGCO = {16: 2, 17: 1}  # YCgCo-Re and -Ro, with the bits that they add to those of RGB
_BY_PRIMARIES = {1: _BT709, 9: _BT2020}
_FULL_RANGE = 2
_WIDEST = 4  # times its height that a pixel may be


def _orientation(frame: Any) -> tuple[bool, int, int]:
    """Whether to swap rows and columns, and then which way to step down and across, by the display matrix."""
    side = frame.side_data.get("DISPLAYMATRIX") if frame.side_data else None
    if side is None:
        return False, 1, 1
    a, b, _, c, d, *_ = np.frombuffer(bytes(side), np.int32).tolist()  # (x, y) is shown at (a x + c y, b x + d y)
    swapped = abs(b) > abs(a)
    down, across = (b, c) if swapped else (d, a)
    return swapped, -1 if down < 0 else 1, -1 if across < 0 else 1


def _stand_in(frame: Any) -> int:
    """The nearest matrix that FFmpeg's scaler has. Each of the wide-gamut ones has luma, blue and red in that order."""
    matrix = int(frame.colorspace)
    if matrix in (12, 13):  # derived from the primaries
        return _BY_PRIMARIES.get(int(getattr(frame, "color_primaries", 0)), _BT601)
    return matrix if matrix in _CONVERTIBLE else _BT2020 if matrix in (10, 11, 14, 15) else _UNSPECIFIED


def pixel_aspect(stream: Any) -> Fraction | None:
    """A stream's pixels' width over their height, if it declares a believable one that is not 1."""
    ratio = stream.sample_aspect_ratio or stream.codec_context.sample_aspect_ratio
    aspect = Fraction(ratio.numerator, ratio.denominator) if ratio else None
    return aspect if aspect and aspect != 1 and 1 / _WIDEST <= aspect <= _WIDEST else None


class Pictures:
    """Makes one source's PyAV frames into pictures, and says once if they do not stay on the GPU as they were to."""

    def __init__(self, name: str, gpu: int | None) -> None:
        self._name = name
        self._silent = gpu is None
        self._levels = Levels()

    def __call__(self, frame: Any, aspect: Fraction | None = None) -> Picture:
        """`aspect` is that of the frame's pixels as they are stored, if they are not square."""
        picture = self._picture(frame)
        if aspect:
            picture.pixel_aspect = 1 / aspect if _orientation(frame)[0] else aspect
        return picture

    def _picture(self, frame: Any) -> Picture:
        if nvdec.is_on_device(frame):
            with contextlib.suppress(NotImplementedError):
                return nvdec.DevicePicture(frame, _orientation(frame))
            frame = nvdec.downloaded(frame)
        if not self._silent:
            self._silent = True
            message = (
                "%s: its frames go through the host, because NVDEC is missing or full, or cannot take their format"
            )
            log.warning(message, self._name)
        picture = DecodedPicture(frame)
        return as_picture(picture.samples(), self._levels) if picture.raw else picture


class DecodedPicture(Picture):
    """A PyAV frame in the host's memory."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame
        self._swapped, self._down, self._across = _orientation(frame)
        self.size = self._stored((frame.height, frame.width))
        self._matrix = int(frame.colorspace)
        frame.colorspace = _stand_in(frame)

    @property
    def raw(self) -> bool:
        """Whether it is grey or RGB of over 8 bits: a sensor's own values, which may fill little of their range."""
        layout = self._frame.format
        return layout.name.startswith(_RAW) and layout.components[0].bits > 8

    def samples(self) -> Array:
        """(H, W) grey or (H, W, 3) BGR, as uint16."""
        if self._frame.format.is_rgb:
            return self._upright(self._converted(self.size, "rgb48le").to_ndarray())[..., ::-1]
        return self._upright(self._converted(self.size, "gray16le").to_ndarray())

    def _stored(self, size: Size) -> Size:
        return (size[1], size[0]) if self._swapped else size

    def _upright(self, image: Array) -> Array:
        return (image.swapaxes(0, 1) if self._swapped else image)[:: self._down, :: self._across]

    def _converted(self, size: Size, layout: str) -> Any:
        from av.video.reformatter import VideoReformatter

        height, width = self._stored(size)
        tags = {"src_color_range": self._frame.color_range, "dst_color_range": self._frame.color_range}
        # With a converter of its own, since the detector's thread may be converting the same frame. By default that
        # would start a thread for each core, which takes longer than converting.
        options: dict[str, Any] = {"interpolation": "AREA", "threads": 1} | (tags if layout.startswith("yuv") else {})
        try:
            return VideoReformatter().reformat(self._frame, width, height, layout, **options)
        except OSError as error:
            name = self._frame.format.name
            raise InputError(f"FFmpeg cannot convert the colours of {name} with matrix {self._matrix}") from error

    def _planes(self, frame: Any, count: int = 3) -> list[Array]:
        planes = [
            np.frombuffer(p, np.uint8)[: p.height * p.line_size].reshape(p.height, -1) for p in frame.planes[:count]
        ]
        return [self._upright(plane[: frame.height, : frame.width]) for plane in planes]

    @property
    def _ycgco(self) -> bool:
        return (self._matrix == _YCGCO or self._matrix in _REVERSIBLE_YCGCO) and not self._frame.format.is_rgb

    def grey(self, size: Size) -> Array:
        if self._frame.format.is_rgb or self._frame.format.has_palette or self._matrix in _REVERSIBLE_YCGCO:
            return ArrayPicture(self.bgr()).grey(size)
        as_is = size == self.size and self._frame.format.name in _PLANAR
        return self._planes(self._frame if as_is else self._converted(size, "yuv420p"), 1)[0]

    def rgb(self, size: Size) -> Array:
        if self._ycgco:
            return self._from_ycgco(size)
        if size == self.size and self._frame.width % 16:  # FFmpeg's shortcut to planes leaves the last columns unset
            return np.ascontiguousarray(self.bgr().transpose(2, 0, 1)[::-1])
        green, blue, red = self._planes(self._converted(size, "gbrp"))
        return np.stack([red, green, blue])

    def bgr(self) -> Array:
        return super().bgr() if self._ycgco else self._upright(self._converted(self.size, "bgr24").to_ndarray()).copy()

    def _from_ycgco(self, size: Size) -> Array:
        luma, green, orange = np.array(self._planes(self._converted(size, "yuv444p")), np.float32)
        green, orange = green - 128, orange - 128
        if extra := _REVERSIBLE_YCGCO.get(self._matrix):
            luma, green, orange = luma * 2**extra, green * 2 ** (extra - 1), orange * 2 ** (extra - 1)
        values = np.stack([luma - green + orange, luma + green, luma - green - orange])
        if self._frame.color_range != _FULL_RANGE and not self._frame.format.name.startswith("yuvj"):
            values = (values - 16) * (255 / 219)
        return values.round().clip(0, 255).astype(np.uint8)
