"""How long people take from one camera to another, learned without labels."""

import numpy as np
from numpy import ndarray as Array
from scipy.special import logit

_EDGES = 1.0 * 1.4 ** np.arange(20)  # seconds; the bins of travel time. Bin 0 is for being in both views at once
_USUAL, _BELIEF = 0.15, 3.0  # the chance that a candidate is the person before any is seen, and its worth in candidates
_SPREAD = 0.4  # what a travel time says of the bins beside its own
_REMEMBERED = 500.0  # candidates in a bin
TOGETHER = -1.0  # the travel time between two views that have someone at once


class Transits:
    """For two cameras and a travel time: the share of such candidates that turned out to be the same person.

    Appearance says which did, softly, so this is expectation-maximisation done online.
    """

    def __init__(self) -> None:
        self._counts: dict[tuple[int, int], Array] = {}  # (2, bins) matches and candidates

    def log_odds(self, sources: Array, target: int, gaps: Array) -> Array:
        """(N,) for people last seen by the (N,) cameras `sources`, `gaps` seconds before `target` saw someone."""
        counts = np.zeros((2, len(gaps)))
        bins = _bins(gaps)
        for source in np.unique(sources).tolist():
            if (known := self._counts.get((source, target))) is not None:
                counts[:, sources == source] = known[:, bins[sources == source]]
        return logit((counts[0] + _USUAL * _BELIEF) / (counts[1] + _BELIEF))

    def learn(self, sources: Array, target: int, gaps: Array, odds: Array) -> None:
        """Take in one arrival's candidates, with the (N,) log odds of each. At most one of a camera's can be right."""
        bins = _bins(gaps)
        for source in np.unique(sources).tolist():
            own = sources == source
            weights = np.exp(odds[own].clip(max=30))
            news = np.array([np.bincount(bins[own], w, len(_EDGES) + 2) for w in (weights / (1 + weights.sum()), None)])
            news[:, 1:] = [np.convolve(row, [_SPREAD, 1, _SPREAD], "same") for row in news[:, 1:]]
            counts = self._counts.get((source, target), 0) + news
            self._counts[source, target] = counts * np.minimum(_REMEMBERED / np.maximum(counts[1], 1), 1)


def _bins(gaps: Array) -> Array:
    return np.where(gaps < 0, 0, 1 + np.searchsorted(_EDGES, gaps))
