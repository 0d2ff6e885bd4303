"""Decides who is who at each tick, with the next few seconds in view."""

from collections import deque

import numpy as np
from numpy import ndarray as Array

from ..config import SiteSettings
from .agreement import Agreement
from .groups import group
from .looks import Looks
from .people import People, Person
from .places import Pairs, Places
from .snapshots import Snapshot, Track
from .transits import TOGETHER, Transits

_KEEPING = 1.0  # the prior log odds of tracks that share an identity, where only their looks join them
_RELEARN = 8  # ticks between two looks at whether a track is in the other views too
_SURE = 3.0  # nats


class Linker:
    """Takes snapshots in order, and answers for each once the later ones that it is to see are in."""

    def __init__(self, settings: SiteSettings) -> None:
        self._places = Places()
        self._looks = Looks()
        self._transits = Transits()
        self._agreement = Agreement()
        self.people = People(settings.memory, self._looks, self._transits)
        self.window: deque[tuple[Snapshot, Pairs]] = deque()

    def add(self, snapshot: Snapshot) -> None:
        """Put the next tick at the end of the window."""
        self._looks.learn(snapshot)
        self.window.append((snapshot, self._places.pairs(snapshot)))

    def decide(self, names: list[str]) -> tuple[Snapshot, dict[int, Person]]:
        """Take the oldest tick from the window, with its people by identity. `names` are the cameras'."""
        snapshot, pairs = self.window.popleft()
        odds = self._places.odds(pairs, [later for _, later in self.window])
        self._places.learn(snapshot, pairs, odds > _SURE)
        by_place = dict(zip(map(tuple, np.sort(pairs.rows, 1).tolist()), odds.tolist(), strict=True))
        groups = group(snapshot, by_place | self._by_looks(snapshot))
        self._agreement.update(snapshot, groups, names)
        tracks = [[snapshot.tracks[n] for n in rows] for rows in groups]
        return snapshot, self.people.name(tracks, self._as_people(snapshot, groups, tracks))

    def _by_looks(self, snapshot: Snapshot) -> dict[tuple[int, int], float]:
        """The log odds of the pairs of rows of different cameras in which one has no position."""
        odds = {}
        rows = np.flatnonzero(~snapshot.placed)
        if not len(rows):
            return {}
        evidence = self._looks.evidence([snapshot.tracks[n] for n in rows], snapshot.tracks)
        identities = np.array([track.identity for track in snapshot.tracks])
        for n, looks in zip(rows.tolist(), evidence, strict=True):
            track = snapshot.tracks[n]
            others = np.flatnonzero(snapshot.cameras != track.camera)
            candidates = snapshot.cameras[others], track.camera, np.full(len(others), TOGETHER)
            values = looks[others] + self._transits.log_odds(*candidates)
            # A newcomer is seen poorly, so arrivals alone would hardly show that two views overlap.
            if track.weight and (not track.identity or snapshot.tick % _RELEARN == 0):
                self._transits.learn(*candidates, values)
            values = np.where(looks[others] == 0, np.minimum(values, 0), values)  # nobody is joined unseen
            values = np.where(identities[others] == (track.identity or -1), looks[others] + _KEEPING, values)
            odds.update({(min(n, m), max(n, m)): v for m, v in zip(others.tolist(), values.tolist(), strict=True)})
        return odds

    def _as_people(self, snapshot: Snapshot, groups: list[list[int]], tracks: list[list[Track]]) -> list[Person]:
        """Each group with one position: its cameras', each weighted by its precision."""
        ground, velocity, covariance = _fused(snapshot, self._places.covariance(snapshot), groups)
        people = []
        for n, own in enumerate(tracks):
            person = Person([track.camera for track in own], ground[n], velocity[n], covariance[n], snapshot.tick)
            for track in own:
                person.sums = person.sums | {cue: person.sums.get(cue, 0) + v for cue, v in track.sums.items()}
                person.weight += track.weight
            people.append(person)
        return people


def _fused(snapshot: Snapshot, covariance: Array, groups: list[list[int]]) -> tuple[Array, Array, Array]:
    """(G, 2) positions, (G, 2) velocities and (G, 2, 2) covariances; NaN for a group that has no position."""
    owners = np.zeros(len(covariance), int)
    owners[[n for rows in groups for n in rows]] = np.repeat(np.arange(len(groups)), [len(rows) for rows in groups])
    placed = snapshot.placed
    precision = np.linalg.inv(covariance[placed] + 0.05**2 * np.eye(2))
    totals, sums = np.zeros((2, len(groups), 2, 2))
    np.add.at(totals, owners[placed], precision)
    np.add.at(sums, owners[placed], precision @ np.stack([snapshot.rows.ground, snapshot.rows.velocity], 2)[placed])
    fused = np.full_like(totals, np.nan)
    known = totals[:, 0, 0] > 0
    fused[known] = np.linalg.inv(totals[known])
    means = fused @ sums
    return means[..., 0], means[..., 1], fused
