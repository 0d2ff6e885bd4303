"""Evidence from the ground plane that two cameras' tracks are one person."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from .snapshots import Snapshot

_REACH = 2.5  # metres; tracks that are further apart are not compared
_FLOOR = 0.1  # metres of error that any two calibrations have
_CROWD = 0.03  # other people per square metre
_TAILS = 8.0  # Student's degrees of freedom
_INDEPENDENCE = 0.7  # one tick's errors are much like the last one's
_APART = -3.0  # the evidence of a tick at which two tracks are far apart
_SWITCH = 0.01  # the chance, each tick, that a pair starts or stops being one person
_SCALES, _LEARNING = (0.15, 3.0), 0.002  # the range of a camera's variance against the usual, and its rate per pair
MOST = float(np.log((1 - _SWITCH) / _SWITCH))  # the evidence that can be carried from one tick to the next


def log_likelihood_ratio(apart: Array, covariance: Array) -> tuple[Array, Array]:
    """For (..., 2) differences of position: one person against two, and the squared Mahalanobis distance."""
    xx, xy, yy = covariance[..., 0, 0] + _FLOOR**2, covariance[..., 0, 1], covariance[..., 1, 1] + _FLOOR**2
    x, y = apart[..., 0], apart[..., 1]
    determinant = xx * yy - xy * xy
    square = (yy * x * x - 2 * xy * x * y + xx * y * y) / determinant
    return -(_TAILS / 2 + 1) * np.log1p(square / _TAILS) - np.log(2 * np.pi * _CROWD * np.sqrt(determinant)), square


def _carried(odds: Array) -> Array:
    """Log odds one tick later, or earlier."""
    return np.logaddexp(odds, -MOST) - np.logaddexp(odds - MOST, 0)


def _look_up(keys: Array, values: Array, wanted: Array, default: Array | float) -> Array:
    if not len(keys):
        return np.broadcast_to(default, wanted.shape)
    at = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    return np.where(keys[at] == wanted, values[at], default)


class Pairs(NamedTuple):
    """The tracks of different cameras that are near each other at one tick, in the order of their `keys`."""

    rows: Array  # (P, 2) in the snapshot
    tracks: Array  # (P, 2) their numbers, the lower first
    keys: Array  # (P,)
    evidence: Array  # (P,) nats
    squares: Array  # (P,) Mahalanobis
    placed: Array  # the numbers of all tracks that have a position

    def evidence_for(self, pairs: "Pairs") -> Array:
        """What this tick says of another's pairs: nothing, unless it has both tracks."""
        return _look_up(self.keys, self.evidence, pairs.keys, _APART * np.isin(pairs.tracks, self.placed).all(1))


class Places:
    """Each pair of tracks is a two-state hidden Markov chain, so a pair can part where one track changes person."""

    def __init__(self) -> None:
        self._scales = np.zeros(0)  # by camera
        self._last: Pairs | None = None
        self._forward = np.zeros(0)  # the log odds of its pairs, given the ticks up to it

    def covariance(self, snapshot: Snapshot) -> Array:
        """(N, 2, 2): that of each row, times what has been learned of its camera."""
        missing = int(snapshot.cameras.max(initial=-1)) + 1 - len(self._scales)
        self._scales = np.append(self._scales, np.ones(max(missing, 0)))
        return snapshot.rows.covariance * self._scales[snapshot.cameras, None, None]

    def pairs(self, snapshot: Snapshot) -> Pairs:
        """Compare a tick's tracks. A tree keeps the cost linear in their number."""
        from scipy.spatial import KDTree

        placed = np.flatnonzero(snapshot.placed)
        ground = snapshot.rows.ground
        rows = placed[KDTree(ground[placed]).query_pairs(_REACH, output_type="ndarray")]
        rows = rows[snapshot.cameras[rows[:, 0]] != snapshot.cameras[rows[:, 1]]]
        tracks = np.sort(snapshot.numbers[rows], 1)
        keys = tracks[:, 0] << 32 | tracks[:, 1] & 0xFFFFFFFF
        order = np.argsort(keys)
        rows = rows[order]
        covariance = self.covariance(snapshot)[rows].sum(1)
        evidence, squares = log_likelihood_ratio(ground[rows[:, 0]] - ground[rows[:, 1]], covariance)
        evidence = np.maximum(_INDEPENDENCE * evidence, _APART)
        return Pairs(rows, tracks[order], keys[order], evidence, squares, snapshot.numbers[placed])

    def odds(self, now: Pairs, ahead: Sequence[Pairs]) -> Array:
        """(P,) log odds that each pair is one person, given all earlier ticks, this one and those `ahead`."""
        forward = now.evidence
        if self._last:
            unmet = -MOST * np.isin(now.tracks, self._last.placed).all(1)
            forward = forward + _look_up(self._last.keys, _carried(self._forward), now.keys, unmet)
        self._last, self._forward = now, forward
        backward = np.zeros(len(now.keys))
        for pairs in reversed(ahead):
            backward = _carried(backward + pairs.evidence_for(now))
        return forward + backward

    def learn(self, snapshot: Snapshot, pairs: Pairs, joined: Array) -> None:
        """Move each camera's variance towards where half of its `joined` pairs are within the median distance."""
        votes = np.sign(pairs.squares[joined] - 2 * np.log(2))
        totals = np.bincount(snapshot.cameras[pairs.rows[joined]].ravel(), np.repeat(votes, 2), len(self._scales))
        self._scales = (self._scales * np.exp((_LEARNING * totals).clip(-0.1, 0.1))).clip(*_SCALES)
