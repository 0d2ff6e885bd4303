"""A source, the camera that tracks it, and the sinks that take its results."""

import bisect
import inspect
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..config import Config
from ..detectors.recorded import Recorded
from ..errors import InputError
from ..io.files import open_path
from ..io.live import LiveSource
from ..io.locations import is_stream, redact
from ..io.pictures import Frame
from ..io.sink import Outlet, Sink
from ..io.source import Blank, Source
from ..results import Result
from .batching import Step
from .camera import Camera
from .engine import Engine
from .meter import CameraStats, Meter
from .overload import Governor

Sinks = Callable[[Camera, Frame], Sequence[Sink]]
_OVERDUE = 0.5  # seconds past the latency, by the clock, at which a result stops waiting for later frames


def is_live(spec: object, config: Config) -> bool:
    return config.live or is_stream(spec)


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
            self._config, self._recorded = self._find_detections(spec, config)
            self._parts = engine.parts(self._config)
            if self.live:
                from .rehearsal import rehearse

                rehearse(engine, self._config, self._parts)
        except BaseException:
            self._source.close()
            raise
        self.stats = CameraStats(length=getattr(self._source, "length", None))
        self.error: Exception | None = None
        self.camera: Camera | None = None
        self.outlet = Outlet((), 0)
        self._frames = self._source.frames() if isinstance(self._source, Source) else iter(())
        self._meter, self._governor = Meter(self.stats, self.live, 0.0), Governor(name)
        self._step: Step | None = None
        self._exhausted = False

    def _find_detections(self, spec: Any, config: Config) -> tuple[Config, Recorded | None]:
        """Those given; or else HOG's; or else, with no pixels, the sequence's own."""
        source, folder, file = self._source, self._source.folder, config.detections
        if file is None and not isinstance(source, Blank):
            return replace(config, detector="hog" if config.detector is None else config.detector), None
        if file is None:
            if config.detector is not None or not folder or not (folder / "det" / "det.txt").exists():
                raise InputError(f"{spec} has no pixels to detect in; give recorded detections")
            file = folder / "det" / "det.txt"
        recorded = Recorded(file, folder, config.detection.threshold)
        if isinstance(source, Blank):
            source.length = source.length or recorded.length
        return config, recorded

    @property
    def live(self) -> bool:
        return isinstance(self._source, LiveSource)

    @property
    def has_pixels(self) -> bool:
        return not isinstance(self._source, Blank)

    @property
    def behind(self) -> bool:
        """Whether it is live, and has more than its next frame waiting."""
        return isinstance(self._source, LiveSource) and self._source.waiting > 1

    @property
    def parked(self) -> Step | None:
        """The step that was left waiting for the detector, if one was."""
        return self._step if self._step and inspect.getgeneratorstate(self._step) == inspect.GEN_SUSPENDED else None

    def advance(self) -> Step | None:
        """The camera's next step. None if there is no frame yet; StopIteration if there will be none."""
        if not self.parked:
            now = time.monotonic()
            self._step = self._live(self._source, now) if isinstance(self._source, LiveSource) else self._file(now)
        return self._step

    def _file(self, now: float) -> Step:
        if frame := next(self._frames, None):
            return self._take(frame, now, now)
        if self._exhausted or not self.camera:
            raise StopIteration
        self._exhausted = True
        return self.camera.finish()

    def _live(self, source: LiveSource, now: float) -> Step | None:
        waiting, arrivals, latency = source.poll(), self._meter.arrivals, self._config.latency
        self.stats.dropped, self.stats.reconnects = source.dropped, source.reconnects
        if waiting:
            arrival, frame = waiting
            if self.camera:
                self._governor(self.camera, source, now, now - arrival)
            return self._take(frame, arrival, now)
        if source.ended:
            raise source.error or StopIteration
        # The delay holds by the clock too: results wait neither for a stalled stream nor for slow timestamps.
        if self.camera and arrivals and now - arrivals[0] > latency + _OVERDUE:
            self.camera.flush(bisect.bisect(arrivals, now - latency))
        return None

    def _take(self, frame: Frame, arrival: float, now: float) -> Step:
        if self.camera is None:
            config, fps, phase = self._config, self._source.fps, self._phase if self.live else None
            self.camera = Camera(self._engine, config, fps, self.name, self._source.size, phase, self._parts)
            self.outlet = Outlet(self._sinks(self.camera, frame) if self._sinks else (), config.latency * fps)
            self._meter = Meter(self.stats, self.live, now)
        self.outlet.hold(frame)
        self._meter.took(arrival)
        return self.camera.step(frame, self._recorded(frame.index) if self._recorded else None)

    def deliver(self) -> list[Result]:
        """Pass on the results that have become final."""
        if self.camera is None or not len(self.camera.window.frames):
            return []
        results, self.camera.final = self.camera.final, []
        now, window = time.monotonic(), self.camera.window
        self._meter.gave(results, now)
        self._meter.tick(now, window.now + 1 / window.fps, self.camera.scans)
        for result in results:
            self.outlet.write(result)
        return results

    def close(self, state: str, error: Exception | None = None) -> None:
        """A live camera has no end but being stopped, so stopping it completes its files."""
        self._source.close()
        self._meter.close()
        if self.camera:
            self.camera.close()
        if self._recorded and state == "finished":
            self._recorded.check_length(self.camera.window.frames.rows["index"][-1] + 1 if self.camera else 0)
        endless = isinstance(self._source, LiveSource) and not self._source.finite
        complete = state == "finished" or (state == "stopped" and endless)
        try:
            self.outlet.close(complete)
            self.stats.complete = complete
        except Exception as failure:
            state, error = "failed", error or failure
        self.stats.state, self.error = state, error
        self.stats.error = redact(error) if error else None
        self.camera = self._step = None
