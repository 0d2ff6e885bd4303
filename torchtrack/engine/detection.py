"""Detection beside the host loop: a thread, and on a GPU a stream, for each detector."""

import contextlib
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..appearance.embeddings import Embedder
from ..appearance.histograms import Descriptor
from ..core.batching import Request, Stage
from ..core.device import Device
from ..core.window import Scan
from ..detectors.base import BoxFilter, Detections, Detector, View, magnification, working_size
from ..geometry.boxes import Size
from ..io.pictures import Picture


class DetectorThread:
    """Runs jobs in order, on a CUDA stream of its own if there is a GPU."""

    def __init__(self, device: torch.device, wake: Callable[[], None]) -> None:
        """`wake` is called after each job."""
        self._device = Device(device)
        self._wake = wake
        self._pool = ThreadPoolExecutor(1, thread_name_prefix="torchtrack-detector")
        self._stream = torch.cuda.Stream(device) if self._device.cuda else None

    def submit(self, job: Callable[[Device], None]) -> None:
        """Queue a job, which is called with this thread's `Device`."""
        if self._stream:  # the frames may have been made on the caller's stream
            self._stream.wait_stream(torch.cuda.current_stream(self._device.torch))
        self._pool.submit(self._run, job)

    def _run(self, job: Callable[[Device], None]) -> None:
        with torch.cuda.stream(self._stream) if self._stream else contextlib.nullcontext():
            job(self._device)
        self._wake()

    def close(self) -> None:
        """Drop the jobs that have not started, without waiting for the one that has."""
        self._pool.shutdown(wait=False, cancel_futures=True)


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except Exception as error:
        return error


@dataclass
class Detect(Request):
    """Find the people in a frame, unless they are `given`, and describe them. The answer is a future `Scan`."""

    stage = Stage.DETECT
    frame: int
    time: float
    picture: Picture | None
    view: View | None
    box_filter: BoxFilter
    given: Detections | None
    detector: Detector | None
    thread: DetectorThread | None  # None: work in the caller's thread
    descriptor: Descriptor | None
    embedder: Embedder | None

    def _size(self) -> Size | None:
        if self.view is None or self.picture is None:
            return None
        if self.detector:
            return self.detector.input_size(self.view)
        if self.embedder:
            return self.view.size
        return working_size(self.view.size) if self.descriptor else None

    def group(self) -> Hashable:
        return id(self.detector), id(self.thread), self.descriptor, id(self.embedder), self._size()

    @classmethod
    def serve(cls, requests: Sequence[Self], device: Device) -> list[Future[Scan]]:
        futures: list[Future[Scan]] = [Future() for _ in requests]

        def job(device: Device) -> None:
            try:
                with torch.no_grad():
                    scans = cls._detect(requests, device)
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
            job(device)
        return futures

    @classmethod
    def _detect(cls, requests: Sequence[Self], device: Device) -> list[Scan | BaseException]:
        first = requests[0]
        size = requests[0]._size()
        if size is None:
            return [request._scan(request.given) for request in requests if request.given]
        # A frame that cannot be converted fails its own camera, and leaves the batch.
        pixels = [_attempt(request.picture.rgb, size) for request in requests if request.picture]
        usable = [request for request, image in zip(requests, pixels, strict=True) if not isinstance(image, Exception)]
        if len(usable) < len(requests):
            rest = iter(cls._detect(usable, device) if usable else ())
            return [image if isinstance(image, Exception) else next(rest) for image in pixels]

        images = device.stack(pixels)
        views = [request.view for request in requests if request.view]
        found: Sequence[Detections | Exception] = [request.given for request in requests if request.given]
        if first.detector:
            for view, request in zip(views, requests, strict=True):
                view.time = request.time
            found = first.detector(images, views, device)
        scans = [
            detections if isinstance(detections, Exception) else request._scan(detections)
            for request, detections in zip(requests, found, strict=True)
        ]
        if good := {n: scan for n, scan in enumerate(scans) if isinstance(scan, Scan)}:
            first._describe(good, images, views, device)
        return list(scans)

    def _describe(self, scans: dict[int, Scan], images: Tensor, views: Sequence[View], device: Device) -> None:
        """Give each scan the features and embeddings of its boxes. Its key is its place in `images` and `views`."""
        owners = np.repeat(list(scans), [len(scan) for scan in scans.values()])
        boxes = np.concatenate([scan.boxes / magnification(views[n].size, images) for n, scan in scans.items()])
        described = device.start_download(self.descriptor(images, owners, boxes, device)) if self.descriptor else None
        embedded = (
            device.start_download(self.embedder(images, owners, boxes, device))
            if self.embedder and len(boxes)
            else None
        )
        for n, scan in scans.items():
            scan.rows = np.flatnonzero(owners == n)
            scan.described = described
            scan.embedded = embedded
        for copy in (described, embedded):
            if copy and self.thread:  # it belongs to this stream; otherwise it comes back with the step's flow
                copy.result()

    def _scan(self, found: Detections) -> Scan:
        found = self.box_filter(found, self.view.size if self.view else None)
        heads = np.zeros(len(found.scores), bool) if found.heads is None else found.heads
        scan = Scan(self.frame, self.time, found.boxes, found.scores, heads, np.arange(len(heads)), volume=found.volume)
        if found.calibrated:
            scan.confidence = found.scores
        return scan
