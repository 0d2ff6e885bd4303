"""One source and the files that it is to produce."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..analytics.report import FILES as REPORT_FILES
from ..config import Config
from ..core.errors import InputError
from ..core.runtime.process import has_display
from ..engine.feed import is_live
from ..engine.stats import CameraStats
from ..io.formats.calibration_files import calibration_files
from ..io.outputs.partial_files import partial
from ..io.outputs.writers import FORMATS, check_format
from ..io.sources.locations import is_stream
from ..io.sources.names import file_name

SITE = "site"  # the name of a site's own files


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
    printed: bool = False  # results and events go to standard output
    state: Path | None = None  # the folder for streams' states

    def of(self, name: str, suffix: str, several: bool) -> "Outputs":
        """One camera's paths. Among `several`, every path is a folder for all; alone, one without an extension is."""

        def inside(path: Path | None, ending: str) -> Path | None:
            if path and (several or (ending and (path.is_dir() or not path.suffix))):
                return path / f"{file_name(name)}{ending}"
            return path

        results, video = inside(self.results, suffix), inside(self.video, ".mp4")
        return replace(self, results=results, video=video, crops=inside(self.crops, ""), report=inside(self.report, ""))

    def state_file(self, name: str) -> Path | None:
        """Where a stream of this name keeps what it resumes from: beside the first of its outputs."""
        homes = [self.results and self.results.parent, self.report, self.video and self.video.parent, self.crops]
        folder = self.state or next((home / ".torchtrack" for home in homes if home), None)
        return folder and folder / f"{file_name(name)}.state.json"

    def files(self, clips: bool = True) -> list[Path]:
        """The final names of the files that a run writes. Of `clips`, only those that exist can be known."""
        paths = [path for path in (self.results, self.video) if path]
        paths += [self.report / name for name in REPORT_FILES] if self.report else []
        if self.crops and clips:
            from ..io.outputs.crops import clips_in

            paths += clips_in(self.crops)
        return paths


@dataclass
class Outcome:
    """How a job went."""

    stats: CameraStats
    answers: dict[str, Any] = field(default_factory=dict)  # the totals of its `Tally`
    started: bool = False


@dataclass(frozen=True)
class Job:
    """A source, its settings and its outputs."""

    name: str
    source: Any
    config: Config
    outputs: Outputs

    @property
    def live(self) -> bool:
        """Whether its frames come by the clock."""
        return is_live(self.source, self.config)

    @property
    def urgent(self) -> bool:
        """Whether it must run from the start: it is live, or the other cameras of its site wait for it."""
        return self.live or self.config.link

    @property
    def finished(self) -> bool:
        """Whether an earlier run wrote all the files that this one would."""
        known = self.outputs.files(clips=False)
        return not self.live and all(path.exists() for path in known)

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
            own = "video.*", "*.mp4", "det/det.txt", "gt/*"
            paths += [path for pattern in own for path in paths[0].glob(pattern)]
        return paths


def plan(
    cameras: Sequence[tuple[str, Any, Config]], outputs: Outputs, suffix: str, listed: bool
) -> tuple[list[Job], Outputs]:
    """A job for each camera, and the outputs of their site. Cameras that were `listed` in a config count as several."""
    settings = cameras[0][2]
    several = len(cameras) > 1 or listed or settings.link
    for path in (outputs.results, outputs.video) if several else ():
        if path and not path.is_dir() and path.suffix.lower() in (*FORMATS, ".mp4"):
            raise InputError(f"with {'--link' if settings.link else 'several sources'}, {path} must be a folder")
    jobs = [Job(name, source, own, outputs.of(name, suffix, several)) for name, source, own in cameras]
    if settings.rotate and not any(job.live for job in jobs):
        raise InputError("rotate is for streams and other live sources, and there is none")
    if not settings.link:
        if settings.site.lines or settings.site.zones:
            raise InputError("the site's lines and zones need --link")
        return jobs, Outputs(printed=outputs.printed)
    if any(file_name(job.name).casefold() == SITE for job in jobs):
        raise InputError(f"with --link no camera can be named {SITE!r}, which names the site's own files")
    if (settings.site.lines or settings.site.zones) and not any(job.config.calibration for job in jobs):
        raise InputError("the site's lines and zones are in metres, and so need a calibration")
    site = outputs.of(SITE, suffix, several)
    state = site.state_file(SITE)
    return jobs, replace(site, results=None, crops=None, show=False, state=state and state.parent)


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
    from ..io.outputs.encoder import CONTAINERS

    for out in (job.outputs for job in jobs):
        if out.results and not out.results.is_dir():
            check_format(out.results)
        if out.video and out.video.suffix.lower() not in CONTAINERS:
            raise InputError(f"cannot write H.264 to {out.video}; end its name in {', '.join(CONTAINERS)}")
        if out.show and not has_display():
            raise InputError("--show needs a display, and there is none; use --video")
    check_paths(
        [path for job in jobs for path in (job.outputs.results, job.outputs.video) if path],
        [*other_inputs, *(path for job in jobs for path in job.inputs())],
        [path for job in jobs for path in (job.outputs.crops, job.outputs.report, job.outputs.state) if path],
    )
