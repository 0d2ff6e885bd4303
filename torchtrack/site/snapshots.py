"""Brings cameras of any rate and phase to common ticks."""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from ..core.sightings import Sighting, Verdict

TICK = 0.5  # seconds. Tick k stands for the frames within half of this of time k * TICK
_BRIDGE = 3.0  # seconds between two frames, at most, for a track to be interpolated between them
_WALK = 1.0  # metres per second: how fast a position goes stale
_CLEAR = 0.7  # the clarity of one confident detection that is hardly covered


def tick_of(time: float) -> int:
    """The tick that a frame belongs to."""
    return int(np.floor(time / TICK + 0.5))


@dataclass
class Track:
    """One camera's track, as the site knows it."""

    number: int  # among all the site's
    camera: int
    seen: int  # the latest tick
    sums: dict[str, Array] = field(default_factory=dict)  # of its appearance vectors, by cue
    weight: float = 0.0  # in those
    clarity: float = 0.0  # how many clear detections it has had
    over: bool = False  # it ends within the ticks that are in view
    disputed: bool = False  # other cameras watch the ground where it last stood, and none of them saw it
    identity: int = 0
    support: dict[int, float] = field(default_factory=dict)  # seconds, fading, for which it has had each identity

    @property
    def glimpse(self) -> bool:
        """Whether there is too little of it to stand for a new person."""
        return self.over and (self.clarity < _CLEAR or self.disputed)


@dataclass
class Camera:
    """One camera's place in the site."""

    name: str
    number: int
    live: bool
    latency: float
    heard: float | None = None  # when its latest sighting came, by the site's monotonic clock
    reached: float = -np.inf  # that sighting's time
    gone: bool = False
    queue: deque[Sighting] = field(default_factory=deque)  # not yet in a snapshot
    previous: Sighting | None = None  # the last that is
    unanswered: int = 0  # sightings in snapshots
    verdicts: list[Verdict] = field(default_factory=list)
    tracks: dict[int, Track] = field(default_factory=dict)  # by its own identities

    def mark_ends(self) -> None:
        """Say which of its tracks are over, by all the sightings that are in snapshots."""
        latest = tick_of(self.previous.time) if self.previous else -np.inf
        for track in self.tracks.values():
            track.over = track.seen < latest or (self.gone and not self.queue)


class Rows(NamedTuple):
    """Tracks at one tick."""

    ids: Array  # (N,) the camera's own
    spans: Array  # (N, 2) the first and last time at which each is seen within the tick
    ground: Array  # (N, 2) metres, or NaN
    velocity: Array  # (N, 2)
    covariance: Array  # (N, 2, 2)


NO_ROWS = Rows(np.zeros(0, int), np.zeros((0, 2)), np.zeros((0, 2)), np.zeros((0, 2)), np.zeros((0, 2, 2)))


@dataclass
class Snapshot:
    """All cameras at one tick."""

    tick: int
    frames: dict[str, list[Sighting]]  # by camera
    tracks: list[Track]
    rows: Rows

    def __post_init__(self) -> None:
        self.numbers = np.array([track.number for track in self.tracks], np.int64)
        self.cameras = np.array([track.camera for track in self.tracks], np.int64)
        self.placed = np.isfinite(self.rows.ground.sum(1) + self.rows.covariance.sum((1, 2)))


def resample(before: Sighting | None, inside: list[Sighting], after: Sighting | None, tick: int) -> Rows:
    """One camera's tracks at a tick, from the frames `inside` it and their neighbours.

    A tick without a frame gets the tracks that are in both of its neighbours.
    """
    now = tick * TICK
    around = [frame for frame in (before, after) if frame and abs(frame.time - now) <= _BRIDGE]
    frames = sorted([*inside, *around], key=lambda frame: frame.time)
    counts = [len(frame.ids) for frame in frames]
    if not sum(counts):
        return NO_ROWS
    ids = np.concatenate([frame.ids for frame in frames])
    order = np.argsort(ids, kind="stable")
    ids, times = ids[order], np.repeat([frame.time - now for frame in frames], counts)[order]
    ground = np.concatenate([frame.ground for frame in frames])[order]
    names, first = np.unique(ids, return_index=True)
    last = np.append(first[1:], len(ids)) - 1

    if inside:
        within = (times >= inside[0].time - now) & (times <= inside[-1].time - now)
        start = np.minimum.reduceat(np.where(within, times, np.inf), first)
        spans = np.stack([start, np.maximum.reduceat(np.where(within, times, -np.inf), first)], 1)
    else:
        spans = np.where((last > first)[:, None], [-TICK / 2, TICK / 2], np.inf)
    later = np.minimum(first + np.add.reduceat(times < 0, first), last)
    earlier = np.where(times[later] <= 0, later, np.maximum(later - 1, first))
    share = (-times[earlier] / np.maximum(times[later] - times[earlier], 1e-9)).clip(0, 1)[:, None]
    place = ground[earlier] + share * (ground[later] - ground[earlier])
    velocity = np.nan_to_num(ground[last] - ground[first]) / np.maximum(times[last] - times[first], TICK / 2)[:, None]
    stale = _WALK * np.minimum(abs(times[earlier]), abs(times[later])) * np.where(earlier == later, 1, 0.25)
    covariance = np.concatenate([frame.covariance for frame in frames])[order[earlier]]
    covariance = covariance + stale[:, None, None] ** 2 * np.eye(2)
    kept = np.isfinite(spans[:, 0])
    return Rows(names[kept], spans[kept], place[kept], velocity[kept], covariance[kept])
