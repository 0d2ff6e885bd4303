"""What a live camera does when it cannot keep up: it detects less often. Its queue drops frames only after that."""

import logging
import math

from ..io.sources.live import MAX_WAIT, LiveSource
from .camera.pipeline import Pipeline

log = logging.getLogger("torchtrack")
_BEHIND = 0.25 * MAX_WAIT  # a frame that has queued this long means overload
_MOST_SLOWDOWN = 8.0
_NAG = 30.0  # seconds between repeats of a warning


class LoadShedder:
    """Slows one live camera's schedule while its frames queue, and warns of it."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._adjusted = -math.inf
        self._queued = self._dropped = self._scans = 0
        self._busy_since = math.inf
        self._warned: dict[str, float] = {}

    def __call__(self, pipeline: Pipeline, source: LiveSource, now: float, waited: float) -> None:
        """`waited` is how long the frame just taken had queued."""
        schedule, dropping = pipeline.schedule, source.dropped > self._dropped
        if now - self._adjusted > 0.1 or dropping:
            if waited <= _BEHIND:
                schedule.slowdown = max(schedule.slowdown * 0.97, 1.0)
            elif dropping or source.waiting >= self._queued:  # a burst that drains, as on connecting, is no overload
                schedule.slowdown = min(schedule.slowdown * 1.5, _MOST_SLOWDOWN)
                self._warn("detecting less often", now)
            self._adjusted = now
            self._queued = source.waiting
            self._dropped = source.dropped
        # Frames that come in a burst find the detector busy too, so it is slow only if it is so by the clock.
        unanswered = pipeline.detecting and pipeline.scans == self._scans
        self._scans = pipeline.scans
        self._busy_since = min(self._busy_since, now) if unanswered else math.inf
        if now - self._busy_since > schedule.period:
            self._warn("detecting less often", now)
        if dropping:
            self._warn("dropping frames", now)

    def _warn(self, message: str, now: float) -> None:
        if now - self._warned.get(message, -math.inf) >= _NAG:
            self._warned[message] = now
            log.warning("%s: cannot keep up; %s", self._name, message)
