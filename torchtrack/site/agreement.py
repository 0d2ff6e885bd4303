"""Notices tracks that other cameras should have seen too, and calibrations that plainly disagree."""

import logging
from collections import Counter, defaultdict

import numpy as np

from .snapshots import Snapshot

log = logging.getLogger("torchtrack")
_CELL = 2.0  # metres
_FAMILIAR = 4  # sightings in a cell that show a camera to cover it
_ENOUGH, _FEW = 24, 0.15  # chances for two cameras to agree, and the share of them under which they plainly do not


class Agreement:
    """Someone who stands where another camera often sees people should usually be seen by that camera too."""

    def __init__(self) -> None:
        self._cells: defaultdict[tuple[int, int], Counter[int]] = defaultdict(Counter)  # sightings by camera
        self._chances: Counter[tuple[int, int]] = Counter()
        self._agreed: Counter[tuple[int, int]] = Counter()

    def update(self, snapshot: Snapshot, groups: list[list[int]], names: list[str]) -> None:
        """Take a tick's groups of rows, mark the `disputed` tracks, and warn once of each two cameras that disagree."""
        sure = snapshot.placed & (np.trace(snapshot.rows.covariance, axis1=1, axis2=2) < _CELL**2)
        cells = (np.nan_to_num(snapshot.rows.ground) // _CELL).astype(int).tolist()
        cameras = snapshot.cameras.tolist()
        busy = set(cameras)
        chances: dict[tuple[int, int], bool] = {}  # one for each camera and other camera, since a crowd errs together
        for rows in groups:
            seeing = {cameras[n] for n in rows}
            for n in filter(sure.__getitem__, rows):
                counts = self._cells[cells[n][0], cells[n][1]]
                counts[cameras[n]] += 1
                watching = [other for other in busy - {cameras[n]} if counts[other] >= _FAMILIAR]
                snapshot.tracks[n].disputed = bool(watching) and len(seeing) == 1
                for other in watching:
                    chances[cameras[n], other] = chances.get((cameras[n], other), False) or other in seeing
        for pair, agreed in chances.items():
            self._count((min(pair), max(pair)), agreed, names)

    def _count(self, pair: tuple[int, int], agreed: bool, names: list[str]) -> None:
        self._chances[pair] += 1
        self._agreed[pair] += agreed
        if self._chances[pair] == _ENOUGH and self._agreed[pair] < _FEW * _ENOUGH:
            message = (
                "%s and %s see the same ground, but rarely the same people on it; "
                "check that their calibrations share one ground plane, and their offsets"
            )
            log.warning(message, names[pair[0]], names[pair[1]])
