"""How each exporter lays out a network's output, and how to read boxes from it."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ...geometry.boxes import Size
from ..detections import Detections
from ..grouping import suppress

BOX, SCORE, CLASS = slice(0, 4), 4, 5  # the columns of a row. In a grid's rows, SCORE is objectness or the first class
WITH_OBJECTNESS = ("yolox", "yolox-decoded", "yolov5", "yolov6")
MOST_ROWS = 1000  # that a network picks for itself
_WITH_QUERIES = ("detr", "rt-detr", "rf-detr", "d-fine")  # they give each object once
_WITH_CORNERS = ("end-to-end", "mmdeploy", "d-fine", "yolo-nas", "yolov7")
Outputs = Sequence[Array | Tensor]  # of one image


@functools.lru_cache(maxsize=32)
def grid(size: Size, strides: tuple[int, ...]) -> tuple[Array, Array]:
    """The (A, 2) column and row of every cell of every level, and its (A, 1) stride."""
    levels = [np.indices((-(-size[0] // stride), -(-size[1] // stride))).reshape(2, -1)[::-1].T for stride in strides]
    return np.concatenate(levels), np.repeat(strides, [len(cells) for cells in levels])[:, None]


@dataclass(frozen=True)
class Layout:
    """How to read one network's outputs."""

    name: str  # as `detection.layout` has it
    places: tuple[int, ...] = (0,)  # the outputs that make up the rows, side by side
    classes: int | None = None  # how many columns are scores by class; None if each row has a score and a class
    strides: tuple[int, ...] = ()  # of the grid, if there is a row for each of its cells
    normalised: bool = False  # boxes are shares of the input's sides
    rotated: bool = False  # the last column is an angle in radians
    batched: bool = True  # the outputs have a batch axis
    transposed: bool = False  # they have a column for each box
    order: tuple[int, ...] = ()  # their columns that are a row's box, score and class, if those are not the first
    logits: Literal["sigmoid", "softmax"] | None = None  # what makes scores of them; softmax has "no object" last

    @property
    def corners(self) -> bool:
        """Whether a box is its left, top, right and bottom, and not its centre and size."""
        return self.name in _WITH_CORNERS and not self.rotated

    def rows(self, outputs: Sequence[Outputs]) -> tuple[Tensor, list[int]]:
        """The (N, 5 or more) float32 rows of all images, where their outputs are, and how many each image has."""
        parts = [
            [torch.as_tensor(own[place][0] if self.batched else own[place]) for own in outputs] for place in self.places
        ]
        parts = [[own.T for own in part] for part in parts] if self.transposed else parts
        rows = torch.column_stack([torch.cat(part).float() for part in parts])
        if self.order:
            rows = torch.column_stack([rows[:, column] for column in self.order])
        if self.logits:
            scores = rows[:, SCORE:].sigmoid() if self.logits == "sigmoid" else rows[:, SCORE:].softmax(1)
            rows = torch.column_stack([rows[:, BOX], scores])
        return rows, list(map(len, parts[0]))

    def scores(self, rows: Tensor) -> Tensor:
        """(N, classes), or (N, 1) if each row has one class."""
        objectness = self.name in WITH_OBJECTNESS
        table = rows[:, SCORE + objectness :][:, : self.classes or 1]
        return table * rows[:, SCORE, None] if objectness else table

    def read(self, outputs: Sequence[Outputs], size: Size, threshold: float) -> list[Detections]:
        """Every class's boxes from `threshold` up, for the outputs of each of some inputs of `size`, in its pixels.

        Only those boxes reach the host, in one copy for all.
        """
        rows, counts = self.rows(outputs)
        table = self.scores(rows)
        row, column = (table >= threshold).nonzero().T
        chosen = rows.index_select(0, row)
        kinds = chosen[:, CLASS] if self.classes is None else column
        columns = [chosen[:, BOX], chosen[:, -1], table[row, column], kinds.float(), row.float()]
        *edges, angles, scores, classes, kept = torch.column_stack(columns).cpu().double().numpy().T
        starts = np.cumsum([0, *counts])
        owners = np.searchsorted(starts, kept, "right") - 1
        boxes = self.boxes(np.column_stack(edges), angles[:, None], kept.astype(int) - starts[owners], size)
        found, finite = Detections(boxes, scores, classes=classes.astype(np.int64)), np.isfinite(boxes).all(1)
        each = [found.select(finite & (owners == n)) for n in range(len(outputs))]
        repeats = self.name not in _WITH_QUERIES and (
            self.classes is not None or (self.strides and max(counts) > MOST_ROWS)
        )
        return list(map(suppress, each)) if repeats else each

    def boxes(self, values: Array, angle: Array, places: Array, size: Size) -> Array:
        """(N, 4) xyxy pixels, from the (N, 4) `values` and (N, 1) last columns of the rows at (N,) `places`."""
        values = values * (np.tile(size[::-1], 2) if self.normalised else 1)
        if self.corners:
            return values
        centres, sides = np.hsplit(values, 2)
        if self.name == "yolox":
            cells, strides = (column[places] for column in grid(size, self.strides))
            centres, sides = (centres + cells) * strides, np.exp(sides.clip(max=20)) * strides
        if self.rotated:
            sides = abs(np.cos(angle)) * sides + abs(np.sin(angle)) * sides[:, ::-1]
        return np.hstack([centres - sides / 2, centres + sides / 2])
