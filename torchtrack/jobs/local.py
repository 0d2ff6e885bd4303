"""Runs jobs as one batch of cameras in this process."""

import functools
import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence

from ..analytics.report import Report
from ..core.errors import InputError
from ..core.redaction import redact
from ..engine.feed import Feed, is_live
from ..engine.runner import Runner
from ..engine.stats import CameraStats
from .job import Job, Outcome

log = logging.getLogger("torchtrack")
Watcher = Callable[[dict[str, CameraStats]], None]
_WATCH = 0.25  # seconds between calls of the watcher


def run(
    jobs: Sequence[Job], batch: int, stop: threading.Event, watch: Watcher, outcomes: dict[str, Outcome] | None = None
) -> dict[str, Outcome]:
    """Track up to `batch` files at a time, and all live sources, until they end or `stop` is set.

    `outcomes`, if given, is filled in as jobs start, for the watcher to see.
    """
    live = [job for job in jobs if is_live(job.source, job.config)]
    waiting = deque([*live, *(job for job in jobs if not is_live(job.source, job.config))])
    runner = Runner(jobs[0].config.device)
    outcomes = {} if outcomes is None else outcomes
    watched = 0.0
    running: dict[str, Feed] = {}

    def report(name: str) -> None:
        """Say at once that a camera has failed: the others may run for days."""
        if outcomes[name].stats.error and len(jobs) > 1:
            log.warning("%s failed: %s", name, outcomes[name].stats.error)

    def collect() -> None:
        for name in running.keys() - runner.feeds.keys():
            feed = running.pop(name)
            outcomes[name].answers = next((s.summary() for s in feed.outbox.sinks if isinstance(s, Report)), {})
            report(name)

    try:
        while (waiting or runner.feeds) and not stop.is_set():
            while waiting and len(runner.feeds) < batch + len(live):
                job = waiting.popleft()
                try:
                    feed = runner.add(
                        job.name, job.source, job.config, functools.partial(job.sinks, stop=stop.set), len(live) > 1
                    )
                except Exception as error:
                    outcomes[job.name] = Outcome(CameraStats("failed", error=redact(error)))
                    report(job.name)
                    continue
                running[job.name] = feed
                outcomes[job.name] = Outcome(feed.stats)
                if job.needs_pixels and not feed.has_pixels:
                    runner.end(feed, "failed", InputError(f"{job.name} has no pixels to make a video or crops from"))
            runner.step()
            collect()
            if time.monotonic() - watched > _WATCH:
                watched = time.monotonic()
                watch({name: feed.stats for name, feed in running.items()})
        runner.stop()
        collect()
    finally:
        runner.close()
    return {job.name: outcomes.get(job.name) or Outcome(CameraStats("stopped")) for job in jobs}
