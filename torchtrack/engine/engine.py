"""The step: detect, follow, associate, smooth. Each stage is run once, for all cameras that have work in it."""

import contextlib
import copy
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence

from ..core.results import Result
from ..core.window import count_scan
from ..detectors.detections import Detections
from ..detectors.intake.confidence import judge
from ..io.frames.pictures import Frame
from ..motion.flow import follow
from ..motion.flow.camera import Flow
from .camera.backlog import close_due, count_due
from .camera.detection import Detect
from .camera.gating import aim
from .camera.pipeline import Pipeline
from .camera.screening import screen
from .camera.smoother import smooth
from .resources import Resources

Cameras = list[Pipeline]
Failures = dict[Pipeline, Exception]
_ANYWHERE = contextlib.nullcontext()


class Engine(Resources):
    """Steps any number of cameras together. A camera's results do not depend on which others are with it."""

    def take(self, camera: Pipeline, frame: Frame, given: Detections | None = None) -> None:
        """Give a camera the frame for its next step, with its detections if the caller has them."""
        if camera.follows_outage(frame):
            self.flush(camera) if camera.live else self.finish(camera)
            camera.restart()
        if camera.flow and not frame.picture:
            self._alone(self._catch_up, camera)
        camera.take(frame, given)

    def step(self, cameras: Cameras, park: bool = False) -> Failures:
        """Take `busy` cameras through their step. Returns the errors of those that failed; the rest are unaffected.

        With `park`, one that would have to wait for its detector, or has far to follow, stays `busy` for a later call.
        """
        failed: Failures = {}
        with self._on_device():
            while cameras := [own for own in cameras if own not in failed]:  # once, unless a camera has several scans
                self._request(cameras, failed)
                cameras = self._collect(cameras, park, failed)
                cameras = self._follow(cameras, park, failed)
                self._label(cameras, failed)  # of the last step, which have come back with the flow
                self._associate([own for own in cameras if own.scanned], failed)
                more = [own for own in cameras if own.request or (own.scanned and own.due_scan())]
                self._conclude([own for own in cameras if own not in more and own not in failed], failed)
                for own in more:
                    own.scanned = False
                cameras = more
        for own in failed:
            own.busy = own.ending = own.scanned = False
            own.request = None
        return failed

    def step_alone(self, camera: Pipeline) -> None:
        """Take one camera through its step, and raise its error if it fails."""
        for error in self.step([camera]).values():
            raise error

    def finish(self, camera: Pipeline) -> None:
        """Wait for a camera's detector, and make every frame so far final."""
        camera.end()
        self.step_alone(camera)

    def flush(self, camera: Pipeline, count: int | None = None) -> None:
        """Make the `count` oldest open frames final, or all of them, on the detections that are already in."""
        self._hurry(camera)
        camera.backlog.due = camera.backlog.count if count is None else min(count, camera.backlog.count)
        if camera.backlog.due:
            self._alone(self._finalise, camera)

    def current(self, camera: Pipeline) -> Result:
        """The best estimate for a camera's newest frame."""
        frames = camera.window.frames
        if camera.final and camera.backlog.first_open == frames.end:
            return copy.deepcopy(camera.final[-1])  # the caller may edit it
        self._hurry(camera)
        camera.label()
        camera.smoother.task.choose(frames.stop - frames.start - 1, frames.stop - frames.start, online=True)
        return smooth([camera.smoother])[0][0]

    def _request(self, cameras: Cameras, failed: Failures) -> None:
        """Start the scans that are due. A local one waits for the tracker to take in any other that is due by now."""
        if not (cameras := [own for own in cameras if own.request]):
            return
        cameras = [own for own in cameras if not (_is_local(own) and (own.scanned or own.due_scan()))]
        self._label(local := [*filter(_is_local, cameras)], failed)
        _in_groups(_aim, local, None, failed)
        _in_groups(self._detect, [own for own in cameras if own.request], _by_request, failed)

    def _detect(self, cameras: Cameras) -> None:
        """Ask for the scans that are due."""
        requests = [own.request for own in cameras if own.request]
        try:
            for own, scan in zip(cameras, Detect.serve(requests, self.device), strict=True):
                own.expect(scan)
        finally:
            for own in cameras:
                own.request = None

    def _collect(self, cameras: Cameras, park: bool, failed: Failures) -> Cameras:
        """Take in each camera's next scan, if that is due, and judge its detections. Returns those that can go on."""
        waiting, arrived = set(), []
        for own in cameras:
            if own.scanned or not (scan := own.due_scan()):
                continue
            if park and not scan.done():
                waiting.add(own)
                continue
            try:
                own.collect()
                arrived += [own] * own.scanned
            except Exception as error:
                failed[own] = error
        _in_groups(_judge, arrived, None, failed)
        return [own for own in cameras if own not in waiting and own not in failed]

    def _follow(self, cameras: Cameras, park: bool, failed: Failures) -> Cameras:
        """Build the new frames' pyramids, give the scans corners, and follow if it is time. Returns who can go on."""
        if not (flowing := [own for own in cameras if own.flow]):
            return cameras
        for own in flowing:
            assert own.flow
            if not own.flow.busy:
                own.flow.advance(own.scanned, own.new_frame)
        paused = self._launch_flow(flowing, park, failed)
        return [own for own in cameras if own not in paused and own not in failed]

    def _launch_flow(self, cameras: Cameras, park: bool, failed: Failures) -> Cameras:
        """Do flow's work in hand. With `park`, returns the cameras that have a long way left after one launch."""
        paused: Cameras = []
        while cameras := [own for own in cameras if own.flow and (own.flow.busy or own.flow.ring.waiting)]:
            launched: dict[Pipeline, Callable[[], None]] = {}
            _in_groups(lambda group: follow.house(_flows(group)), cameras, _by_arena, failed)
            _in_groups(lambda group: launched.update(self._start_flow(group, park)), cameras, _by_bank, failed)  # noqa: B023
            _in_groups(lambda group: launched[group[0]](), cameras, launched.get, failed)  # noqa: B023
            if park and (far := [own for own in cameras if own.flow and own.flow.short]):
                paused += far
                self.wake()
            cameras = [own for own in cameras if own not in failed and own not in paused]
        return paused

    def _start_flow(self, cameras: Cameras, brief: bool) -> dict[Pipeline, Callable[[], None]]:
        return dict.fromkeys(cameras, follow.start(_flows(cameras), self.device, brief))

    def _label(self, cameras: Cameras, failed: Failures) -> None:
        """Wait for the labels that trackers have left on the device."""
        _in_groups(_label, [own for own in cameras if own.tracker.unlabelled], _by_tracker, failed)

    def _associate(self, cameras: Cameras, failed: Failures) -> None:
        """Give the scans to the trackers."""
        _in_groups(self._track, cameras, _by_tracker, failed)

    def _track(self, cameras: Cameras) -> None:
        count_scan([own.window for own in cameras])
        for own in cameras:
            if own.schedule.local:
                own.gating.take(own.window.scan)
        if seen := [own.screening for own in cameras if own.window.scan.surroundings]:
            screen(seen)
        cameras[0].tracker.associate([own.tracker for own in cameras], self.device)

    def _conclude(self, cameras: Cameras, failed: Failures) -> None:
        """Make the frames final that are due, and end the step."""
        count_due([own.backlog for own in cameras])
        for own in cameras:
            if own.ending:
                own.backlog.due = own.backlog.count
        if due := [own for own in cameras if own.backlog.due]:
            self._finalise(due, failed)
        for own in cameras:
            if own.ending:
                own.silence.end(own.scans)
            own.busy = own.ending = own.new_frame = own.scanned = False

    def _finalise(self, cameras: Cameras, failed: Failures) -> None:
        """Give each camera the results of the frames that are `due`."""
        behind = [
            own for own in cameras if own.flow and own.flow.reached < own.backlog.first_open + own.backlog.due - 1
        ]
        self._catch_up(behind, failed)
        self._label([own for own in cameras if own.tracker.unlabelled and own.backlog.needs_last_scan()], failed)
        _in_groups(_emit, cameras, None, failed)

    def _catch_up(self, cameras: Cameras, failed: Failures) -> None:
        for flow in _flows(cameras):
            flow.catch_up()
        self._launch_flow(cameras, False, failed)

    def _hurry(self, camera: Pipeline) -> None:
        """Bring the flow up to the newest frame, outside a step. If that fails, results do without it."""
        if camera.flow:
            with contextlib.suppress(Exception):
                self._alone(self._catch_up, camera)

    def _alone(self, stage: Callable[[Cameras, Failures], None], camera: Pipeline) -> None:
        failed: Failures = {}
        with self._on_device():
            stage([camera], failed)
        for error in failed.values():
            raise error

    def _on_device(self) -> contextlib.AbstractContextManager[None]:
        return self.device.runtime.device(self.device.torch) if self.device.cuda else _ANYWHERE


