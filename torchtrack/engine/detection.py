"""Detection beside the host loop: a thread, and on a GPU a stream, for each detector."""

import contextlib
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ..appearance.histograms import Describer
from ..detectors.base import Detections, Detector, Screen, View, magnification, working_size
from ..io.pictures import Picture, Size
from .batching import Request
from .device import Device
from .window import Scan

Embedder = Callable[[Tensor, Array, Array, Device], Array]


class DetectorThread:
    """Runs jobs in order, on a CUDA stream of its own if there is a GPU."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._pool = ThreadPoolExecutor(1, thread_name_prefix="torchtrack-detector")
        self._stream = torch.cuda.Stream(device.torch) if device.cuda else None

    def submit(self, job: Callable[[], None]) -> None:
        if self._stream:  # the frames may have been made on the caller's stream
            self._stream.wait_stream(torch.cuda.current_stream(self._device.torch))
        self._pool.submit(self._run, job)

    def _run(self, job: Callable[[], None]) -> None:
        with torch.cuda.stream(self._stream) if self._stream else contextlib.nullcontext():
            job()

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


@dataclass
class Examine(Request):
    """Find the people in a frame, unless they are `given`, and describe them. The answer is a future `Scan`."""

    stage = 0
    frame: int
    time: float
    picture: Picture | None
    view: View | None
    screen: Screen
    given: Detections | None
    detector: Detector | None
    thread: DetectorThread | None  # None: work in the caller's thread
    describer: Describer | None
    embedder: Embedder | None

    def _size(self) -> Size | None:
        if self.view is None or self.picture is None:
            return None
        if self.detector:
            return self.detector.input_size(self.view)
        if self.embedder:
            return self.view.size
        return working_size(self.view.size) if self.describer else None

    def group(self) -> Hashable:
        return id(self.detector), id(self.thread), self.describer, id(self.embedder), self._size()

    @classmethod
    def serve(cls, requests: Sequence[Self], device: Device) -> list[Future[Scan]]:
        futures: list[Future[Scan]] = [Future() for _ in requests]

        def job() -> None:
            try:
                with torch.no_grad():
                    scans = cls._examine(requests, device)
            except BaseException as error:
                scans = [error] * len(requests)
            for future, scan in zip(futures, scans, strict=True):
                if isinstance(scan, BaseException):
                    future.set_exception(scan)
                else:
                    future.set_result(scan)

        if thread := requests[0].thread:
            thread.submit(job)
        else:
            job()
        return futures

    @classmethod
    def _examine(cls, requests: Sequence[Self], device: Device) -> list[Scan | BaseException]:
        first, size = requests[0], requests[0]._size()
        views = [request.view for request in requests if request.view]
        images = device.stack([r.picture.rgb(size) for r in requests if r.picture]) if size else None
        found: Sequence[Detections | Exception] = [r.given for r in requests if r.given]
        if first.detector and images is not None:
            for view, request in zip(views, requests, strict=True):
                view.time = request.time
            found = first.detector(images, views, device)
        scans = [
            detections if isinstance(detections, Exception) else request._scan(detections)
            for request, detections in zip(requests, found, strict=True)
        ]
        good = [(n, scan) for n, scan in enumerate(scans) if isinstance(scan, Scan)]
        if images is not None and good:
            counts = [len(scan) for _, scan in good]
            owners = np.repeat([n for n, _ in good], counts)
            boxes = np.concatenate([scan.boxes / magnification(views[n].size, images) for n, scan in good])
            if first.describer:
                looks = device.download(first.describer(images, owners, boxes, device))
                for (_, scan), part in zip(good, np.split(looks, np.cumsum(counts)), strict=False):
                    scan.looks = part
            if first.embedder and len(boxes):
                embeddings = first.embedder(images, owners, boxes, device)
                for (_, scan), part in zip(good, np.split(embeddings, np.cumsum(counts)), strict=False):
                    scan.embeddings = part
        return list(scans)

    def _scan(self, found: Detections) -> Scan:
        found = self.screen(found, self.view.size if self.view else None)
        if found.heads is None:
            found = replace(found, heads=np.zeros(len(found.scores), bool))
        assert found.heads is not None
        scan = Scan(self.frame, self.time, found.boxes, found.scores, found.heads, volume=found.volume)
        if found.calibrated:
            scan.confidence = found.scores
        return scan
