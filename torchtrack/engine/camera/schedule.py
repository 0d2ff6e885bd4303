"""When to run the detector."""

import math

from ...config import Config
from ...core.state import Saved, saved


class Schedule(Saved):
    """Every N frames, at a rate, or within a budget that is spent where it is needed."""

    _last: float = saved("last", -math.inf)  # the time of the last detection
    _credit: float = saved("credit", 1.0)  # detections that a budget has in hand...
    _credited: float = saved("credited", math.nan)  # ...at this time

    def __init__(self, config: Config, fps: float, default_rate: float, phase: float = 0.0) -> None:
        """`phase`, from 0 to 1, delays the first detection by that share of a period."""
        self._every = config.detect_every
        self._slack = 0.5 / fps
        self._chosen = bool(config.detect_every or config.detect_hz or config.detect_budget)  # not just the default
        self.adaptive = config.detect_budget is not None
        rate = config.detect_hz or config.detect_budget or default_rate
        self.period = self._every / fps if self._every else 1 / rate
        self._first = round(phase * (self._every or 0))
        self._phase = phase
        self.slowdown = 1.0  # a live camera that is falling behind stretches its period by this

    def due(self, index: int, time: float, need: float = 0.0) -> bool:
        """`need` is how much has gone unexplained since the last detection; 1 is worth a detection."""
        if self._phase:
            self._last = time - (1 - self._phase) * self.period
            self._phase = 0.0
        elapsed = time - self._last + self._slack
        if self._every and self.slowdown == 1:
            return index >= self._first and (index - self._first) % self._every == 0
        period = max(self.period, 2 * self._slack) * self.slowdown
        if not self.adaptive:
            return elapsed >= (period if self.slowdown > 1 else self.period)
        # A token bucket: quiet spells save up for busy ones, and the long-run rate never exceeds the budget.
        if not math.isnan(self._credited):
            self._credit = min(self._credit + (time - self._credited) / period, 4.0)
        self._credited = time
        return self._credit >= 1 - 1e-9 and elapsed >= period * max(1.6 - 0.6 * need - 0.25 * (self._credit - 1), 0.4)

    def admits(self, index: int, time: float, need: float = 0.0) -> bool:
        """Whether to use detections that were given. They cost nothing, so only a chosen schedule thins them."""
        return self.due(index, time, need) if self._chosen or self.slowdown > 1 else True

    def ran(self, time: float) -> None:
        """Note a detection at this time, in seconds."""
        self._last = time
        self._credit = self._credit - 1
