"""Re-identification embeddings, from an ONNX file or a torch module."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ..core.device import Device
from ..core.errors import InputError
from ..core.onnx_session import Session
from .histograms import sample

# (B, 3, H, W) uint8 RGB frames, the (N,) frame of each box and (N, 4) xyxy boxes, to (N, E) vectors.
Embedder = Callable[[Tensor, Array, Array, Device], Tensor]
_SIZE = (256, 128)


def create(spec: Any, device: Device) -> Embedder:
    """An ONNX model gets raw BGR crops. A module gets (N, 3, 256, 128) RGB from 0 to 1, on the device."""
    if callable(spec):
        module = spec.eval().to(device.torch) if isinstance(spec, torch.nn.Module) else spec
        return _embedder(_SIZE, lambda crops: module(crops / 255))
    if not isinstance(spec, str | os.PathLike):
        raise InputError(f"an embedder is an ONNX file or a torch module, not {spec!r}")
    session = Session(Path(spec), device, _SIZE)
    return _embedder(
        session.size, lambda crops: torch.from_numpy(np.stack([session(crop)[0][0] for crop in crops.flip(1)]))
    )


def _embedder(size: tuple[int, int], network: Callable[[Tensor], Tensor]) -> Embedder:
    def embed(images: Tensor, owners: Array, boxes: Array, device: Device) -> Tensor:
        crops = sample(images, owners, boxes, device, size)
        # On the CPU each camera goes alone, so that its rounding is that of a solo run.
        batches = [crops] if device.cuda else crops.split(np.unique(owners, return_counts=True)[1].tolist())
        vectors = torch.cat([network(batch).flatten(1).float() for batch in batches]).nan_to_num(0, 0, 0)
        if len(vectors) != len(boxes):
            raise InputError(f"the embedder gave {len(vectors)} vectors for {len(boxes)} crops")
        return vectors

    return embed
