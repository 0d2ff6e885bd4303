"""A source, the pipeline that tracks it, and the sinks that take its results."""

import bisect
import logging
import math
import os
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from ..config import Config
from ..core.errors import InputError
from ..core.redaction import redact
from ..core.results import Result
from ..core.sightings import Linker
from ..detectors.intake.classes import with_given_names
from ..detectors.recorded import Recorded
from ..detectors.vocabularies import Vocabulary
from ..io.frames.pictures import Frame
from ..io.outputs.sink import Outbox, Sink
from ..io.sources.ahead import ReadAhead
from ..io.sources.cameras import in_its_sequence
from ..io.sources.live import LiveSource, WallClock
from ..io.sources.locations import is_in_memory, is_stream
from ..io.sources.memory import InMemory
from ..io.sources.open_source import open_path
from ..io.sources.source import DEFAULT_FPS, Blank, Part, Source
from .camera.pipeline import Pipeline
from .engine import Engine
from .overload import LoadShedder
from .relay import Relay
from .stats import CameraStats, Meter

log = logging.getLogger("torchtrack")
Sinks = Callable[["Feed", Frame], Sequence[Sink]]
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
    recorded = Recorded(file, folder, config, source)
    if isinstance(source, Blank):
        source.length = source.length or recorded.length
        source.occupied = recorded.frames
    return config, recorded


