"""The short piece of each source that the page shows, as stills."""

import contextlib
import math
import tempfile
import threading
from fractions import Fraction
from pathlib import Path
from typing import Any

import cv2
from numpy import ndarray as Array

from ..config import Config
from ..core.errors import InputError
from ..geometry.boxes import Size
from ..io.frames.pictures import Picture
from ..io.sources.locations import is_stream
from ..io.sources.open_source import open_path
from ..io.sources.source import ROUNDING, Part

_USUAL, _LONGEST = 30.0, 300.0  # seconds of a clip
_STILLS = 150  # of a clip, at most
_SIDE = 1920  # pixels, of a still, at most


def span(config: Config, start: float | None, end: float | None) -> tuple[float, float]:
    """A clip's start and end in seconds: those given, or else the config's if they are near enough."""
    start = (config.start or 0.0) if start is None else start
    if end is None:
        end = config.end if config.end and 0 < config.end - start <= _LONGEST else start + _USUAL
    Config().updated({"start": start, "end": end})
    if end - start > _LONGEST:
        raise InputError(f"a clip is at most {_LONGEST:g} s long, not {end - start:g} s")
    return start, end


class Clip:
    """A file from `start` to `end` in seconds, or a stream for that long. `fps` overrides its rate.

    A file gives its own stills. A stream can be read only once, so its stills come from whoever tracks it.
    """

    def __init__(self, source: Any, start: float, end: float, fps: float | None) -> None:
        self.source = source
        self.stream = is_stream(source)
        self.start, self.end = (0.0, end - start) if self.stream else (start, end)
        self.step = (end - start) / _STILLS  # seconds between stills, at least
        self.size: Size | None = None  # of the first frame, as stored
        self.pixel_aspect = Fraction(1)
        self.times: list[float] = []  # of the stills
        self.unread = not self.stream  # whether `read` has yet to begin
        self.wanted = 0.0  # when the page last showed it, by the monotonic clock
        self._fps = fps
        self._places: list[tuple[int, int]] = []  # each still's offset and length
        self._lock = threading.Lock()
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 - it has no name, so no footage is ever left behind

    def shows_the_same(self, other: "Clip") -> bool:
        """Whether both are the same piece of one source."""
        return (self.source, self.start, self.end, self._fps) == (other.source, other.start, other.end, other._fps)

    def _open(self) -> contextlib.closing[Part]:
        return contextlib.closing(Part(open_path(Path(self.source), self._fps), self.start, self.end))

    def begin(self) -> None:
        """Check a file, and take its first still."""
        with self._open() as part:
            frame = next(part.frames())
            self.size = part.size
            if part.length:
                self.step = min(self.step, part.length / part.fps / _STILLS)
            if frame.picture:
                self.meet(frame.time, frame.picture)
            elif not part.size:
                raise InputError(f"{self.source} has no frames to draw on, and does not give their size")

    def read(self, stop: threading.Event) -> None:
        """Take the rest of a file's stills."""
        with self._open() as part:
            for frame in part.frames():
                if stop.is_set() or not part.pixels:
                    return
                if frame.picture and self.is_due(frame.time, self.times[-1] if self.times else None):
                    self.add(frame.time, frame.picture.bgr())

    def meet(self, time: float, picture: Picture) -> None:
        """Take the first frame, whose pixels everything is drawn in."""
        self.pixel_aspect, self.size = picture.pixel_aspect, picture.size
        if not self.times:
            self.add(time, picture.bgr())

    def is_due(self, time: float, last: float | None) -> bool:
        """Whether the frame at `time` is to be a still, if the one at `last` was."""
        return last is None or math.floor((time + ROUNDING) / self.step) > math.floor((last + ROUNDING) / self.step)

    def add(self, time: float, image: Array) -> None:
        """Keep an (H, W, 3) BGR frame as a still."""
        if (shrink := _SIDE / max(image.shape)) < 1:
            image = cv2.resize(image, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA)
        data = cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, 88])[1].tobytes()
        with self._lock:
            self._places.append((self._file.seek(0, 2), self._file.write(data)))
            self.times.append(time)

    def still(self, number: int) -> bytes:
        """One of them, as JPEG."""
        with self._lock:
            offset, length = self._places[number]
            self._file.seek(offset)
            return self._file.read(length)
