"""A source, the camera that tracks it, and the sinks that take its results."""

import logging
import os
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..config import Config
from ..detectors.recorded import Recorded
from ..errors import InputError
from ..geometry.calibration_files import read_calibration
from ..io.files import open_path
from ..io.live import MAX_WAIT, LiveSource
from ..io.locations import is_url, is_webcam, redact
from ..io.pictures import Frame
from ..io.sink import Outlet, Sink
from ..io.source import Blank, Source
from ..results import Result
from .batching import Step
from .camera import Camera
from .engine import Engine

log = logging.getLogger("torchtrack")
Sinks = Callable[[Camera, Frame], Sequence[Sink]]
_BEHIND = 0.25 * MAX_WAIT  # a live frame that has queued this long means overload
_MOST_RELIEF = 8.0
_NAG = 30.0  # seconds between repeats of a warning


@dataclass
class CameraStats:
    """A camera's figures so far."""

    state: str = "running"  # then finished, stopped or failed
    complete: bool = False  # its files have their final names
    frames: int = 0
    length: int | None = None  # of a file
    people: int = 0  # identities in the final results
    fps: float = 0.0  # frames processed per second of the clock
    delay: float = 0.0  # seconds from a frame's arrival to its final result, lately
    dropped: int = 0
    detection_rate: float = 0.0  # per second of video
    reconnects: int = 0
    error: str | None = None


def is_live(spec: object, config: Config) -> bool:
    return config.live or is_url(spec) or is_webcam(spec)


class Feed:
    def __init__(
        self,
        engine: Engine,
        name: str,
        spec: Any,
        config: Config,
        sinks: Sinks | None,
        phase: float,
        patient: bool,
        wake: Callable[[], None],
    ) -> None:
        """Opens and checks everything that can be checked before the first frame."""
        if not isinstance(spec, str | int | os.PathLike | None):
            raise InputError(f"a source is a path, a URL or a webcam's number, not {type(spec).__name__}")
        self.name, self._engine, self._sinks, self._phase = name, engine, sinks, phase
        self.stats = CameraStats()
        self.error: Exception | None = None
        self.camera: Camera | None = None
        self.outlet = Outlet((), 0)
        gpu = engine.device.torch.index if engine.device.cuda else None
        self._source: Source | LiveSource
        if spec is None:
            if config.fps is None or config.detections is None:
                raise InputError("give a source, or recorded detections and their fps")
            self._source = Blank(config.fps, None, None)
        elif is_live(spec, config):
            self._source = LiveSource(spec, name, config.fps, gpu, patient, wake)
        else:
            self._source = open_path(Path(str(spec)), config.fps, gpu)
        try:
            self._config = self._prepare(spec, config)
        except BaseException:
            self._source.close()
            raise
        self._frames = self._source.frames() if isinstance(self._source, Source) else None
        self._arrivals: deque[float] = deque()
        self._seen: set[int] = set()
        self._started = self._adjusted = self._heard = 0.0
        self._warned: dict[str, float] = {}

    def _prepare(self, spec: Any, config: Config) -> Config:
        source, folder = self._source, self._source.folder
        if isinstance(source, Blank) and config.detections is None:
            if config.detector is not None or not folder or not (folder / "det" / "det.txt").exists():
                raise InputError(f"{spec} has no pixels to detect in; give recorded detections")
            config = replace(config, detections=folder / "det" / "det.txt")
        self._recorded = None
        if config.detections is not None:
            self._recorded = Recorded(config.detections, folder, config.detection.threshold)
            if isinstance(source, Blank):
                source.length = source.length or self._recorded.length
        elif config.detector is None:
            config = replace(config, detector="hog")
        self.stats.length = getattr(source, "length", None)
        self._engine.detector(config)
        self._engine.embedder(config)
        if config.calibration is not None:
            read_calibration(config.calibration)
        return config

    @property
    def live(self) -> bool:
        return self._frames is None

    @property
    def has_pixels(self) -> bool:
        return not isinstance(self._source, Blank)

    def advance(self) -> Step | None:
        """The step for the next frame. None if there is no frame yet; StopIteration if there will be none."""
        now = time.monotonic()
        if self._frames is not None:
            arrival, frame = now, next(self._frames)
        else:
            assert isinstance(self._source, LiveSource)
            if (waiting := self._source.poll()) is None:
                if self._source.ended:
                    raise self._source.error or StopIteration
                # Results do not wait for a stalled stream.
                stalled = self._arrivals and now - self._heard > max(self._config.latency, MAX_WAIT)
                return self.camera.flush() if stalled and self.camera else None
            arrival, frame = waiting
            self._keep_up(now, now - arrival)
        if self.camera is None:
            phase = self._phase if self.live else None
            self.camera, self._started = (
                Camera(self._engine, self._config, self._source.fps, self.name, self._source.size, phase),
                now,
            )
            self.outlet = Outlet(
                self._sinks(self.camera, frame) if self._sinks else (), self._config.latency * self._source.fps
            )
        self.outlet.hold(frame)
        self._arrivals.append(arrival)
        self._heard, self.stats.frames = now, self.stats.frames + 1
        return self.camera.step(frame, self._recorded(frame.index) if self._recorded else None)

    def _keep_up(self, now: float, waited: float) -> None:
        """Under overload, detect less often. The queue drops frames only if that is not enough."""
        assert isinstance(self._source, LiveSource)
        if self.camera and now - self._adjusted > 0.1:
            schedule, self._adjusted = self.camera.schedule, now
            schedule.relief = (
                min(schedule.relief * 1.5, _MOST_RELIEF) if waited > _BEHIND else max(schedule.relief * 0.97, 1.0)
            )
            if waited > _BEHIND or self.camera.detector_busy:
                self._warn("cannot keep up; detecting less often", now)
        if self._source.dropped > self.stats.dropped:
            self._warn("cannot keep up; dropping frames", now)
        self.stats.dropped, self.stats.reconnects = self._source.dropped, self._source.reconnects

    def _warn(self, message: str, now: float) -> None:
        if now - self._warned.get(message, -_NAG) >= _NAG:
            self._warned[message] = now
            log.warning("%s: %s", self.name, message)

    def deliver(self) -> list[Result]:
        """Pass on the results that have become final."""
        if self.camera is None:
            return []
        results, self.camera.final = self.camera.final, []
        now, stats, window = time.monotonic(), self.stats, self.camera.window
        stats.fps = stats.frames / max(now - self._started, 1e-9)
        if results:
            stats.delay, stats.detection_rate = now - self._arrivals[0], window.scans / (window.now + 1 / window.fps)
        for result in results:
            self._arrivals.popleft()
            self.outlet.write(result)
            self._seen.update(result.ids.tolist())
        stats.people = len(self._seen)
        return results

    def close(self, state: str, error: Exception | None = None) -> None:
        """A live camera has no end but being stopped, so stopping it completes its files."""
        self._source.close()
        if self.camera:
            self.camera.close()
        if self._recorded and state == "finished":
            self._recorded.check_length(self.camera.window.frames.rows["index"][-1] + 1 if self.camera else 0)
        complete = state == "finished" or (
            state == "stopped" and isinstance(self._source, LiveSource) and not self._source.finite
        )
        try:
            self.outlet.close(complete)
            self.stats.complete = complete
        except Exception as failure:
            state, error = "failed", error or failure
        self.stats.state, self.error = state, error
        self.stats.error = redact(error) if error else None
        self.camera = None
