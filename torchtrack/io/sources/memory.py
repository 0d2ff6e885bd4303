"""Frames that are already in memory, as a source."""

import itertools
import os
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from torch import Tensor

from ...core.errors import InputError
from ..frames.levels import Levels
from ..frames.pictures import Frame, as_picture
from .source import Source


class InMemory(Source):
    """One frame, a stack of them or any iterable of them, each as `Tracker.update` takes it."""

    def __init__(self, images: Iterable[Any], fps: float) -> None:
        if isinstance(images, np.ndarray | Tensor):
            channels = images.shape[-1 if isinstance(images, np.ndarray) else 0] if images.ndim == 3 else None
            images = [images] if images.ndim < 3 or channels in (1, 3, 4) else images
        self.fps = fps
        self.length = len(images) if hasattr(images, "__len__") else None  # type: ignore[arg-type]
        rest = iter(images)
        first = list(itertools.islice(rest, 1))
        if not first:
            raise InputError("there are no frames to track")
        if isinstance(first[0], str | os.PathLike):
            raise InputError("a list must hold frames; give a folder of images, or use CameraGroup for several sources")
        as_picture(first[0])
        self._images = itertools.chain(first, rest)

    def frames(self, start: float = 0.0) -> Iterator[Frame]:
        levels = Levels()
        for index, image in itertools.islice(enumerate(self._images), self.index_at(start), None):
            yield Frame(index, index / self.fps, None if image is None else as_picture(image, levels).kept())
