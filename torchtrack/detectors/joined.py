"""Several detectors as one, such as `hog+rtmdet`."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

import numpy as np
from torch import Tensor

from ..core.runtime.device import Device
from ..core.scan import Kind
from ..geometry.boxes import Size, overlaps
from .base import Detector, View, resized, some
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
        answers = [self._ask(place, images, views, device) for place in range(len(self._parts))]
        return [self._join(own, view) for view, *own in zip(views, *answers, strict=True)]

    def _ask(self, place: int, images: Tensor, views: Sequence[View], device: Device) -> list[Detections | Exception]:
        """One part's answers. The cameras that it sees at one size share a batch."""
        part, own = self._parts[place], [view.memory[place][0] for view in views]
        for view, whole in zip(own, views, strict=True):
            view.time, view.gates, view.work = whole.time, whole.gates, 1.0
        sizes, found = list(map(part.input_size, own)), dict[int, Detections | Exception]()
        for size in dict.fromkeys(sizes):
            alike = [n for n in range(len(own)) if sizes[n] == size]
            found.update(
                zip(alike, part(resized(some(images, alike), size), [own[n] for n in alike], device), strict=True)
            )
        return [found[n] for n in range(len(own))]

    def _join(self, answers: Sequence[Detections | Exception], view: View) -> Detections:
        joined = Detections(np.zeros((0, 4)), np.zeros(0), np.zeros(0, int), calibrated=True)
        for found, (_, confidence) in zip(answers, view.memory, strict=True):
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
