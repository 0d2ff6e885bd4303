"""Turns a detector's scores into confidence, whatever their scale and however much junk comes with them."""

import math

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline
from torchtrack_kernels.passes import each
from torchtrack_kernels.structs import Struct, struct

from ...core.loops import VACANT, clip, expit, logit, slot_of, table_size
from ...core.recent import Recent, forget, note, ranked
from ...core.scan import DETECTION, Scan
from ...core.state import Saved, saved

_REMEMBERED = 2000  # scores, and scans
_EMPTY = 0.4  # a scan whose best score is under this share of a high one has nobody in it
_PLAUSIBLE = 0.6  # the share of a top score below which nothing is learned from...
_OPEN_MINDED = 50  # ...after this many scans
_RETHINK = 8  # from then on the scale moves slowly, and is worked out once in this many
_EVEN = 0.5  # the share of a top score that is an even bet...
_SATURATED = 0.4  # ...and how much more it is for scores that crowd at a ceiling, less...
_SHORTFALL, _ROOM = 4.0, 8.0  # ...these times the median score's distance under the top, and a high score's over it
_CEILING, _HEADROOM, _SLOPE = 1.05, 1.15, 2.5  # shares stop at the first, and are out of the second for their log odds
DOUBT = 1e-6  # no probability is nearer to 0 or 1, so that log odds stay finite


@struct
class ScoreScale(Saved, Struct):
    """Judges a score as a share of the top score: the typical best in a scan, which junk does not change.

    Some detectors' scores crowd just under a ceiling, and then a score that is a little lower is
    already doubtful. `least_top` is the lowest that the top can be, if the scale is known.
    """

    bests: Recent = saved("bests")  # each scan's best score
    plausible: Recent = saved("plausible")  # scores that may be people's
    low: float = saved("low", 0.0)
    top: float = saved("top", 0.0)
    high: float = saved("high", 0.0)
    even_odds: float = saved("even_odds", 0.0)
    scans: int = saved("scans", 0)
    least_top: float
    scan: Scan  # that is to be judged

    def __init__(self, least_top: float = 0.0) -> None:
        self.least_top = least_top
        self.bests, self.plausible = Recent(_REMEMBERED), Recent(_REMEMBERED)

    def __call__(self, scores: Array) -> Array:
        """(N,) confidence from 0 to 1 for one scan's scores."""
        self.scan = Scan(0, 0.0, np.zeros(len(scores), DETECTION))
        self.scan.rows["score"] = scores
        judge_scores([self])
        return self.scan.confidence


@inline
def _share(scale: ScoreScale, score: float) -> float:
    return (score - scale.low) / max(scale.top - scale.low, 1e-30)


@inline
def _find_top(scale: ScoreScale) -> None:
    """A scene may start out empty, and then its first scans hold only junk."""
    bests, count, empty = scale.bests, scale.bests.count, 0
    scale.high = ranked(bests, 0, count - min(1 + count // 20, 10))
    for n in range(count):
        empty += bests.values[n, 0] < scale.low + _EMPTY * (scale.high - scale.low)
    scale.top = max(ranked(bests, 0, min(empty + (count - empty) // 2, count - 1)), scale.least_top)


@inline
def _even(scale: ScoreScale, keys: Array) -> float:
    """The share of the top score that is no evidence either way. `keys` is an empty hash table."""
    plausible, distinct = scale.plausible, 0  # a few fixed scores show no crowding
    for n in range(plausible.count):
        key = np.float64(plausible.values[n, 0]).view(np.int64)
        slot = slot_of(keys, key)
        distinct, keys[slot] = distinct + (keys[slot] == VACANT), key
    if not distinct:
        return _EVEN
    shortfall = max(1 - _share(scale, ranked(plausible, 0, plausible.count // 2)), 0.0)
    room = max(_share(scale, scale.high) - 1, 0.0)
    return _EVEN + max(_SATURATED - _SHORTFALL * shortfall - _ROOM * room, 0.0) * distinct / (distinct + 20)


@each
def judge_scores(scale: ScoreScale) -> None:
    """Learn from the scan's scores, and set its `confidence`."""
    rows, best = scale.scan.rows, -math.inf
    if not len(rows):
        return
    for row in rows:
        scale.low, best, row["confidence"] = min(scale.low, row["score"]), max(best, row["score"]), 1.0
    scale.scans += 1
    rethink = scale.scans < _OPEN_MINDED or scale.scans % _RETHINK == 0 or best > scale.high
    if scale.bests.count < _OPEN_MINDED or _share(scale, best) > _PLAUSIBLE:
        forget(scale.bests)
        note(scale.bests, (best,))
    if rethink:
        _find_top(scale)
    if scale.top <= scale.low:
        return
    forget(scale.plausible)
    for row in rows:
        if _share(scale, row["score"]) > _PLAUSIBLE:
            note(scale.plausible, (row["score"],))
    if rethink:
        scale.even_odds = logit(_even(scale, np.full(table_size(scale.plausible.count), VACANT)) / _HEADROOM)
    for row in rows:
        share = max(clip(_share(scale, row["score"]), 0.0, _CEILING) / _HEADROOM, DOUBT)
        row["confidence"] = expit(_SLOPE * (logit(share) - scale.even_odds))
