"""The request to find and describe the people in a frame."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from torchtrack_kernels.jit import flat

from ...appearance.histograms import PARTS, Descriptor, places_of
from ...core.runtime.deferred import Deferred
from ...core.runtime.device import Device
from ...core.scan import DETECTION, Kind, Scan
from ...detectors.base import View, some, working_size
from ...detectors.detections import Detections
from ...detectors.intake.boxes import Intake
from ...geometry.boxes import BOTTOM, HEADS_PER_BODY, LEFT, LOG_HEIGHT, LOG_WIDTH, RIGHT, TOP, Size, X, Y, scale_between
from ...io.frames.pictures import Picture
from ...scene.survey import SceneMemory, survey, survey_tables
from ..resources import Models

_NETWORK_BATCH, _LIGHT_BATCH = (16, 8 * 1920 * 1080), (64, 16 * 1920 * 1080)  # the most frames, and the most pixels
_HEAD = Kind.HEAD.value


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except Exception as error:
        return error


def _in_colour(pictures: Sequence[Picture], size: Size) -> list[Any]:
    """Each one's pixels, or else the error of converting it."""
    pixels = [None if own.layout else _attempt(own.rgb, size) for own in pictures]
    for layout in {own.layout for own in pictures} - {None}:
        alike = {n: own for n, own in enumerate(pictures) if own.layout == layout}
        for n, image in zip(alike, pictures[min(alike)].rgb_of_all([*alike.values()], size), strict=True):
            pixels[n] = image
    return pixels


def _own_scan(place: int, scans: Sequence[Scan | BaseException]) -> Scan:
    if isinstance(scan := scans[place], BaseException):
        raise scan
    return scan


@flat
def _fill(scan: Scan) -> None:
    for n, row in enumerate(scan.rows):
        box, shape, enlarged = row["box"], row["shape"], math.log(HEADS_PER_BODY) * (row["kind"] == _HEAD)
        shape[X], shape[Y] = (box[LEFT] + box[RIGHT]) / 2, (box[TOP] + box[BOTTOM]) / 2
        shape[LOG_HEIGHT] = math.log(box[BOTTOM] - box[TOP]) + enlarged
        shape[LOG_WIDTH] = math.log(box[RIGHT] - box[LEFT]) + enlarged
        row["source"], row["bundle"], row["confidence"] = n, -1, row["score"]


def as_scan(frame: int, time: float, found: Detections) -> Scan:
    """Detections as the scan of a window's frame. Their scores stand for their confidence until they are judged."""
    rows = np.zeros(found.scores.size, DETECTION)
    rows["box"], rows["score"], rows["detection"] = found.boxes, found.scores, -1 if found.rows is None else found.rows
    if found.kinds is not None:
        rows["kind"] = found.kinds
    if found.classes is not None:
        rows["class"] = found.classes
    scan = Scan(frame, time, rows, found.calibrated)
    scan.volume = found.volume
    _fill(scan)
    return scan


