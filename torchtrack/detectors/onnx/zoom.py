"""Chooses how large a network sees one camera's frames, from the people that it has found in them."""

import itertools
import math

import numpy as np
from numpy import ndarray as Array

from ...core.state import Saved, saved
from ...geometry.boxes import BOTTOM, TOP, Size, heights, overlaps
from ..detections import Detections

_WANTED = 64.0  # pixels of the network's input that the smaller people should be tall
_SMALLER = 0.25  # the quantile of height that stands for them
_AMPLE, _SMALLEST = 96.0, 0.05  # the frame shrinks only while the people at this quantile stay this many pixels tall
_STEP = 1.25  # between zooms; few sizes let cameras share batches
_MOST_STEPS, _MOST_STEPS_OUT = 5, 2
_MOST_ENLARGED = 1.6  # times the frame's own pixels
_SURE = 0.5  # the score of a person to learn from
_SAME_PLACE = 0.7  # overlap
_REMEMBERED = 300  # people
_FEWEST_PEOPLE, _FEWEST_SCANS = 12, 5
_SURVEY = 10  # while nobody is found, one scan in this many looks closer
OVERLAP = 96  # pixels that tiles share, so that each small person is whole in one


class Zoom(Saved):
    """`scale` is the network's pixels to each of the frame's. It starts at `fitted`, where the frame just fits.

    If it `shrinks`, it also goes below that while all the people are large.
    """

    scale: float = saved("scale", like=0.0)
    _people: Array = saved("people", np.zeros((0, 4)))
    _scans: int = saved("scans", 0)
    _empty_scans: int = saved("empty_scans", 0)  # in a row

    def __init__(self, fitted: float, shrinks: bool = False) -> None:
        self.fitted = self.scale = fitted
        self._steps = min(max(math.floor(math.log(_MOST_ENLARGED / fitted, _STEP)), 0), _MOST_STEPS)
        self._steps_out = _MOST_STEPS_OUT * shrinks

    def learn(self, found: Detections, searched: bool = True) -> None:
        """Take a scan's people, in the frame's pixels, and choose the next scan's scale."""
        sure = found.boxes[found.scores >= _SURE]
        if not searched:  # it cannot tell that the scene is empty, and a thing that it was aimed at again is no news
            sure = sure[overlaps(sure, self._people).max(1, initial=0) < _SAME_PLACE]
            if not len(sure):
                return
        self._people = np.concatenate([self._people, sure])[-_REMEMBERED:]
        self._scans += 1
        self._empty_scans = 0 if len(sure) else self._empty_scans + 1
        steps = 0
        if len(self._people) >= _FEWEST_PEOPLE and self._scans >= _FEWEST_SCANS:
            smaller, smallest = np.quantile(heights(self._people), (_SMALLER, _SMALLEST)) * self.fitted
            wanted = math.log(max(_WANTED / smaller, min(_AMPLE / smallest, 1.0)), _STEP)
            present = math.log(self.scale / self.fitted, _STEP)
            steps = round(present if abs(wanted - present) < 0.75 else wanted)
        elif self._scans >= _SURVEY and len(sure):  # stay where these were found until there are enough to judge by
            return
        if self._empty_scans % _SURVEY == _SURVEY - 1:
            steps = max(steps, 0) + 3
        self.scale = self.fitted * _STEP ** min(max(steps, -self._steps_out), self._steps)

    def band(self, height: int) -> tuple[int, int]:
        """The rows that hold the people who are too small at the fitted scale, in a frame zoomed to `height`."""
        small = self._people[heights(self._people) * self.fitted < _WANTED] * self.scale
        if len(small) < _FEWEST_PEOPLE:
            return 0, height
        top, bottom = np.quantile(small[:, TOP], 0.02) - _WANTED, np.quantile(small[:, BOTTOM], 0.98) + _WANTED / 2
        return int(np.clip(top, 0, height - 1)), int(np.clip(bottom, top + _WANTED, height))

    def tallest(self) -> float:
        """About how tall the larger people are at the present scale."""
        return float(np.quantile(heights(self._people), 0.9)) * self.scale if len(self._people) else math.inf


def tiles(size: Size, band: tuple[int, int], tile: Size) -> Array:
    """(N, 4) boxes of at most `tile`, which overlap and cover the `band` of rows of an image of `size`."""
    spans = []
    for (start, stop), side, limit in zip((band, (0, size[1])), tile, size, strict=True):
        side = min(side, limit)
        count = max(math.ceil((stop - start - OVERLAP) / max(side - OVERLAP, 1)), 1)
        first = min(start, limit - side)
        starts = np.linspace(first, max(stop - side, first), count).round().astype(int)
        spans.append([(begin, begin + side) for begin in starts])
    return np.array([[left, top, right, bottom] for (top, bottom), (left, right) in itertools.product(*spans)])
