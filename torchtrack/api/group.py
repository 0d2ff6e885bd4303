"""The Python interface for many cameras."""

import contextlib
import logging
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NoReturn, Self, Unpack

from .. import config as configs
from ..core.errors import InputError, unknown
from ..core.results import Result
from ..engine.feed import is_live
from ..engine.metrics import serving
from ..engine.runner import Runner
from ..engine.stats import CameraStats
from ..io.sources.cameras import list_cameras
from ..io.sources.names import source_name
from ..site.site import Site
from .options import File, Location, Options

log = logging.getLogger("torchtrack")


class CameraGroup:
    """Tracks many sources with shared detectors and launches. Iterate over it for final results.

    Cameras can be added and removed at any time, from any thread. One that fails is logged and
    leaves; the rest carry on. Iteration ends when none is left. With `link=True` they are one
    site, and a person has one identity in all of them.

    Example:
        >>> with CameraGroup(["door.mp4", "rtsp://yard.local/live"]) as group:  # doctest: +SKIP
        ...     for result in group:
        ...         print(result.camera, result.ids)
    """

    def __init__(
        self,
        sources: list[Location] | tuple[Location, ...] = (),
        *,
        config: File | None = None,
        **options: Unpack[Options],
    ) -> None:
        if isinstance(sources, str | int | os.PathLike):
            raise InputError("CameraGroup takes a list of sources; use track for one")
        self._config = configs.load(config, **options)
        self._site = Site(self._config.site) if self._config.link else None
        self._runner = Runner(self._config.device, self._site)
        self._resources = contextlib.ExitStack()
        self._turnstile = threading.Lock()
        self._lock = threading.Lock()
        self._inside = threading.local()
        self._stats: dict[str, CameraStats] = {}
        self._ready: deque[Result] = deque()
        self._drained = False
        try:
            self._resources.enter_context(serving(self._config.metrics, self._readings))
            for name, source, settings in list_cameras(self._config, list(sources)):
                self._add(name, source, settings)
        except BaseException:
            self.close()
            raise

    def add(self, source: Location, name: str | None = None, **options: Unpack[Options]) -> str:
        """Add a camera, with `options` for it alone, and return its name."""
        name = source_name(source) if name is None else name
        self._add(name, source, self._config.updated(options))
        return name

    def remove(self, name: str) -> None:
        """Stop a camera. The results still in its window are yielded next, or once its site has answered."""
        if name not in self._stats:
            raise unknown("camera", name, self._stats)

        def end() -> None:
            if feed := self._runner.feeds.get(name):
                self._ready += self._runner.end(feed, "stopped")

        self._in_turn(end)

    def stop(self) -> None:
        """Remove every camera."""
        self._in_turn(lambda: self._ready.extend(self._runner.stop()))

    def stats(self) -> dict[str, CameraStats]:
        """Each camera's figures, including those that have left."""
        return {name: replace(stats) for name, stats in list(self._stats.items())}

    def __iter__(self) -> Iterator[Result]:
        while True:
            while self._ready:
                yield self._ready.popleft()
            self._in_turn(self._step)
            if self._drained:
                return

    def close(self) -> None:
        """Release every source and thread. Results still in a window are dropped; `stop` first to get them."""
        self._in_turn(self._runner.close)
        self._resources.close()

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "a CameraGroup holds open sources, and cannot be sent or copied; make it in the process that iterates "
            "over it, and send its results"
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _add(self, name: str, source: Any, settings: configs.Config) -> None:
        def join() -> None:
            if self._site and name not in self._runner.feeds:
                self._site.join(name, source, settings)
            try:
                self._stats[name] = self._runner.add(name, source, settings, patient=is_live(source, settings)).stats
            finally:
                if self._site and name not in self._runner.feeds:
                    self._site.leave(name)

        self._in_turn(join)

    def _readings(self) -> dict[str, tuple[CameraStats, dict[str, Any]]]:
        return {name: (stats, {}) for name, stats in self.stats().items()}

    def _step(self) -> None:
        running = list(self._runner.feeds.values())
        self._ready += self._runner.step()
        for feed in running:
            if feed.error:
                log.warning("%s failed: %s", feed.name, feed.stats.error)
        self._drained = not (self._runner.feeds or self._ready)

    def _in_turn(self, action: Callable[[], None]) -> None:
        """Run `action` with the runner to itself. One from a signal handler follows the one it interrupted."""
        if (queue := getattr(self._inside, "queue", None)) is not None:
            queue.append(action)
            return
        queue = self._inside.queue = deque([action])
        try:
            with contextlib.ExitStack() as held:
                with self._turnstile:  # locks are unfair: without this, the loop would retake it before any waiter
                    held.enter_context(self._lock)
                while queue:
                    queue.popleft()()
        finally:
            self._inside.queue = None
        for late in queue:
            self._in_turn(late)
