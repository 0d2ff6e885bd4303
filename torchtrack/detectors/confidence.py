"""Turns a detector's scores, whatever their scale, into confidence from 0 to 1."""

import numpy as np
from numpy import ndarray as Array

_REMEMBERED = 2000
_JUNK = 0.3  # of the way from the lowest score to a high one
_DOUBT = 0.55  # what the lowest rank keeps of its confidence; from the median up, all of it


class ScoreScale:
    """Judges a score by the recent ones in two ways, and multiplies them.

    Its size against a high score exposes the junk of a detector with a low threshold. Its rank among
    the scores that are not junk exposes the doubtful ones of a detector whose scores crowd near 1.
    """

    def __init__(self) -> None:
        self._recent = np.zeros(0)

    def __call__(self, scores: Array) -> Array:
        if not len(scores):
            return scores
        self._recent = np.concatenate([self._recent[-_REMEMBERED:], scores])
        ordered = np.sort(self._recent)
        low = min(ordered[0], 0)
        high = ordered[int(0.95 * len(ordered))]
        if high <= low:
            return np.ones_like(scores)
        plausible = ordered[np.searchsorted(ordered, low + _JUNK * (high - low)) :]
        # A few scores rank nothing, so ranks start out high.
        rank = (np.searchsorted(plausible, scores, "right") + 5) / (len(plausible) + 5)
        return np.minimum((scores - low) / (high - low), 1) * np.interp(rank, [0, 0.5], [_DOUBT, 1])
