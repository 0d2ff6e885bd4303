"""`torchtrack eval`, `demo` and `doctor`."""

import json
from pathlib import Path
from typing import Annotated, Literal

import typer

from .console import fail
from .options import DeviceName, option


def evaluate(
    ground_truth: Annotated[Path, typer.Argument(help="A sequence folder, a folder of them, or a file of labels.")],
    result: Annotated[Path, typer.Argument(help="Results from `track`, in any of its formats; or a folder of them.")],
    heads: Annotated[bool, option(None, "Score against the ground truth's head boxes.", None, "--heads")] = False,
    benchmark: Annotated[
        Literal["MOT15", "MOT16", "MOT17", "MOT20"] | None,
        option(None, "Whose rules apply. Default: by the sequence's name, or by its columns."),
    ] = None,
    classes: Annotated[
        str | None, option(None, "The labels to score, by name or number. Default: people.", "A,B")
    ] = None,
    as_json: Annotated[bool, option(None, "Print JSON.", None, "--json")] = False,
) -> None:
    """Score results against ground truth: HOTA, MOTA, MOTP, IDF1, precision and recall."""
    from ..analytics import evaluation
    from ..analytics.truth import read_truth
    from ..config.values import class_list
    from ..io.annotations import read_annotations

    wanted = None if classes is None else class_list(classes)
    if not result.is_dir():
        scores = evaluation.evaluate(
            read_truth(ground_truth, heads, benchmark, wanted), read_annotations(result, heads)
        )
        print(json.dumps(scores) if as_json else _line(scores))
        return
    combined, each = evaluation.evaluate_folder(ground_truth, result, heads, benchmark=benchmark, classes=wanted)
    width = max(map(len, [*each, "combined"]))
    lines = [f"{name:{width}}  {_line(scores)}" for name, scores in [*each.items(), ("combined", combined)]]
    print(json.dumps({**combined, "sequences": each}) if as_json else "\n".join(lines))


def _line(scores: dict[str, float]) -> str:
    return "  ".join(
        f"{name} {value:.1f}" if isinstance(value, float) else f"{name} {value}" for name, value in scores.items()
    )


def demo(
    out: Annotated[Path, option(None, "The folder to write to.", "DIR")] = Path("demo"),
    device: DeviceName = None,
) -> None:
    """Render a synthetic street, track it from its pixels, and score the result."""
    from ..core.device import resolve
    from ..io.synthetic import Street
    from .tracking import track

    resolve(device or "auto")
    Street().save(out / "street")
    track([str(out / "street")], out=out / "tracks.txt", video=out / "tracks.mp4", device=device)
    print("Scores on synthetic footage, which say nothing about real video:")
    evaluate(out / "street", out / "tracks.txt")
    print(f"The annotated video is {out / 'tracks.mp4'}")


def doctor(device: DeviceName = None) -> None:
    """Report the device and back ends in use, and check each kernel against its reference."""
    from importlib import metadata

    import av
    import torch

    from torchtrack_kernels.dispatch import backend_name
    from torchtrack_kernels.selfcheck import check_kernels

    from ..core.device import resolve

    chosen = resolve(device or "auto")
    hardware = torch.cuda.get_device_name(chosen) if chosen.type == "cuda" else f"{torch.get_num_threads()} threads"
    kernels = {"cpu": "Numba", "cuda": "Triton", "reference": "plain PyTorch, because Triton is missing"}[
        backend_name(chosen.type)
    ]
    offered = chosen.type == "cuda" and "cuda" in av.codec.hwaccel.hwdevices_available()
    print(f"device    {chosen} ({hardware})\nkernels   {kernels}")
    print(f"decoding  {'NVDEC, falling back to software' if offered else 'software'}")
    for package in ("torchtrack", "torch", "triton", "numba", "av", "opencv-python", "onnxruntime", "ray"):
        print(f"{package:14}{next((found.version for found in metadata.distributions(name=package)), 'not installed')}")
    failures = 0
    for name, problem in check_kernels(chosen):
        print(f"{name:16}{'FAILED: ' + problem if problem else 'ok'}", flush=True)
        failures += problem is not None
    if failures:
        fail(f"{failures} kernels disagree with their references on {chosen}")
