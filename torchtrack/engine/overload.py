"""What a live camera does when it cannot keep up: it detects less often. Its queue drops frames only after that."""

import logging
import math

from ..io.live import MAX_WAIT, LiveSource
from .camera import Camera

log = logging.getLogger("torchtrack")
_BEHIND = 0.25 * MAX_WAIT  # a frame that has queued this long means overload
_MOST_RELIEF = 8.0
_NAG = 30.0  # seconds between repeats of a warning


class Governor:
    def __init__(self, name: str) -> None:
        self._name, self._adjusted = name, -math.inf
        self._queued = self._dropped = self._scans = 0
        self._busy_since = math.inf
        self._warned: dict[str, float] = {}

    def __call__(self, camera: Camera, source: LiveSource, now: float, waited: float) -> None:
        """`waited` is how long the frame just taken had queued."""
        schedule, dropping = camera.schedule, source.dropped > self._dropped
        if now - self._adjusted > 0.1 or dropping:
            if waited <= _BEHIND:
                schedule.relief = max(schedule.relief * 0.97, 1.0)
            elif dropping or source.waiting >= self._queued:  # a burst that drains, as on connecting, is no overload
                schedule.relief = min(schedule.relief * 1.5, _MOST_RELIEF)
                self._warn("detecting less often", now)
            self._adjusted, self._queued, self._dropped = now, source.waiting, source.dropped
        # Frames that come in a burst find the detector busy too, so it is slow only if it is so by the clock.
        unanswered = camera.detecting and camera.scans == self._scans
        self._scans, self._busy_since = camera.scans, min(self._busy_since, now) if unanswered else math.inf
        if now - self._busy_since > schedule.period:
            self._warn("detecting less often", now)
        if dropping:
            self._warn("dropping frames", now)

    def _warn(self, message: str, now: float) -> None:
        if now - self._warned.get(message, -math.inf) >= _NAG:
            self._warned[message] = now
            log.warning("%s: cannot keep up; %s", self._name, message)
