"""Turns a detector's scores, whatever their scale and however much junk comes with them, into confidence."""

import numpy as np
from numpy import ndarray as Array
from scipy.special import expit, logit

from torchtrack_kernels.jit import jit

from ...config import DetectorSettings
from ...core.state import Saved, saved
from ...core.window import LIKELY, Kind, Scan
from ...geometry.boxes import BOTTOM, LEFT, LOG_HEIGHT, RIGHT, TOUCHING, heights, overlap
from ...scene.perspective import Perspective

_REMEMBERED = 2000  # scores, and scans
_EMPTY = 0.4  # a scan whose best score is under this share of a high one has nobody in it
_PLAUSIBLE = 0.6  # the share of a top score below which nothing is learned from...
_OPEN_MINDED = 50  # ...after this many scans
_RETHINK = 8  # from then on the scale moves slowly, and is worked out once in this many
_EVEN = 0.5  # the share of a top score that is an even bet...
_SATURATED = 0.4  # ...and how much more it is for scores that crowd at a ceiling, less...
_SHORTFALL, _ROOM = 4.0, 8.0  # ...these times the median score's distance under the top, and a high score's over it
_CEILING, _HEADROOM, _SLOPE = 1.05, 1.15, 2.5  # shares stop at the first, and are out of the second for their log odds
_DOUBT = 1e-6  # no probability is nearer to 0 or 1, so that log odds stay finite
_EXAMPLES = 400  # boxes that give the scene's typical height
_DUPLICATE = 5.0  # nats per unit of overlap with a stronger box, beyond...
_NEIGHBOUR = 0.3
_MISFIT = 1.5  # the most nats that a box can lose for being small, and for not suiting the perspective


def with_evidence(confidence: Array, nats: Array) -> Array:
    """Confidence after adding to its log odds."""
    return expit(logit(confidence.clip(_DOUBT, 1 - _DOUBT)) + nats)


def _middle(values: Array) -> float:
    return np.partition(values, len(values) // 2)[len(values) // 2]


@jit
def _rivalry(boxes: Array, scores: Array, classes: Array, confidence: Array) -> Array:
    """(N,): each box's greatest overlap with a likely, stronger one of its class."""
    overlaps = np.zeros(len(boxes))
    for j in range(len(boxes)):
        for i in range(len(boxes) if confidence[j] > LIKELY else 0):
            abreast = boxes[i, LEFT] < boxes[j, RIGHT] and boxes[j, LEFT] < boxes[i, RIGHT]
            if scores[j] > scores[i] and classes[j] == classes[i] and abreast:
                overlaps[i] = max(overlaps[i], overlap(boxes[i], boxes[j]))
    return overlaps


class ScoreScale(Saved):
    """Judges a score as a share of the top score: the typical best in a scan, which junk does not change.

    Some detectors' scores crowd just under a ceiling, and then a score that is a little lower is
    already doubtful. `least_top` is the lowest that the top can be, if the scale is known.
    """

    _bests: Array = saved("bests", np.zeros(0))  # each recent scan's best score
    _plausible: Array = saved("plausible", np.zeros(0))  # recent scores that may be people's
    _low: float = saved("low", 0.0)
    _top: float = saved("top", 0.0)
    _high: float = saved("high", 0.0)
    _even_odds: float = saved("even_odds", 0.0)
    _scans: int = saved("scans", 0)

    def __init__(self, least_top: float = 0.0) -> None:
        self._least_top = least_top

    def __call__(self, scores: Array) -> Array:
        """(N,) confidence from 0 to 1 for one scan's scores."""
        if not len(scores):
            return scores
        self._low = min(self._low, scores.min())
        self._scans += 1
        rethink = self._scans < _OPEN_MINDED or self._scans % _RETHINK == 0 or scores.max() > self._high
        self._learn_top(scores.max(), rethink)
        if self._top <= self._low:
            return np.ones_like(scores)
        shares = self._share(scores)
        self._plausible = np.append(self._plausible[-_REMEMBERED:], scores[shares > _PLAUSIBLE])
        if rethink:
            self._even_odds = float(logit(self._even() / _HEADROOM))
        return expit(_SLOPE * (logit((shares.clip(0, _CEILING) / _HEADROOM).clip(_DOUBT)) - self._even_odds))

    def _learn_top(self, best: float, rethink: bool) -> None:
        if len(self._bests) < _OPEN_MINDED or self._share(best) > _PLAUSIBLE:
            self._bests = np.append(self._bests[-_REMEMBERED:], best)
        if not rethink:
            return
        # A scene may start out empty, and then its first scans hold only junk.
        ordered = np.sort(self._bests)
        self._high = ordered[-min(1 + len(ordered) // 20, 10)]
        self._top = max(_middle(ordered[ordered >= self._low + _EMPTY * (self._high - self._low)]), self._least_top)

    def _even(self) -> float:
        """The share of the top score that is no evidence either way."""
        if not (distinct := len(np.unique(self._plausible))):  # a few fixed scores show no crowding
            return _EVEN
        shortfall = max(1 - self._share(_middle(self._plausible)), 0)
        room = max(self._share(self._high) - 1, 0)
        return _EVEN + max(_SATURATED - _SHORTFALL * shortfall - _ROOM * room, 0) * distinct / (distinct + 20)

    def _share(self, scores: Array | float) -> Array:
        return np.subtract(scores, self._low) / max(self._top - self._low, 1e-30)


class Confidence(Saved):
    """One camera's belief in each detection, from its score and from how its box fits the others."""

    _scale: ScoreScale = saved("scores")
    _log_heights: Array = saved("log_heights", np.zeros(0))  # of people lately seen
    perspective: Perspective | None = saved("perspective")  # to be set once the frame's size is known

    def __init__(self, settings: DetectorSettings, least_top: float) -> None:
        self._settings = settings
        self._scale = ScoreScale(least_top)

    def __call__(self, scan: Scan) -> Array:
        """(N,) from 0 to 1."""
        confidence = scan.scores if scan.calibrated else self._scale(scan.scores)
        if not (len(scan) and self._settings.context):
            return confidence
        likely = confidence > LIKELY
        overlaps = _rivalry(scan.boxes, scan.scores, scan.classes, confidence)
        doubt = _DUPLICATE * np.maximum(overlaps - _NEIGHBOUR, 0) + self._smallness(scan, likely)
        if self.perspective and self._settings.perspective and not scan.calibrated:
            doubt += _misplacement(scan, likely, self.perspective)
        return with_evidence(confidence, -doubt)

    def _smallness(self, scan: Scan, likely: Array) -> Array:
        """Nats against a box that is shorter than the scene's typical person."""
        self._log_heights = np.append(self._log_heights[-_EXAMPLES:], scan.shapes[likely, LOG_HEIGHT])
        if not len(self._log_heights):
            return np.zeros(len(scan))
        return np.clip(_middle(self._log_heights) - scan.shapes[:, LOG_HEIGHT], 0, _MISFIT)


def _misplacement(scan: Scan, likely: Array, perspective: Perspective) -> Array:
    """Nats against a whole body whose height does not suit where it stands."""
    whole = (scan.boxes[:, BOTTOM] < perspective.size[0] - TOUCHING * heights(scan.boxes)) & (scan.kinds == Kind.BODY)
    doubt = np.clip((perspective.surprise(scan.boxes) - 1) / 2, 0, _MISFIT) * whole
    perspective.learn(scan.boxes[likely & whole])
    return doubt
