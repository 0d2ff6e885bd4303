"""`torchtrack doctor`."""

from pathlib import Path
from typing import Annotated

import typer

from .console import fail
from .options import DeviceName, option

_PACKAGES = "torchtrack torch triton numba av opencv-python kornia onnxruntime onnxruntime-gpu ray prometheus-client"


def doctor(
    device: DeviceName = None,
    video: Annotated[
        Path | None, option(None, "Measure on this footage. Default: a synthetic 1080p street.", "FILE")
    ] = None,
    measure: Annotated[bool, typer.Option(help="Measure how many cameras one engine carries.")] = True,
) -> None:
    """Check the device, the kernels, the decoder and onnxruntime, and measure how many cameras they carry."""
    from importlib import metadata

    import torch

    from torchtrack_kernels.dispatch import backend_name
    from torchtrack_kernels.selfcheck import check_kernels

    from ..core.device import resolve
    from ..jobs import checkup

    chosen = resolve(device or "auto")
    hardware = torch.cuda.get_device_name(chosen) if chosen.type == "cuda" else f"{torch.get_num_threads()} threads"
    kernels = {"cpu": "Numba", "cuda": "Triton", "reference": "plain PyTorch, because Triton is missing"}
    print(f"device    {chosen} ({hardware})\nkernels   {kernels[backend_name(chosen.type)]}")
    print(f"compiler  {checkup.compiler(chosen)}\nnetworks  {checkup.networks(chosen)}")
    for package in _PACKAGES.split():
        print(f"{package:19}{next((found.version for found in metadata.distributions(name=package)), 'not installed')}")
    failures = 0
    for name, problem in check_kernels(chosen):
        print(f"{name:16}{'FAILED: ' + problem if problem else 'ok'}", flush=True)
        failures += problem is not None
    if failures:
        fail(f"{failures} kernels disagree with their references on {chosen}")
    with checkup.footage(video) as path:
        print(f"decoding  {checkup.decoding(path, chosen)}", flush=True)
        if measure:
            print(f"capacity  {checkup.capacity(path, chosen)}")
