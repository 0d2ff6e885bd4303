"""`torchtrack train` and `learn`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Literal

import typer

from ..core.errors import InputError
from . import options as shared
from .console import say
from .options import option

Box = tuple[float, float, float, float] | None


def train(
    data: Annotated[
        Path, typer.Argument(help="A folder or zip of person/ and background/ crops; with --boxes, a source.")
    ],
    out: Annotated[Path, option(None, "The model, for --detector.", "FILE.json")],
    boxes: Annotated[Path | None, option(None, "Everyone's boxes in DATA, in any ground-truth format.", "FILE")] = None,
    kind: Annotated[Literal["body", "head"], option(None, "What to detect.")] = "body",
    crop_box: Annotated[Box, option(None, "The object in each crop. Default: as in INRIA's.", "L T R B")] = None,
    rounds: Annotated[int, option(None, "Of hard-negative mining.", "N", min=0, max=20)] = 2,
    credit: Annotated[str, option(None, "Whose data this is; kept in the model.", "TEXT")] = "",
    seed: Annotated[int, option(None, "For the first, random negatives.", "N", min=0)] = 0,
    device: shared.DeviceName = None,
) -> None:
    """Train a HOG detector on labelled boxes or crops."""
    from ..core.runtime.device import Device
    from ..core.runtime.gpus import resolve
    from ..detectors.hog import examples, training
    from ..io.outputs.partial_files import write_whole
    from ..jobs.job import check_paths

    if crop_box and not (crop_box[0] + 4 <= crop_box[2] and crop_box[1] + 4 <= crop_box[3]):
        raise InputError("--crop-box is left, top, right, bottom, and at least 4 pixels each way")
    check_paths([out], [data, *([boxes] if boxes else [])])
    where = Device(resolve(device or "auto"))
    labelled = examples.from_boxes(data, boxes, kind) if boxes else examples.from_crops(data, kind, crop_box)
    model = training.train(labelled, kind, rounds, seed, where, say)
    write_whole(out, dataclasses.replace(model, credit=credit).dumps().encode())
    print(f"Wrote {out}; use it with --detector {out}")


def learn(
    source: Annotated[
        list[Path], typer.Argument(help="Videos, image folders or sequence folders of one kind of scene.")
    ],
    out: Annotated[Path, option(None, "The learned settings, for --config.", "FILE.toml")],
    labels: Annotated[
        Path | None, option(None, "Ground truth, if you have any; in each sequence folder.", "FILE")
    ] = None,
    proposals: Annotated[int, option(None, "The published model's steps per three seconds of video.", "N", min=1)] = 60,
    detector: shared.Detector = None,
    detections: shared.Detections = None,
    detect_every: shared.DetectEvery = None,
    detect_hz: shared.DetectHz = None,
    config: shared.ConfigFile = None,
    preset: shared.Preset = None,
    fps: shared.Fps = None,
    seed: shared.Seed = None,
    device: shared.DeviceName = None,
) -> None:
    """Adapt the mcmc tracker to your footage, with or without labels."""
    from .. import config as configs
    from ..io.outputs.partial_files import write_whole
    from ..jobs.job import Job, Outputs, check_paths
    from ..jobs.labelled import adapt, label_files, read_examples
    from ..jobs.learning import learn_parameters

    settings = configs.load(
        config, tracker="mcmc", detector=detector, detections=detections, detect_every=detect_every,
        detect_hz=detect_hz, preset=preset, fps=fps, seed=seed, device=device, live=False,
    )  # fmt: skip
    files = label_files(source, labels) if labels else []
    inputs = [path for own in source for path in Job("", own, settings, Outputs()).inputs()]
    check_paths([out], inputs + files + ([config] if config else []))
    if files:
        learned, before, after = adapt(read_examples(source, files), settings, say)
        print(f"HOTA on the last third of the labels, which was held out: {before:.1f} before, and {after:.1f} now")
    else:
        learned = learn_parameters(source, settings, proposals)
    write_whole(out, configs.dumps(learned, ("flow", "output", "mcmc")).encode())
    print(f"Wrote {out}; use it with --config {out}")
