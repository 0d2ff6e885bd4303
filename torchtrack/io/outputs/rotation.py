"""An output of a live source: it starts new files on the clock, and sits out a full disk."""

import contextlib
import functools
import glob
import logging
import math
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from numpy import ndarray as Array

from ...core.errors import InputError
from ...core.results import Result
from .partial_files import is_full, partial, set_aside, stamped
from .sink import Sink

log = logging.getLogger("torchtrack")
RETRY = 2.0  # seconds between looks for room
_ROOM = 256 * 1024  # bytes that count as room


@functools.cache
def _writer(_process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, thread_name_prefix="torchtrack-writer")


def in_background(work: Callable[[], None]) -> Future[None]:
    """Do slow work on files beside the host loop, in order. A failure is a warning."""

    def run() -> None:
        try:
            work()
        except Exception as error:
            log.warning("%s", error)

    return _writer(os.getpid()).submit(run)


def _has_room(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(os.urandom(_ROOM))
    except OSError:
        return False
    return True


def remove_unplayable(video: Path) -> None:
    """Delete the partial videos of this name, of any stamp, that a kill ended before their first whole fragment."""
    import av

    for path in video.parent.glob(f"{glob.escape(video.stem)}*.partial{video.suffix}"):
        if path == partial(video) or path.name.startswith(f"{video.stem}.2"):
            try:
                with av.open(f"file:{path}") as container:
                    next(container.decode(video=0))
            except (av.InvalidDataError, av.EOFError, StopIteration, IndexError):
                path.unlink(missing_ok=True)


@dataclass(eq=False)
class Rotating(Sink):
    """Passes results to a sink that it opens, and replaces."""

    opener: Callable[[str], Sink]  # makes the sink, given the stamp for its files' names
    files: list[Path]  # their names without a stamp. They are in one folder
    period: float | None  # the seconds of UTC that each sink is for. Without one, names have no stamp
    kind: type[Sink] = Sink  # of the sink

    def __post_init__(self) -> None:
        self.needs_pixels, self.one_size, self.square = self.kind.needs_pixels, self.kind.one_size, self.kind.square
        self._sink: Sink | None = None
        self._until = math.inf  # the UTC at which its period ends
        self._retry: float | None = None  # while the disk is full: when to look again, by the monotonic clock
        self._closing: Future[None] | None = None

    def write(self, result: Result, image: Array | None) -> None:
        utc = result.utc or time.time()
        if self._sink and utc >= self._until:
            self._closing = in_background(functools.partial(self._sink.close, True))
            self._sink = None
        if self._retry is not None and not self._resumes():
            return
        with self._unless_full():
            self._sink = self._sink or self._open(utc)
            self._sink.write(result, image)

    def end(self) -> None:
        if self._sink:
            with self._unless_full():
                self._sink.end()

    def close(self, complete: bool) -> None:
        if self._closing:
            self._closing.result()
        if sink := self._sink:
            self._sink = None
            with self._unless_full():
                sink.close(complete)

    def _open(self, utc: float) -> Sink:
        if self.period is None:
            return self.opener("")
        self._until = (utc // self.period + 1) * self.period
        while True:
            stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(utc))
            if not any(form(stamped(path, stamp)).exists() for path in self.files for form in (Path, partial)):
                return self.opener(stamp)
            utc += 1

    def _resumes(self) -> bool:
        assert self._retry is not None
        if time.monotonic() < self._retry:
            return False
        self._retry = time.monotonic() + RETRY
        if not _has_room(self.files[0].parent):
            return False
        self._retry = None
        if self.period is None:
            set_aside(self.files)
        log.warning("there is room again for %s; writing resumes", self.files[0])
        return True

    @contextlib.contextmanager
    def _unless_full(self) -> Iterator[None]:
        try:
            yield
        except (InputError, OSError) as error:
            if not is_full(error):
                raise
            log.warning("%s. That output stops until there is room, and tracking goes on", error)
            self._retry = time.monotonic() + RETRY
            if sink := self._sink:
                self._sink = None
                with contextlib.suppress(InputError, OSError):
                    sink.close(False)