def _in_groups(
    work: Callable[[Cameras], object], cameras: Cameras, key: Callable[[Pipeline], Hashable] | None, failed: Failures
) -> None:
    """Do the work for each group of cameras with one key. An error, as for lack of memory, costs that group alone."""
    cameras = [own for own in cameras if own not in failed] if failed else cameras
    groups = [cameras] if cameras else []
    if key and cameras[1:]:
        by_key = defaultdict[Hashable, Cameras](list)
        for own in cameras:
            by_key[key(own)] += [own]
        groups = [*by_key.values()]
    for group in groups:
        try:
            work(group)
        except Exception as error:
            failed.update(dict.fromkeys(group, error))


def _is_local(camera: Pipeline) -> bool:
    return bool(camera.request and camera.request.local)


def _aim(cameras: Cameras) -> None:
    for own, gates in zip(cameras, aim([own.gating for own in cameras]), strict=True):
        own.aim(gates)


def _by_request(camera: Pipeline) -> Hashable:
    return camera.request and camera.request.group()


def _by_arena(camera: Pipeline) -> Hashable:
    return camera.flow and camera.flow.ring.arena


def _by_bank(camera: Pipeline) -> Hashable:
    return camera.flow and follow.group(camera.flow)


def _by_tracker(camera: Pipeline) -> Hashable:
    return camera.tracker.group()


def _flows(cameras: Sequence[Pipeline]) -> list[Flow]:
    return [own.flow for own in cameras if own.flow]


def _judge(cameras: Cameras) -> None:
    judge([own.confidence for own in cameras], [own.window.scan for own in cameras])
    for own in cameras:
        if own.looks is not None:
            own.looks.append(own.window.scan.select(slice(None)))


def _label(cameras: Cameras) -> None:
    cameras[0].tracker.label([own.tracker for own in cameras])


def _emit(cameras: Cameras) -> None:
    for own in cameras:
        own.backlog.choose()
    for own, results in zip(cameras, smooth([own.smoother for own in cameras]), strict=True):
        own.silence.update(results, own.scans)
        own.final += results
    close_due([own.backlog for own in cameras])
