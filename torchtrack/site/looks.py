"""Evidence from appearance that two tracks are one person, on a scale that the site learns."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy import ndarray as Array

from ..core.sightings import Sighting
from .snapshots import Snapshot, Track

# By cue: the cosine of two different people before any is seen; then, for the share of the way from there to 1,
# the point that is no evidence either way and the nats per unit.
_CUES = {"colour": (0.7, 0.2, 7.0), "embedding": (0.6, 0.27, 12.0)}
_NARROWEST = 0.1  # that way; among people in uniform, appearance says nothing
_SAME_CAMERA = 0.2  # how much higher that point is within one camera, where the light and the background are shared
_PRIOR, _REMEMBERED = 2.0, 5000.0  # pairs of different people: that the first guess counts as, and that are averaged
_RIVALS = 8
_ENOUGH, _MOST = 1.0, 40.0  # clear detections: that give half of the evidence, and that a track's appearance averages


class Seen(Protocol):
    """A track, or a person."""

    sums: dict[str, Array]
    weight: float


def blend(own: Seen, vectors: dict[str, Array], weight: float) -> None:
    """Add appearance `vectors`, already times their `weight`, and forget the oldest."""
    kept = min(_MOST / (own.weight + weight), 1.0)
    own.sums = {cue: kept * (own.sums.get(cue, 0) + vector) for cue, vector in vectors.items()}
    own.weight = kept * (own.weight + weight)


def absorb(frame: Sighting, tracks: dict[int, Track]) -> None:
    """Add a frame's appearance to its camera's `tracks`."""
    for n in np.flatnonzero(frame.clarity > 0) if frame.appearance else ():
        clarity = float(frame.clarity[n])
        blend(tracks[int(frame.ids[n])], {cue: clarity * own[n] for cue, own in frame.appearance.items()}, clarity)


def _unit_vectors(seen: Sequence[Seen], cue: str) -> tuple[Array, Array]:
    """Which of `seen` have this cue, and their (N, D) vectors."""
    rows = [n for n, own in enumerate(seen) if cue in own.sums]
    vectors = np.array([seen[n].sums[cue] for n in rows], np.float32).reshape(len(rows), -1 if rows else 0)
    return np.array(rows, int), vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-9)


class Looks:
    """Two tracks in one frame are two people, which shows how alike different people are here."""

    def __init__(self) -> None:
        self._different = {cue: np.array([usual, 1]) * _PRIOR for cue, (usual, _, _) in _CUES.items()}  # sum, count

    def learn(self, snapshot: Snapshot) -> None:
        """Compare each of a tick's well-seen tracks with the next of its camera."""
        tracks = [track for track in snapshot.tracks if track.weight > 2 * _ENOUGH]
        for cue, totals in self._different.items():
            rows, vectors = _unit_vectors(tracks, cue)
            neighbours = np.diff([tracks[n].camera for n in rows]) == 0
            totals += (vectors[1:] * vectors[:-1]).sum(1)[neighbours].sum(), neighbours.sum()
            totals *= min(_REMEMBERED / totals[1], 1)

    def learn_rivals(self, person: Seen, candidates: Sequence[Seen]) -> None:
        """Someone can be only one of their `candidates`, so all but the most alike are different people."""
        for cue, totals in self._different.items():
            (_, own), (_, theirs) = _unit_vectors([person], cue), _unit_vectors(candidates[-_RIVALS:], cue)
            if len(own) and len(theirs) > 1 and own.shape[1] == theirs.shape[1]:
                totals += np.sort(theirs @ own[0])[:-1].sum(), len(theirs) - 1

    def evidence(self, first: Sequence[Seen], second: Sequence[Seen], same_camera: Array | bool = False) -> Array:
        """(N, M) nats; 0 where either has not been seen clearly."""
        total = np.zeros((len(first), len(second)))
        for cue, (_, even, gain) in _CUES.items():
            (i, ours), (j, theirs) = _unit_vectors(first, cue), _unit_vectors(second, cue)
            if len(i) and len(j) and ours.shape[1] == theirs.shape[1]:
                different = self._different[cue][0] / self._different[cue][1]
                share = ((ours @ theirs.T - different) / max(1 - different, _NARROWEST)).clip(-0.3, 1)
                stricter = _SAME_CAMERA * np.broadcast_to(same_camera, total.shape)[np.ix_(i, j)]
                total[np.ix_(i, j)] += gain * (share - even - stricter)
        weights = np.minimum.outer([own.weight for own in first], [own.weight for own in second])
        return total * weights / (weights + _ENOUGH)
