"""Tracks clips while the page is in use, as `track` would."""

import contextlib
import dataclasses
import itertools
import logging
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass, field

from numpy import ndarray as Array

from ..config import Config
from ..core.redaction import redact
from ..core.results import Result
from ..engine.feed import Feed
from ..engine.runner import Runner
from ..io.frames.pictures import Frame
from ..io.outputs.sink import Sink
from ..site.site import Site
from .clips import Clip

log = logging.getLogger("torchtrack")
_AT_ONCE = 2  # files; few, so that the one on show is soon done
_NEWS = 0.5  # seconds between a take's new `tracks`
_serials = itertools.count(1)


@dataclass(frozen=True, eq=False)
class Tracks:
    """A clip's results so far, in its first frame's pixels. Each has a `serial` of its own."""

    results: tuple[Result, ...] = ()
    serial: int = field(default_factory=lambda: next(_serials))


def for_tracking(config: Config, clip: Clip) -> Config:
    """A camera's settings for its clip, without the shapes. Those change no track, so they are applied afterwards."""
    start, end = (None, None) if clip.stream else (clip.start or None, clip.end)
    return dataclasses.replace(config, lines=(), zones=(), ignore=(), live=False, start=start, end=end)


class Take(Sink):
    """One tracking of a clip, with one config."""

    one_size = True

    def __init__(self, name: str, clip: Clip, config: Config) -> None:
        self.name = name
        self.clip = clip
        self.config = config
        self.needs_pixels = clip.stream
        self.state = "waiting"  # then "tracking", and "done" or "failed"
        self.error: str | None = None
        self.progress = 0.0
        self.tracks = Tracks()
        self.heads = False  # whether its boxes are
        self.dropped = False  # another has taken its place
        self._results: list[Result] = []
        self._began: float | None = None  # when the first frame came, by the monotonic clock
        self._told = 0.0

    def fail(self, error: object) -> None:
        """End it, with a cause that is fit to show."""
        self.error, self.state = redact(error), "failed"
        log.warning("%s failed: %s", self.name, self.error)

    def open(self, _: Feed, frame: Frame) -> list[Sink]:
        """Its sinks, at the first frame."""
        self._began = time.monotonic()
        if self.clip.stream and frame.picture:
            self.clip.meet(frame.time, frame.picture)
        return [self]

    def write(self, result: Result, image: Array | None) -> None:
        self._results.append(result)
        if self.clip.stream and image is not None and self.clip.is_due(result.time, self.clip.times[-1]):
            self.clip.add(result.time, image)

    def follow(self, feed: Feed, runner: Runner) -> None:
        """Note how far its feed has got, and stop that once it is not needed."""
        now, seconds = time.monotonic(), self.clip.end - self.clip.start
        if feed.pipeline:
            self.heads = feed.pipeline.heads
        if self._began is not None and self.clip.stream:
            self.progress = min((now - self._began) / seconds, 1)
        elif self._results:
            share = len(self._results) / feed.stats.length if feed.stats.length else 0
            self.progress = min(share or (self._results[-1].time - self.clip.start) / seconds, 1)
        if self.name in runner.feeds and (self.dropped or (self.clip.stream and self.progress == 1)):
            runner.end(feed, "stopped")
        ended = self.name not in runner.feeds
        if (ended or now - self._told > _NEWS) and len(self._results) > len(self.tracks.results):
            self.tracks, self._told = Tracks(tuple(self._results)), now
        if ended and feed.error:
            self.fail(feed.error)
        elif ended:
            self.progress, self.state = 1.0, "done"


def track(takes: Sequence[Take], stop: threading.Event) -> None:
    """Run takes until they end or `stop` is set. The clip on show goes first; streams and a site's cameras all run."""
    config = takes[0].config
    site = Site(config.site) if config.link else None
    if site:
        for take in takes:
            site.join(take.name, take.clip.source, take.config)
    waiting = list(takes)
    running: dict[Take, Feed] = {}
    with contextlib.closing(Runner(config.device, site)) as runner:
        while (waiting or running) and not stop.is_set():
            waiting.sort(key=lambda take: (take.clip.stream, take.clip.wanted), reverse=True)
            while waiting and (
                site or waiting[0].clip.stream or sum(not own.clip.stream for own in running) < _AT_ONCE
            ):
                if feed := _start(take := waiting.pop(0), runner, site):
                    running[take] = feed
            runner.step()
            for take, feed in running.items():
                take.follow(feed, runner)
            running = {take: feed for take, feed in running.items() if take.state == "tracking"}


def _start(take: Take, runner: Runner, site: Site | None) -> Feed | None:
    take.state = "tracking"
    try:
        return runner.add(take.name, take.clip.source, take.config, take.open)
    except Exception as error:
        take.fail(error)
        if site:
            site.leave(take.name)
        return None
