"""The object detectors of transformers, such as RT-DETR, D-FINE, RF-DETR and DETR."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..config import DetectorSettings
from ..core.errors import InputError, first_line
from ..core.runtime.device import Device
from ..core.runtime.precision import Precision
from ..geometry.boxes import Size, scale_between
from ..io.hub import loading
from ..io.hub.fetching import fetch
from ..io.hub.folders import CONFIG, Json, class_names, is_timm, read_json
from .base import Detector, View, resized, some
from .detections import Detections
from .mosaics import canvas, packing
from .mosaics.canvas import Canvas
from .vocabularies import COCO, Vocabulary

_TASK = "MODEL_FOR_OBJECT_DETECTION_MAPPING"
_ANSWERS = ("logits", "pred_boxes")
_MULTIPLE = 32  # of the sides of a mosaic
_WIDE, _TALL = (90, 160), (160, 90)  # frames on which a processor shows whether it keeps their aspect


class _Fit(NamedTuple):
    """What a processor makes of a frame: its size as `shown`, in the top left of an input that may be `padded`."""

    shown: Size
    padded: Size


class TransformersDetector(Detector):
    """The model's own processor prepares each search and reads its answer, on the device."""

    family = "transformers"
    least_top = 0.6
    local = True

    def __init__(self, name: str, settings: DetectorSettings, device: Device) -> None:
        """`name` is `hf:FOLDER` or `hf:OWNER/NAME[@REVISION]`."""
        loading.require("transformers", name)
        folder = fetch(name, functools.partial(_check_task, name))
        model, self._processor, _ = loading.transformers_model(name, folder, _TASK)
        self._model, self._precision = model.to(device.torch), Precision(name, device.torch)
        self._threshold = 0.1 if settings.threshold is None else settings.threshold
        self._fits: dict[Size, _Fit] = {}
        names = settings.names or class_names(read_json(folder / CONFIG), name)
        known = Vocabulary.of(names) if names else Vocabulary.of_count(model.config.num_labels)
        general = len(known.names) >= len(COCO.names) and any(map(known.is_person, known.names))
        self.vocabulary: Vocabulary = replace(known, for_people=general)  # or every bench and bag would be a warning
        try:
            if settings.size:
                self._resize_to(*settings.size)
            self._takes_any_size = self._fit(_WIDE).padded != self._fit(_TALL).padded
            if not self._takes_any_size:  # a size that it cannot take is refused now, and not on each camera
                self._search(torch.zeros((1, 3, *_WIDE), dtype=torch.uint8, device=device.torch), device)
        except Exception as error:
            fix = "change detection.size, or leave it out" if settings.size else "check its image processor"
            raise InputError(f"{name} fails on a blank frame ({first_line(error)}); {fix}") from error

    def _resize_to(self, height: int, width: int) -> None:
        processor, sizes = self._processor, type(self._processor.size)
        stretches = self._fit(_WIDE).shown == self._fit(_TALL).shown
        processor.size = sizes(height=height, width=width) if stretches else sizes(max_height=height, max_width=width)
        processor.do_resize, processor.pad_size = True, processor.pad_size and sizes(height=height, width=width)
        self._fits.clear()

    def _fit(self, size: Size) -> _Fit:
        if size not in self._fits:
            blank = torch.zeros((1, 3, *size), dtype=torch.uint8)
            shown, padded = (self._prepare(blank, **own)["pixel_values"].shape[2:] for own in ({"do_pad": False}, {}))
            self._fits[size] = _Fit(tuple(shown), tuple(padded))
        return self._fits[size]

    def _prepare(self, images: Tensor, **options: Any) -> Any:
        return self._processor(images=list(images), input_data_format="channels_first", return_tensors="pt", **options)

    def __call__(self, images: Tensor, views: Sequence[View], device: Device) -> list[Detections]:
        shown = self._fit((images.shape[2], images.shape[3])).shown
        plans = [self._plan(view, shown) for view in views]
        found = dict.fromkeys(range(len(views)), Detections(np.zeros((0, 4)), np.zeros(0)))  # where there is no gate
        if searched := [n for n, plan in enumerate(plans) if plan is None]:
            found.update(zip(searched, self._search(some(images, searched), device), strict=True))
        if local := {n: plan for n, plan in enumerate(plans) if plan}:
            answers = self._scan(resized(some(images, list(local)), shown), list(local.values()), device)
            for n, own in zip(local, answers, strict=True):
                found[n] = replace(own, boxes=own.boxes * scale_between(shown, views[n].size)).within(views[n].size)
        return [replace(own, vocabulary=self.vocabulary) for own in found.values()]

    def _scan(self, images: Tensor, plans: Sequence[Sequence[Canvas]], device: Device) -> list[Detections]:
        """The boxes in mosaics of images that are already at the scale of a search."""

        def network(batch: Tensor) -> list[Detections]:
            return self._ask(batch, batch.shape[2:], device, do_resize=False)

        return canvas.scan(images, plans, device.upload_all(*canvas.tables(plans)), network, canvas.BLACK)

    def _plan(self, view: View, shown: Size) -> list[Canvas] | None:
        """The mosaics of a local scan, or None for a search. A model of one size saves only where nobody is."""
        if view.gates is None:
            return None
        shapes = packing.shapes_for(shown, _MULTIPLE) if self._takes_any_size else [shown]
        return packing.plan(view, shown, shapes, math.prod(shown))

    def _search(self, images: Tensor, device: Device) -> list[Detections]:
        """The boxes in whole frames. A model that was trained with padding gives them as shares of that too."""
        shown, padded = self._fit((images.shape[2], images.shape[3]))
        return self._ask(images, np.multiply(images.shape[2:], padded) / shown, device)

    def _ask(self, images: Tensor, extent: Any, device: Device, **options: Any) -> list[Detections]:
        """The boxes in (B, 3, H, W) uint8 images, where the model's whole input has the height and width `extent`."""
        copies = []
        # On the CPU a batch is no faster, and would round differently from a solo run.
        for batch in [images] if device.cuda else images.split(1):
            network = functools.partial(self._model, **self._prepare(batch, **options))
            outputs = self._precision.run_checked(network, lambda own: [own[key] for key in _ANSWERS])
            for key in _ANSWERS:
                outputs[key] = outputs[key].float()
            for own in self._processor.post_process_object_detection(outputs, self._threshold):
                copies.append([device.start_download(own[key]) for key in ("boxes", "scores", "labels")])
        scale = np.tile(extent[::-1], 2).astype(float)
        return [
            Detections(boxes.result() * scale, scores.result().astype(float), classes=labels.result())
            for boxes, scores, labels in copies
        ]


def _check_task(name: str, config: Json) -> None:
    transformers = loading.require("transformers", name)
    if not is_timm(config):
        loading.check_known(name, config)
        if transformers.CONFIG_MAPPING[config["model_type"]] in getattr(transformers, _TASK):
            return
    kind = config.get("architecture") or (config.get("architectures") or [config["model_type"]])[0]
    raise InputError(
        f"{name} is a {kind} model, which is no object detector with classes of its own; "
        "choose one of the Hub's task object-detection, or give an image backbone to --embedder"
    )
