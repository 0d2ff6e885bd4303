"""When to run the detector, when it is to search the whole frame, and when it may recheck those in doubt."""

import logging
import math

from ...config import Config
from ...core.state import Saved, saved
from ...detectors.rationing import SHARE

log = logging.getLogger("torchtrack")
SEARCH_RATE = 1.0  # a second, by default


def _with_searches(every: int | None, rate: float, searches: float, gates: bool) -> tuple[int | None, float]:
    """The frames to a scan or else their rate, where the user has chosen both that and the rate of `searches`."""
    if searches > 1.1 * rate:
        log.warning("search_hz is %g, but there are only %.3g scans a second, so each is a search", searches, rate)
    elif searches < rate / 1.1 and not gates:
        log.warning("these detections are of whole frames only, so there are %g a second, as search_hz says", searches)
        return None, searches
    return every, rate


class Schedule(Saved):
    """Every N frames, at a rate, or within a budget that is spent where it is needed."""

    _last: float = saved("last", -math.inf)  # the time of the last detection
    _searched: float = saved("searched", -math.inf)  # and of the last search
    _credit: float = saved("credit", 1.0)  # detections that a budget has in hand...
    _credited: float = saved("credited", math.nan)  # ...at this time
    _spare: float = saved("spare", 0.0)  # the work that scans have left unspent, in searches

    def __init__(
        self,
        config: Config,
        fps: float,
        default_rate: float,
        phase: float = 0.0,
        gates: bool = False,
        prefer: bool = False,
    ) -> None:
        """Scans can be local if the detector takes `gates`. They are by default if the tracker would `prefer` it too.

        `phase`, from 0 to 1, delays the first scan by that share of a period, and so staggers the searches too.
        """
        every, rate = config.detect_every, config.detect_hz or config.detect_budget
        rate_chosen = bool(every or rate)
        searches = config.search_hz or (SEARCH_RATE if gates and prefer and not rate_chosen else None)
        self._chosen = rate_chosen or bool(config.search_hz)  # not just the default
        self.adaptive = config.detect_budget is not None
        if searches and rate_chosen:
            every, rate = _with_searches(every, rate or fps / (every or 1), searches, gates)
        elif searches:  # a whole number of scans to each
            rate = searches * (max(round(default_rate / searches), 1) if gates else 1)
        self._every, self._slack = every, 0.5 / fps
        self.period = every / fps if every else 1 / (rate or default_rate)
        self._step = max(self.period, 1 / fps)
        self._search_period = 1 / searches if searches else 0.0
        self.local = gates and self._search_period >= 1.5 * self._step  # whether any scan is
        # With hindsight, the next scan settles a doubt as well as a recheck does, and at no cost.
        self._rechecks = self.local and prefer and config.latency < self.period and not rate_chosen
        self._stagger = phase * self._search_period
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

    def searches(self, time: float) -> bool:
        """Whether the scan at this time is to be a search. Asking counts as making it."""
        if self.local and time - self._searched < (self._search_period - self._step / 2) * self.slowdown:
            self._spare += SHARE
            return False
        self._searched = time - (self._stagger if math.isinf(self._searched) else 0.0)
        self._spare += 1
        return True

    def rechecks(self, before: float, time: float) -> bool:
        """Whether a frame that is not `due` may have a recheck. It follows the frame at the time `before`."""
        halfway = self._last + self.period / 2 - self._slack
        return self._rechecks and before < halfway <= time and self._spare > 0 and self.slowdown == 1

    def spent(self, work: float) -> None:
        """Note what a scan or a recheck took, in searches. Neither savings nor debts grow beyond one."""
        self._spare = min(max(self._spare - work, -1.0), 1.0)

    def ran(self, time: float) -> None:
        """Note a detection at this time, in seconds."""
        self._last = time
        self._credit = self._credit - 1
