"""Where a camera's results go."""

from collections import deque
from collections.abc import Sequence

import numpy as np
from numpy import ndarray as Array

from ..results import Result
from .pictures import Frame, Picture

_RAW_PIXELS = 100e6  # held as decoded; beyond this, as JPEG


class Sink:
    needs_pixels = False

    def write(self, result: Result, image: Array | None) -> None:
        """Take the next final result, with its BGR frame if `needs_pixels`. The frame is shared: do not draw on it."""
        raise NotImplementedError

    def close(self, complete: bool) -> None:
        """`complete` is false if the source was not read to its end."""


class Outlet:
    """Holds frames until their results are final, and hands both to the sinks."""

    def __init__(self, sinks: Sequence[Sink], backlog: float) -> None:
        """`backlog` is how many frames will be waiting at a time."""
        self.sinks, self._backlog = sinks, backlog
        self._holding = any(sink.needs_pixels for sink in sinks)
        self._held: deque[Picture | Array | None] = deque()

    def hold(self, frame: Frame) -> None:
        if not self._holding:
            return
        picture = frame.picture
        if picture and self._backlog * picture.size[0] * picture.size[1] > _RAW_PIXELS:
            import cv2

            self._held.append(cv2.imencode(".jpg", picture.bgr(), [cv2.IMWRITE_JPEG_QUALITY, 95])[1])
        else:
            self._held.append(picture)

    def write(self, result: Result) -> None:
        held = self._held.popleft() if self._holding else None
        if isinstance(held, np.ndarray):
            import cv2

            image = cv2.imdecode(held, cv2.IMREAD_COLOR)
        else:
            image = held.bgr() if held else None
        for sink in self.sinks:
            sink.write(result, image)

    def close(self, complete: bool) -> None:
        """Close every sink, the first last: its file is the one that marks the camera as finished."""
        failure = None
        for sink in reversed(self.sinks):
            try:
                sink.close(complete and not failure)
            except Exception as error:
                failure = failure or error
        if failure:
            raise failure
