"""One source and the files that it is to produce."""

import logging
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..analytics.report import FILES as REPORT_FILES
from ..analytics.report import Report
from ..config import Config
from ..core.errors import InputError
from ..engine.feed import is_live
from ..engine.pipeline import Pipeline
from ..engine.stats import CameraStats
from ..io.calibration_files import calibration_files
from ..io.locations import is_stream
from ..io.names import file_name
from ..io.partial_files import partial, set_aside
from ..io.pictures import Frame
from ..io.sink import Sink
from ..io.writers import ResultFile, check_format

log = logging.getLogger("torchtrack")


@dataclass(frozen=True)
class Outputs:
    """Where a run writes, and how."""

    results: Path | None = None
    video: Path | None = None
    crops: Path | None = None
    report: Path | None = None
    crop_part: str | None = None  # head or body; by default, what the results hold
    blur: bool = False
    show: bool = False
    flat: bool = False  # MOT rows have no ground position

    def of(self, name: str, suffix: str, several: bool) -> "Outputs":
        """One camera's paths. Among `several`, every path is a folder for all; alone, one without an extension is."""

        def inside(path: Path | None, ending: str) -> Path | None:
            if path and (several or (ending and (path.is_dir() or not path.suffix))):
                return path / f"{file_name(name)}{ending}"
            return path

        paths = (
            inside(self.results, suffix),
            inside(self.video, ".mp4"),
            inside(self.crops, ""),
            inside(self.report, ""),
        )
        return Outputs(*paths, self.crop_part, self.blur, self.show, self.flat)

    def files(self) -> list[Path]:
        """The final names of the files that a run writes. Of clips, only those that exist can be known."""
        paths = [path for path in (self.results, self.video) if path]
        paths += [self.report / name for name in REPORT_FILES] if self.report else []
        if self.crops:
            from ..io.crops import clips_in

            paths += clips_in(self.crops)
        return paths


@dataclass
class Outcome:
    """How a job went."""

    stats: CameraStats
    answers: dict[str, Any] = field(default_factory=dict)  # the lines' and zones' totals


@dataclass(frozen=True)
class Job:
    """A source, its settings and its outputs."""

    name: str
    source: Any
    config: Config
    outputs: Outputs

    def sinks(self, pipeline: Pipeline, frame: Frame, stop: Callable[[], None]) -> list[Sink]:
        """Open the outputs. The result file comes first: it is the one that marks the job as done."""
        out = self.outputs
        config = self.config
        fps = pipeline.window.fps
        if frame.picture is None and not pipeline.window.size and out.report:
            raise InputError("a report needs the frame's size; give a source")
        if is_stream(self.source) and (kept := set_aside(out.files())):  # a stream cannot be tracked again
            log.info("%s: keeping an earlier run's files, as %s%s", self.name, kept[0], " and so on" * (len(kept) > 1))
        sinks: list[Sink] = [ResultFile(out.results, bool(config.classes), out.flat)] if out.results else []
        if out.video or out.show:
            from ..io.drawing import Annotated

            sinks.append(
                Annotated(out.video, fps, config, lambda: pipeline.heads, out.blur, stop if out.show else None)
            )
        if out.crops:
            from ..io.crops import Crops

            sinks.append(
                Crops(
                    out.crops,
                    fps,
                    out.crop_part,
                    lambda: pipeline.heads,
                    pipeline.calibration,
                    pipeline.tracker.memory + 10,
                    out.blur,
                )
            )
        if out.report or config.lines or config.zones:
            size = frame.picture.size if frame.picture else pipeline.window.size or (0, 0)
            sinks.append(
                Report(out.report, config, size, frame.picture.bgr() if frame.picture and not out.blur else None)
            )
        return sinks

    @property
    def finished(self) -> bool:
        """Whether an earlier run wrote all the files that this one would."""
        known = replace(self.outputs, crops=None).files()
        return not is_live(self.source, self.config) and all(path.exists() for path in known)

    @property
    def needs_pixels(self) -> bool:
        """Whether any output shows frames."""
        return bool(self.outputs.video or self.outputs.crops or self.outputs.show)

    def inputs(self) -> list[Path]:
        """Every path that it may read, and that so must not be written."""
        config = self.config
        names = [self.source, config.detections, *calibration_files(config.calibration), config.embedder]
        if isinstance(config.detector, str):
            names += [config.detector, *config.detector.split("+"), config.detector.split(":", 2)[-1]]
        paths = [Path(name) for name in names if isinstance(name, str | os.PathLike) and not is_stream(name)]
        if paths and os.path.exists(paths[0] / "seqinfo.ini"):
            paths += [paths[0] / path for path in paths[1:]]
            paths += [
                path for pattern in ("video.*", "*.mp4", "det/det.txt", "gt/*") for path in paths[0].glob(pattern)
            ]
        return paths


def _identity(path: Path) -> object:
    """Equal for two names of one file, through links too."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def check_paths(files: Sequence[Path], inputs: Sequence[Path], folders: Sequence[Path] = ()) -> None:
    """Refuse outputs that would destroy an input or each other, or that cannot be written."""
    read = {_identity(path) for path in inputs if os.path.exists(path)}
    written = set[object]()
    for path, is_file in [*((path, True) for path in files), *((path, False) for path in folders)]:
        if is_file and os.path.isdir(path):
            raise InputError(f"{path} is a folder; name a file in it")
        names = {_identity(path), _identity(partial(path))} if is_file else {_identity(path)}
        if names & read:
            raise InputError(f"{path} is an input of this run; choose another output path")
        if is_file and names & written:
            raise InputError(f"{path} is named as two different outputs")
        written |= names
        start = path.absolute()
        home = next(folder for folder in ([] if is_file else [start]) + list(start.parents) if os.path.exists(folder))
        if not home.is_dir() or not os.access(home, os.W_OK):
            raise InputError(f"cannot write {path}: {home} is not a writable folder")


def check(jobs: Sequence[Job], other_inputs: Sequence[Path]) -> None:
    """Refuse any output that cannot be made, before anything is written."""
    from ..io.encoder import CONTAINERS

    for out in (job.outputs for job in jobs):
        if out.results and not out.results.is_dir():
            check_format(out.results)
        if out.video and out.video.suffix.lower() not in CONTAINERS:
            raise InputError(f"cannot write H.264 to {out.video}; end its name in {', '.join(CONTAINERS)}")
        if (
            out.show
            and sys.platform == "linux"
            and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))
        ):
            raise InputError("--show needs a display, and there is none; use --video")
    check_paths(
        [path for job in jobs for path in (job.outputs.results, job.outputs.video) if path],
        [*other_inputs, *(path for job in jobs for path in job.inputs())],
        [path for job in jobs for path in (job.outputs.crops, job.outputs.report) if path],
    )
