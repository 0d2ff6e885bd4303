"""Runs jobs as one batch of cameras in this process."""

import functools
import logging
import time
from collections import deque
from collections.abc import Callable

from ..analytics.tally import Tally
from ..core.errors import InputError
from ..core.redaction import redact
from ..core.sightings import Linker
from ..engine.runner import Runner
from ..engine.stats import CameraStats
from .job import Job, Outcome
from .recording import Outlet, open_sinks
from .shared_outputs import Hub

log = logging.getLogger("torchtrack")
Watcher = Callable[[dict[str, CameraStats]], None]
WATCH = 0.25  # seconds between calls of the watcher


class Engine:
    """One host loop, and the jobs that it has been given. `patient` streams keep trying if they never connect."""

    def __init__(self, device: str, outlet: Outlet, site: Linker | None, patient: bool) -> None:
        self._runner = Runner(device, site)
        self._outlet = outlet
        self._site = site
        self._patient = patient
        self._running: dict[str, tuple[Outcome, Tally]] = {}
        self._refused: dict[str, Outcome] = {}

    def __len__(self) -> int:
        return len(self._runner.feeds)

    def start(self, job: Job) -> None:
        """Add a job. One that cannot start has failed."""
        tally = Tally(job.config.lines, job.config.zones)
        sinks = functools.partial(open_sinks, job, tally, self._outlet)
        try:
            feed = self._runner.add(job.name, job.source, job.config, sinks, self._patient)
        except Exception as error:
            self._refused[job.name] = Outcome(CameraStats("failed", error=redact(error)), started=True)
            if self._site:
                self._site.leave(job.name)
            return
        self._running[job.name] = Outcome(feed.stats, started=True), tally
        if job.needs_pixels and not feed.has_pixels:
            self._runner.end(feed, "failed", InputError(f"{job.name} has no pixels to make a video or crops from"))

    def step(self, stopping: bool, congested: bool) -> None:
        """Advance every camera by a frame, or only the live ones if `congested`. If `stopping`, end them instead."""
        if stopping:
            self._runner.stop()
        self._runner.step(hold_files=congested)

    def outcomes(self) -> dict[str, Outcome]:
        """Those of the jobs that are running, and of those that have ended since the last call."""
        outcomes, self._refused = self._refused, {}
        for name, (outcome, tally) in list(self._running.items()):
            outcomes[name] = outcome
            if outcome.stats.frames:  # before that, a stream has not yet read its earlier totals
                outcome.answers = tally.totals()
            if name not in self._runner.feeds:
                del self._running[name]
        return outcomes

    def close(self) -> None:
        """Release everything, without flushing."""
        self._runner.close()


def note(hub: Hub, outcomes: dict[str, Outcome]) -> None:
    """Take in an engine's outcomes, and say at once that a camera has failed: the others may run for days."""
    hub.outcomes |= outcomes
    for name, outcome in outcomes.items():
        if outcome.stats.error and len(hub.outcomes) > 1:
            log.warning("%s failed: %s", name, outcome.stats.error)


def run(jobs: list[Job], batch: int, hub: Hub, watch: Watcher) -> None:
    """Track up to `batch` files at a time, and all the jobs that cannot wait, until they end or the hub is stopping."""
    urgent = [job for job in jobs if job.urgent]
    waiting = deque([*urgent, *(job for job in jobs if not job.urgent)])
    engine = Engine(jobs[0].config.device, hub, hub.site, sum(job.live for job in jobs) > 1)
    watched = 0.0
    try:
        while True:
            stopping = hub.stopping
            while waiting and len(engine) < batch + len(urgent) and not stopping:
                engine.start(waiting.popleft())
            if not len(engine):
                break
            engine.step(stopping, hub.congested)
            if time.monotonic() - watched > WATCH:
                watched = time.monotonic()
                note(hub, engine.outcomes())
                watch(hub.running())
            if stopping and hub.site:
                while waiting:
                    hub.site.leave(waiting.popleft().name)
    finally:
        engine.close()
        note(hub, engine.outcomes())
