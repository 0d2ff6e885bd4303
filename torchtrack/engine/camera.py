"""One camera's pipeline: schedule, detection, flow, association and output."""

import math
from collections import deque
from concurrent.futures import Future
from dataclasses import replace

import numpy as np

from ..config import Config
from ..detectors.base import Detections, Screen, View
from ..detectors.confidence import ScoreScale
from ..io.pictures import Frame, Size
from ..motion.flow import Flow
from ..motion.novelty import Novelty
from ..motion.pyramids import Ingest
from ..results import Result
from ..trackers import create
from .batching import Await, Read, Step
from .detection import Examine
from .engine import Engine, Parts
from .output import Reporter
from .schedule import Schedule
from .window import Scan, Window

_HEAD_START = 0.25  # seconds of a file that flow runs ahead while the detector works
# Results become final in runs of this share of the latency: smoothing a run costs little more than a frame.
_CHUNK = 0.08
_OUTAGE = 10.0  # seconds without a frame that end every track, unless frames are always rare
_REMOTE = 10  # frames; a scan this far ahead of a result matters too little to it to be worth a second read-back


class Camera:
    def __init__(
        self,
        engine: Engine,
        config: Config,
        fps: float,
        name: str = "",
        size: Size | None = None,
        phase: float | None = None,
        parts: Parts | None = None,
    ) -> None:
        """`phase` staggers a live camera's detections. None marks a file, whose results must not depend on timing."""
        self._engine, self._config, self._live = engine, config, phase is not None
        self._detector, self._thread, self._embedder, calibration = parts or engine.parts(config)
        self.calibration = calibration
        self.heads = config.boxes == "head" or (
            config.boxes is None and self._detector is not None and self._detector.heads
        )
        self.schedule = Schedule(config, fps, self._detector.rate if self._detector else math.inf, phase or 0.0)
        self._report = Reporter(config, calibration, name, self.heads)
        self._screen, self._confidence = Screen(), ScoreScale()
        self._view: View | None = None
        self._head_start = min(_HEAD_START, config.latency / 2) if self._thread else 0.0
        self._gap = 1 / fps  # between the last two frames
        self._begin(fps, size)
        self._keep = max(config.latency + config.output.max_gap, self.method.memory, config.flow.seconds) + 2
        self.final: list[Result] = []
        self.scans = 0

    def _begin(self, fps: float, size: Size | None) -> None:
        """Set up all that an outage ends. What the detector has learned of the scene is not among it."""
        self.window = Window(fps)
        self.window.size = size
        self.method = create(self._config, self.window, self.calibration)
        self.flow: Flow | None = None
        self._novelty = Novelty() if self.schedule.adaptive else None
        self._pending: deque[tuple[float, Future[Scan]]] = deque()  # when each is waited for, at the latest
        self._unreported = 0  # the first frame that is not final

    @property
    def detecting(self) -> bool:
        return any(not future.done() for _, future in self._pending)

    def step(self, frame: Frame, given: Detections | None = None) -> Step:
        if len(self.window.frames):
            yield from self._cross(frame.time - self.window.now)
        number = self._add(frame)
        need = self._novelty.need(self.window, self.flow) if self._novelty else 0.0
        if given is not None:
            if self.schedule.admits(frame.index, frame.time, need):
                yield from self._examine(number, frame, given)
        elif self._detector and frame.picture and self.schedule.due(frame.index, frame.time, need):
            busy = self._live and self.detecting  # a live camera asks for one detection at a time
            if not busy:
                yield from self._examine(number, frame, None)
        if self.flow and frame.picture:
            yield Ingest(self.flow.ring, frame.picture.grey(self.flow.ring.arena.source_size))
        elif self.flow:
            self.flow.ring.skip()
        yield from self._absorb(frame.time)
        times = self.window.frames.rows["time"]
        start, latency = self._unreported - self.window.frames.base, self._config.latency
        if frame.time + 1 / self.window.fps - times[start] > latency + 1e-9:  # the next frame would be too late
            self._finalise(max(int(np.searchsorted(times, frame.time - latency * (1 - _CHUNK) + 1e-9)), start + 1))

    def finish(self) -> Step:
        """Wait for the detector, and make every frame so far final."""
        yield from self._absorb(math.inf, advanced=False)
        self.flush()

    def flush(self, count: int | None = None) -> None:
        """Make the `count` oldest open frames final, or all of them, on the detections that are already in."""
        frames = self.window.frames
        self._finalise(len(frames) if count is None else min(self._unreported + count - frames.base, len(frames)))

    def current(self) -> Result:
        """The best estimate for the newest frame."""
        self.method.conclude()
        if self.final and self._unreported == self.window.frames.end:
            return self.final[-1]
        return self._report(self.window, self.flow, len(self.window.frames) - 1, len(self.window.frames), True)[0]

    def close(self) -> None:
        if self.flow:
            self.flow.ring.close()

    def _cross(self, gap: float) -> Step:
        """Start again after an outage. A tracker would take it for a rare detection, and give strangers old names."""
        usual, self._gap = self._gap, gap
        if gap > max(_OUTAGE, self.method.memory, 10 * usual):
            if self._live:
                self.flush()
            else:
                yield from self.finish()
            self.close()
            self._report.retire_identities()
            self._begin(self.window.fps, self.window.size)

    def _add(self, frame: Frame) -> int:
        window, picture = self.window, frame.picture
        if picture and not window.size:
            window.size = picture.size
        if window.size and not self._view:
            self._view = View(window.size, self.calibration, self.method.dense)
        if picture and not self.flow and (self.method.follows or self._novelty) and self._config.flow.enabled:
            self.flow = Flow(
                window, self._engine.arena(window.size or picture.size), self._config.flow, bool(self._novelty)
            )
            self.method.flow = self.flow
        offset = window.frames.rows["offset"][-1].copy() if len(window.frames) else 0
        zoom = np.divide(picture.size * 2, window.size * 2)[::-1] if picture and window.size else 1
        window.frames.append(1, index=frame.index, time=frame.time, offset=offset, zoom=zoom, scans=window.scans)
        return window.frames.end - 1

    def _examine(self, number: int, frame: Frame, given: Detections | None) -> Step:
        self.schedule.ran(frame.time)
        if self._novelty:
            self._novelty.reset(self.flow)
        if given is not None:
            given = replace(given, boxes=given.boxes / self.window.frame(number)["zoom"])
        detector, thread = (self._detector, self._thread) if given is None else (None, None)
        picture = frame.picture.kept() if thread and frame.picture else frame.picture
        describer = self.method.describer
        future = yield Examine(
            number, frame.time, picture, self._view, self._screen, given, detector, thread, describer, self._embedder
        )
        self._pending.append((math.inf if self._live else frame.time + self._head_start * bool(thread), future))

    def _absorb(self, now: float, advanced: bool = True) -> Step:
        """Let the detections that are in by `now` join the window, each at its own time."""
        scans = []
        while self._pending and (self._pending[0][0] <= now + 1e-9 or (self._live and self._pending[0][1].done())):
            future = self._pending.popleft()[1]
            while not future.done():
                yield Await(future)
            scan = future.result()
            if scan.frame >= self.window.frames.base:
                if scan.confidence is None:
                    scan.confidence = self._confidence(scan.scores)
                scans.append(scan.select(scan.confidence >= self.method.min_confidence))
        if self.flow and self.flow.ring.newest >= self.flow.ring.oldest and (advanced or scans):
            yield from self.flow.step(scans, advanced)
        yield Read()
        self.method.conclude()  # the last step's scan
        for scan in scans:
            self.method.conclude()  # or one of this step's, if several came at once
            self.window.count(scan)
            self.scans += 1
            yield from self.method.update(scan) or ()

    def _finalise(self, stop: int) -> None:
        """Report the open frames before row `stop` of the window, and forget what nothing can need any more."""
        window, start = self.window, self._unreported - self.window.frames.base
        if stop <= start:
            return
        if window.scan_time - window.frames.rows["time"][stop - 1] < _REMOTE / window.fps:
            self.method.conclude()
        hasty = self._config.latency < self._config.output.live_coast
        self.final += self._report(window, self.flow, start, stop, hasty)
        self._unreported += stop - start
        horizon = window.now - self._keep - window.interval
        window.forget(horizon)
        if self.flow:
            self.flow.bundles.drop_before("time", horizon)
