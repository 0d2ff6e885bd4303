"""A folder of images as a video."""

import contextlib
import logging
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy import ndarray as Array

from ...core.errors import InputError
from ...core.limits import FRAME_SIDE, check_frame
from ..frames.levels import Levels
from ..frames.pictures import Frame, as_picture
from .ahead import ReadAhead
from .source import Source

log = logging.getLogger("torchtrack")
SUFFIXES = {".jpg", ".jpeg", ".png", ".bmp", ".tif", ".tiff", ".webp", ".ppm", ".pgm"}


def is_image(name: str) -> bool:
    """Hidden files do not count: macOS leaves a `._1.jpg` beside each `1.jpg`."""
    return Path(name).suffix.lower() in SUFFIXES and not Path(name).name.startswith(".")


def natural(name: str) -> list[int | str]:
    """A sort key that puts `2` before `10`."""
    return [int(part) if n % 2 else part for n, part in enumerate(re.split(r"([0-9]+)", name.casefold()))]


def images_in(folder: Path) -> list[Path]:
    """A folder's images, in natural order."""
    found = [path for path in folder.iterdir() if is_image(path.name) and path.is_file()]
    return sorted(found, key=lambda path: (natural(path.stem), path.name))


def decode_image(data: bytes, name: object) -> Array | None:
    """BGR at its own depth, upright by EXIF, without alpha; None if it is no image."""
    import io

    import cv2
    from PIL import Image

    try:  # the header alone, so that an enormous image is refused before it is decoded
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            check_frame(*Image.open(io.BytesIO(data)).size[::-1], str(name))
    except Image.DecompressionBombError as error:
        raise InputError(f"{name} is too large; each side must be at most {FRAME_SIDE} pixels") from error
    except OSError:
        return None
    return cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_COLOR | cv2.IMREAD_ANYDEPTH)


def _read(path: Path) -> Array | None:
    try:
        return decode_image(path.read_bytes(), path)
    except OSError:
        return None


class ImageFolder(Source):
    """A folder's images as frames, decoded a few ahead on another thread."""

    def __init__(self, folder: Path, fps: float, suffix: str = "") -> None:
        """If any image ends in `suffix`, only those that do are frames."""
        paths = images_in(folder)
        self._paths = [path for path in paths if path.suffix.lower() == suffix] or paths
        self.fps = fps
        self.names = [path.stem for path in self._paths]
        self.length = len(self._paths)
        if not any(_read(path) is not None for path in self._paths):
            raise InputError(f"{folder} has no readable images ({', '.join(sorted(SUFFIXES))})")

    def frames(self, start: float = 0.0) -> Iterator[Frame]:
        first, levels = self.index_at(start), Levels()
        with contextlib.closing(ReadAhead(map(_read, self._paths[first:]))) as images:
            for index, image in enumerate(images, first):
                if image is None:
                    log.warning("cannot decode %s; it counts as a frame without pixels", self._paths[index])
                yield Frame(index, index / self.fps, None if image is None else as_picture(image, levels))
