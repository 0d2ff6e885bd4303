"""A camera's figures."""

from collections import deque
from dataclasses import dataclass

from ..core.results import Result

_LATELY = 10.0  # seconds that a live camera's rates cover
_REMEMBERED = 3600.0  # seconds of video, at least, for which an identity is known to have been counted


@dataclass
class CameraStats:
    """While a live camera runs, its rates are those of the last ten seconds. Otherwise they cover the whole run."""

    state: str = "running"  # then finished, stopped or failed
    complete: bool = False  # its files have their final names
    frames: int = 0
    length: int | None = None  # of a file
    people: int = 0  # identities in the final results
    fps: float = 0.0  # frames processed per second of the clock
    delay: float = 0.0  # seconds from a frame's arrival to its final result, lately
    dropped: int = 0
    detection_rate: float = 0.0  # per second of video
    reconnects: int = 0
    error: str | None = None
    present: int = 0  # people in the latest final result
    last_frame: float | None = None  # when a live camera's newest frame arrived, in seconds since 1970
    detector_work: float = 0.0  # as a share of searching every frame


_Reading = tuple[float, int, float, int, float]  # the clock; and the frames, seconds of video, scans and work by then


class Meter:
    """Keeps `stats` up to date, in memory that does not grow."""

    def __init__(self, stats: CameraStats, live: bool, now: float) -> None:
        self._stats = stats
        self._live = live
        self._first = self._last = now, 0, 0.0, 0, 0.0
        self._readings = deque([self._first])
        self.arrivals: deque[float] = deque()  # of the frames that are not final
        self._recent: set[int] = set()
        self._earlier: set[int] = set()
        self._turned = 0.0

    def took(self, arrival: float) -> None:
        """Note a frame, which arrived at this time of the monotonic clock."""
        self.arrivals.append(arrival)
        self._stats.frames += 1

    def gave(self, results: list[Result], now: float) -> None:
        """Note the results that have become final by this time of the monotonic clock."""
        self._stats.delay = now - self.arrivals[0]
        self._stats.present = len(results[-1])
        for result in results:
            self.arrivals.popleft()
            if result.time - self._turned > _REMEMBERED:
                self._earlier = self._recent
                self._recent = set()
                self._turned = result.time
            if new := {*result.ids.tolist()} - self._recent:
                self._stats.people += len(new - self._earlier)
                self._recent |= new

    def tick(self, now: float, seconds: float, scans: int, work: float = 0.0) -> None:
        """Update the rates, given the totals so far. The detector's `work` is counted in searches."""
        self._last = now, self._stats.frames, seconds, scans, work
        readings = self._readings
        if self._live and now - readings[-1][0] >= 1:
            readings.append(self._last)
            while now - readings[1][0] >= _LATELY:
                readings.popleft()
        self._rates_since(readings[0])

    def close(self) -> None:
        """Make the rates those of the whole run."""
        self._rates_since(self._first)

    def _rates_since(self, start: _Reading) -> None:
        last = self._last
        clock, frames, seconds, scans = last[0] - start[0], last[1] - start[1], last[2] - start[2], last[3] - start[3]
        self._stats.fps = frames / (clock or 1e-9)
        self._stats.detection_rate = scans / seconds if seconds else 0.0
        self._stats.detector_work = (last[4] - start[4]) / (frames or 1)
