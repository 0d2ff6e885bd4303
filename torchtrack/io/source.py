"""What every source of frames provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path

from ..geometry.boxes import Size
from .pictures import Frame

DEFAULT_FPS = 25.0


class Source(ABC):
    """Opening a source checks it, so that bad input fails before any output is touched."""

    fps: float = DEFAULT_FPS
    length: int | None = None  # frames, if known
    size: Size | None = None  # given only by a source without pixels
    pixels = True
    folder: Path | None = None  # of a MOTChallenge sequence

    @abstractmethod
    def frames(self) -> Iterator[Frame]:
        """Every frame in order. Call it once."""

    def close(self) -> None:  # noqa: B027
        """Release files and threads."""


class Blank(Source):
    """Frames without pixels, for tracking recorded boxes alone."""

    pixels = False

    def __init__(self, fps: float, length: int | None, size: Size | None) -> None:
        self.fps = fps
        self.length = length
        self.size = size

    def frames(self) -> Iterator[Frame]:
        return (Frame(index, index / self.fps, None) for index in range(self.length or 0))