@dataclass
class Detect:
    """Find the people in a frame, unless they are `given`, and describe them. The answer is a deferred `Scan`."""

    frame: int
    time: float
    picture: Picture | None
    given: Detections | None
    models: Models
    view: View | None
    scene: SceneMemory | None
    intake: Intake
    descriptor: Descriptor | None
    for_site: bool = False  # also describe people in the one way that all of a site's cameras share
    recheck: bool = False  # as in `Scan`
    local: bool = False  # the scan is to look only in...
    gates: Array | None = None  # ...these (N,) `GATE`, once they have been aimed

    def _size(self) -> Size:
        assert self.view
        if self.models.detector:
            return self.models.detector.input_size(self.view)
        if self.models.embedder:
            return self.view.size
        return working_size(self.view.size)

    def group(self) -> Hashable:
        """Is equal for requests that can be served together."""
        detector, thread, embedder, _ = self.models
        return id(detector), id(thread), id(embedder), self.descriptor, self.for_site, self.picture is None

    @classmethod
    def serve(cls, requests: Sequence[Self], device: Device) -> list[Deferred[Scan]]:
        """Give one `group` to its detector's thread, or do the work here if it has none."""
        if requests[0].picture is None:
            return [Deferred.of(own._scan(own.given)) for own in requests if own.given]
        job = functools.partial(cls._by_size, requests)
        batch = thread.submit(job) if (thread := requests[0].models.thread) else Deferred.of(job(device))
        return [batch.then(functools.partial(_own_scan, n)) for n in range(len(requests))]

    @classmethod
    @torch.no_grad()
    def _by_size(cls, requests: Sequence[Self], device: Device) -> list[Scan | BaseException]:
        """A detector may choose a frame's size by its last scan, so sizes are known only once that has ended."""
        sizes = [request._size() for request in requests]
        detector, _, embedder, _ = requests[0].models
        frames, pixels = _NETWORK_BATCH if embedder or (detector and not detector.light) else _LIGHT_BATCH
        scans: dict[int, Scan | BaseException] = {}
        for size in dict.fromkeys(sizes):
            places = [place for place, own in enumerate(sizes) if own == size]
            most = min(max(pixels // math.prod(size), 1), frames)
            for batch in (places[start : start + most] for start in range(0, len(places), most)):
                scans.update(zip(batch, cls._split_on_failure([requests[n] for n in batch], device), strict=True))
        return [scans[place] for place in range(len(requests))]

    @classmethod
    def _split_on_failure(cls, requests: Sequence[Self], device: Device) -> list[Scan | BaseException]:
        """A batch that fails, as for lack of memory, is tried in halves. Only a camera that fails alone has failed."""
        try:
            return cls._detect(requests, device)
        except Exception as error:
            if len(requests) == 1:
                return [error]
        half = len(requests) // 2  # outside the handler, whose traceback would keep the batch's memory
        return cls._split_on_failure(requests[:half], device) + cls._split_on_failure(requests[half:], device)

    @classmethod
    def _detect(cls, requests: Sequence[Self], device: Device) -> list[Scan | BaseException]:
        first = requests[0]
        size = requests[0]._size()
        # A frame that cannot be converted fails its own camera, and leaves the batch.
        pixels = _in_colour([request.picture for request in requests if request.picture], size)
        usable = [request for request, image in zip(requests, pixels, strict=True) if not isinstance(image, Exception)]
        if len(usable) < len(requests):
            rest = iter(cls._detect(usable, device) if usable else ())
            return [image if isinstance(image, Exception) else next(rest) for image in pixels]

        found: Sequence[Detections | Exception] = [request.given for request in requests if request.given]
        if first.models.detector:
            views = [request.view for request in requests if request.view]
            for view, request in zip(views, requests, strict=True):
                view.time, view.gates, view.work = request.time, request.gates, 1.0
            images, found = first.models.detector.upload_and_detect(pixels, views, device)
        else:
            images = device.stack(pixels, brief=True)
        scans = [
            detections if isinstance(detections, Exception) else _attempt(request._scan, detections)
            for request, detections in zip(requests, found, strict=True)
        ]
        if good := {n: scan for n, scan in enumerate(scans) if isinstance(scan, Scan)}:
            first._describe(good, images, requests, device)
        for request in requests:  # the next scan's frame would differ from this one just by being scaled otherwise
            if request.scene and request.scene.watches and request._size() != size:
                request.scene.thumbnail = None
        return list(scans)

    def _describe(self, scans: dict[int, Scan], images: Tensor, requests: Sequence[Self], device: Device) -> None:
        """Give each scan the features, embeddings and surroundings of its boxes. Its key is its place in the batch."""
        images = some(images, list(scans))
        scenes = [scene for n in scans if (scene := requests[n].scene)]
        own = list(scans.values())
        counts = [scan.stop for scan in own]
        owners, bounds = np.arange(len(own)).repeat(counts), [0, *itertools.accumulate(counts)]
        size = images.shape[2], images.shape[3]
        scales = {full: scale_between(size, full) for full in {scene.size for scene in scenes}}
        boxes = np.concatenate([scan.rows["box"] / scales[scene.size] for scan, scene in zip(own, scenes, strict=True)])
        places, *tables = device.upload_all(
            places_of(owners, boxes, size), *survey_tables(own, scenes, owners, boxes, size)
        )
        described = device.start_download(self.descriptor(images, places)) if self.descriptor else None
        colours = described if self.descriptor == PARTS else None
        if self.for_site and not colours:
            colours = device.start_download(PARTS(images, places))
        embedded = None
        if self.models.embedder and len(boxes):
            embedded = device.start_download(self.models.embedder(images, owners, boxes, device))
        for n, scan in enumerate(own):
            rows = operator.itemgetter(slice(bounds[n], bounds[n + 1]))
            scan.described, scan.embedded = described and described.then(rows), embedded and embedded.then(rows)
            scan.colours = colours.then(rows) if colours and self.for_site else None
        survey(images, tables, own, scenes, device)
        if self.models.thread:  # the copies belong to this stream; otherwise they come back with the step's flow
            device.finish_downloads()

    def _scan(self, found: Detections) -> Scan:
        scan = as_scan(self.frame, self.time, self.intake(found, self.view))
        if self.models.detector and self.view:
            scan.gates, scan.work, scan.recheck = self.view.gates, self.view.work, self.recheck
        return scan
