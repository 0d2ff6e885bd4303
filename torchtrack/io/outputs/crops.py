"""A stabilised clip of each person's head or body."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
from numpy import ndarray as Array

from ...core.results import Result
from ...geometry.boxes import BOTTOM, TOP
from ...geometry.calibration import Calibration
from ...geometry.heads import body_to_head, head_to_body
from .drawing import hide_heads
from .encoder import Encoder
from .partial_files import partial
from .sink import Sink

_CLIPS = {"head": ((96, 96), 2.2), "body": ((128, 256), 1.25)}  # width and height, and that height over the box's


def crop(image: Array, box: Array, part: str) -> Array:
    """Resample around the box's centre at sub-pixel precision, scaled by its height alone."""
    size, margin = _CLIPS[part]
    step = (box[BOTTOM] - box[TOP]) * margin / size[1]
    detail = int(np.clip(np.ceil(step), 1, 4))  # sampled this much finer and averaged, against aliasing
    origin = (box[:2] + box[2:]) / 2 - np.multiply(size, step / 2) + step / detail / 2 - 0.5
    matrix = np.column_stack([np.eye(2) * step / detail, origin])
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    fine = cv2.warpAffine(image, matrix, (size[0] * detail, size[1] * detail), flags=flags)
    return cv2.resize(fine, size, interpolation=cv2.INTER_AREA)


def clips_in(folder: Path) -> set[Path]:
    """The final names of the clips in `folder`, whole or partial."""
    names = (re.fullmatch(r"(\d{4,}(?:-from-\d+)?)(?:\.partial)?\.mp4", path.name) for path in folder.glob("*.mp4"))
    return {folder / f"{name[1]}.mp4" for name in names if name}


@dataclass(eq=False)
class Crops(Sink):
    """Writes `<identity>.mp4`. A clip is closed once its person has been gone for longer than `memory`."""

    needs_pixels = one_size = square = True
    folder: Path
    fps: float
    part: str | None
    heads: Callable[[], bool]
    calibration: Calibration | None
    memory: float
    blur: bool
    endless: bool = False  # such a run remembers no clip that it has closed, and overwrites none

    def __post_init__(self) -> None:
        self._clips: dict[int, tuple[Encoder, float]] = {}  # with its latest time
        self._closed: set[int] = set()

    def write(self, result: Result, image: Array | None) -> None:
        if image is None:
            return
        boxes = result.boxes.numpy().astype(float)
        heads = self.heads()
        if len(boxes) and not self.part:
            self.part = "head" if heads else "body"
        part = self.part or "body"
        if self.blur:
            hide_heads(image := image.copy(), boxes, heads)
        if heads != (part == "head"):
            boxes = (head_to_body if heads else body_to_head)(boxes, self.calibration)
        for identity, box in zip(result.ids.tolist(), boxes, strict=True):
            if identity not in self._clips:
                path = self.folder / f"{identity:04}.mp4"
                if identity in self._closed or (self.endless and (path.exists() or partial(path).exists())):
                    path = path.with_stem(f"{identity:04}-from-{result.index + 1}")
                self._clips[identity] = Encoder(path, self.fps, 16, threads=1), result.time
            encoder, _ = self._clips[identity]
            encoder.write(crop(image, box, part), result.time)
            self._clips[identity] = encoder, result.time
        for identity in [n for n, (_, latest) in self._clips.items() if result.time - latest > self.memory]:
            if not self.endless:
                self._closed.add(identity)
            self._clips.pop(identity)[0].close(True, durable=False)  # which would hold up the host loop

    def close(self, complete: bool) -> None:
        while self._clips:
            self._clips.popitem()[1][0].close(complete, durable=False)
