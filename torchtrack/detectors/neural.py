"""Detectors that are someone else's code: any Python callable, and torchvision's models."""

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..config import DetectorSettings
from ..core.errors import InputError, first_line, unknown
from ..core.runtime.device import Device
from .base import Detector, View
from .detections import Detections, as_detections
from .mosaics import canvas, packing
from .vocabularies import TORCHVISION, Vocabulary

_MULTIPLE = 32  # of the sides of a mosaic, as most networks want


class CallableDetector(Detector):
    """Calls `function` with each (3, H, W) uint8 RGB tensor. It may return whatever `Tracker.update` takes."""

    keeps_frames = True
    vocabulary = None
    advice = "that it takes a (3, H, W) uint8 RGB tensor and gives xyxy boxes in its pixels, and its classes"

    def __init__(self, function: Callable[[Tensor], Any], settings: DetectorSettings) -> None:
        self._function = function
        self._threshold = settings.threshold
        self.local = settings.mosaics

    def __call__(self, images: Tensor, views: Sequence[View], device: Device) -> list[Detections | Exception]:
        found: list[Detections | Exception] = []
        for image, view in zip(images, views, strict=True):
            try:
                found.append(self._ask(image) if view.gates is None else self._in_gates(image, view, device))
            except Exception as error:  # one camera's frame must not fail the others in its batch
                found.append(error)
        return found

    def _ask(self, image: Tensor) -> Detections:
        value = self._function(image)
        found = as_detections([] if value is None else value)
        return found if self._threshold is None else found.select(found.scores >= self._threshold)

    def _in_gates(self, image: Tensor, view: View, device: Device) -> Detections:
        size = view.size
        if (canvases := packing.plan(view, size, packing.shapes_for(size, _MULTIPLE), math.prod(size))) is None:
            return self._ask(image)
        crops = device.upload_all(*canvas.tables([canvases]))
        return canvas.scan(image[None], [canvases], crops, lambda batch: list(map(self._ask, batch)))[0]


class TorchvisionDetector(Detector):
    """One of torchvision's detection models."""

    least_top = 0.6

    def __init__(self, model: torch.nn.Module, settings: DetectorSettings, names: Sequence[str] = ()) -> None:
        self.vocabulary: Vocabulary = Vocabulary.of(names) if names else TORCHVISION
        self._model = model
        self._threshold = 0.1 if settings.threshold is None else settings.threshold

    def __call__(self, images: Tensor, views: Sequence[View], device: Device) -> list[Detections]:
        # On the CPU a batch is no faster, and would round differently from a solo run.
        batches = [images] if device.cuda else images.split(1)
        outputs = [
            {name: device.start_download(output[name]) for name in ("boxes", "scores", "labels")}
            for batch in batches
            for output in self._model(list(batch / 255))
        ]
        found = [as_detections({name: copy.result() for name, copy in output.items()}) for output in outputs]
        found = [replace(each, vocabulary=self.vocabulary, rows=None) for each in found]
        return [each.select(each.scores >= self._threshold) for each in found]


def torchvision_detector(spec: str, settings: DetectorSettings, device: Device) -> Detector:
    """`spec` is NAME, for torchvision's own COCO weights, or NAME:FILE for a local state dict."""
    from torchvision import models

    name, _, file = spec.partition(":")
    if name not in (known := models.list_models(models.detection)):
        raise unknown("torchvision model", name, known)
    if not file:
        try:
            model = models.get_model(name, weights="DEFAULT")
        except OSError as error:
            raise InputError(
                f"cannot download {name} ({error}); use torchvision:{name}:FILE for local weights"
            ) from error
        names = models.get_model_weights(name)["DEFAULT"].meta["categories"]
        return TorchvisionDetector(model.eval().to(device.torch), settings, names)
    if not Path(file).is_file():
        raise InputError(f"cannot read {file}: no such file")
    try:
        state = torch.load(file, map_location="cpu", weights_only=True)  # tensors only: no code is run
        model = _fitting(name, state)
    except Exception as error:
        raise InputError(f"{file} is not a state dict of {name}: {first_line(error)[:200]}") from error
    return TorchvisionDetector(model.eval().to(device.torch), settings)


def _fitting(name: str, state: dict[str, Tensor]) -> torch.nn.Module:
    """Build the model, with COCO's classes or with people alone, whichever the weights are for."""
    from torchvision import models

    options: dict[str, Any] = {"weights": None}
    if "weights_backbone" in inspect.signature(models.get_model_builder(name)).parameters:
        options["weights_backbone"] = None
    model = models.get_model(name, **options)
    if any(key in state and state[key].shape != value.shape for key, value in model.state_dict().items()):
        model = models.get_model(name, num_classes=2, **options)
    model.load_state_dict(state)
    return model
