"""Checks of the ops' arguments. They read shapes and types alone, so they never wait for a device."""

import torch
from torch import Tensor

from ..core.errors import InputError


def check(condition: bool, message: str) -> None:
    """Refuse an argument."""
    if not condition:
        raise InputError(message)


def check_tensor(name: str, value: Tensor, axes: str, floating: bool, like: Tensor | None = None) -> None:
    """Refuse what is not a floating-point or else a uint8 tensor, with these `axes` and on the device of `like`."""
    wanted = f"{name} must be a {'floating-point' if floating else 'uint8'} tensor of shape ({axes})"
    if not isinstance(value, Tensor):
        raise InputError(f"{wanted}, not {type(value).__name__}")
    right_type = value.is_floating_point() if floating else value.dtype == torch.uint8
    if value.dim() != len(axes.split(",")) or not right_type:
        raise InputError(f"{wanted}, not {value.dtype} of shape {tuple(value.shape)}")
    if like is not None and like.device != value.device:
        raise InputError(f"{name} is on {value.device}, and must be on {like.device} with the other arguments")