class Feed:
    """One camera in the host loop, from opening its source to closing its files."""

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
        site: Linker | None = None,
    ) -> None:
        """Opens and checks everything that can be checked before the first frame."""
        self.name = name
        self.device = engine.device.torch
        self._engine = engine
        self._sinks = sinks
        self._phase = phase
        gpu = engine.device.torch.index if engine.device.cuda else None
        opened = _open(spec, config, gpu)
        try:
            self._config, self._recorded = _find_detections(spec, opened, in_its_sequence(config, spec))
            self._whole = config.start is None and config.end is None
            if opened and not self._whole:
                opened = Part(opened, config.start, config.end)
            self.file = opened  # None for a stream
            self._source: Source | LiveSource
            if opened and not config.live:
                self._source = opened
            else:
                self._source = LiveSource(spec, name, config.fps, gpu, patient, wake, opened)
            self.live = isinstance(self._source, LiveSource)  # its frames come by the clock
            self._models = engine.models(self._config)
            if self.live:
                from .warm_up import warm_up

                warm_up(engine, self._config, self._models)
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
        self._exhausted = False
        self._start = 0.0  # the first frame's time
        self._wall_clock = WallClock()
        self._open: deque[tuple[float, float]] = deque()  # each live frame that is not final: its arrival and its UTC
        self.origin = 0, 0.0  # added to the source's frame numbers and times, for a stream that resumes
        self.relay = Relay(site, name, config, is_stream(spec)) if site else None
        self.ending: tuple[str, Exception | None] | None = None

    @property
    def endless(self) -> bool:
        """Whether it is a camera, and no recording."""
        return isinstance(self._source, LiveSource) and not self._source.finite

    @property
    def has_pixels(self) -> bool:
        """False for recorded boxes alone."""
        return self._source.pixels

    @property
    def behind(self) -> bool:
        """Whether it is live, and has more than its next frame waiting."""
        return isinstance(self._source, LiveSource) and self._source.waiting > 1 and not self.ending

    def class_name(self, number: int) -> str:
        """What to call one of its results' classes."""
        finder = self._recorded or self._models.detector
        vocabulary = with_given_names(self._config, (finder.vocabulary if finder else None) or Vocabulary())
        if self._config.classes and not vocabulary.is_person(number):
            return vocabulary.names.get(number) or f"class {number}"
        return "head" if self.pipeline and self.pipeline.heads else "person"

    def read_ahead(self) -> None:
        """From now on, read a video on a thread. That costs the host loop time, so it pays only for a lone camera."""
        if self.file and self.file.worth_a_thread and not (self.live or isinstance(self._frames, ReadAhead)):
            self._frames = ReadAhead(self._frames)

    def advance(self) -> None:
        """Make its pipeline `busy` with the next frame, if there is one yet. StopIteration if there will be none."""
        if self.ending or (self.pipeline and self.pipeline.busy):
            return
        now = time.monotonic()
        if self.live:
            self._live(cast(LiveSource, self._source), now)
        elif self.relay and self.relay.ahead:
            return
        elif frame := next(self._frames, None):
            self._take(frame, now, now)
        elif self._exhausted or not self.pipeline:
            raise StopIteration
        else:
            self._exhausted = True
            self.pipeline.end()

    def _live(self, source: LiveSource, now: float) -> None:
        waiting = source.poll()
        latency = self._config.latency
        self.stats.dropped = source.dropped
        self.stats.reconnects = source.reconnects
        if waiting:
            arrival, frame = waiting
            if self.pipeline:
                self._shed_load(self.pipeline, source, now, now - arrival)
            self.stats.last_frame = self._wall_clock(frame.time, arrival)
            self._open.append((arrival, self.stats.last_frame))
            self._take(frame, arrival, now)
        elif source.ended:
            raise source.error or StopIteration
        # The delay holds by the clock too: results wait neither for a stalled stream nor for slow timestamps.
        elif self.pipeline and self._open and now - self._open[0][0] > latency + _OVERDUE:
            self._engine.flush(self.pipeline, bisect.bisect(self._open, (now - latency, math.inf)))

    def _take(self, frame: Frame, arrival: float, now: float) -> None:
        given = self._recorded(frame.index, frame.picture.size if frame.picture else None) if self._recorded else None
        pipeline = self.pipeline or self._begin(frame, now)
        if self.origin != (0, 0):
            frame = Frame(frame.index + self.origin[0], frame.time + self.origin[1], frame.picture)
        self.outbox.hold(frame)
        if self.relay:
            self.relay.hold(frame)
        self._meter.took(arrival)
        self._engine.take(pipeline, frame, given)

    def _begin(self, frame: Frame, now: float) -> Pipeline:
        config, fps = self._config, self._source.fps
        phase = self._phase if self.live else None
        self.pipeline = Pipeline(self._engine, config, fps, self.name, self._source.size, phase, self._models)
        self.pipeline.looks = deque() if self.relay else None
        backlog = config.latency + (config.site.delay if self.relay else 0)
        self.outbox = Outbox(self._sinks(self, frame) if self._sinks else (), backlog * fps)
        self._meter = Meter(self.stats, self.live, now)
        self._start = frame.time + self.origin[1]
        return self.pipeline

    def deliver(self) -> list[Result]:
        """Pass on the results that have become final."""
        if self.pipeline is None or self.pipeline.window.frames.stop == self.pipeline.window.frames.start:
            return []
        results = self.pipeline.final
        self.pipeline.final = []
        if self.live:
            results = [replace(result, utc=self._open.popleft()[1]) for result in results]
        if self.relay:
            self.relay.submit(results, self.pipeline)
            results = self.relay.linked()
        now = time.monotonic()
        window = self.pipeline.window
        if results:
            self._meter.gave(results, now)
        self._meter.tick(now, window.now - self._start + 1 / window.fps, self.pipeline.scans, self.pipeline.work)
        for result in results:
            self.outbox.write(result)
        return results

    def leave(self, state: str, error: Exception | None) -> None:
        """Take no more frames. It is to be closed in this `state` once its site has answered."""
        self.ending = state, error
        if isinstance(self._frames, ReadAhead):
            self._frames.close()
        self._source.close()
        if self.relay:
            self.relay.leave()

    def close(self, state: str, error: Exception | None = None) -> None:
        """A live camera has no end but being stopped, so stopping it completes its files."""
        if not self.ending:
            self.leave(state, error)
        self._meter.close()
        if self.pipeline:
            self.pipeline.close()
        if self._recorded and self._whole and state == "finished":
            self._recorded.check_length(self.pipeline.window.frames.rows["index"][-1] + 1 if self.pipeline else 0)
        complete = state == "finished" or (state == "stopped" and self.endless)
        try:
            self.outbox.close(complete)
            self.stats.complete = complete
        except Exception as failure:
            state, error = "failed", error or failure
        self.stats.state = state
        self.error = error
        self.stats.error = redact(error) if error else None
        self.pipeline = None
