"""Which device a setting names, and why a GPU cannot be used."""

import functools
import logging
import re
import warnings

import torch

from torchtrack_kernels import toolchain
from torchtrack_kernels.dispatch import backend_name

from ..errors import InputError, first_line

log = logging.getLogger("torchtrack")
_OLDEST = 75  # Turing: the first architecture that the kernels are compiled for


def resolve(name: str) -> torch.device:
    """The device that `auto`, `cpu`, `cuda` or `cuda:N` names. One that cannot be used is refused."""
    kind, _, number = name.partition(":")
    if name == "cpu":
        return torch.device(name)
    if name not in ("auto", "cuda") and not (kind == "cuda" and number.isdecimal()):
        raise InputError(f"unknown device {name!r}; choose auto, cpu, cuda or cuda:N")
    gpus = usable()
    if name == "auto" and not gpus:
        if torch.cuda.device_count():
            _warn_once(f"running on the CPU: {hindrance()}")
        return torch.device("cpu")
    if not gpus or (number and int(number) not in gpus):
        raise InputError(f"device {name} is not available: {hindrance(int(number) if number else None)}; use cpu")
    if backend_name("cuda") == "cuda" and (lack := toolchain.missing()):
        raise InputError(f"the GPU's kernels need {lack}; or set device to cpu")
    wanted = int(number) if number else torch.cuda.current_device()
    return torch.device("cuda", wanted if wanted in gpus else gpus[0])


def usable() -> list[int]:
    """The numbers of the GPUs that PyTorch and our kernels can run on."""
    if _driver_fault():
        return []
    return [number for number in range(torch.cuda.device_count()) if not _card_fault(number)]


def hindrance(number: int | None = None) -> str:
    """Why this GPU, or every GPU, is not among the `usable` ones."""
    if fault := _driver_fault():
        return fault
    count = torch.cuda.device_count()
    if number is not None and number >= count:
        return f"PyTorch sees {count} GPUs"
    return "; ".join(filter(None, map(_card_fault, range(count) if number is None else [number])))


def _driver_fault() -> str | None:
    """`device_count` asks the driver's management library, and so counts cards on which CUDA does not start."""
    with warnings.catch_warnings(action="ignore"):  # PyTorch's own account, which ours replaces
        if torch.cuda.is_available():
            return None
    if count := torch.cuda.device_count():
        return (
            f"PyTorch sees {count} GPUs, but its CUDA {torch.version.cuda} does not start on them. Update the NVIDIA "
            "driver, or install a PyTorch for the CUDA version that nvidia-smi shows"
        )
    if not (torch.version.cuda or torch.version.hip):
        return "this PyTorch is built without CUDA"
    return "PyTorch sees 0 GPUs; check the NVIDIA driver and CUDA_VISIBLE_DEVICES"


def _card_fault(number: int) -> str | None:
    try:
        major, minor = torch.cuda.get_device_capability(number)
    except RuntimeError as error:
        if "fork" in str(error):
            raise InputError(
                'CUDA cannot be used after a fork; start workers with multiprocessing.get_context("spawn")'
            ) from error
        return f"cuda:{number} does not start: {first_line(error)}"
    if torch.version.hip:
        return None
    card = 10 * major + minor
    if card < _OLDEST:
        return f"cuda:{number} is sm_{card}, and the kernels need sm_{_OLDEST} or later"
    # Machine code runs on the later cards of its own generation, and PTX on any later card.
    built = [(kind, int(code)) for kind, code in re.findall(r"(sm|compute)_(\d+)", str(torch.cuda.get_arch_list()))]
    if built and not any(code <= card and (kind == "compute" or code // 10 == major) for kind, code in built):
        return f"cuda:{number} is sm_{card}, which this build of PyTorch has no code for"
    return None


@functools.cache
def _warn_once(message: str) -> None:
    log.warning("%s", message)
