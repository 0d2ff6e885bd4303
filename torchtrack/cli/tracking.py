"""`torchtrack track`."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from ..core.errors import InputError
from . import options as shared
from .console import Interrupts, fail, figures, progress, say
from .options import option

if TYPE_CHECKING:
    from ..jobs.job import Job
    from ..jobs.shared_outputs import Hub

_SOURCES = "Videos, image folders, MOTChallenge sequence folders, stream URLs or webcam numbers."
_RESULTS = "Results: .txt (MOT), .csv, .jsonl or .xml (CVAT). A folder, for several sources; - for standard output."
_FORMAT = "Of the files in an --out folder. mot is txt without metres, for TrackEval."
_CALIBRATION = "Tsai, .ci, OpenCV's (A+B for two files), a homography or ground points; adds metres."
_PANELS = "Output", "Detection", "Tracking", "Machine", "Service"
Part = Literal["body", "head"] | None
output, detection, tracking, machine, service = (functools.partial(option, panel) for panel in _PANELS)


def track(
    sources: Annotated[list[str] | None, typer.Argument(help=_SOURCES, metavar="SOURCE...", show_default=False)] = None,
    out: Annotated[Path | None, output(_RESULTS, "PATH")] = None,
    format: Annotated[Literal["txt", "csv", "jsonl", "xml", "mot"], output(_FORMAT)] = "txt",
    video: Annotated[Path | None, output("Annotated H.264. A folder, for several sources.", "FILE.mp4")] = None,
    crops: Annotated[Path | None, output("A stabilised clip of each person.", "DIR")] = None,
    crop_part: Annotated[Part, output("What clips show. Default: what results hold.")] = None,
    report: Annotated[Path | None, output("Line crossings, zone visits, trajectories and a heat map.", "DIR")] = None,
    boxes: Annotated[Part, output("What results hold. Default: what the detector finds.")] = None,
    blur: Annotated[bool, output("Hide the heads of tracked people in video and clips.", None, "--blur")] = False,
    show: Annotated[bool, output("Show the annotated video in a window; q stops.", None, "--show")] = False,
    quiet: Annotated[bool, output("No progress bar or summary.", None, "--quiet", "-q")] = False,
    detector: shared.Detector = None,
    detections: shared.Detections = None,
    detect_every: shared.DetectEvery = None,
    detect_hz: shared.DetectHz = None,
    detect_budget: Annotated[
        float | None, detection("At most this many a second on average, spent where needed.", "HZ")
    ] = None,
    search_hz: Annotated[
        float | None, detection("Whole frames a second; scans between look where people are. Default: 1.", "HZ")
    ] = None,
    classes: Annotated[str | None, detection("Names or numbers to track. Default: people.", "A,B")] = None,
    embedder: Annotated[
        str | None, detection("A network for appearance, for mcmc: FILE.onnx, hf:OWNER/NAME or timm:NAME.", "NAME")
    ] = None,
    tracker: Annotated[str | None, tracking("mcmc (default), tracklets, imm, mht or occlusion.", "NAME")] = None,
    latency: Annotated[
        float | None, tracking("How long results wait for later frames, down to 0. Default: 5.", "SECONDS")
    ] = None,
    calibration: Annotated[str | None, tracking(_CALIBRATION, "FILE")] = None,
    start: Annotated[str | None, tracking("Track a file from this time, such as 90 or 1:30.", "TIME")] = None,
    end: Annotated[str | None, tracking("Track a file up to this time.", "TIME")] = None,
    config: shared.ConfigFile = None,
    preset: shared.Preset = None,
    fps: shared.Fps = None,
    seed: shared.Seed = None,
    live: Annotated[bool, tracking("Play files at their own speed, as if they were cameras.", None, "--live")] = False,
    device: shared.DeviceName = None,
    batch: Annotated[int, machine("Files tracked at once by one engine.", "N", min=1)] = 8,
    skip_finished: Annotated[bool, machine("Skip files whose outputs are complete.", None, "--skip-finished")] = False,
    ray: shared.Ray = None,
    engines: Annotated[
        int | None, machine("Processes on this machine. Default: enough to feed every GPU.", "N", min=1)
    ] = None,
    link: Annotated[
        bool, tracking("The sources are one site: a person has one identity in all.", None, "--link")
    ] = False,
    rotate: Annotated[str | None, service("Live sources start new files this often, such as 1h.", "TIME")] = None,
    metrics: Annotated[str | None, service("Serve Prometheus metrics. Default host: loopback.", "[HOST:]PORT")] = None,
    state: Annotated[
        Path | None, service("What streams resume from. Default: .torchtrack beside the outputs.", "DIR")
    ] = None,
) -> None:
    """Track the people in one source or many."""
    from .. import config as configs
    from ..io.sources.cameras import list_cameras
    from ..io.sources.locations import same_source

    settings = configs.load(
        config, tracker=tracker, detector=detector, detections=detections, embedder=embedder, calibration=calibration,
        detect_every=detect_every, detect_hz=detect_hz, detect_budget=detect_budget, latency=latency, fps=fps,
        device=device, seed=seed, live=live or None, boxes=boxes, preset=preset, classes=classes, start=start, end=end,
        search_hz=search_hz, link=link or None, rotate=rotate, metrics=metrics,
    )  # fmt: skip
    cameras = list_cameras(settings, sources or [])
    for source in sources or []:
        if any(same_source(source, table["source"]) for table in settings.cameras):
            say(f"warning: {source} is also among the config's cameras, and so is tracked twice; leave it out here")
    if not cameras and settings.detections is not None:
        cameras = [(Path(settings.detections).stem, None, settings)]
    if not cameras:
        raise InputError("give a source to track, or a --config that lists cameras")
    if not (out or video or crops or report or show):
        raise InputError("nothing to write; give --out, --video, --crops, --report or --show")
    if show and (ray or (engines or 1) > 1):
        raise InputError("--show cannot be used with --ray or --engines")
    shared.check_engines(ray, engines)

    from ..core.runtime.gpus import resolve
    from ..jobs import job, run
    from ..jobs.distributed import process_pool

    printed = out == Path("-")
    results = None if printed else out
    outputs = job.Outputs(results, video, crops, report, crop_part, blur, show, format == "mot", printed, state)
    if printed and format in ("csv", "xml", "mot"):
        raise InputError("standard output is always JSON Lines; leave --format out")
    jobs, site = job.plan(cameras, outputs, ".txt" if outputs.flat else f".{format}", bool(settings.cameras))
    job.check([*jobs, job.Job(job.SITE, None, settings, site)], [config] if config else [])
    if skip_finished and not (jobs := _unfinished(jobs)):
        return
    where = "a Ray cluster" if ray else str(resolve(settings.device))
    engines = min(engines or process_pool.engines_for(jobs, batch), len(jobs))
    if engines > 1 and not ray:
        where = f"{' and '.join(process_pool.devices(settings.device))}, in {engines} engines"

    with Interrupts() as stop, progress({own.name for own in jobs if own.live}, quiet) as watch:
        hub = run.run(jobs, site, batch, ray or engines, stop, watch)
    _summarise(jobs, hub, where, (lambda _: None) if quiet else say if printed else print)
    stats = {name: outcome.stats for name, outcome in hub.outcomes.items()}
    several = len(cameras) > 1 or bool(settings.cameras)
    failures = [f"{name}: " * several + str(own.error) for name, own in stats.items() if own.state == "failed"]
    if failures or hub.error:
        fail("; ".join(failures + [str(hub.error)] * bool(hub.error)))
    if any(own.state == "stopped" and not own.complete for own in stats.values()) and not hub.abandoned:
        raise typer.Exit(stop.status or 130)


def _unfinished(jobs: list["Job"]) -> list["Job"]:
    """A site's cameras are tracked all together, or not at all."""
    if not jobs[0].outputs.results:
        raise InputError("--skip-finished goes by the result files; give --out")
    left = [job for job in jobs if not job.finished]
    left = jobs if left and jobs[0].config.link else left
    say(f"skipping {len(jobs) - len(left)} finished of {len(jobs)}")
    return left


