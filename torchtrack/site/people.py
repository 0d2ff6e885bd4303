"""Names each tick's groups of tracks: as before, as someone who was lost, or as someone new."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from numpy import ndarray as Array

from .looks import Looks, blend
from .places import log_likelihood_ratio
from .snapshots import TICK, Track
from .transits import Transits

_FADING = math.exp(-TICK / 15)  # of a track's support for an identity, each tick
_HOLDING = 2.0  # votes for the identity that a track has now; its support adds the log of its seconds
_SENIORITY = 0.5  # votes per log of the seconds for which a person has been seen
_LOOKS = 0.3  # votes per nat of appearance
_COASTING = 3.0  # seconds for which a lost person's course says where they are
_STRAYING = (0.2, 0.4)  # metres from that course: at once, and per second
_FASTEST, _SLACK = 4.0, 3.0  # metres per second, and metres
_DOUBT = 1.0  # nats by which a lost person must beat both a new one and the next likeliest


@dataclass
class Person:
    """A person of the site, or a group of tracks that is about to be one."""

    cameras: list[int]  # that saw them last
    ground: Array  # (2,) metres, or NaN
    velocity: Array
    covariance: Array
    tick: int
    sums: dict[str, Array] = field(default_factory=dict)
    weight: float = 0.0
    seconds: float = 0.0  # for which they have been seen


class People:
    """Everyone who has been seen within `memory` seconds."""

    def __init__(self, memory: float, looks: Looks, transits: Transits) -> None:
        self._memory = memory
        self._looks = looks
        self._transits = transits
        self._known: dict[int, Person] = {}
        self.issued = 0  # the highest identity so far

    def new_identity(self) -> int:
        """One that nobody has had."""
        self.issued += 1
        return self.issued

    def name(self, groups: list[list[Track]], found: list[Person]) -> dict[int, Person]:
        """Give each group's tracks one identity, and return who has which. `found` is each group as a person.

        One camera's glimpse gets no new identity. Most are a part of someone who is already tracked.
        """
        names = self._as_before(groups, found)
        if strangers := [n for n in range(len(groups)) if n not in names]:
            lost = sorted(self._known.keys() - names.values())
            returned = self._returned([found[n] for n in strangers], [self._known[identity] for identity in lost])
            for k, n in enumerate(strangers):
                if k in returned:
                    names[n] = lost[returned[k]]
                elif len(groups[n]) > 1 or groups[n][0].identity or not groups[n][0].glimpse:
                    names[n] = self.new_identity()
        for n, identity in names.items():
            self._update(identity, found[n], groups[n])
        return {names[n]: found[n] for n in sorted(names)}

    def forget(self, tick: int) -> None:
        """Drop those who have been gone for too long."""
        self._known = {n: person for n, person in self._known.items() if (tick - person.tick) * TICK <= self._memory}

    def _as_before(self, groups: list[list[Track]], found: list[Person]) -> dict[int, int]:
        """The identities that groups keep, by their tracks' votes."""
        votes: dict[tuple[int, int], float] = {}
        for n, tracks in enumerate(groups):
            for track in tracks:
                for identity, seconds in track.support.items():
                    person = self._known.get(identity)
                    start = _SENIORITY * math.log1p(person.seconds) if person else 0.0
                    vote = _HOLDING * (identity == track.identity) + math.log1p(seconds)
                    votes[n, identity] = votes.get((n, identity), start) + vote
        options, rivals = Counter(n for n, _ in votes), Counter(identity for _, identity in votes)
        names = {n: identity for n, identity in votes if options[n] == rivals[identity] == 1}
        rows = sorted(options.keys() - names.keys())
        columns = sorted(rivals.keys() - names.values())
        gains = np.zeros((len(rows), len(columns)))
        row_of, column_of = ({key: n for n, key in enumerate(keys)} for keys in (rows, columns))
        for (n, identity), vote in votes.items():
            if n not in names:
                person = self._known.get(identity)
                looks = float(self._looks.evidence([found[n]], [person])[0, 0]) if person and found[n].sums else 0.0
                gains[row_of[n], column_of[identity]] = max(vote + _LOOKS * looks, 0.01)
        return names | {rows[i]: columns[j] for i, j in _assign(gains).items()}

    def _returned(self, strangers: list[Person], lost: list[Person]) -> dict[int, int]:
        """Which of `lost` each of `strangers` is, where there is little doubt."""
        if not lost:
            return {}
        sources = np.array([person.cameras[0] for person in lost])
        targets = np.array([person.cameras[0] for person in strangers])
        gaps = (strangers[0].tick - np.array([person.tick for person in lost])) * TICK
        for person in strangers:
            self._looks.learn_rivals(person, lost)
        looks = self._looks.evidence(strangers, lost, targets[:, None] == sources)
        ground, velocity, covariance = (
            np.array([getattr(person, name) for person in lost]) for name in ("ground", "velocity", "covariance")
        )
        expected = ground + velocity * gaps[:, None]
        covariance = covariance + (_STRAYING[0] + _STRAYING[1] * gaps[:, None, None]) ** 2 * np.eye(2)
        odds = np.empty_like(looks)
        for n, person in enumerate(strangers):
            too_far = np.hypot(*(person.ground - ground).T) > _FASTEST * gaps + _SLACK
            travelled = np.where(too_far, -np.inf, self._transits.log_odds(sources, targets[n], gaps) + looks[n])
            if person.weight:
                self._transits.learn(sources, targets[n], gaps, travelled)
            on_course = log_likelihood_ratio(person.ground - expected, person.covariance + covariance)[0] + looks[n]
            coasted = np.where(gaps <= _COASTING, on_course, np.nan)
            odds[n] = np.fmax(np.where(looks[n] > 0, travelled, -np.inf), coasted)
        chosen = _assign((odds - _DOUBT).clip(min=0))
        others = np.delete(odds, list(chosen.values()), 1).max(1, initial=0)
        return {n: k for n, k in chosen.items() if odds[n, k] > others[n] + _DOUBT}

    def _update(self, identity: int, person: Person, tracks: list[Track]) -> None:
        """Remember a person as they are now. Their appearance is the mean over all the time that they were seen."""
        before = self._known.get(identity)
        person.seconds = TICK + (before.seconds if before else 0.0)
        if before and before.weight:
            if person.weight:
                share = min(person.weight, 2.0) / person.weight
                blend(before, {cue: share * vector for cue, vector in person.sums.items()}, share * person.weight)
            person.sums, person.weight = before.sums, before.weight
        self._known[identity] = person
        for track in tracks:
            track.support = {n: _FADING * seconds for n, seconds in track.support.items() if seconds > TICK / 2}
            track.support[identity] = track.support.get(identity, 0.0) + TICK
            track.identity = identity


def _assign(gains: Array) -> dict[int, int]:
    """The column of each row in the matching of greatest gain. Pairs that gain nothing are left out."""
    from scipy.optimize import linear_sum_assignment

    pairs = zip(*linear_sum_assignment(gains, maximize=True), strict=True)
    return {int(i): int(j) for i, j in pairs if gains[i, j] > 0}
