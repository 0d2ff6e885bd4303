"""What every source of frames provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ...core.errors import InputError
from ...core.limits import EVERY_FRAME
from ...geometry.boxes import Size
from ..frames.pictures import Frame

if TYPE_CHECKING:
    from ..outputs.sound import Sound

DEFAULT_FPS = 25.0
_QUIET = 10.0  # seconds without a box
ROUNDING = 1e-6  # seconds


class Source(ABC):
    """Opening a source checks it, so that bad input fails before any output is touched."""

    fps: float = DEFAULT_FPS
    length: int | None = None  # frames, if known
    size: Size | None = None  # given only by a source without pixels
    pixels = True
    folder: Path | None = None  # of a MOTChallenge sequence
    stem = ""  # of a video's file
    names: Sequence[str] = ()  # the stem of each frame's file, if frames are files
    cut = False  # `frames` has ended before its source did
    worth_a_thread = False  # its frames are slow to decode, never stall, and may be read before they are needed

    @abstractmethod
    def frames(self, start: float = 0.0) -> Iterator[Frame]:
        """Every frame in order, from `start` seconds on. Call it once."""

    def index_at(self, time: float) -> int:
        """The first frame at or after a time in seconds, if frames are evenly spaced."""
        return math.ceil((time - ROUNDING) * self.fps)

    def sound(self) -> "Sound | None":
        """Open its sound, if it has any."""
        return None

    def close(self) -> None:  # noqa: B027
        """Release files and threads."""


class Blank(Source):
    """Frames without pixels, for tracking recorded boxes alone."""

    pixels = False

    def __init__(self, fps: float, length: int | None, size: Size | None) -> None:
        self.fps = fps
        self.length = length
        self.size = size
        self.occupied: Sequence[int] = ()  # the frames that have boxes, in order

    def frames(self, start: float = 0.0) -> Iterator[Frame]:
        index, stop = self.index_at(start), self.length or 0
        spans: Iterable[tuple[int, int]] = [(0, stop)]
        if stop > EVERY_FRAME:
            spans = ((frame, min(frame + math.ceil(_QUIET * self.fps), stop)) for frame in self.occupied)
        for first, last in spans:
            yield from (Frame(n, n / self.fps, None) for n in range(max(first, index), last))
            index = max(index, last)


class Part(Source):
    """The frames of a `whole` source from `start` to before `end`, in seconds. They keep their numbers and times."""

    def __init__(self, whole: Source, start: float | None, end: float | None) -> None:
        self._whole = whole
        self._start = start or 0.0
        self._end = math.inf if end is None else end
        self.fps = whole.fps
        self.size = whole.size
        self.pixels = whole.pixels
        self.folder = whole.folder
        self.worth_a_thread = whole.worth_a_thread
        stop = whole.length if end is None else min(whole.length or math.inf, self.index_at(end))
        self.length = max(int(stop) - self.index_at(self._start), 0) if stop else None

    def frames(self, start: float = 0.0) -> Iterator[Frame]:
        empty = True
        for frame in self._whole.frames(max(start, self._start)):
            if frame.time >= self._end - ROUNDING:
                self.cut = True
                break
            empty = False
            yield frame
        if empty:
            raise InputError(
                f"there is no frame between start and end; the source may be shorter than {self._start:g} s"
            )

    def sound(self) -> "Sound | None":
        return self._whole.sound()

    def close(self) -> None:
        self._whole.close()
