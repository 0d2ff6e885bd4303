"""What a site adds up to: its people, their positions and paths, and its lines and zones."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array

from ..analytics import report
from ..analytics.tally import Event, Tally
from ..config import SiteSettings
from ..core.results import Result
from ..geometry.heads import STATURE
from .site import Moment

_TABLES = report.TABLES | {
    "path": ("paths.csv", ("id", "seen_by", "entered", "left")),
    "position": ("positions.csv", ("time", "id", "x", "y", "cameras")),
}
FILES = (*(name for name, _ in _TABLES.values()), "summary.json")
log = logging.getLogger("torchtrack")
_FARTHEST = 100.0  # metres
_GRACE = 3.0  # seconds that a camera may lose someone without that ending their stay in its view


def as_result(moment: Moment, streams: bool) -> Result:
    """A moment as boxes that stand where its people do, seen from above with y up, so that counters can judge it."""
    feet = moment.ground * (1, -1)
    boxes = torch.from_numpy(np.hstack([feet - (0, STATURE), feet]))
    ids = torch.from_numpy(moment.ids)
    return Result(moment.tick, moment.time, ids, boxes, torch.ones(len(ids)), utc=moment.time if streams else None)


def _mirrored(shape: Any) -> Any:
    return replace(shape, points=tuple((x, -y) for x, y in shape.points))


class SiteTally(Tally):
    """Also counts distinct people, and makes an event of each one's stay in each camera's view.

    Set `moment` before writing its result.
    """

    moment: Moment

    def __init__(self, settings: SiteSettings) -> None:
        super().__init__(list(map(_mirrored, settings.lines)), list(map(_mirrored, settings.zones)))
        self._people = 0
        self._unchecked: dict[str, Any] = {f"line {own.name!r}": own.points for own in settings.lines}
        self._unchecked |= {f"zone {own.name!r}": own.points for own in settings.zones}
        self.highest = 0  # identities are issued in order, so those above this one are new
        self._stays: dict[tuple[int, str], list[float]] = {}

    def write(self, result: Result, image: Array | None) -> None:
        placed = result.boxes.isfinite().all(1)
        people = result.ids[placed], result.boxes[placed], result.scores[placed]
        super().write(Result(result.index, result.time, *people), None)
        if self._unchecked and placed.any():
            self._check_shapes(self.moment.ground[placed.numpy()])
        highest = int(self.moment.ids.max(initial=self.highest))
        self._people += highest - self.highest
        self.highest = highest
        for identity, cameras in zip(self.moment.ids.tolist(), self.moment.cameras, strict=True):
            for camera in cameras:
                self._stays.setdefault((identity, camera), [result.time, 0])[1] = result.time
        self._end_stays(result.time - _GRACE)

    def _check_shapes(self, ground: Array) -> None:
        """Warn of shapes that are nowhere near the first people, whose (N, 2) positions these are."""
        for what, points in self._unchecked.items():
            nearest = np.linalg.norm(np.array(points)[:, None] - ground, axis=2).min()
            if nearest > _FARTHEST:
                message = "the site's %s is %.0f m from the first people; its points must be in metres, not pixels"
                log.warning(message, what, nearest)
        self._unchecked = {}

    def end(self) -> None:
        super().end()
        self._end_stays(math.inf)

    def _end_stays(self, before: float) -> None:
        for identity, camera in [key for key, (_, left) in self._stays.items() if left < before]:
            entered, left = self._stays.pop((identity, camera))
            self.events.append(Event("path", {"id": identity, "seen_by": camera, "entered": entered, "left": left}))

    def totals(self) -> dict[str, Any]:
        return {"people": self._people, **super().totals()}

    def carry_on(self, totals: Mapping[str, Any]) -> None:
        super().carry_on(totals)
        self._people = totals.get("people", 0)


class SiteReport(report.Report):
    """A report with each person's path through the cameras, and their position at each tick."""

    tables = _TABLES

    def __init__(self, folder: Path, tally: SiteTally, stamp: str = "") -> None:
        super().__init__(folder, tally, None, None, stamp)
        self._site = tally

    def write(self, result: Result, image: Array | None) -> None:
        super().write(result, image)
        moment = self._site.moment
        people = zip(moment.ids.tolist(), moment.ground.round(3).tolist(), moment.cameras, strict=True)
        self._rows("position", ([moment.time, n, x, y, len(seen)] for n, (x, y), seen in people if not math.isnan(x)))
