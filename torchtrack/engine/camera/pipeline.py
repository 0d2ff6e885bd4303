"""One camera's pipeline: detect, follow, associate, smooth."""

import copy
import functools
import math
from collections import deque
from collections.abc import Callable, Generator
from dataclasses import replace
from typing import Any

import numpy as np

from ... import trackers
from ...config import Config
from ...core.limits import check_frame
from ...core.results import SAVED_RESULT, Result
from ...core.runtime.batching import Await, Request, Step
from ...core.runtime.deferred import Deferred
from ...core.state import Fields, Maybe, Saved, saved
from ...core.window import Scan, Window
from ...detectors.base import View
from ...detectors.detections import Detections
from ...detectors.intake.boxes import Intake
from ...detectors.intake.confidence import Confidence
from ...geometry.boxes import Size, scale_between
from ...io.formats.calibration_files import fit_to_frame
from ...io.frames.pictures import Frame
from ...motion.flow import Flow
from ...motion.novelty import Novelty
from ...motion.pyramids import Ingest
from ...scene.perspective import Perspective
from ...scene.survey import SceneMemory
from ...trackers.base import BaseTracker
from ..resources import Models, Resources
from .association import Association
from .detection import Detect
from .pending import PendingScan
from .schedule import Schedule
from .silence import Silence
from .smoother import Smoother

_HEAD_START = 0.25  # seconds of a file that flow runs ahead while the detector works
# Results become final in runs of this share of the latency: smoothing a run costs little more than a frame.
_CHUNK = 0.08
_OUTAGE = 10.0  # seconds without a frame that end every track, unless frames are always rare
_EPSILON = 1e-6  # seconds of rounding, even after years


