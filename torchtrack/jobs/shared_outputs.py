"""What all of a run's engines share, in the process that was started: standard output, the site, and metrics."""

import contextlib
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self

from ..core.errors import InputError
from ..engine.metrics import serving
from ..engine.stats import CameraStats
from ..io.outputs.partial_files import stamped
from ..io.outputs.pipe import Pipe
from ..io.outputs.rotation import Rotating, remove_unplayable
from ..io.outputs.sink import Outbox, Sink
from ..io.sources.locations import is_stream
from ..site import report
from ..site.site import Moment, Site
from .checkpoints import Ledger
from .job import SITE, Job, Outcome, Outputs
from .recording import Printer, keep_earlier


class Hub:
    """A context for a run. `outputs` are those of the site, if the jobs are linked."""

    def __init__(self, jobs: Sequence[Job], outputs: Outputs, stop: threading.Event) -> None:
        self._jobs = jobs
        self._config = jobs[0].config
        self._outputs = outputs
        self._stop = stop
        self._streams = is_stream(jobs[0].source)
        self._pipe: Pipe | None = None
        self._sinks: list[Sink] = []
        self.outcomes = {job.name: Outcome(CameraStats()) for job in jobs}
        self.site = Site(self._config.site, self._record) if self._config.link else None
        self.tally = report.SiteTally(self._config.site)
        self.error: Exception | None = None  # of the site's outputs

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            stack.enter_context(serving(self._config.metrics, self._readings))
            if self._outputs.printed:
                self._pipe = Pipe(self.stop)
                stack.callback(self._pipe.close, self._stop.is_set)
            if self.site:
                for job in self._jobs:
                    self.site.join(job.name, job.source, job.config)
                self.site.wants_thumbnails = bool(self._outputs.video)
                self._open(self.site)
                stack.callback(self._close)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()
        if self._pipe and self._pipe.error:
            raise InputError(f"cannot write to standard output: {self._pipe.error.strerror}")

    @property
    def congested(self) -> bool:
        """Whether files should wait for the reader of standard output."""
        return bool(self._pipe and self._pipe.full)

    @property
    def abandoned(self) -> bool:
        """Whether that reader has left."""
        return bool(self._pipe and self._pipe.closed)

    @property
    def stopping(self) -> bool:
        """Whether the run is to end."""
        return self._stop.is_set()

    def print(self, line: str, worth: int) -> None:
        """Queue a line for standard output, as `Pipe.put` does."""
        if self._pipe:
            self._pipe.put(line, worth)

    def stop(self) -> None:
        """End the run in order."""
        self._stop.set()

    def running(self) -> dict[str, CameraStats]:
        """The figures of the cameras that are being tracked."""
        stats = {name: outcome.stats for name, outcome in self.outcomes.items() if outcome.started}
        return {name: own for name, own in stats.items() if own.state == "running"}

    def _readings(self) -> dict[str, tuple[CameraStats | None, dict[str, Any]]]:
        cameras = {name: (own.stats, own.answers) for name, own in list(self.outcomes.items()) if own.started}
        return {**cameras, SITE: (None, self.tally.totals())} if self.site else {**cameras}

    def _open(self, site: Site) -> None:
        out, tally, sinks = self._outputs, self.tally, self._sinks
        live = any(job.live for job in self._jobs)
        files = [out.report / name for name in report.FILES] if out.report else []
        sinks.append(tally)
        if self._streams:
            if out.video:
                remove_unplayable(out.video)
            keep_earlier(SITE, [*files, *filter(None, [out.video])])
            if path := out.state_file(SITE):
                sinks.append(ledger := Ledger(path, tally))
                site.people.issued = tally.highest = ledger.identity

        def add(opener: Callable[[str], Sink], files: list[Path]) -> None:
            sinks.append(Rotating(opener, files, self._config.rotate) if live else opener(""))

        if folder := out.report:
            add(lambda stamp: report.SiteReport(folder, tally, stamp), files)
        if video := out.video:
            from ..site.video import SiteVideo

            add(lambda stamp: SiteVideo(stamped(video, stamp), tally, site.names, self._config.site, out.blur), [video])
        if out.printed:
            sinks.append(Printer(self, SITE, None, tally, live))

    def _record(self, moment: Moment) -> None:
        """A failure here is the site's, and not that of whichever camera is being answered."""
        self.tally.moment = moment
        result = report.as_result(moment, self._streams)
        try:
            for sink in () if self.error else self._sinks:
                sink.write(result, None)
        except InputError as error:
            self.error = error
            self.stop()

    def _close(self) -> None:
        complete = self._streams or all(outcome.stats.complete for outcome in self.outcomes.values())
        try:
            Outbox(self._sinks, 0).close(complete and not self.error)
        except InputError as error:
            self.error = self.error or error
