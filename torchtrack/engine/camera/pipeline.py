"""One camera in an engine: all that it knows, and the little that it does alone, which is to take a frame."""

import copy
import functools
import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from numpy import ndarray as Array

from torchtrack_kernels.ahead import expect

from ... import trackers
from ...config import Config
from ...core.limits import check_frame
from ...core.results import SAVED_RESULT, Result
from ...core.runtime.deferred import Deferred
from ...core.scan import Scan
from ...core.state import Fields, Maybe, Saved, saved
from ...core.window import Window
from ...detectors.base import View
from ...detectors.detections import Detections
from ...detectors.intake.boxes import Intake
from ...detectors.intake.confidence import Confidence
from ...geometry.boxes import Size, scale_between
from ...io.formats.calibration_files import fit_to_frame
from ...io.frames.pictures import Frame, Picture
from ...motion.flow.camera import Flow
from ...motion.flow.novelty import Novelty
from ...scene.perspective import Perspective
from ...scene.survey import SceneMemory
from ...trackers.base import BaseTracker
from ..resources import Models, Resources
from .backlog import EPSILON, Backlog
from .detection import Detect
from .gating import AIM, Gating
from .pending import PendingScan
from .schedule import Schedule
from .screening import Screening
from .silence import Silence
from .smoother import Smoother

_HEAD_START = 0.25  # seconds of a file that flow runs ahead while the detector works
_OUTAGE = 10.0  # seconds without a frame that end every track, unless frames are always rare


