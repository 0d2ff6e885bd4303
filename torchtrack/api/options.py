"""The keyword arguments of `track`, `Tracker` and `CameraGroup`, typed so that an editor can complete them."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypedDict

import torch

from ..config.schema import TrackerName

File = str | os.PathLike[str]
Location = File | int  # a file, a folder, a URL, or a webcam's number
Table = Mapping[str, Any]


class TrackerOptions(TypedDict, total=False):
    """The settings of docs/config.md that a `Tracker` takes. None leaves one as it is."""

    tracker: TrackerName | None
    preset: Literal["benfold-reid"] | None
    detector: File | Callable[[torch.Tensor], Any] | None
    embedder: File | Callable[[torch.Tensor], torch.Tensor] | None
    calibration: File | Sequence[File] | Table | None
    detect_every: int | None
    detect_hz: float | None
    detect_budget: float | None
    search_hz: float | None
    latency: float | None
    boxes: Literal["body", "head"] | None
    classes: str | int | Sequence[str | int] | None
    ignore: Sequence[Table] | None
    embedding: Table | None
    device: str | torch.device | None
    seed: int | None
    detection: Table | None
    flow: Table | None
    output: Table | None
    mcmc: Table | None
    tracklets: Table | None
    imm: Table | None
    mht: Table | None
    occlusion: Table | None


class Options(TrackerOptions, total=False):
    """All the settings: those of a `Tracker`, and those that concern a source."""

    detections: File | None
    fps: float | None
    start: float | str | None
    end: float | str | None
    live: bool | None
    lines: Sequence[Table] | None
    zones: Sequence[Table] | None
    cameras: Sequence[Table] | None
    link: bool | None
    offset: float | None
    site: Table | None
    rotate: float | str | None
    metrics: int | str | None
