"""The Python interface: `track`, `Tracker` and `CameraGroup`.

All three take `config`, a TOML file, and keyword arguments with the same names as its keys, which win.
"""

import logging
import math
import os
import threading
import weakref
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from numbers import Real
from typing import Any, Self

from . import config as configs
from .detectors.base import as_detections
from .engine.camera import Camera
from .engine.engine import Engine
from .engine.feed import CameraStats, Feed, is_live
from .engine.runner import Runner
from .errors import InputError, unknown
from .io.names import source_name
from .io.pictures import Frame, as_picture
from .io.source import DEFAULT_FPS
from .results import Result

log = logging.getLogger("torchtrack")
Location = str | int | os.PathLike[str]
ConfigFile = str | os.PathLike[str] | None


def track(source: Location | None, *, config: ConfigFile = None, **options: Any) -> Iterator[Result]:
    """Track a video, image folder, sequence folder, stream URL or webcam, yielding one final result per frame.

    The source is opened and checked at once. Pass None to track recorded `detections` at a given `fps`.

    Example:
        >>> for result in track("street.mp4", detect_hz=1):  # doctest: +SKIP
        ...     print(result.index, result.ids, result.boxes)
    """
    settings = configs.load(config, **options)
    runner = Runner(settings.device)
    feed = runner.add(source_name(settings.detections if source is None else source), source, settings)

    def results() -> Iterator[Result]:
        try:
            while runner.feeds:
                yield from runner.step()
        finally:
            runner.close()
        if feed.error:
            raise feed.error

    return results()


class Tracker:
    """Tracks frames that you supply, with your own detections or with a `detector`.

    Example:
        >>> tracker = Tracker(fps=25)
        >>> for step in range(25):
        ...     live = tracker.update(None, [[100 + step, 50, 140 + step, 150, 0.9]])
        >>> live.ids.tolist(), len(tracker.flush())
        ([1], 25)
    """

    def __init__(self, fps: float | None = None, *, config: ConfigFile = None, **options: Any) -> None:
        settings = configs.load(config, fps=fps, **options)
        if settings.detections is not None:
            raise InputError("a Tracker takes its detections through update, not from a file")
        self._fps, self._index, self._time = settings.fps or DEFAULT_FPS, 0, -math.inf
        self._engine = Engine(settings.device)
        self._camera = Camera(self._engine, settings, self._fps, "", None, None)
        weakref.finalize(self, self._engine.close)

    def update(self, frame: Any, detections: Any = None, *, time: float | None = None) -> Result:
        """Add a frame, and return the best estimate for it so far.

        Args:
            frame: a torch tensor (RGB, CHW), a NumPy array (BGR, HWC), or None for boxes alone.
            detections: (N, 4) xyxy, (N, 5) with scores, or torchvision, supervision or Ultralytics
                output. None means that the detector did not run; empty, that it saw nobody.
            time: the frame's time in seconds, if frames are not evenly spaced.

        A call that raises `InputError` leaves the tracker as it was.
        """
        picture = None if frame is None else as_picture(frame)
        found = None if detections is None else as_detections(detections)
        if time is None:
            time = self._index / self._fps
            time = time if time > self._time else self._time + 1 / self._fps
        elif not (isinstance(time, Real) and self._time + 1e-6 <= time < math.inf):
            raise InputError(f"time must rise with each frame, but {time!r} follows {self._time}")
        self._index, self._time = self._index + 1, float(time)
        self._engine.run_alone(self._camera.step(Frame(self._index - 1, self._time, picture), found))
        return self._camera.current()

    def finished(self) -> list[Result]:
        """Take the results that have become final since the last call. They never change."""
        results, self._camera.final = self._camera.final, []
        return results

    def flush(self) -> list[Result]:
        """Make every frame so far final, and take all results not yet taken."""
        self._engine.run_alone(self._camera.finish())
        return self.finished()


class CameraGroup:
    """Tracks many sources with shared detectors and launches. Iterate over it for final results.

    Cameras can be added and removed at any time, from any thread. One that fails is logged and
    leaves; the rest carry on. Iteration ends when none is left.

    Example:
        >>> with CameraGroup(["door.mp4", "rtsp://yard.local/live"]) as group:  # doctest: +SKIP
        ...     for result in group:
        ...         print(result.camera, result.ids)
    """

    def __init__(
        self, sources: list[Location] | tuple[Location, ...] = (), *, config: ConfigFile = None, **options: Any
    ) -> None:
        if isinstance(sources, str | int | os.PathLike):
            raise InputError("CameraGroup takes a list of sources; use track for one")
        self._config = configs.load(config, **options)
        self._runner, self._lock = Runner(self._config.device), threading.RLock()
        self._feeds: dict[str, Feed] = {}
        self._ready: deque[Result] = deque()
        try:
            for name, source, settings in configs.cameras(self._config, list(sources)):
                self._add(name, source, settings)
        except BaseException:
            self.close()
            raise

    def add(self, source: Location, name: str | None = None, **options: Any) -> str:
        """Add a camera, with `options` for it alone, and return its name."""
        name = source_name(source) if name is None else name
        self._add(name, source, self._config.updated(options))
        return name

    def _add(self, name: str, source: Any, settings: configs.Config) -> None:
        with self._lock:
            self._feeds[name] = self._runner.add(name, source, settings, patient=is_live(source, settings))

    def remove(self, name: str) -> None:
        """Stop a camera. The results still in its window are yielded next."""
        with self._lock:
            if name not in self._feeds:
                raise unknown("camera", name, self._feeds)
            if name in self._runner.feeds:
                self._ready += self._runner.end(self._feeds[name], "stopped")

    def stop(self) -> None:
        """Remove every camera."""
        with self._lock:
            self._ready += self._runner.stop()

    def stats(self) -> dict[str, CameraStats]:
        """Each camera's figures, including those that have left."""
        return {name: replace(feed.stats) for name, feed in list(self._feeds.items())}

    def __iter__(self) -> Iterator[Result]:
        while self._ready or self._runner.feeds:
            if self._ready:
                yield self._ready.popleft()
                continue
            with self._lock:
                running = list(self._runner.feeds.values())
                self._ready += self._runner.step()
            for feed in running:
                if feed.error:
                    log.warning("%s failed: %s", feed.name, feed.stats.error)

    def close(self) -> None:
        with self._lock:
            self._runner.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