class Pipeline(Saved):
    """`Engine.step` turns its frames into results, which gather in `final`.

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
    _frame_gap: float = saved("frame_gap", 0.0)  # seconds between the last two frames
    smoother: Smoother = saved("identities")
    tracker: BaseTracker = saved("tracker")
    flow: Flow | None = saved("flow")
    _requested: list[PendingScan] = saved("scans", [], [PendingScan(Deferred.of(None), 0.0)])
    schedule: Schedule = saved("schedule")
    _novelty: Novelty | None = saved("novelty")
    intake: Intake = saved("intake")
    screening: Screening = saved("surroundings")
    gating: Gating = saved("gating")

    # How far its present step has got. One that must wait is left `busy`, and a later step goes on with it.
    busy = False
    ending = False  # the step is for its source's end, and has no frame
    new_frame = False  # flow has yet to be told of the step's frame
    request: Detect | None = None  # is yet to go to the detector
    scanned = False  # the window's scan is yet to go to the tracker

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
        self.live = phase is not None
        self.models = models or resources.models(config)
        self._models_for_given = self.models._replace(detector=None, thread=None)
        detector = self.models.detector
        self.calibration = self.models.calibration
        self._heads = config.boxes == "head" if config.boxes else bool(detector and detector.heads)
        self.scans = 0
        self.work = 0.0  # of the detector so far, in searches
        self.looks: deque[Scan] | None = None  # if set, gets every scan, described for a site
        self.smoother = Smoother(config, self.calibration, name, self._heads)
        self.intake = Intake(config, name)
        self.silence = Silence(detector, name)
        self._view: View | None = None
        self._scene: SceneMemory | None = None
        self._frame_gap = 1 / fps
        self._begin(fps, size)
        rate, gates = (detector.rate, detector.local) if detector else (math.inf, False)
        self.schedule = Schedule(config, fps, rate, phase or 0.0, gates, self.tracker.heeds_gates)
        if self.schedule.local:
            expect(AIM)
        if resources.device.cuda and self.tracker.descriptor:  # a blocking upload, which would stall the first scan
            self.tracker.descriptor.load(resources.device.torch)
        self.confidence = Confidence(
            config.detection, detector.least_top if detector else 0.0, self.tracker.min_confidence
        )

    def _begin(self, fps: float, size: Size | None) -> None:
        """Set up all that an outage ends. What the detector has learned of the scene is not among it."""
        self.window = Window(fps, self._resources.pools, size)
        self.tracker = trackers.create(self.config, self.window, self.calibration)
        self.screening, self.gating = Screening(self.tracker), Gating(self.tracker)
        self.smoother.begin(self.tracker)
        self.backlog = Backlog(self.config, self.smoother.task, self.tracker.memory)
        self.flow = None
        self._novelty = Novelty() if self.config.detect_budget else None
        self._requested = []
        self._outage = max(_OUTAGE, self.tracker.memory)

    def follows_outage(self, frame: Frame) -> bool:
        """A tracker would take an outage for a rare detection, and give new people old identities. Ask once."""
        if self.window.frames.stop == self.window.frames.start:
            return False
        usual, self._frame_gap = self._frame_gap, frame.time - self.window.now
        return self._frame_gap > self._outage and self._frame_gap > 10 * usual

    def restart(self) -> None:
        """Begin again after an outage. All its frames must be final."""
        self.close()
        self.smoother.retire_identities()
        self._begin(self.window.fps, self.window.size)

    def take(self, frame: Frame, given: Detections | None) -> None:
        """Begin a step with a frame, and its detections if the caller has them.

        Flow must have caught up if the frame has no pixels.
        """
        picture, window = frame.picture, self.window
        if not self._view or (picture and not self.flow):
            self._meet(picture)
        flow = self.flow
        need = self._novelty.need(window, flow) if self._novelty else 0.0
        due = recheck = False
        if given is not None:
            due = self.schedule.admits(frame.index, frame.time, need)
        elif self.models.detector and picture:
            due = self.schedule.due(frame.index, frame.time, need)
            recheck = not due and self.schedule.rechecks(window.now, frame.time)
            due = (due or recheck) and not (self.live and self.detecting)  # a live camera asks for one at a time
        if flow and picture:
            flow.ring.advance(picture.grey(flow.ring.arena.source_size) if flow.keeps_next(due) else None)
        elif flow:
            flow.skip()
        if picture and picture.size != (size := (window.height, window.width)):
            window.add_frame(frame.index, frame.time, zoom := scale_between(size, picture.size))
            given = given and replace(own := self.intake.in_pixels(given, picture.size), boxes=own.boxes / zoom)
        else:
            window.add_frame(frame.index, frame.time)
        self.busy = self.new_frame = True
        if due:
            self._request(frame, given, recheck)

    def end(self) -> None:
        """Begin a step that waits for the detector, and makes every frame so far final."""
        self.busy = self.ending = True

    def _meet(self, picture: Picture | None) -> None:
        """The first frame with pixels fixes the size at which all are tracked."""
        window = self.window
        if picture:
            window.height, window.width = size = window.size or picture.display_size
            self._start_flow(size)
        if window.height and not self._view:
            self._know_scene((window.height, window.width), picture.size if picture else (window.height, window.width))

    def _start_flow(self, size: Size) -> None:
        if not self.flow and self.config.flow.enabled and (self.tracker.follows or self._novelty):
            arena = self._resources.arena(size)
            self.flow = self.tracker.flow = Flow(self.window, arena, self.config.flow, bool(self._novelty))
            self.smoother.task.bundles = self.gating.bundles = self.flow.bundles

    def _request(self, frame: Frame, given: Detections | None, recheck: bool) -> None:
        if not recheck:
            self.schedule.ran(frame.time)
        if self._novelty:
            self._novelty.reset(self.flow)
        models = self.models if given is None else self._models_for_given
        picture = frame.picture.kept() if models.thread and frame.picture else frame.picture
        number, descriptor, for_site = self.window.frames.end - 1, self.tracker.descriptor, self.looks is not None
        self.request = Detect(
            number, frame.time, picture, given, models, self._view, self._scene, self.intake, descriptor, for_site
        )
        self.request.recheck = recheck
        self.request.local = recheck or not (given is not None or self.schedule.searches(frame.time))

    def aim(self, gates: Array) -> None:
        """Give its local `request` (N,) `GATE`. A recheck takes those that cannot wait, and is dropped if none."""
        assert self.request
        self.request.gates = gates[gates["need"] > self.schedule.period] if self.request.recheck else gates
        if self.request.recheck and not len(self.request.gates):
            self.request = None

    def expect(self, scan: Deferred[Scan]) -> None:
        """Note the answer to its `request`."""
        assert self.request
        head_start = min(_HEAD_START, self.config.latency / 2) if self.request.models.thread else 0.0
        self._requested += [PendingScan(scan, math.inf if self.live else self.request.time + head_start)]
        self.request = None

    def due_scan(self) -> Deferred[Scan] | None:
        """The next scan, if its deadline has come, or for a live camera if it is ready."""
        if not self._requested:
            return None
        first = self._requested[0]
        due = self.ending or first.deadline <= self.window.now + EPSILON or (self.live and first.scan.done())
        return first.scan if due else None

    def collect(self) -> None:
        """Wait for the `due_scan`, and make it the window's."""
        scan = self._requested.pop(0).scan.result()
        self.schedule.spent(scan.work)
        if scan.frame >= self.window.frames.base:
            self.window.scan, self.scanned = scan, True
            self.scans, self.work = self.scans + 1, self.work + scan.work

    def label(self) -> None:
        """Outside a step, make sure that the window holds all of the tracker's labels."""
        if self.tracker.unlabelled:
            self.tracker.label([self.tracker])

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
        return {"detector": self._view, "survey": self._scene, "confidence": self.confidence}

    def recall(self, load: Callable[[Any], Any], size: Size, stored: Size) -> None:
        """Start from what an earlier run had `learned`, which `load` fills in. The sizes are those of `_know_scene`."""
        self._know_scene(size, stored)
        self._load_scene(load)

    def _load_scene(self, load: Callable[[Any], Any]) -> None:
        """Its tensors are used and freed on the detector's stream, so they are made there."""
        work = functools.partial(load, copy.deepcopy(self.learned()))
        learned = self.models.thread.run_here(work) if self.models.thread else work()
        self._view, self._scene, self.confidence = learned.values()

    def _known(self) -> dict[str, Any]:
        self.label()
        for requested in self._requested:
            requested.scan.wait()
        more = {"first_open": self.backlog.first_open, "size": self.window.size, "scene": self.learned()}
        return super()._known() | more

    def _restore(self, fields: Fields) -> None:
        if size := fields.take("size", Maybe((0, 0))):
            check_frame(size[0], size[1], "the state's size")
            self.window.height, self.window.width = size
            self._know_scene(size, size)
            if fields.stored.get("flow") is not None:
                self._start_flow(size)
        self._load_scene(functools.partial(fields.take, "scene"))
        self.backlog.first_open = fields.take("first_open", 0)
        super()._restore(fields)

    def number_from(self, identity: int) -> None:
        """Give people only identities above this one."""
        self.smoother.retire_identities(identity)

    def _know_scene(self, size: Size, stored: Size) -> None:
        """People are tracked at `size`, in square pixels. The user's points are in those of a frame as `stored`."""
        stretch = scale_between(stored, size)[:2]
        if self.calibration:
            fit_to_frame(self.calibration, stored)
            self.calibration.zoom = self.calibration.zoom * stretch
        self.smoother.fit_regions(self.config.ignore, stored, stretch)
        self._view = View(size, self.models.detector, self.calibration, self.tracker.dense, self.schedule.local)
        self.confidence.perspective = Perspective(size, self.calibration)
        self._scene = SceneMemory(size, self.config.detection.foreground, self.schedule.local)

    def close(self) -> None:
        """Give its pyramids' memory back."""
        if self.flow:
            self.flow.ring.close()
