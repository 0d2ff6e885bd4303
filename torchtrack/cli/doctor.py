"""`torchtrack doctor`."""

from pathlib import Path
from typing import Annotated

import typer

from .console import fail
from .options import DeviceName, option

_PACKAGES = (
    "torchtrack torch triton numba av opencv-python kornia onnxruntime onnxruntime-gpu transformers timm ray "
    "prometheus-client"
)


def doctor(
    device: DeviceName = None,
    video: Annotated[
        Path | None, option(None, "Measure on this footage. Default: a synthetic 1080p street.", "FILE")
    ] = None,
    measure: Annotated[bool, typer.Option(help="Measure how many cameras one engine carries.")] = True,
) -> None:
    """Check the device, the kernels, the decoder and onnxruntime; suggest a detector; measure the cameras carried."""
    from importlib import metadata

    from torchtrack_kernels.dispatch import backend_name
    from torchtrack_kernels.selfcheck import check_kernels

    from ..core.runtime.gpus import resolve
    from ..jobs import doctor as checks

    chosen = resolve(device or "auto")
    kernels = {"cpu": "Numba", "cuda": "Triton", "reference": "plain PyTorch, because Triton is missing"}
    print(f"device    {chosen} ({checks.hardware(chosen)})\nkernels   {kernels[backend_name(chosen.type)]}")
    answers = {"networks": checks.networks(chosen)}
    print(f"compiler  {checks.compiler(chosen)}\nnetworks  {answers['networks']}")
    print(f"detector  {checks.detector(chosen)}")
    for package in _PACKAGES.split():
        print(f"{package:19}{next((found.version for found in metadata.distributions(name=package)), 'not installed')}")
    failures = 0
    for name, problem in check_kernels(chosen):
        print(f"{name:19} {'FAILED: ' + problem if problem else 'ok'}", flush=True)
        failures += problem is not None
    if failures:
        fail(f"{failures} kernels disagree with their references on {chosen}")
    with checks.footage(video) as path:
        answers["decoding"] = checks.decoding(path, chosen)
        print(f"decoding  {answers['decoding']}", flush=True)
        if measure:
            print(f"capacity  {checks.capacity(path, chosen)}")
    if broken := [name for name, answer in answers.items() if answer.startswith(checks.FAILED)]:
        fail(f"the check of {' and '.join(broken)} failed on {chosen}")
