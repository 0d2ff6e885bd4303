"""Holds a camera's final results until its site has said who is in them."""

from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array

from ..appearance.histograms import PARTS
from ..config import Config
from ..core.results import Result
from ..core.scan import Scan
from ..core.sightings import Linker, Sighting
from ..geometry.boxes import hidden, overlaps, scale_between
from ..geometry.ground import ground_covariance
from ..geometry.heads import head_to_body
from ..io.frames.pictures import Frame
from .camera.pipeline import Pipeline

_SAME_BOX = 0.5  # overlap
_LEAD = 3.0  # seconds that a file may run further ahead of the site than it must
_THUMBNAIL = 360  # rows


class Relay:
    """One camera's end of the link to its site. A `stream` is on the site's clock by its frames' arrival."""

    def __init__(self, site: Linker, name: str, config: Config, stream: bool) -> None:
        self._site = site
        self._name = name
        self._config = config
        self._stream = stream
        self._thumbnails: deque[bytes | None] = deque()
        self.waiting: deque[Result] = deque()

    @property
    def ahead(self) -> bool:
        """Whether it has so many results waiting that the other cameras should catch up first."""
        return bool(self.waiting) and self.waiting[-1].time - self.waiting[0].time > self._config.site.delay + _LEAD

    def hold(self, frame: Frame) -> None:
        """Keep what the site's video needs of a frame."""
        thumbnail = None
        if frame.picture and self._site.wants_thumbnails:
            import cv2

            height, width = frame.picture.display_size
            small = torch.as_tensor(frame.picture.rgb((_THUMBNAIL, max(round(width * _THUMBNAIL / height), 2))))
            thumbnail = cv2.imencode(".jpg", small.flip(0).permute(1, 2, 0).contiguous().cpu().numpy())[1].tobytes()
        self._thumbnails.append(thumbnail)

    def submit(self, results: list[Result], pipeline: Pipeline) -> None:
        """Tell the site of a pipeline's final results."""
        for result in results:
            self.waiting.append(result)
            self._site.submit(self._name, self._sighting(result, pipeline))

    def leave(self) -> None:
        """Tell the site that there will be no more."""
        self._site.leave(self._name)

    def linked(self) -> list[Result]:
        """Take the results that the site has answered, with its identities and positions."""
        results = []
        for ids, ground in self._site.verdicts(self._name):
            result = self.waiting.popleft()
            place = None if result.ground is None else torch.from_numpy(ground.astype(np.float32))
            result = replace(result, ids=torch.from_numpy(ids.copy()), ground=place)
            if not ids.all():
                columns: Any = {name: own for name, own in vars(result).items() if isinstance(own, torch.Tensor)}
                result = replace(result, **{name: own[result.ids > 0] for name, own in columns.items()})
            results.append(result)
        return results

    def _sighting(self, result: Result, pipeline: Pipeline) -> Sighting:
        size = pipeline.window.size or (1, 1)
        boxes = result.boxes.numpy() * scale_between(result.size or size, size)
        bodies = head_to_body(boxes, pipeline.calibration) if pipeline.heads else boxes
        covered = hidden(bodies)
        ground, covariance = np.full((len(boxes), 2), np.nan), np.zeros((len(boxes), 2, 2))
        if pipeline.calibration and result.ground is not None and len(boxes):
            ground = result.ground.numpy().astype(float)
            covariance = ground_covariance(bodies, covered, pipeline.calibration, pipeline.window.size)
        appearance: dict[str, Array] = {}
        clarity = np.zeros(len(boxes))
        while pipeline.looks and pipeline.looks[0].time <= result.time:
            appearance, clarity = _appearance(pipeline.looks.popleft(), bodies, boxes)
        time = (result.utc if self._stream and result.utc else result.time) + self._config.offset
        shares = bodies * scale_between(size, (1, 1))
        clarity = clarity * (1 - covered) ** 2
        thumbnail = self._thumbnails.popleft()
        return Sighting(time, result.ids.numpy(), ground, covariance, appearance, clarity, shares, thumbnail)


def _appearance(scan: Scan, bodies: Array, boxes: Array) -> tuple[dict[str, Array], Array]:
    """The cues of the detection under each person, and its confidence; 0 for someone who has none."""
    if not (len(scan) and len(boxes)):
        return {}, np.zeros(len(boxes))
    overlap = np.maximum(overlaps(bodies, scan.boxes), overlaps(boxes, scan.boxes))
    best = overlap.argmax(1)
    confidence = scan.confidence[best] * (overlap.max(1) > _SAME_BOX)
    if not scan.colours:
        return {}, confidence
    parts = PARTS.histograms(scan.colours.result()[scan.sources[best]])
    # Another camera sees the left as the right, so the two sides of each band go together.
    bands = np.concatenate([parts[:, :1], (parts[:, 1::2] + parts[:, 2::2]) / 2], 1)
    cues = {"colour": np.sqrt(bands / bands.shape[1]).reshape(len(boxes), -1)}
    if scan.embeddings is not None:
        cues["embedding"] = scan.embeddings[best]
    return cues, confidence
