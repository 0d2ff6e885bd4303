"""Whether a network's values make sense in a layout. Each answer is what does not, or None."""

import numpy as np
from numpy import ndarray as Array

from ...geometry.boxes import RIGHT, Size
from .layouts import BOX, CLASS, SCORE, Layout, Outputs

SURE = 0.25  # the score of a box that shows the layout to be right
_BEST = 50  # rows, whose boxes are judged
_ENOUGH = 10  # rows, to judge by what all of them have in common
_SLACK = 0.1  # of the input's side, by which a box may overhang it
FAINT = 0.02  # where there is objectness, classes are scored as if there were an object, so some are above this


def misfit(layout: Layout, outputs: Outputs, size: Size) -> str | None:
    """Judge all the rows that a network gave for a blank input of `size`."""
    table, _ = layout.rows([outputs])
    rows, scores = table.double().numpy(), layout.scores(table).double().numpy()
    places = np.flatnonzero(rows[:, BOX].any(1) & np.isfinite(rows[:, : CLASS + 1]).all(1))
    rows, scores = rows[places], scores[places]
    if not len(rows):
        return None
    if scores.max() > 1.001 or (layout.classes and scores.min() < -0.001):  # a list may be padded with -1
        return "its scores are outside 0 to 1"
    if layout.classes is None and (rows[:, CLASS] % 1).any():
        return "its classes are not whole numbers"
    if layout.name == "yolox-decoded" and rows[:, CLASS:].max() < FAINT and rows[:, SCORE].any():
        return "its objects are of no class"
    if layout.name == "yolox" and len(rows) >= _ENOUGH and rows[:, BOX].min() >= 0 and rows[:, BOX].max() <= 1:
        return "its boxes are all between 0 and 1, as scores are"
    boxes, best = layout.boxes(rows[:, BOX], rows[:, -1:], places, size), scores.max(1)
    if not (layout.corners or layout.name == "yolox") and _are_corners(rows[:, BOX], boxes, size):
        return "its boxes are corners, not centres and sizes"
    chosen = np.argsort(-best, kind="stable")[:_BEST]
    sure = chosen[best[chosen] >= SURE]
    return box_misfit(boxes[sure if len(sure) else chosen[best[chosen] > 0]], size)


def box_misfit(boxes: Array, size: Size) -> str | None:
    """Judge (N, 4) xyxy boxes in an input of `size`. Any network gives a few odd ones, so it takes most of them."""
    low, high = np.hsplit(boxes, 2)
    sides, centres = high - low, (low + high) / 2 / size[::-1]
    faults = {
        "its boxes end before they begin": (sides < 0).any(1),
        "its boxes lie outside the input": (abs(centres - 0.5) > 0.5 + _SLACK).any(1),
        "its boxes are under two pixels in size": (sides < 2).all(1),
        "its boxes are far larger than the input": (sides > 3 * np.array(size[::-1])).any(1),
    }
    return next((fault for fault, which in faults.items() if which.sum() > len(boxes) / 2), None)


def _are_corners(values: Array, boxes: Array, size: Size) -> bool:
    """Corners always ascend. Read as centres and sizes, those that are right or below also overhang the input."""
    ascend = (values[:, RIGHT:] > values[:, :RIGHT]).all(1)
    overhang = (abs(boxes / np.tile(size[::-1], 2) - 0.5) > 0.5 + _SLACK).any(1)
    return bool(len(values) >= _ENOUGH and ascend.mean() > 0.95 and overhang.mean() > 0.2)