def _summarise(jobs: list["Job"], hub: "Hub", where: str, show: Callable[[str], None]) -> None:
    from ..io.outputs.partial_files import partial

    for job in jobs:
        stats = hub.outcomes[job.name].stats
        if not stats.complete and job.outputs.results and stats.frames and partial(job.outputs.results).exists():
            say(f"{job.name}: {stats.state} early; the results so far are in {partial(job.outputs.results)}")
        if job.live and stats.state == "stopped" and not stats.frames:
            say(f"{job.name}: no frame ever arrived")
        if stats.state != "failed" and stats.frames:
            work = f"detector work {stats.detector_work:.1%} of searching every frame"
            show(f"{job.name}: {figures(stats, job.live)}, {work}, on {where}")
            _show_totals(hub.outcomes[job.name].answers, show)
    if hub.site:
        show(f"site: {hub.tally.totals()['people']} people")
        _show_totals(hub.tally.totals(), show)


def _show_totals(totals: dict[str, Any], show: Callable[[str], None]) -> None:
    from ..analytics.tally import summary

    for name, counts in totals.get("lines", {}).items():
        show(f"  line {name}: {counts['right']} to its right, {counts['left']} to its left")
    for name, zone in summary(totals)["zones"].items() if totals else ():
        show(f"  zone {name}: " + "{visits} visits, mean dwell {mean_dwell} s, at most {peak} at once".format(**zone))
