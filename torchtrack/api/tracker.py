"""The Python interface for one camera: `track` and `Tracker`.

Both take `config`, a TOML file, and keyword arguments with the same names as its keys, which win.
"""

import contextlib
import copy
import math
import weakref
from collections.abc import Generator, Iterable, Iterator, Mapping
from numbers import Real
from typing import Any, NoReturn, Unpack

from .. import config as configs
from ..config.matching import described, matched
from ..core import state
from ..core.errors import InputError
from ..core.results import Result
from ..detectors.detections import as_detections
from ..engine.camera.pipeline import Pipeline
from ..engine.engine import Engine
from ..engine.metrics import serving
from ..engine.runner import Runner
from ..io.frames.levels import Levels
from ..io.frames.pictures import Frame, as_picture
from ..io.sources.names import source_name
from ..io.sources.source import DEFAULT_FPS
from .options import File, Location, Options, TrackerOptions

_SCHEDULE = ("detect_every", "detect_hz", "detect_budget", "search_hz")
_FIXED = ("tracker", *_SCHEDULE, "latency", "seed", "boxes", "classes", "ignore")


def track(
    source: Location | Iterable[Any] | None, *, config: File | None = None, **options: Unpack[Options]
) -> Iterator[Result]:
    """Track a video, a folder, a stream, a webcam or frames in memory, yielding one final result per frame.

    The source is opened and checked at once. Frames are a stack or any iterable of what `Tracker.update`
    takes. Pass None to track recorded `detections` at a given `fps`.

    Example:
        >>> for result in track("street.mp4", detect_hz=1):  # doctest: +SKIP
        ...     print(result.index, result.ids, result.boxes)
    """
    settings = configs.load(config, **options)
    runner = Runner(settings.device)
    feed = runner.add(source_name(settings.detections if source is None else source), source, settings)

    def results() -> Generator[Result, None, None]:
        with contextlib.closing(runner), serving(settings.metrics, lambda: {feed.name: (feed.stats, {})}):
            while runner.feeds:
                yield from runner.step()
        if feed.error:
            raise feed.error

    return _Results(results())


class _Results(Generator[Result, None, None]):
    """A generator that says what to send to another process in its place."""

    def __init__(self, results: Generator[Result, None, None]) -> None:
        self._results = results

    def send(self, value: None) -> Result:
        return self._results.send(value)

    def throw(self, *error: Any) -> Result:  # type: ignore[override]
        return self._results.throw(*error)

    def __reduce__(self) -> NoReturn:
        raise TypeError("track(...) holds an open source, and cannot be sent or copied; send list(track(...))")


class Tracker:
    """Tracks frames that you supply, with your own detections or with a `detector`.

    Example:
        >>> tracker = Tracker(fps=25)
        >>> for step in range(25):
        ...     live = tracker.update(None, [[100 + step, 50, 140 + step, 150, 0.9]])
        >>> live.ids.tolist(), len(tracker.flush())
        ([1], 25)
    """

    def __init__(
        self, fps: float | None = None, *, config: File | None = None, **options: Unpack[TrackerOptions]
    ) -> None:
        settings = configs.load(config, fps=fps, **options)
        if settings.detections is not None:
            raise InputError("a Tracker takes its detections through update, not from a file")
        if settings.start is not None or settings.end is not None:
            raise InputError("start and end choose a part of a source; give a Tracker only the frames that you want")
        self._settings = settings
        self._fps = settings.fps or DEFAULT_FPS
        self._engine = Engine(settings.device)
        weakref.finalize(self, self._engine.close)
        self._begin()

    def _begin(self) -> None:
        self._pipeline = Pipeline(self._engine, self._settings, self._fps)
        self._levels = Levels()
        self._index = 0
        self._time = -math.inf

    def reset(self) -> None:
        """Start again as a new tracker would, without loading its models again. Results not yet taken are dropped."""
        self._pipeline.close()
        self._begin()

    def update(self, frame: Any, detections: Any = None, *, time: float | None = None) -> Result:
        """Add a frame, and return the best estimate for it so far.

        Args:
            frame: a torch tensor (RGB, CHW), a NumPy array (BGR, HWC), or None for boxes alone.
            detections: (N, 4) xyxy, (N, 5) with scores, (N, 6) with classes, or torchvision, supervision or
                Ultralytics output. None means that the detector did not run; empty, that it saw nobody.
            time: the frame's time in seconds, if frames are not evenly spaced.

        A call that raises `InputError` leaves the tracker as it was.
        """
        found = None if detections is None else as_detections(detections)
        if found is not None:
            self._pipeline.intake.classes.check(found)
        if time is None:
            time = self._index / self._fps
            time = time if time > self._time else self._time + 1 / self._fps
        elif not (isinstance(time, Real) and self._time + 1e-6 <= time < math.inf):
            raise InputError(f"time must rise with each frame, but {time!r} follows {self._time}")
        picture = None if frame is None else as_picture(frame, self._levels)
        self._index = self._index + 1
        self._time = float(time)
        self._engine.take(self._pipeline, Frame(self._index - 1, self._time, picture), found)
        self._engine.step_alone(self._pipeline)
        return self._engine.current(self._pipeline)

    def finished(self) -> list[Result]:
        """Take the results that have become final since the last call. They never change."""
        results = self._pipeline.final
        self._pipeline.final = []
        return results

    def flush(self) -> list[Result]:
        """Make every frame so far final, and take all results not yet taken."""
        self._engine.finish(self._pipeline)
        return self.finished()

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that the tracker knows, as tensors and plain values, which `torch.save` can store.

        It includes the results that have not been taken, and the last few seconds of frames.
        """
        known = {"camera": self._pipeline, "levels": self._levels, "next_frame": self._index, "time": self._time}
        return state.save("tracker", known, self._described(self._pipeline.config))

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Carry on exactly where the tracker of `state_dict` was. It must have been given the same settings.

        A call that raises `InputError` leaves the tracker as it was.
        """
        models = self._pipeline.models._replace(calibration=copy.copy(self._pipeline.calibration))
        with contextlib.ExitStack() as unused:

            def new(then: list[state.Setting]) -> dict[str, Any]:
                settings = matched(self._settings, self._described(self._settings), then)
                camera = Pipeline(self._engine, settings, self._fps, models=models)
                unused.callback(camera.close)
                return {"camera": camera, "levels": Levels(), "next_frame": 0, "time": 0.0}

            known = state.load("tracker", state_dict, new, self._engine.device.torch)
            unused.pop_all()
        self._pipeline.close()
        self._pipeline, self._levels, self._index, self._time = known.values()

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy, or one in another process, loads its own models and carries on from this one's state."""
        return _restored, (self._settings, self.state_dict())

    def _described(self, in_use: configs.Config) -> list[state.Setting]:
        """The settings that a state is good for. Models' files may move, so their names are not among those."""
        detector, _, embedder, calibration = self._pipeline.models
        facts: Any = {"fps": self._fps, "detector": detector and detector.family, "mcmc.paper": in_use.mcmc.paper}
        facts |= {"embedder": embedder and "given", "calibration": calibration and "given"}
        return described(self._settings, [*_FIXED, "flow", "output", "detection", in_use.tracker], facts, in_use)


def _restored(settings: Any, state_dict: Mapping[str, Any]) -> Tracker:
    tracker = Tracker(config=settings)
    tracker.load_state_dict(state_dict)
    return tracker