class Pipeline(Saved):
    """Turns one camera's frames into results, which gather in `final`.

    Args:
        resources: what it shares with other cameras.
        config: its settings.
        fps: its nominal frame rate.
        name: goes into each result.
        size: of its frames, if they come without pixels.
        phase: from 0 to 1, staggers a live camera's detections. None marks a file, whose results
            must not depend on timing.
        models: by default, those that `config` names.
    """

    final: list[Result] = saved("results", [], [SAVED_RESULT])
    window: Window = saved("window")
    _first_open: int = saved("first_open", 0)  # the number of the first frame that is not final
    _frame_gap: float = saved("frame_gap", 0.0)  # seconds between the last two frames
    _smoother: Smoother = saved("identities")
    tracker: BaseTracker = saved("tracker")
    flow: Flow | None = saved("flow")
    _requested: list[PendingScan] = saved("scans", [], [PendingScan(Deferred.of(None), 0.0)])
    schedule: Schedule = saved("schedule")
    _novelty: Novelty | None = saved("novelty")
    intake: Intake = saved("intake")
    association: Association = saved("surroundings")

    def __init__(
        self,
        resources: Resources,
        config: Config,
        fps: float,
        name: str = "",
        size: Size | None = None,
        phase: float | None = None,
        models: Models | None = None,
    ) -> None:
        self._resources = resources
        self.config = config
        self._live = phase is not None
        self.models = models or resources.models(config)
        detector = self.models.detector
        self.calibration = self.models.calibration
        self._heads = config.boxes == "head" if config.boxes else bool(detector and detector.heads)
        self.schedule = Schedule(config, fps, detector.rate if detector else math.inf, phase or 0.0)
        self.scans = 0
        self.looks: deque[Scan] | None = None  # if set, gets every scan, described for a site
        self._smoother = Smoother(config, self.calibration, name, self._heads)
        self.intake = Intake(config, name)
        self._silence = Silence(detector, name)
        self._confidence = Confidence(config.detection, detector.least_top if detector else 0.0)
        self._view: View | None = None
        self._scene: SceneMemory | None = None
        self._frame_gap = 1 / fps
        self._begin(fps, size)

    def _begin(self, fps: float, size: Size | None) -> None:
        """Set up all that an outage ends. What the detector has learned of the scene is not among it."""
        self.window = Window(fps, self._resources.pools)
        self.window.size = size
        self.tracker = trackers.create(self.config, self.window, self.calibration)
        self.association = Association(self.tracker)
        self.flow = None
        self._novelty = Novelty() if self.schedule.adaptive else None
        self._requested = []
        self._first_open = 0

    def step(self, frame: Frame, given: Detections | None = None) -> Step:
        """Take in a frame, with its detections if the caller has them."""
        if self._follows_outage(frame):
            yield from self._restart()
        self._add(frame)
        scans = yield from self._detect(frame, given)
        if self.flow:
            yield from self._follow(frame, scans, self.flow)
        if scans or self.association.pending:
            yield from self.association.update(scans)
        if due := self._count_due():
            if self.flow and self.flow.reached < self._first_open + due - 1:
                yield from self.flow.catch_up(self.flow.ring.newest)
            yield from self._smooth(due)

    def finish(self) -> Step:
        """Wait for the detector, and make every frame so far final."""
        scans = yield from self._collect(math.inf)
        if self.flow and scans and self.flow.wanted(scans):
            yield from self.flow.step(scans, advanced=False)
        yield from self.association.update(scans)
        self.flush()
        self._silence.end(self.scans)

    def flush(self, count: int | None = None) -> None:
        """Make the `count` oldest open frames final, or all of them, on the detections that are already in."""
        self._catch_up()
        still_open = self.window.frames.end - self._first_open
        self._resources.run_alone(self._smooth(still_open if count is None else min(count, still_open)))

    def current(self) -> Result:
        """The best estimate for the newest frame."""
        if self.final and self._first_open == self.window.frames.end:
            return copy.deepcopy(self.final[-1])  # the caller may edit it
        self._catch_up()
        self.label_up_to(self.window.now)
        stop = len(self.window.frames)
        return self._smoother(self.window, self.flow, stop - 1, stop, online=True)[0]

    def label_up_to(self, time: float) -> None:
        """Outside a step, make sure that the window holds every label that bears on the frames up to `time`."""
        if self.association.pending:
            self._resources.run_alone(self.association.label_up_to(time))

    @property
    def heads(self) -> bool:
        """Whether its results are heads, as far as is known so far."""
        return self._heads or self.intake.heads.as_heads

    @property
    def detecting(self) -> bool:
        """Whether the detector is still at work on one of its frames."""
        return any(not requested.scan.done() for requested in self._requested)

    def learned(self) -> dict[str, Any]:
        """What it has learned of the scene. The detector may change that while it is `detecting`."""
        return {"detector": self._view, "survey": self._scene, "confidence": self._confidence}

    def recall(self, load: Callable[[Any], Any], size: Size, stored: Size) -> None:
        """Start from what an earlier run had `learned`, which `load` fills in. The sizes are those of `_know_scene`."""
        self._know_scene(size, stored)
        self._load_scene(load)

    def _load_scene(self, load: Callable[[Any], Any]) -> None:
        """Its tensors are used and freed on the detector's stream, so they are made there."""
        work = functools.partial(load, copy.deepcopy(self.learned()))
        learned = self.models.thread.run_here(work) if self.models.thread else work()
        self._view, self._scene, self._confidence = learned.values()

    def _known(self) -> dict[str, Any]:
        self.label_up_to(math.inf)
        for requested in self._requested:
            requested.scan.wait()
        return super()._known() | {"size": self.window.size, "scene": self.learned()}

    def _restore(self, fields: Fields) -> None:
        if size := fields.take("size", Maybe((0, 0))):
            check_frame(size[0], size[1], "the state's size")
            self.window.size = size
            self._know_scene(size, size)
            if fields.stored.get("flow") is not None:
                self._start_flow(size)
        self._load_scene(functools.partial(fields.take, "scene"))
        super()._restore(fields)

    def number_from(self, identity: int) -> None:
        """Give people only identities above this one."""
        self._smoother.retire_identities(identity)

    def _know_scene(self, size: Size, stored: Size) -> None:
        """People are tracked at `size`, in square pixels. The user's points are in those of a frame as `stored`."""
        stretch = scale_between(stored, size)[:2]
        if self.calibration:
            fit_to_frame(self.calibration, stored)
            self.calibration.zoom = self.calibration.zoom * stretch
        self._smoother.fit_regions(self.config.ignore, stored, stretch)
        self._view = View(size, self.models.detector, self.calibration, self.tracker.dense)
        self._confidence.perspective = Perspective(size, self.calibration)
        self._scene = SceneMemory(size, self.config.detection.foreground)

    def close(self) -> None:
        """Give its pyramids' memory back."""
        if self.flow:
            self.flow.ring.close()

    def _follows_outage(self, frame: Frame) -> bool:
        """A tracker would take an outage for a rare detection, and give new people old identities."""
        if not len(self.window.frames):
            return False
        usual = self._frame_gap
        self._frame_gap = frame.time - self.window.now
        return self._frame_gap > max(_OUTAGE, self.tracker.memory, 10 * usual)

    def _restart(self) -> Step:
        if self._live:
            self.flush()
        else:
            yield from self.finish()
        self.close()
        self._smoother.retire_identities()
        self._begin(self.window.fps, self.window.size)

    def _add(self, frame: Frame) -> None:
        """Give the frame a row in the window. The first with pixels fixes the size at which all are tracked."""
        window = self.window
        zoom: Any = 1.0
        if frame.picture:
            window.size = window.size or frame.picture.display_size
            zoom = zoom if frame.picture.size == window.size else scale_between(window.size, frame.picture.size)
            self._start_flow(window.size)
        if window.size and not self._view:
            self._know_scene(window.size, frame.picture.size if frame.picture else window.size)
        window.add_frame(frame.index, frame.time, zoom)

    def _start_flow(self, size: Size) -> None:
        if not self.flow and self.config.flow.enabled and (self.tracker.follows or self._novelty):
            arena = self._resources.arena(size)
            self.flow = self.tracker.flow = Flow(self.window, arena, self.config.flow, bool(self._novelty))

    def _detect(self, frame: Frame, given: Detections | None) -> Generator[Request, Any, list[Scan]]:
        """Ask for this frame's scan if one is due, and return the scans that are in."""
        need = self._novelty.need(self.window, self.flow) if self._novelty else 0.0
        if given is not None:
            due = self.schedule.admits(frame.index, frame.time, need)
        else:
            due = bool(self.models.detector and frame.picture) and self.schedule.due(frame.index, frame.time, need)
            due = due and not (self._live and self.detecting)  # a live camera asks for one detection at a time
        if due:
            yield from self._request(frame, given)
        return (yield from self._collect(frame.time))

    def _request(self, frame: Frame, given: Detections | None) -> Step:
        self.schedule.ran(frame.time)
        if self._novelty:
            self._novelty.reset(self.flow)
        number = self.window.frames.end - 1
        models = self.models
        if given is not None:
            given = self.intake.in_pixels(given, frame.picture.size if frame.picture else self.window.size)
            given = replace(given, boxes=given.boxes / self.window.frame(number)["zoom"])
            models = models._replace(detector=None, thread=None)
        picture = frame.picture.kept() if models.thread and frame.picture else frame.picture
        descriptor, for_site = self.tracker.descriptor, self.looks is not None
        scan = yield Detect(
            number, frame.time, picture, given, models, self._view, self._scene, self.intake, descriptor, for_site
        )
        head_start = min(_HEAD_START, self.config.latency / 2) if models.thread else 0.0
        self._requested.append(PendingScan(scan, math.inf if self._live else frame.time + head_start))

    def _collect(self, now: float) -> Generator[Request, Any, list[Scan]]:
        """The scans whose deadline has come by `now`, and for a live camera any that are ready."""
        scans = []
        while self._requested:
            answer, deadline = self._requested[0].scan, self._requested[0].deadline
            if deadline > now + _EPSILON and not (self._live and answer.done()):
                break
            del self._requested[0]
            while not answer.done():
                yield Await(answer)
            scan = answer.result()
            if scan.frame >= self.window.frames.base:
                scan.confidence = self._confidence(scan)
                scans.append(scan.select(scan.confidence >= self.tracker.min_confidence))
                if self.looks is not None:
                    self.looks.append(scans[-1])
        self.scans += len(scans)
        return scans

    def _follow(self, frame: Frame, scans: list[Scan], flow: Flow) -> Step:
        """Put the frame into the ring, and when that is due, carry all corners on to it and find those of `scans`."""
        if frame.picture:
            yield Ingest(flow.ring, frame.picture.grey(flow.ring.arena.source_size))
        else:
            yield from flow.skip()
        if flow.wanted(scans):
            yield from flow.step(scans, advanced=True)

    def _catch_up(self) -> None:
        """Bring the flow up to the newest frame, outside a step. If that fails, results do without it."""
        if self.flow and self.flow.reached < self.flow.ring.newest:
            self._resources.run({0: self.flow.catch_up(self.flow.ring.newest)})

    def _count_due(self) -> int:
        """How many open frames to make final now, so that none waits for longer than the latency."""
        window = self.window
        latency = self.config.latency
        times = window.frames.rows["time"][self._first_open - window.frames.base :]
        if window.now + 1 / window.fps - times[0] <= latency + _EPSILON:  # the next frame will be soon enough
            return 0
        return max(int(np.searchsorted(times, window.now - latency * (1 - _CHUNK) + _EPSILON)), 1)

    def _smooth(self, count: int) -> Step:
        """Make the `count` oldest open frames final, and forget what nothing can need any more."""
        if count <= 0:
            return
        window = self.window
        config = self.config
        start = self._first_open - window.frames.base
        yield from self.association.label_up_to(window.frames.rows["time"][start + count - 1])
        online = config.latency < config.output.live_coast
        results = self._smoother(window, self.flow, start, start + count, online)
        self._silence.update(results, self.scans)
        self.final += results
        self._first_open += count

        needed = max(config.latency + config.output.max_gap, self.tracker.memory, config.flow.seconds) + 2
        horizon = window.now - needed - window.interval
        window.forget(horizon)
        if self.flow:
            self.flow.bundles.drop_before("time", horizon)
