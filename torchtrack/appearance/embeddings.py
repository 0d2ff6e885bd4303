"""Re-identification embeddings, from an ONNX file, a backbone of transformers or timm, or a torch module."""

import functools
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ..config import InputSettings
from ..core.errors import InputError
from ..core.runtime.device import Device
from ..core.runtime.onnx_session import Session
from ..geometry.boxes import Size
from ..io.frames.preprocessing import IMAGENET_RGB, RAW_BGR, UNIT_RGB, Preprocessing, allowed

log = logging.getLogger("torchtrack")
# (B, 3, H, W) uint8 RGB frames, the (N,) frame of each box and (N, 4) xyxy boxes, to (N, E) vectors.
Embedder = Callable[[Tensor, Array, Array, Device], Tensor]
_Network = Callable[[Tensor], Tensor]
_SIZE = (256, 128)
_CLEARLY = 2.0  # times as well that another normalisation must tell the test figures apart


def create(spec: Any, settings: InputSettings, device: Device) -> Embedder:
    """Unless `settings` say otherwise, a module gets (N, 3, 256, 128) RGB from 0 to 1, on the device."""
    if callable(spec):
        module = spec.eval().to(device.torch) if isinstance(spec, torch.nn.Module) else spec
        return functools.partial(_embed, module, _SIZE, allowed([UNIT_RGB], settings)[0])
    if not isinstance(spec, str | os.PathLike):
        raise InputError(f"an embedder is an ONNX file, hf:OWNER/NAME, timm:NAME or a torch module, not {spec!r}")
    if (name := os.fspath(spec)).startswith(("hf:", "timm:")):
        from . import backbones

        backbone = backbones.load(name, _SIZE, device)
        return functools.partial(_embed, backbone.network, backbone.size, allowed([backbone.preprocess], settings)[0])
    session = Session(Path(spec), device)

    def network(crops: Tensor) -> Tensor:
        return torch.cat([outputs[0][:1].reshape(1, -1) for outputs in session.each(crops)])

    choices = allowed([RAW_BGR] if session.takes_bytes else [RAW_BGR, IMAGENET_RGB], settings)  # OpenVINO; torchreid
    embedders = [functools.partial(_embed, network, session.size(_SIZE), choice) for choice in choices]
    if len(choices) > 1:
        usual, other = (_separation(embedder, device) for embedder in embedders)
        if other > max(_CLEARLY * usual, 0.01):
            log.info("%s: using %s; [embedding] overrides that", spec, choices[1])
            return embedders[1]
    return embedders[0]


def crop(images: Tensor, owners: Array, boxes: Array, device: Device, size: Size) -> Tensor:
    """(N, 3, *size) float32: each of (N, 4) boxes in `images[owners]`, resampled bilinearly. `owners` is sorted."""
    from kornia.geometry.transform import remap

    left, top, right, bottom = boxes.T[..., None]
    ys = top + (bottom - top) * (np.arange(size[0]) + 0.5) / size[0] - 0.5
    xs = left + (right - left) * (np.arange(size[1]) + 0.5) / size[1] - 0.5
    down, across = device.upload_all(ys.astype(np.float32), xs.astype(np.float32))
    crops = []
    for owner, first, count in zip(*np.unique(owners, return_index=True, return_counts=True), strict=True):
        own = slice(first, first + count)
        x, y = (grid.reshape(1, -1, size[1]) for grid in torch.broadcast_tensors(across[own, None], down[own, :, None]))
        strip = remap(images[int(owner), None].float(), x, y, padding_mode="border", align_corners=True)
        crops.append(strip.view(3, -1, *size).transpose(0, 1))
    return torch.cat(crops)


def _embed(
    network: _Network,
    size: Size,
    preprocess: Preprocessing,
    images: Tensor,
    owners: Array,
    boxes: Array,
    device: Device,
) -> Tensor:
    crops = preprocess(crop(images, owners, boxes, device, size))
    # On the CPU each camera goes alone, so that its rounding is that of a solo run.
    batches = [crops] if device.cuda else crops.split(np.unique(owners, return_counts=True)[1].tolist())
    vectors = torch.cat([network(batch).flatten(1).float() for batch in batches]).nan_to_num(0, 0, 0)
    if len(vectors) != len(boxes):
        raise InputError(f"the embedder gave {len(vectors)} vectors for {len(boxes)} crops")
    return vectors


def _separation(embedder: Embedder, device: Device) -> float:
    """How much more alike, in cosine, two views of one synthetic figure are than views of two."""
    from ..io.synthetic.street import line_up

    views = []
    for pose in (0, 1):
        image, boxes = line_up((256, 512), pose)
        vectors = embedder(device.upload(image)[None], np.zeros(len(boxes), int), boxes, device)
        views.append(torch.nn.functional.normalize(vectors.double()))
    cosines = device.download(views[0] @ views[1].T)
    same = np.eye(len(cosines), dtype=bool)
    return float(cosines[same].mean() - cosines[~same].mean())
