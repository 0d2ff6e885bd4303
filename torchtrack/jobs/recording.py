"""Opens a camera's outputs."""

import logging
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import Protocol

from numpy import ndarray as Array

from ..analytics.report import FILES as REPORT_FILES
from ..analytics.report import Report
from ..analytics.tally import Tally
from ..core.errors import InputError
from ..core.results import Result
from ..engine.feed import Feed
from ..io.frames.pictures import Frame
from ..io.outputs.cvat import CvatFile
from ..io.outputs.partial_files import set_aside, stamped
from ..io.outputs.rotation import Rotating, remove_unplayable
from ..io.outputs.sink import Sink
from ..io.outputs.writers import Lines, ResultFile, json_line
from ..io.sources.locations import is_stream
from .checkpoints import Ledger, SceneFile
from .job import Job

log = logging.getLogger("torchtrack")


class Outlet(Protocol):
    """The run that a camera is part of."""

    def print(self, line: str, worth: int) -> None:
        """Queue a line for standard output, as `Pipe.put` does."""

    def stop(self) -> None:
        """End the run in order."""


class Printer(Sink):
    """JSON Lines for standard output: each result, if there are `lines` for it, and then the events of a `tally`."""

    def __init__(self, outlet: Outlet, camera: str | None, lines: Lines | None, tally: Tally, live: bool) -> None:
        self._outlet = outlet
        self._camera = camera
        self._lines = lines
        self._tally = tally
        self._live = live
        self._utc: float | None = None

    def write(self, result: Result, image: Array | None) -> None:
        self._utc = result.utc
        if self._lines:
            self._outlet.print(self._lines.of(result), int(self._live))
        self.end()

    def end(self) -> None:
        for kind, fields in self._tally.events:
            self._outlet.print(json_line({"event": kind, "camera": self._camera, **fields}, self._utc), 2 * self._live)


def keep_earlier(name: str, files: list[Path]) -> None:
    """Set a stream's earlier files aside: it cannot be tracked again."""
    if kept := set_aside(files):
        log.info("%s: keeping an earlier run's files, as %s%s", name, kept[0], " and so on" * (len(kept) > 1))


def open_sinks(job: Job, tally: Tally, outlet: Outlet, feed: Feed, frame: Frame) -> list[Sink]:
    """A camera's sinks, at its first frame. The result file is the first to open, and so marks the job as done."""
    out, config, pipeline = job.outputs, job.config, feed.pipeline
    assert pipeline
    fps = pipeline.window.fps
    size = frame.picture.size if frame.picture else pipeline.window.size
    aspect = frame.picture.pixel_aspect if frame.picture else Fraction(1)
    if out.report and not size:
        raise InputError("a report needs the frame's size; give a source")
    sinks: list[Sink] = [tally]
    if feed.live and out.video and is_stream(job.source):
        remove_unplayable(out.video)
    resumed = False
    if feed.endless and (path := out.state_file(job.name)) and size:
        ledger = Ledger(path, tally)
        resumed = ledger.resumed
        feed.origin = ledger.origin(fps)
        pipeline.number_from(ledger.identity)
        sinks += [ledger, SceneFile(path.with_suffix(".npz"), pipeline, config, size, feed.device, aspect)]
    if is_stream(job.source):
        keep_earlier(job.name, out.files(clips=not resumed))  # clips go by identity, and those do not repeat

    def add(make: Callable[[str], Sink], files: list[Path], kind: type[Sink] = Sink, rotates: bool = True) -> None:
        sinks.append(Rotating(make, files, config.rotate if rotates else None, kind) if feed.live else make(""))

    if (results := out.results) and results.suffix.lower() == ".xml":
        labels = feed.class_name, lambda: bool(feed.file and feed.file.cut)
        add(lambda stamp: CvatFile(stamped(results, stamp), *labels), [results])
    elif results:
        add(lambda stamp: ResultFile(stamped(results, stamp), bool(config.classes), out.flat), [results])
    if out.video or out.show:
        from ..io.outputs.drawing import Annotated

        look = fps, config, lambda: pipeline.heads, out.blur
        if video := out.video:

            def annotated(stamp: str) -> Sink:
                sound = feed.file.sound() if feed.file and not out.blur else None  # a voice would tell who it is
                return Annotated(stamped(video, stamp), *look, None, aspect, sound)

            add(annotated, [video], Annotated)
        if out.show:
            sinks.append(Annotated(None, *look, outlet.stop, aspect))
    if crops := out.crops:
        from ..io.outputs.crops import Crops

        clips = fps, out.crop_part, lambda: pipeline.heads, pipeline.calibration, pipeline.tracker.memory + 10, out.blur
        add(lambda _: Crops(crops, *clips, feed.endless), [crops / "clips"], Crops, rotates=False)
    if report := out.report:
        backdrop = frame.picture.bgr() if frame.picture and not out.blur else None
        add(lambda stamp: Report(report, tally, size, backdrop, stamp), [report / n for n in REPORT_FILES], Report)
    if out.printed:
        sinks.append(Printer(outlet, job.name, Lines(".jsonl", bool(config.classes)), tally, feed.live))
    return sinks
