"""The host loop: take a frame from each camera that has one, step them together, pass results on."""

import threading
from typing import Any

from ..config import Config
from ..core.errors import InputError
from ..core.results import Result
from ..core.sightings import Linker
from .engine import Engine
from .feed import Feed, Sinks

_IDLE = 0.05  # seconds


class Runner:
    """Steps any number of feeds together on one device."""

    def __init__(self, device: str, site: Linker | None = None) -> None:
        """With a `site`, every camera's results get its identities."""
        self._site = site
        self._news = threading.Event()  # a frame has arrived, or a detector has finished
        self._joined = 0
        self.engine = Engine(device, self._news.set)
        self.feeds: dict[str, Feed] = {}

    def add(self, name: str, spec: Any, config: Config, sinks: Sinks | None = None, patient: bool = False) -> Feed:
        """Open a source. A `patient` stream keeps trying even if it has never connected."""
        if name in self.feeds:
            raise InputError(f"there is already a camera named {name!r}")
        phase = self._joined * 0.618034 % 1  # evenly spread, however many cameras join
        self.feeds[name] = Feed(self.engine, name, spec, config, sinks, phase, patient, self._news.set, self._site)
        self._joined += 1
        return self.feeds[name]

    def step(self, hold_files: bool = False) -> list[Result]:
        """Advance every camera by a frame. One that ends or fails is closed and leaves; the rest carry on.

        Live cameras come first: files sit out while one is behind, and the loop never waits for a file's detector.
        They also do with `hold_files`.
        """
        self._news.clear()
        feeds = list(self.feeds.values())
        results = []
        live = [feed for feed in feeds if feed.live]
        turn = live if hold_files or any(feed.behind for feed in live) else feeds
        if len(feeds) == 1 and not feeds[0].ending:
            feeds[0].read_ahead()
        for feed in turn:
            try:
                feed.advance()
            except StopIteration:
                results += self.end(feed, "finished")
            except Exception as error:
                results += self.end(feed, "failed", error)
        cameras = [feed.pipeline for feed in turn if feed.pipeline and feed.pipeline.busy and not feed.ending]
        failures = self.engine.step(cameras, park=bool(live))
        for feed in list(self.feeds.values()):
            try:
                results += feed.deliver()
            except Exception as error:
                del self.feeds[feed.name]
                feed.close("failed", error)
            else:
                if feed.pipeline in failures:
                    results += self.end(feed, "failed", failures[feed.pipeline])
                elif feed.ending:
                    self._close_if_answered(feed)
        if self.feeds and not results and all(camera.busy for camera in cameras):
            self._news.wait(_IDLE)
        return results

    def end(self, feed: Feed, state: str, error: Exception | None = None) -> list[Result]:
        """Flush a camera's window and close it. One that must wait for its site stays among the feeds until then."""
        if feed.ending:
            return []
        try:
            if feed.pipeline and feed.pipeline.busy:
                self.engine.step_alone(feed.pipeline)
            # A file that ran to its end has had `finish` as its last step, and a live camera's results are due now.
            if feed.pipeline and state == "stopped" and not feed.live:
                self.engine.finish(feed.pipeline)
        except Exception as failure:
            state, error = "failed", error or failure
        results = []
        try:
            if feed.pipeline:
                self.engine.flush(feed.pipeline)
            results = feed.deliver()
        except Exception as failure:
            state, error = "failed", error or failure
        feed.leave(state, error)
        self._close_if_answered(feed)
        return results

    def _close_if_answered(self, feed: Feed) -> None:
        if feed.ending and not (feed.relay and feed.relay.waiting):
            del self.feeds[feed.name]
            feed.close(*feed.ending)

    def stop(self) -> list[Result]:
        """End all cameras. Those of a site need further steps."""
        return [result for feed in list(self.feeds.values()) for result in self.end(feed, "stopped")]

    def close(self) -> None:
        """Close every feed without flushing it, and end the detectors' threads."""
        while self.feeds:
            self.feeds.popitem()[1].close("stopped")
        self.engine.close()
