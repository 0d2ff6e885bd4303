"""Registers an op with PyTorch and routes it to a back end by the device of its tensors."""

import functools
import importlib
import importlib.util
from collections.abc import Callable
from typing import Any

import torch

from . import toolchain

# `Library` rather than `custom_op`: the latter imports torch._dynamo on its first call (over a second).
_LIBRARY = torch.library.Library("torchtrack", "DEF")


@functools.cache
def backend_name(device_type: str) -> str:
    """Name the module that serves a kind of device: `cpu`, `cuda` or `reference`."""
    if device_type == "cpu":
        return "cpu"
    if device_type == "cuda" and importlib.util.find_spec("triton"):
        return "cuda"
    return "reference"


def define(package: str, schema: str, fake: Callable[..., Any]) -> Callable[..., Any]:
    """Declare `torchtrack::<schema>`, served by the function of that name in `package`'s back ends."""
    name = schema.partition("(")[0]

    arguments = schema[len(name) + 1 : schema.index(") ->")].split(",")
    tensors = [place for place, argument in enumerate(arguments) if argument.split()[0] in ("Tensor", "Tensor(a!)")]

    @functools.cache
    def implementation(device_type: str) -> Callable[..., Any]:
        if backend_name(device_type) == "cuda":
            toolchain.announce()
        return getattr(importlib.import_module(f"{package}.{backend_name(device_type)}"), name)

    def run(*args: Any) -> Any:
        dense = list(args)
        for place in tensors:
            dense[place] = args[place].contiguous()
        first = args[0] if tensors and not tensors[0] else args[0][0]
        if first.is_cpu:
            return implementation("cpu")(*dense)
        device = first.device
        if device.type != "cuda":
            return implementation(device.type)(*dense)
        with torch.cuda.device(device):  # Triton uses the current one
            return implementation(device.type)(*dense)

    _LIBRARY.define(schema)
    _LIBRARY.impl(name, run, "CompositeExplicitAutograd")
    torch.library.register_fake(f"torchtrack::{name}", fake, lib=_LIBRARY)
    return getattr(torch.ops.torchtrack, name).default


def require(condition: bool, message: str) -> None:
    """Refuse arguments that the kernels, which check no bounds, would misread."""
    if not condition:
        raise ValueError(message)


def upload(table: torch.Tensor, device: torch.device) -> torch.Tensor:
    """Copy a small host table to `device` without making the host wait."""
    return table.pin_memory().to(device, non_blocking=True) if device.type == "cuda" else table.to(device)
