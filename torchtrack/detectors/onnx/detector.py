"""Runs a detection network on frames."""

import math
from collections.abc import Sequence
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
from ...geometry.boxes import Size
from ...io.frames.preprocessing import Preprocessing
from ...io.synthetic.street import line_up
from ..base import Detector, View, magnification
from ..detections import Detections
from ..intake.classes import people_among
from ..mosaics import canvas, packing
from ..mosaics.canvas import Canvas
from ..rationing import pixels
from ..vocabularies import Vocabulary
from . import inputs
from .declared import declared
from .fit import SURE, box_misfit
from .forms import Answer
from .recognise import recognise, refusal
from .zoom import Zoom, tiles

_TALLEST = 400  # pixels; networks lose people who are taller in their input
_SMALLEST_TILE = 256
_STRETCHED = ("rt-detr", "rf-detr", "d-fine")  # the layouts whose frames fill the input, whatever their aspect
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
        said = declared(session, bool(settings.names))
        wanted = settings.size or said.size or _SIZE
        self._size = session.size((wanted[0], wanted[1])) if said.stretches else self._rounded(wanted)
        if settings.size and any(own not in (None, settings.size[n]) for n, own in enumerate(session.sides)):
            raise InputError(f"{path} takes only a height and width of {session.sides}; leave detection.size out")

        # On a GPU each change of shape has cuDNN plan every convolution again. So there, searches are padded to one
        # shape, and each shape of mosaic has a session of its own.
        self._sessions, self._device = {self._size: session}, device
        self._dynamic = not (session.on_gpu or any(session.sides))  # its input is as small as each image allows
        self._zooms = not settings.size and min(self._size) >= _SMALLEST_TILE

        named = Vocabulary.of(settings.names or said.names)
        blank = Answer(self._first_outputs(), session.outputs, self._size, session.metadata, len(named.names) or None)
        self._layout = recognise(session, blank, said.model_type, settings.layout)
        self._stretches = self._layout.name in _STRETCHED if said.stretches is None else said.stretches
        self.vocabulary: Vocabulary = named if named.names else self._unnamed_classes()
        # A network that picks its own boxes gives none for a blank, so its first real ones have to fit too.
        proven = settings.layout or len(self._layout.read([blank.outputs], self._size, SURE)[0].scores)
        self._unproven = None if proven else blank

        def trial(image: Array, preprocess: Preprocessing) -> tuple[Array, Detections]:
            outputs = session(preprocess(device.upload(image)))
            return outputs[0], self._layout.read([outputs], self._size, 0.1)[0].within(self._size)

        self._preprocess = inputs.choose(session, self._layout, self._size, settings, said.preprocess, trial)
        self.local = not self._stretches
        self.advice = f"its classes, and in [detection] its layout ({self._layout.name}) and {self._preprocess}"

    def _first_outputs(self) -> list[Array]:
        """For a blank image; or for some synthetic figures, if that leaves a network's only output empty."""
        outputs = self._session(torch.zeros((3, *self._size), device=self._device.torch))
        if any(output.size for output in outputs) or len(outputs) > 1:
            return outputs
        figures = self._device.upload(line_up(self._size, 0)[0])
        return self._session(figures if self._session.takes_bytes else figures / 255)

    def _unnamed_classes(self) -> Vocabulary:
        count = self._layout.classes or 0
        if self._layout.name == "rf-detr" and count == 2:
            return Vocabulary(person=None)  # one class and a spare, whose order depends on how it was trained
        known = Vocabulary.of_count(count, with_gaps=self._layout.logits is not None)
        return known if known.names else Vocabulary.in_file_name(self._session.path.stem, count)

    def new_memory(self, view: View) -> Zoom | None:
        if view.local and self._session.on_gpu:
            for size in set(self._shapes(self._size)) - self._sessions.keys():
                self._sessions[size] = Session(self._session.path, self._device)
        shrinks = self._dynamic and len(self.vocabulary.names) == 1  # the zoom goes by people, and would lose the rest
        return None if self._stretches else Zoom(min(np.divide(self._size, view.size)), shrinks)

    def input_size(self, view: View) -> Size:
        return _scaled(view.size, view.memory.scale) if view.memory else self._size

    def upload_and_detect(
        self, frames: Sequence[Array | Tensor], views: Sequence[View], device: Device
    ) -> tuple[Tensor, list[Detections]]:
        """The tables of crops go up with the frames."""
        plans = [self._plan(view, (frames[0].shape[1], frames[0].shape[2])) for view in views]
        images, crops = device.stack_with_tables(frames, canvas.tables(plans))
        return images, self._find(images, views, plans, crops)

    def __call__(self, images: Tensor, views: Sequence[View], device: Device) -> list[Detections]:
        plans = [self._plan(view, (images.shape[2], images.shape[3])) for view in views]
        return self._find(images, views, plans, device.upload_all(*canvas.tables(plans)))

    def _find(
        self, images: Tensor, views: Sequence[View], plans: Sequence[Sequence[Canvas]], crops: Sequence[Tensor]
    ) -> list[Detections]:
        found, fill = [], canvas.BLACK if self._layout.logits else canvas.GREY
        for own, view in zip(canvas.scan(images, plans, crops, self._run, fill), views, strict=True):
            boxes = own.boxes * magnification(view.size, images)
            found.append(replace(own, boxes=boxes, vocabulary=self.vocabulary).within(view.size))
            if self._zooms and view.memory:
                view.memory.learn(people_among(found[-1]), searched=view.gates is None)
        return found

    def _plan(self, view: View, size: Size) -> list[Canvas]:
        """What to show the network of a view's image of `size`."""
        search = self._search(view, size)
        if view.gates is None:
            return search
        shapes = self._shapes(max((own.size for own in search), key=math.prod))
        local = packing.plan(view, size, shapes, pixels(search))
        return search if local is None else local

    def _shapes(self, largest: Size) -> Sequence[Size]:
        return [largest] if any(self._session.sides) else packing.shapes_for(largest, self._multiple)

    def _search(self, view: View, size: Size) -> list[Canvas]:
        """The whole image, if that will do; or a coarse copy, and tiles where people are small."""
        zoom: Zoom | None = view.memory
        whole = 0, 0, size[1], size[0]
        if not zoom or size <= _scaled(view.size, zoom.fitted) or (self._dynamic and zoom.tallest() < _TALLEST):
            return [self._canvas(whole, size)]
        canvases, band = [self._canvas(whole, _scaled(view.size, zoom.fitted))], zoom.band(size[0])
        tile = (band[1] - band[0], size[1]) if self._dynamic else self._size
        for left, top, right, bottom in tiles(size, band, tile).tolist():
            wide, tall = right - left, bottom - top
            canvases.append(self._canvas((left, top, wide, tall), (tall, wide), _TALLEST / 2))
        return canvases

    def _canvas(self, source: Sequence[int], shown: Size, tallest: float = math.inf) -> Canvas:
        size = self._size if self._session.on_gpu or self._stretches else self._rounded(shown)
        return Canvas.of(size, source, shown, tallest)

    def _rounded(self, size: Sequence[int]) -> Size:
        """The least input that holds an image of `size`."""
        height, width = (-(-side // self._multiple) * self._multiple for side in size)
        return self._session.size((height, width))

    def _run(self, batch: Tensor) -> list[Detections]:
        """The best boxes in each of (B, 3, H, W) canvases."""
        size = batch.shape[2], batch.shape[3]
        outputs = self._sessions.get(size, self._session).each(self._preprocess(batch))
        found = self._layout.read(outputs, size, self._threshold)
        if self._unproven and len(sure := np.concatenate([own.boxes[own.scores >= SURE] for own in found])):
            if fault := box_misfit(sure, size):
                raise refusal(self._session, self._unproven, f"was read as {self._layout.name}, but {fault}")
            self._unproven = None
        return [own.select(np.argsort(-own.scores, kind="stable")[:DETECTIONS_PER_FRAME]) for own in found]


def _scaled(size: Size, scale: float) -> Size:
    return max(round(size[0] * scale), 2), max(round(size[1] * scale), 2)
