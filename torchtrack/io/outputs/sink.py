"""Where a camera's results go."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy import ndarray as Array

from ...core.results import Result
from ...geometry.boxes import Size, scale_between
from ..frames.pictures import Frame, Picture

_RAW_PIXELS = 100e6  # held as decoded; beyond this, as JPEG


class Sink:
    """Takes one camera's final results, in order."""

    needs_pixels = False
    one_size = False  # wants boxes and pixels at the first frame's size, even if the source's changes
    square = False  # that size is to be the one with square pixels

    def write(self, result: Result, image: Array | None) -> None:
        """Take the next final result, with its BGR frame if `needs_pixels`. The frame is shared: do not draw on it."""
        raise NotImplementedError

    def end(self) -> None:
        """Note that there will be no more results. All sinks are told this, in order, before any is closed."""

    def close(self, complete: bool) -> None:
        """`complete` is false if the source was not read to its end."""


def _resized(result: Result, image: Array | None, size: Size, wanted: Size) -> tuple[Result, Array | None]:
    import cv2

    scale = result.boxes.new_tensor(scale_between(size, wanted))
    if image is not None:
        image = cv2.resize(image, wanted[::-1], interpolation=cv2.INTER_AREA)
    return replace(result, boxes=result.boxes * scale, size=wanted), image


class Outbox:
    """Holds frames until their results are final, and hands both to the sinks."""

    def __init__(self, sinks: Sequence[Sink], backlog: float) -> None:
        """`backlog` is how many frames will be waiting at a time."""
        self.sinks = sinks
        self._backlog = backlog
        self._holding = any(sink.needs_pixels for sink in sinks)
        self._held: deque[tuple[Size | None, Picture | Array | None]] = deque()
        self._size: Size | None = None  # of the first frame
        self._display_size: Size | None = None

    def hold(self, frame: Frame) -> None:
        """Keep what the sinks will need of a frame."""
        picture = frame.picture
        size = frame.picture.size if frame.picture else None
        if picture and not self._size:
            self._size, self._display_size = picture.size, picture.display_size
        held: Picture | Array | None = picture if self._holding else None
        if picture and self._holding and self._backlog * math.prod(picture.size) > _RAW_PIXELS:
            import cv2

            held = cv2.imencode(".jpg", picture.bgr(), [cv2.IMWRITE_JPEG_QUALITY, 95])[1]
        self._held.append((size, held))

    def write(self, result: Result) -> None:
        """Hand on the result of the oldest frame held."""
        size, held = self._held.popleft()
        if isinstance(held, np.ndarray):
            import cv2

            image = cv2.imdecode(held, cv2.IMREAD_COLOR)
        else:
            image = held.bgr() if held else None
        for sink in self.sinks:
            wanted = self._display_size if sink.square else self._size
            if sink.one_size and size and wanted and size != wanted:
                sink.write(*_resized(result, image if sink.needs_pixels else None, size, wanted))
            else:
                sink.write(result, image)

    def close(self, complete: bool) -> None:
        """Close every sink, in reverse: the first file is the one that marks the camera as finished."""
        failure = None
        for sink in self.sinks:
            try:
                sink.end()
            except Exception as error:
                failure = failure or error
        for sink in reversed(self.sinks):
            try:
                sink.close(complete and not failure)
            except Exception as error:
                failure = failure or error
        if failure:
            raise failure
