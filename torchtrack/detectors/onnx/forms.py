"""Finds the outputs of a network that have the form of a given layout."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray as Array

from ...geometry.boxes import Size
from .layouts import BOX, CLASS, SCORE, WITH_OBJECTNESS, Layout, grid

_STRIDES = ((8, 16, 32), (8, 16, 32, 64), (16, 32), (4, 8, 16, 32), (4, 8, 16, 32, 64), (4, 8, 16), (8, 16))
_FLAT = {"yolo-nas": (1, 2, 3, 4, 5, 6), "yolov7": (1, 2, 3, 4, 6, 5)}  # each row starts with its image's number


@dataclass(frozen=True)
class Answer:
    """What a network gave for an input of `size`, and what is known of it."""

    outputs: Sequence[Array]
    names: Sequence[str]  # of the outputs
    size: Size
    metadata: dict[str, Any]
    classes: int | None  # how many have names

    def places(self, *ranks: int) -> list[int]:
        """The outputs that have one of these numbers of axes."""
        return [place for place, output in enumerate(self.outputs) if output.ndim in ranks]

    def columns_of(self, place: int) -> list[int]:
        """The outputs that have one value for each row of this one, with or without a last axis of one."""
        rows = self.outputs[place].shape[:-1]
        return [n for n, output in enumerate(self.outputs) if output.shape in (rows, (*rows, 1))]

    def strides(self, count: int) -> tuple[int, ...]:
        """Those of the grid that has `count` cells; none if there is no such grid."""
        return next((own for own in _STRIDES if len(grid(self.size, own)[0]) == count), ())


def arrange(name: str, answer: Answer) -> Layout | None:
    """The layout `name`, if any outputs have a form that it has. Whether their values fit is not asked."""
    forms = {
        "detr": [pair],
        "rf-detr": [pair],
        "rt-detr": [pair, table],
        "d-fine": [lists],
        "yolo-nas": [lists, pair, flat],
        "yolov7": [flat],
        "mmdeploy": [labelled],
        "end-to-end": [lists, labelled, table],
    }
    return next(filter(None, (form(name, answer) for form in forms.get(name, [table]))), None)


def is_normalised(rows: Array) -> bool:
    """Whether the boxes that lead (N, 4 or more) rows are shares of the input."""
    return bool(rows.size and 0 < abs(rows[:, BOX]).max() < 2 and rows[:, BOX].min() > -0.5)


def pair(name: str, answer: Answer) -> Layout | None:
    """(1, N, 4) boxes, and (1, N, C) scores or logits."""
    outputs, places = answer.outputs, answer.places(3)

    def like_boxes(place: int) -> tuple[bool, float]:  # with four classes, both have one shape
        return "box" in answer.names[place] or answer.names[place] == "dets", outputs[place].sum(dtype=float)

    boxes = max((place for place in places if outputs[place].shape[2] == 4), key=like_boxes, default=None)
    if boxes is None:
        return None
    scores = next((n for n in places if n != boxes and outputs[n].shape[1] == outputs[boxes].shape[1]), None)
    if scores is None or (name == "detr" and outputs[scores].shape[2] < 2):
        return None
    values = outputs[scores]
    layout = Layout(name, (boxes, scores), values.shape[2] - (name == "detr"), (), name != "yolo-nas")
    if name == "yolo-nas" or (values.min(initial=0) >= 0 and values.max(initial=0) <= 1):
        return layout
    return replace(layout, logits="softmax" if name == "detr" else "sigmoid")


def lists(name: str, answer: Answer) -> Layout | None:
    """(1, N, 4) boxes, (1, N) scores and (1, N) classes, with or without the first axis."""
    outputs = answer.outputs

    def like_classes(place: int) -> tuple[bool, ...]:
        called, values = answer.names[place].casefold(), outputs[place]
        whole = values.dtype.kind in "iu", not (values % 1).any()
        return "score" not in called, "label" in called or "class" in called, *whole

    for boxes in (place for place in answer.places(2, 3) if outputs[place].shape[-1] == 4):
        others = sorted((n for n in answer.columns_of(boxes) if "num" not in answer.names[n]), key=like_classes)
        if len(others) >= 2:
            return Layout(name, (boxes, others[0], others[-1]), batched=outputs[boxes].ndim == 3)
    return None


def labelled(name: str, answer: Answer) -> Layout | None:
    """(1, N, 5) boxes with their scores, and (1, N) classes."""
    for boxes in (place for place in answer.places(3) if answer.outputs[place].shape[2] == SCORE + 1):
        if others := answer.columns_of(boxes):
            return Layout(name, (boxes, max(others, key=lambda place: answer.names[place] == "labels")))
    return None


def flat(name: str, answer: Answer) -> Layout | None:
    """(N, 7) rows, for all images together."""
    place = next((place for place in answer.places(2, 3) if answer.outputs[place].shape[-1] == 7), None)
    return None if place is None else Layout(name, (place,), batched=answer.outputs[place].ndim == 3, order=_FLAT[name])


def table(name: str, answer: Answer) -> Layout | None:
    """One output that holds a row, or a column, for each box."""
    return next(filter(None, (_table(name, place, answer) for place in answer.places(3))), None)


def _table(name: str, place: int, answer: Answer) -> Layout | None:
    rows = np.asarray(answer.outputs[place][0], np.float32)
    transposed = name.startswith("ultralytics") and not (answer.strides(len(rows)) and len(rows) > rows.shape[1])
    rows = rows.T if transposed else rows
    strides, first = answer.strides(len(rows)), SCORE + (name in WITH_OBJECTNESS)
    rotated = name == "ultralytics-obb" or (answer.metadata.get("task") == "obb" and name != "rt-detr")
    if rows.shape[1] <= first + rotated or (name == "yolox" and not strides):
        return None
    normalised = name == "rt-detr" or (name != "yolox" and is_normalised(rows))
    layout = Layout(name, (place,), None, strides, normalised, rotated, transposed=transposed)
    if name == "end-to-end" or (name == "rt-detr" and _lists_classes(rows, answer.classes)):
        return layout if rows.shape[1] > CLASS else None
    return replace(layout, classes=_count_classes(answer, rows[:, first : rows.shape[1] - rotated]))


def _lists_classes(rows: Array, names: int | None) -> bool:
    """RT-DETR's rows end in a score for each class or, from newer exporters, in one score and its class."""
    return rows.shape[1] == CLASS + 1 and (names not in (None, 2) or not (rows[:, CLASS] % 1).any())


def _count_classes(answer: Answer, scores: Array) -> int:
    """Mask coefficients or keypoints may follow the classes' scores."""
    columns = scores.shape[1]
    if answer.classes:
        return min(answer.classes, columns)
    if shape := answer.metadata.get("kpt_shape"):
        return columns - int(np.prod(shape))
    channels = [answer.outputs[place].shape[1] for place in answer.places(4)]
    columns -= next((prototypes for prototypes in channels if prototypes < columns), 0)
    are_scores = ((scores >= -1e-3) & (scores <= 1.001)).all(0)[:columns]
    return int(are_scores.argmin()) or columns
