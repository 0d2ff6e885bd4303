"""Several detectors as one, such as `hog+rtmdet`."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

import numpy as np
from torch import Tensor

from ..core.runtime.device import Device
from ..core.scan import Kind
from ..geometry.boxes import Size, overlaps
from .base import Detector, View, resized
from .detections import Detections, concatenate
from .intake.classes import people_among
from .intake.scores import ScoreScale

_SAME_PERSON = 0.3  # overlap
_SEEN = 0.5  # confidence


class JoinedDetector(Detector):
    """People from all `parts`. A part's box counts only where no part before it has seen someone."""

    family = "joined"

    def __init__(self, parts: Sequence[Detector]) -> None:
        self._parts = parts
        self.local = all(part.local for part in parts)

    def new_memory(self, view: View) -> tuple[tuple[View, ScoreScale], ...]:
        views = [View(view.size, part, view.calibration, local=view.local) for part in self._parts]
        return tuple((own, ScoreScale(part.least_top)) for own, part in zip(views, self._parts, strict=True))

    def input_size(self, view: View) -> Size:
        return max(part.input_size(own) for part, (own, _) in zip(self._parts, view.memory, strict=True))

    def __call__(self, images: Tensor, views: Sequence[View], device: Device) -> list[Detections]:
        return [self._join(image[None], view, device) for image, view in zip(images, views, strict=True)]

    def _join(self, image: Tensor, view: View, device: Device) -> Detections:
        joined = Detections(np.zeros((0, 4)), np.zeros(0), np.zeros(0, int), calibrated=True)
        for part, (own, confidence) in zip(self._parts, view.memory, strict=True):
            own.time, own.gates, own.work = view.time, view.gates, 1.0
            [found] = part(resized(image, part.input_size(own)), [own], device)
            if isinstance(found, Exception):
                raise found
            found = people_among(found)
            scores = found.scores if found.calibrated else confidence(found.scores)
            kinds = np.full(len(scores), Kind.BODY) if found.kinds is None else found.kinds
            found = replace(found, scores=scores, kinds=kinds)
            same = overlaps(found.boxes, joined.boxes) > _SAME_PERSON
            new = ~(same & (joined.scores >= _SEEN)).any(1)
            replaced = (same & new[:, None] & (found.scores[:, None] > joined.scores)).any(0)
            joined = concatenate([joined.select(~replaced), found.select(new & ~same[:, ~replaced].any(1))])
        # Only the first part's gates count as looked in: it is the one that is believed.
        view.gates, view.work = view.memory[0][0].gates, fmean(own.work for own, _ in view.memory)
        return joined
