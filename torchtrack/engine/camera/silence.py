"""A detector that finds nobody is usually set up wrongly, so that is said."""

import logging
from collections.abc import Sequence

from ...core.results import Result
from ...detectors.base import Detector

log = logging.getLogger("torchtrack")
_SECONDS, _SCANS = 10.0, 10  # both must pass with nobody in the results
_FEWEST_SCANS = 3  # in a source that ends sooner


class Silence:
    """Warns once if one camera's `detector` has never found anyone."""

    def __init__(self, detector: Detector | None, camera: str) -> None:
        self._advice = detector.advice if detector else None  # None once there is nothing to say
        self._prefix = f"{camera}: " if camera else ""
        self._since: float | None = None
        self._seconds = 0.0

    def update(self, results: Sequence[Result], scans: int) -> None:
        """Take the results that have become final after this many scans."""
        if self._advice and any(map(len, results)):
            self._advice = None
        self._since = results[0].time if self._since is None else self._since
        self._seconds = results[-1].time - self._since
        if self._seconds >= _SECONDS and scans >= _SCANS:
            self._warn()

    def end(self, scans: int) -> None:
        """Note that no more results are to come for now."""
        if scans >= _FEWEST_SCANS:
            self._warn()

    def _warn(self) -> None:
        if self._advice:
            message = "%sthe detector has found nobody in %.0f s. If there are people, check %s"
            log.warning(message, self._prefix, self._seconds, self._advice)
        self._advice = None
