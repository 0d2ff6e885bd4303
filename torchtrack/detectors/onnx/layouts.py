"""How each exporter lays out a network's output, and how to read boxes from it."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ...geometry.boxes import Size
from ..detections import Detections
from ..grouping import suppress

BOX, SCORE, CLASS = slice(0, 4), 4, 5  # the columns of a row. In a grid's rows, SCORE is objectness or the first class
_WITH_OBJECTNESS = ("yolox", "yolox-decoded", "yolov5", "yolov6")


@functools.lru_cache(maxsize=32)
def grid(size: Size, strides: tuple[int, ...]) -> tuple[Array, Array]:
    """The (A, 2) column and row of every cell of every level, and its (A, 1) stride."""
    levels = [np.indices((-(-size[0] // stride), -(-size[1] // stride))).reshape(2, -1)[::-1].T for stride in strides]
    return np.concatenate(levels), np.repeat(strides, [len(cells) for cells in levels])[:, None]


def as_rows(outputs: Sequence[Array], places: Sequence[int]) -> Array:
    """The first image's output; or its boxes, scores and labels side by side, if they are in several `places`."""
    parts = [np.asarray(outputs[place][0], np.float32) for place in places]
    return parts[0] if len(parts) == 1 else np.column_stack(parts)


@dataclass(frozen=True)
class Layout:
    """How to read one network's outputs."""

    name: str  # as `detection.layout` has it
    places: tuple[int, ...] = (0,)  # the outputs that hold the rows
    classes: int | None = None  # how many columns are scores by class; None if each row has a score and a class
    strides: tuple[int, ...] = ()  # of the grid, if boxes are relative to it
    normalised: bool = False  # boxes are shares of the input's sides
    rotated: bool = False  # the last column is an angle in radians

    @property
    def stretches(self) -> bool:
        """Whether frames are to fill the input, whatever their aspect."""
        return self.name == "rt-detr"

    def read(self, outputs: Sequence[Sequence[Array | Tensor]], size: Size, threshold: float) -> list[Detections]:
        """Every class's boxes from `threshold` up, for the outputs of each of some inputs of `size`, in its pixels.

        Only those boxes reach the host, in one copy for all.
        """
        parts = [[torch.as_tensor(own[place][0]) for own in outputs] for place in self.places]
        parts = [[own.T for own in part] for part in parts] if self.name.startswith("ultralytics") else parts
        rows = torch.column_stack([torch.cat(part).float() for part in parts])
        objectness = self.name in _WITH_OBJECTNESS
        table = rows[:, SCORE + objectness :][:, : self.classes or 1]
        table = table * rows[:, SCORE, None] if objectness else table
        row, column = (table >= threshold).nonzero().T
        chosen = rows.index_select(0, row)
        kinds = chosen[:, CLASS] if self.classes is None else column
        columns = [chosen[:, BOX], chosen[:, -1], table[row, column], kinds.float(), row.float()]
        *edges, angles, scores, classes, kept = torch.column_stack(columns).cpu().double().numpy().T
        starts = np.cumsum([0, *map(len, parts[0])])
        owners = np.searchsorted(starts, kept, "right") - 1
        boxes = self._boxes(np.column_stack(edges), angles[:, None], kept.astype(int) - starts[owners], size)
        found, finite = Detections(boxes, scores, classes=classes.astype(np.int64)), np.isfinite(boxes).all(1)
        each = [found.select(finite & (owners == n)) for n in range(len(outputs))]
        return each if self.classes is None or self.name == "rt-detr" else list(map(suppress, each))

    def _boxes(self, values: Array, angle: Array, kept: Array, size: Size) -> Array:
        values = values * (np.tile(size[::-1], 2) if self.normalised else 1)
        if self.name in ("end-to-end", "mmdeploy") and not self.rotated:
            return values
        centres, sides = np.hsplit(values, 2)
        if self.name == "yolox":
            cells, strides = (column[kept] for column in grid(size, self.strides))
            centres, sides = (centres + cells) * strides, np.exp(sides.clip(max=20)) * strides
        if self.rotated:
            sides = abs(np.cos(angle)) * sides + abs(np.sin(angle)) * sides[:, ::-1]
        return np.hstack([centres - sides / 2, centres + sides / 2])
