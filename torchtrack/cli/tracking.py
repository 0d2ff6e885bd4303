"""`torchtrack track`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ..core.errors import InputError
from . import options as shared
from .console import Interrupts, fail, figures, progress, say
from .options import option

if TYPE_CHECKING:
    from ..jobs.job import Job, Outcome

_SOURCES = "Videos, image folders, MOTChallenge sequence folders, stream URLs or webcam numbers."


def track(
    sources: Annotated[list[str] | None, typer.Argument(help=_SOURCES, metavar="SOURCE...", show_default=False)] = None,
    out: Annotated[
        Path | None, option("Output", "Results: .txt (MOT), .csv or .jsonl. A folder, for several sources.", "PATH")
    ] = None,
    format: Annotated[
        Literal["txt", "csv", "jsonl", "mot"],
        option("Output", "Of the files in an --out folder. mot is txt without metres, for TrackEval."),
    ] = "txt",
    video: Annotated[
        Path | None, option("Output", "Annotated H.264. A folder, for several sources.", "FILE.mp4")
    ] = None,
    crops: Annotated[Path | None, option("Output", "A stabilised clip of each person.", "DIR")] = None,
    crop_part: Annotated[
        Literal["head", "body"] | None, option("Output", "What clips show. Default: what results hold.")
    ] = None,
    report: Annotated[
        Path | None, option("Output", "Line crossings, zone visits, trajectories and a heat map.", "DIR")
    ] = None,
    boxes: Annotated[
        Literal["body", "head"] | None, option("Output", "What results hold. Default: what the detector finds.")
    ] = None,
    blur: Annotated[
        bool, option("Output", "Hide the heads of tracked people in video and clips.", None, "--blur")
    ] = False,
    show: Annotated[bool, option("Output", "Show the annotated video in a window; q stops.", None, "--show")] = False,
    quiet: Annotated[bool, option("Output", "No progress bar or summary.", None, "--quiet", "-q")] = False,
    detector: shared.Detector = None,
    detections: shared.Detections = None,
    detect_every: shared.DetectEvery = None,
    detect_hz: shared.DetectHz = None,
    detect_budget: Annotated[
        float | None, option("Detection", "At most this many a second on average, spent where needed.", "HZ")
    ] = None,
    classes: Annotated[str | None, option("Detection", "Names or numbers to track. Default: people.", "A,B")] = None,
    embedder: Annotated[Path | None, option("Detection", "A re-identification network, for mcmc.", "FILE.onnx")] = None,
    tracker: Annotated[
        str | None, option("Tracking", "mcmc (default), tracklets, imm, mht or occlusion.", "NAME")
    ] = None,
    latency: Annotated[
        float | None, option("Tracking", "How long results wait for later frames, down to 0. Default: 5.", "SECONDS")
    ] = None,
    calibration: Annotated[
        str | None,
        option(
            "Tracking", "Tsai, .ci, OpenCV's (A+B for two files), a homography or ground points; adds metres.", "FILE"
        ),
    ] = None,
    start: Annotated[str | None, option("Tracking", "Track a file from this time, such as 90 or 1:30.", "TIME")] = None,
    end: Annotated[str | None, option("Tracking", "Track a file up to this time.", "TIME")] = None,
    config: shared.ConfigFile = None,
    preset: shared.Preset = None,
    fps: shared.Fps = None,
    seed: shared.Seed = None,
    live: Annotated[
        bool, option("Tracking", "Play files at their own speed, as if they were cameras.", None, "--live")
    ] = False,
    device: shared.DeviceName = None,
    batch: Annotated[int, option("Machine", "Files tracked at once by one engine.", "N", min=1)] = 8,
    skip_finished: Annotated[
        bool, option("Machine", "Leave out files whose outputs are complete.", None, "--skip-finished")
    ] = False,
    ray: Annotated[str | None, option("Machine", "Spread over a Ray cluster; `local` starts one.", "ADDRESS")] = None,
) -> None:
    """Track the people in one source or many."""
    from .. import config as configs
    from ..io.cameras import list_cameras

    settings = configs.load(
        config, tracker=tracker, detector=detector, detections=detections, embedder=embedder, calibration=calibration,
        detect_every=detect_every, detect_hz=detect_hz, detect_budget=detect_budget, latency=latency, fps=fps,
        device=device, seed=seed, live=live or None, boxes=boxes, preset=preset, classes=classes, start=start, end=end,
    )  # fmt: skip
    cameras = list_cameras(settings, sources or [])
    if not cameras and settings.detections is not None:
        cameras = [(Path(settings.detections).stem, None, settings)]
    if not cameras:
        raise InputError("give a source to track, or a --config that lists cameras")
    if not (out or video or crops or report or show):
        raise InputError("nothing to write; give --out, --video, --crops, --report or --show")
    if ray and show:
        raise InputError("--show cannot be used with --ray")

    from ..core.device import resolve
    from ..engine.feed import is_live
    from ..jobs import job, local

    outputs = job.Outputs(out, video, crops, report, crop_part, blur, show, flat=format == "mot")
    suffix = ".txt" if outputs.flat else f".{format}"
    several = len(cameras) > 1 or bool(settings.cameras)
    for path in (out, video) if several else ():
        if path and not path.is_dir() and path.suffix.lower() in (".txt", ".csv", ".jsonl", ".mp4"):
            raise InputError(f"with several sources, {path} must be a folder")
    jobs = [job.Job(name, source, own, outputs.of(name, suffix, several)) for name, source, own in cameras]
    job.check(jobs, [config] if config else [])
    endless = {j.name for j in jobs if is_live(j.source, j.config)}
    if skip_finished:
        if not out:
            raise InputError("--skip-finished goes by the result files; give --out")
        left = [j for j in jobs if not j.finished]
        say(f"skipping {len(jobs) - len(left)} finished of {len(jobs)}")
        if not (jobs := left):
            return
    where = "a Ray cluster" if ray else str(resolve(settings.device))

    with Interrupts() as stop, progress(endless, quiet) as watch:
        if ray:
            from ..jobs import cluster

            outcomes = cluster.run(ray, jobs, batch, stop, watch)
        else:
            outcomes = local.run(jobs, batch, stop, watch)
    _summarise(jobs, outcomes, endless, where, quiet)
    if failed := [(name, outcome.stats.error) for name, outcome in outcomes.items() if outcome.stats.state == "failed"]:
        fail("; ".join(f"{name}: {error}" if several else str(error) for name, error in failed))
    if any(outcome.stats.state == "stopped" and not outcome.stats.complete for outcome in outcomes.values()):
        raise typer.Exit(stop.status or 130)


def _summarise(jobs: list["Job"], outcomes: dict[str, "Outcome"], endless: set[str], where: str, quiet: bool) -> None:
    from ..io.partial_files import partial

    for job in jobs:
        stats, answers = outcomes[job.name].stats, outcomes[job.name].answers
        if not stats.complete and job.outputs.results and stats.frames and partial(job.outputs.results).exists():
            say(f"{job.name}: {stats.state} early; the results so far are in {partial(job.outputs.results)}")
        if job.name in endless and stats.state == "stopped" and not stats.frames:
            say(f"{job.name}: no frame ever arrived")
        if quiet or stats.state == "failed" or not stats.frames:
            continue
        print(f"{job.name}: {figures(stats, job.name in endless)}, on {where}")
        for name, counts in answers.get("lines", {}).items():
            print(f"  line {name}: {counts['right']} to its right, {counts['left']} to its left")
        for name, zone in answers.get("zones", {}).items():
            print(
                f"  zone {name}:", "{visits} visits, mean dwell {mean_dwell} s, at most {peak} at once".format(**zone)
            )
