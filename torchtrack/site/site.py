"""A site's clock: waits for its cameras, links their tracks tick by tick, and answers each sighting."""

import logging
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from ..config import Config, SiteSettings
from ..core.errors import InputError
from ..core.sightings import Sighting, Verdict
from ..io.sources.locations import is_stream
from . import looks
from .linker import Linker
from .people import Person
from .snapshots import NO_ROWS, TICK, Camera, Rows, Snapshot, Track, resample, tick_of

log = logging.getLogger("torchtrack")
_PATIENCE = 1.5  # seconds by which a live camera's results may be late before the others stop waiting for them
_TRACK_MEMORY = 120  # ticks
_SWEEP = 20  # ticks between looks for what can be forgotten


class Moment(NamedTuple):
    """The whole site at one tick."""

    tick: int
    ids: Array  # (N,)
    ground: Array  # (N, 2) metres, or NaN
    cameras: list[list[str]]  # that see each
    frames: dict[str, list[tuple[Sighting, Verdict]]]  # by camera

    @property
    def time(self) -> float:
        """Seconds on the site's clock."""
        return self.tick * TICK


class Site:
    """Gives the people of many cameras one identity each. Files get the same answers in whatever order they come.

    Args:
        settings: its delay and memory.
        watch: is given each `Moment`, before the cameras are given their part of it.
        clock: monotonic seconds, by which a live camera is found to be silent.
    """

    wants_thumbnails = False

    def __init__(
        self,
        settings: SiteSettings,
        watch: Callable[[Moment], None] | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._lookahead = round(settings.delay / TICK)
        self._watch = watch
        self._clock = clock
        self._linker = Linker(settings)
        self.people = self._linker.people
        self._cameras: dict[str, Camera] = {}
        self._streams: bool | None = None
        self._next: int | None = None  # the first tick that is in no snapshot
        self._first: tuple[float, float] | None = None  # the first sighting's time, and when it came
        self._tracks = 0
        self._checked = self._swept = -math.inf
        self._changed = False
        self._late: set[str] = set()

    @property
    def names(self) -> list[str]:
        """Of its cameras, in the order in which they joined."""
        return list(self._cameras)

    def join(self, name: str, source: object, config: Config) -> None:
        """Wait for a camera from now on. One that joins again starts with new tracks."""
        if self._streams is not None and self._streams != is_stream(source):
            raise InputError(f"cannot link {name}: streams and files have no clock in common")
        self._streams = is_stream(source)
        number = self._cameras[name].number if name in self._cameras else len(self._cameras)
        self._cameras[name] = Camera(name, number, config.live or self._streams, config.latency)

    def restart(self, name: str) -> None:
        """Drop what a camera has not been answered for, and its tracks, because its engine is lost."""
        old = self._cameras[name]
        self._cameras[name] = Camera(name, old.number, old.live, old.latency, old.heard, old.reached)
        for snapshot, _ in self._linker.window:
            snapshot.frames.pop(name, None)

    def submit(self, camera: str, sighting: Sighting) -> None:
        """Take a camera's next sighting."""
        own = self._cameras[camera]
        own.heard = self._clock()
        self._changed |= not own.queue or tick_of(sighting.time) > tick_of(own.queue[-1].time)
        own.reached = max(own.reached, sighting.time)
        self._first = self._first or (sighting.time, own.heard)
        if self._next is None or tick_of(sighting.time) >= self._next or own.queue:
            own.queue.append(sighting)
            return
        if not own.live and camera not in self._late:
            self._late.add(camera)
            log.warning(
                "%s starts in the site's past, and is not linked until it catches up; give it an offset", camera
            )
        self._enrol(own, sighting, self._next)
        if own.unanswered:
            own.unanswered += 1
            self._linker.window[-1][0].frames.setdefault(camera, []).append(sighting)
        else:
            own.verdicts.append(self._verdict(own, sighting, {}))

    def leave(self, camera: str) -> None:
        """Wait for no more of a camera's sightings."""
        self._cameras[camera].gone = self._changed = True

    def verdicts(self, camera: str) -> list[Verdict]:
        """Take the answers that are ready, in order."""
        if self._changed or self._clock() - self._checked > TICK / 5:
            self._advance()
        own = self._cameras[camera]
        verdicts, own.verdicts = own.verdicts, []
        return verdicts

    def _advance(self) -> None:
        self._checked, self._changed = self._clock(), False
        reached = min(map(self._reached, self._cameras.values()))
        window = self._linker.window
        while reached > -math.inf:
            if not window or self._next is None:  # pass over a time in which no camera has a frame
                starts = [tick_of(camera.queue[0].time) for camera in self._cameras.values() if camera.queue]
                if not starts:
                    return
                first = min(starts) if self._next is None else max(min(starts), self._next)
            else:
                first = self._next
            if reached < (first + 0.5) * TICK:
                return
            self._next = first + 1
            self._linker.add(self._snapshot(first))
            if len(window) > self._lookahead:
                self._answer()
            if not any(snapshot.frames or snapshot.tracks for snapshot, _ in window):
                window.clear()

    def _reached(self, camera: Camera) -> float:
        """The time up to which a camera need not be waited for."""
        if camera.gone:
            return math.inf
        if not camera.live or not self._first:
            return camera.reached
        if camera.heard is None:
            quickest = min(other.latency for other in self._cameras.values())
            return self._first[0] + self._clock() - self._first[1] - _PATIENCE - camera.latency + quickest
        return camera.reached + max(self._clock() - camera.heard - _PATIENCE - 0.1 * camera.latency, 0)

    def _enrol(self, camera: Camera, frame: Sighting, tick: int) -> None:
        for identity, clarity in zip(frame.ids.tolist(), frame.clarity.tolist(), strict=True):
            if not (track := camera.tracks.get(identity)):
                self._tracks += 1
                track = camera.tracks[identity] = Track(self._tracks % 2**31, camera.number, tick)
            track.seen, track.over = tick, False
            track.clarity += clarity
        looks.absorb(frame, camera.tracks)

    def _snapshot(self, tick: int) -> Snapshot:
        frames, tracks, parts = {}, [], [NO_ROWS]
        for camera in self._cameras.values():
            inside = []
            while camera.queue and tick_of(camera.queue[0].time) <= tick:
                inside.append(camera.queue.popleft())
                self._enrol(camera, inside[-1], tick)
            parts.append(resample(camera.previous, inside, camera.queue[0] if camera.queue else None, tick))
            tracks += [camera.tracks[identity] for identity in parts[-1].ids.tolist()]
            if inside:
                frames[camera.name], camera.previous = inside, inside[-1]
                camera.unanswered += len(inside)
        return Snapshot(tick, frames, tracks, Rows(*map(np.concatenate, zip(*parts, strict=True))))

    def _answer(self) -> None:
        names = self.names
        for camera in self._cameras.values():
            camera.mark_ends()
        snapshot, people = self._linker.decide(names)
        frames = {
            name: [(frame, self._verdict(self._cameras[name], frame, people)) for frame in own]
            for name, own in snapshot.frames.items()
        }
        if self._watch:
            ground = np.array([person.ground for person in people.values()]).reshape(-1, 2)
            cameras = [[names[n] for n in sorted(set(person.cameras))] for person in people.values()]
            self._watch(Moment(snapshot.tick, np.array(list(people), np.int64), ground, cameras, frames))
        for name, own in frames.items():
            self._cameras[name].verdicts += [verdict for _, verdict in own]
            self._cameras[name].unanswered -= len(own)
        if snapshot.tick >= self._swept + _SWEEP:
            self._swept = snapshot.tick
            self.people.forget(snapshot.tick)
            for camera in self._cameras.values():
                camera.tracks = {n: t for n, t in camera.tracks.items() if snapshot.tick - t.seen < _TRACK_MEMORY}

    def _verdict(self, camera: Camera, frame: Sighting, people: dict[int, Person]) -> Verdict:
        """A frame that came too late for its tick gets the identities that its tracks had last."""
        ids: list[int] = []
        ground = frame.ground.copy()
        for n, own in enumerate(frame.ids.tolist()):
            track = camera.tracks[own]
            if track.identity in ids if track.identity else not track.glimpse:
                track.identity = self.people.new_identity()
                track.support = {track.identity: TICK}
            ids.append(track.identity)
            if (person := people.get(track.identity)) and abs(ahead := frame.time - person.tick * TICK) <= TICK:
                ground[n] = person.ground + person.velocity * ahead
        return Verdict(np.array(ids, np.int64), ground)
