"""A source, the pipeline that tracks it, and the sinks that take its results."""

import bisect
import inspect
import logging
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..config import Config
from ..core.batching import Step
from ..core.errors import InputError
from ..core.redaction import redact
from ..core.results import Result
from ..detectors.recorded import Recorded
from ..io.live import LiveSource
from ..io.locations import is_in_memory, is_stream
from ..io.memory import InMemory
from ..io.open_source import open_path
from ..io.pictures import Frame
from ..io.sink import Outbox, Sink
from ..io.source import DEFAULT_FPS, Blank, Part, Source
from .overload import LoadShedder
from .pipeline import Pipeline
from .resources import Resources
from .stats import CameraStats, Meter

log = logging.getLogger("torchtrack")
Sinks = Callable[[Pipeline, Frame], Sequence[Sink]]
_OVERDUE = 0.5  # seconds past the latency, by the clock, at which a result stops waiting for later frames


def is_live(spec: object, config: Config) -> bool:
    """Whether a source's frames come by the clock: a stream, a webcam, or a file played at its own speed."""
    return config.live or is_stream(spec)


def _open(spec: Any, config: Config, gpu: int | None) -> Source | None:
    """Open a source, unless it is a stream."""
    if spec is None:
        if config.fps is None or config.detections is None:
            raise InputError("give a source, or recorded detections and their fps")
        return Blank(config.fps, None, None)
    if is_in_memory(spec):
        source = InMemory(spec, config.fps or DEFAULT_FPS)
        if config.fps is None:
            log.warning("frames in memory have no frame rate; assuming %g fps (set fps to override)", DEFAULT_FPS)
        return source
    if not isinstance(spec, str | int | os.PathLike):
        raise InputError(f"a source is a path, a URL, a webcam's number or frames, not {type(spec).__name__}")
    if not is_stream(spec):
        return open_path(Path(str(spec)), config.fps, gpu)
    if config.start is not None or config.end is not None:
        raise InputError("start and end choose a part of a file; a stream has no parts")
    return None


def _find_detections(spec: Any, source: Source | None, config: Config) -> tuple[Config, Recorded | None]:
    """Those given; or else HOG's; or else, with no pixels, the sequence's own."""
    file = config.detections
    folder = source.folder if source else None
    if file is None and not isinstance(source, Blank):
        return replace(config, detector="hog" if config.detector is None else config.detector), None
    if file is None:
        if config.detector is not None or not folder or not (folder / "det" / "det.txt").exists():
            raise InputError(f"{spec} has no pixels to detect in; give recorded detections")
        file = folder / "det" / "det.txt"
    recorded = Recorded(file, folder, config)
    if isinstance(source, Blank):
        source.length = source.length or recorded.length
    return config, recorded


class Feed:
    """One camera in the host loop, from opening its source to closing its files."""

    def __init__(
        self,
        resources: Resources,
        name: str,
        spec: Any,
        config: Config,
        sinks: Sinks | None,
        phase: float,
        patient: bool,
        wake: Callable[[], None],
    ) -> None:
        """Opens and checks everything that can be checked before the first frame."""
        self.name = name
        self._resources = resources
        self._sinks = sinks
        self._phase = phase
        gpu = resources.device.torch.index if resources.device.cuda else None
        opened = _open(spec, config, gpu)
        try:
            self._config, self._recorded = _find_detections(spec, opened, config)
            self._whole = config.start is None and config.end is None
            if opened and not self._whole:
                opened = Part(opened, config.start, config.end)
            self._source: Source | LiveSource
            if opened and not config.live:
                self._source = opened
            else:
                self._source = LiveSource(spec, name, config.fps, gpu, patient, wake, opened)
            self._models = resources.models(self._config)
            if self.live:
                from .warm_up import warm_up

                warm_up(resources, self._config, self._models)
        except BaseException:
            if opened:
                opened.close()
            raise
        self.stats = CameraStats(length=getattr(self._source, "length", None))
        self.error: Exception | None = None
        self.pipeline: Pipeline | None = None
        self.outbox = Outbox((), 0)
        self._frames = self._source.frames() if isinstance(self._source, Source) else iter(())
        self._meter = Meter(self.stats, self.live, 0.0)
        self._shed_load = LoadShedder(name)
        self._step: Step | None = None
        self._exhausted = False
        self._start = 0.0  # the first frame's time

    @property
    def live(self) -> bool:
        """Whether its frames come by the clock."""
        return isinstance(self._source, LiveSource)

    @property
    def has_pixels(self) -> bool:
        """False for recorded boxes alone."""
        return self._source.pixels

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
        if self._exhausted or not self.pipeline:
            raise StopIteration
        self._exhausted = True
        return self.pipeline.finish()

    def _live(self, source: LiveSource, now: float) -> Step | None:
        waiting = source.poll()
        arrivals = self._meter.arrivals
        latency = self._config.latency
        self.stats.dropped = source.dropped
        self.stats.reconnects = source.reconnects
        if waiting:
            arrival, frame = waiting
            if self.pipeline:
                self._shed_load(self.pipeline, source, now, now - arrival)
            return self._take(frame, arrival, now)
        if source.ended:
            raise source.error or StopIteration
        # The delay holds by the clock too: results wait neither for a stalled stream nor for slow timestamps.
        if self.pipeline and arrivals and now - arrivals[0] > latency + _OVERDUE:
            self.pipeline.flush(bisect.bisect(arrivals, now - latency))
        return None

    def _take(self, frame: Frame, arrival: float, now: float) -> Step:
        if self.pipeline is None:
            config = self._config
            fps = self._source.fps
            phase = self._phase if self.live else None
            self.pipeline = Pipeline(self._resources, config, fps, self.name, self._source.size, phase, self._models)
            self.outbox = Outbox(self._sinks(self.pipeline, frame) if self._sinks else (), config.latency * fps)
            self._meter = Meter(self.stats, self.live, now)
            self._start = frame.time
        self.outbox.hold(frame)
        self._meter.took(arrival)
        return self.pipeline.step(frame, self._recorded(frame.index) if self._recorded else None)

    def deliver(self) -> list[Result]:
        """Pass on the results that have become final."""
        if self.pipeline is None or not len(self.pipeline.window.frames):
            return []
        results = self.pipeline.final
        self.pipeline.final = []
        now = time.monotonic()
        window = self.pipeline.window
        self._meter.gave(results, now)
        self._meter.tick(now, window.now - self._start + 1 / window.fps, self.pipeline.scans)
        for result in results:
            self.outbox.write(result)
        return results

    def close(self, state: str, error: Exception | None = None) -> None:
        """A live camera has no end but being stopped, so stopping it completes its files."""
        self._source.close()
        self._meter.close()
        if self.pipeline:
            self.pipeline.close()
        if self._recorded and self._whole and state == "finished":
            self._recorded.check_length(self.pipeline.window.frames.rows["index"][-1] + 1 if self.pipeline else 0)
        endless = isinstance(self._source, LiveSource) and not self._source.finite
        complete = state == "finished" or (state == "stopped" and endless)
        try:
            self.outbox.close(complete)
            self.stats.complete = complete
        except Exception as failure:
            state, error = "failed", error or failure
        self.stats.state = state
        self.error = error
        self.stats.error = redact(error) if error else None
        self.pipeline = self._step = None
