"""Runs a detection network on frames."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ...config import DetectorSettings
from ...core.errors import InputError
from ...core.limits import DETECTIONS_PER_FRAME
from ...core.runtime.device import Device
from ...core.runtime.onnx_session import Session
from ...geometry.boxes import Size, heights, scale_between, widths
from ...io.frames.preprocessing import Preprocessing
from ..base import Detector, View, magnification, resized
from ..detections import Detections, concatenate
from ..intake.classes import people_among
from ..vocabularies import COCO, Vocabulary
from . import inputs
from .layouts import suppress
from .recognise import recognise
from .zoom import Zoom, tiles

_PADDING = 114  # grey levels
_TALLEST = 400  # pixels; networks lose people who are taller in their input
_MARGIN = 3  # pixels; a box this near a tile's edge was cut by it
_SMALLEST_TILE = 256
_SIZE = (640, 640)  # of a network that takes any and names none


class OnnxDetector(Detector):
    """A detection network in an ONNX file. Loading it tells its layout, classes and preprocessing, or refuses it."""

    family = "onnx"
    least_top = 0.6

    def __init__(self, path: Path, settings: DetectorSettings, device: Device) -> None:
        session = self._session = Session(path, device)
        self._threshold = 0.1 if settings.threshold is None else settings.threshold
        stride = session.metadata.get("stride")
        self._multiple = max(stride, 32) if isinstance(stride, int) else 32
        self._size = self._rounded(settings.size or _trained_size(session) or _SIZE)
        if settings.size and any(own not in (None, settings.size[n]) for n, own in enumerate(session.sides)):
            raise InputError(f"{path} takes only a height and width of {session.sides}; leave detection.size out")

        # On a GPU each change of shape has cuDNN plan every convolution again, so all inputs are padded to one.
        self._one_shape = session.on_gpu
        self._zooms = not settings.size and min(self._size) >= _SMALLEST_TILE

        vocabulary = Vocabulary.of(settings.names or _names(session))
        blank = session(torch.zeros((3, *self._size), device=device.torch))
        self._layout = recognise(session, blank, self._size, len(vocabulary.names) or None, settings.layout)
        if not vocabulary.names and self._layout.classes == len(COCO.names):
            vocabulary = COCO
        elif not vocabulary.names and self._layout.classes:
            vocabulary = Vocabulary.in_file_name(session.path.stem, self._layout.classes)
        self.vocabulary: Vocabulary = vocabulary

        def trial(image: Array, preprocess: Preprocessing) -> tuple[Array, Detections]:
            outputs = session(preprocess(device.upload(image)))
            return outputs[0], _with_area(self._layout.read(outputs, self._size, 0.1))

        self._preprocess = inputs.choose(session, self._layout, self._size, settings, trial)
        self.advice = f"its classes, and in [detection] its layout ({self._layout.name}) and {self._preprocess}"

    def new_memory(self, view: View) -> Zoom | None:
        return None if self._layout.stretches else Zoom(min(np.divide(self._size, view.size)))

    def input_size(self, view: View) -> Size:
        return _scaled(view.size, view.memory.scale) if view.memory else self._size

    def __call__(self, images: Tensor, views: Sequence[View], device: Device) -> list[Detections]:
        passes = [self._passes(image, view) for image, view in zip(images, views, strict=True)]
        answers = iter(self._run([image for own in passes for image, _ in own]))
        size = (images.shape[2], images.shape[3])
        found = []
        for own, view in zip(passes, views, strict=True):
            parts = [_placed(next(answers), image, tile, size) for image, tile in own]
            merged = suppress(concatenate(parts)) if len(parts) > 1 else parts[0]
            boxes = (merged.boxes * magnification(view.size, images)).clip(0, view.size[::-1] * 2)
            found.append(_with_area(replace(merged, boxes=boxes, vocabulary=self.vocabulary)))
            if self._zooms and view.memory:
                view.memory.learn(people_among(found[-1]))
        return found

    def _passes(self, image: Tensor, view: View) -> list[tuple[Tensor, Array | None]]:
        """What to show the network of a (3, H, W) image, each with its tile, or with None for the whole.

        That is the image itself if it will do; or a coarse copy, and tiles where people are small.
        """
        size = (image.shape[1], image.shape[2])
        zoom: Zoom | None = view.memory
        dynamic = not (self._one_shape or any(self._session.sides))
        if not zoom or size == _scaled(view.size, zoom.least) or (dynamic and zoom.tallest() < _TALLEST):
            return [(image, None)]
        passes: list[tuple[Tensor, Array | None]] = [(resized(image[None], _scaled(view.size, zoom.least))[0], None)]
        band = zoom.band(size[0])
        for tile in tiles(size, band, (band[1] - band[0], size[1]) if dynamic else self._size):
            left, top, right, bottom = tile.tolist()
            passes.append((image[:, top:bottom, left:right], tile))
        return passes

    def _rounded(self, size: Sequence[int]) -> Size:
        """The least input that holds an image of `size`."""
        height, width = (-(-side // self._multiple) * self._multiple for side in size)
        return self._session.size((height, width))

    def _run(self, images: Sequence[Tensor]) -> list[Detections]:
        """The best boxes in each (3, H, W) image. Those that are padded to one size are a batch."""
        sizes = [self._size if self._one_shape else self._rounded(image.shape[1:]) for image in images]
        found = {}
        for size in dict.fromkeys(sizes):
            places = [n for n, own in enumerate(sizes) if own == size]
            batch = torch.stack([_padded(images[n], size) for n in places])
            for n, outputs in zip(places, self._session.each(self._preprocess(batch)), strict=True):
                own = self._layout.read(outputs, size, self._threshold)
                found[n] = own.select(np.argsort(-own.scores, kind="stable")[:DETECTIONS_PER_FRAME])
        return [found[n] for n in range(len(images))]


def _padded(image: Tensor, size: Size) -> Tensor:
    """A (3, H, W) image, padded below and to the right."""
    return torch.nn.functional.pad(image, (0, size[1] - image.shape[2], 0, size[0] - image.shape[1]), value=_PADDING)


def _placed(found: Detections, image: Tensor, tile: Array | None, size: Size) -> Detections:
    """One pass's boxes in the frame of `size`, less those that its tile has cut or that are large enough without it."""
    if tile is None:
        return replace(found, boxes=found.boxes * scale_between((image.shape[1], image.shape[2]), size))
    boxes = found.boxes + np.tile(tile[:2], 2)
    inner = tile != (0, 0, size[1], size[0])
    cut = (((boxes - tile) * (1, 1, -1, -1) < _MARGIN) & inner).any(1)
    return replace(found, boxes=boxes).select(~cut & (heights(boxes) < _TALLEST / 2))


def _scaled(size: Size, scale: float) -> Size:
    return max(round(size[0] * scale), 2), max(round(size[1] * scale), 2)


def _with_area(found: Detections) -> Detections:
    return found.select((widths(found.boxes) > 1) & (heights(found.boxes) > 1))


def _trained_size(session: Session) -> Sequence[int] | None:
    size = session.metadata.get("imgsz")
    size = [size] * 2 if isinstance(size, int) else size
    return size if isinstance(size, list | tuple) and [type(side) for side in size] == [int, int] else None


def _names(session: Session) -> Mapping[int, str] | Sequence[str] | None:
    names = session.metadata.get("names")
    numbered = isinstance(names, Mapping) and all(str(number).isdecimal() for number in names)
    if not (names is None or numbered or isinstance(names, list | tuple)):
        raise InputError(f"cannot read the class names in {session.path}: {names!r:.60}; set detection.names")
    return names
