"""Tells a network's layout from its metadata, and from its answer to a blank image."""

from collections.abc import Sequence
from typing import get_args

import numpy as np
from numpy import ndarray as Array

from ...config.tables import Layout as LayoutName
from ...core.errors import InputError
from ...core.runtime.onnx_session import Session
from ...geometry.boxes import Size
from .layouts import BOX, CLASS, SCORE, Layout, as_rows, grid

_STRIDES = ((8, 16, 32), (8, 16, 32, 64), (16, 32), (4, 8, 16, 32), (4, 8, 16, 32, 64), (4, 8, 16), (8, 16))
_TASKS = ("detect", "segment", "pose", "obb")
_NAMED_OUTPUTS = {"mmdeploy": ("dets", "labels"), "end-to-end": ("det_boxes", "det_scores", "det_classes")}  # YOLOv6
_MOST_ROWS = 1000  # that a network picks for itself


def recognise(session: Session, outputs: Sequence[Array], size: Size, names: int | None, told: str | None) -> Layout:
    """`outputs` are for an input of `size`. `names` counts the classes, and `told` names the layout, if known."""
    task = session.metadata.get("task", "detect")
    if task not in _TASKS:
        raise InputError(f"{session.path} is for the task {task!r}, which gives no boxes")
    for kind, wanted in _NAMED_OUTPUTS.items():
        if set(wanted) <= set(session.outputs) or (told == kind == "mmdeploy" and len(outputs) > 1):
            named = set(wanted) <= set(session.outputs)
            places = tuple(map(session.outputs.index, wanted)) if named else (0, 1)
            if as_rows(outputs, places).shape[1] != CLASS + 1:
                raise _refusal(session, outputs, "has an unknown output layout")
            return Layout(kind, places)
    place = next((n for n, output in enumerate(outputs) if np.ndim(output) == 3), None)
    if place is None:
        raise _refusal(session, outputs, "has an unknown output layout")
    rows = as_rows(outputs, [place])
    strides = next((own for own in _STRIDES if len(grid(size, own)[0]) == len(rows)), ())
    name = told or _name(session, rows, size, strides, names)
    table = rows.T if name and name.startswith("ultralytics") else rows
    if not name or name == "mmdeploy" or table.shape[1] <= SCORE or (name == "yolox" and not strides):
        raise _refusal(session, outputs, f"does not have the layout {told}" if told else "has an unknown output layout")

    rotated = name == "ultralytics-obb" or (task == "obb" and name != "rt-detr")
    normalised = name == "rt-detr" or (name != "yolox" and _normalised(table))
    if name == "end-to-end" or (name == "rt-detr" and _lists_classes(table, names)):
        if table.shape[1] <= CLASS:
            raise _refusal(session, outputs, f"does not have the layout {name}")
        if table.shape[1] == CLASS + 2 and not told and "task" not in session.metadata:
            raise _refusal(session, outputs, "has a seventh column, so its rows could be in any order")
        return Layout(name, (place,), None, (), normalised, rotated)
    scores = table[:, SCORE + name.startswith("yolo") :]
    classes = _count_classes(session, outputs, scores[:, : scores.shape[1] - rotated], names)
    undeclared = not (told or names or "task" in session.metadata)
    if name == "ultralytics" and undeclared and _ends_in_an_angle(scores, classes):
        raise _refusal(session, outputs, "may give rotated boxes: say ultralytics or ultralytics-obb")
    return Layout(name, (place,), classes, strides, normalised, rotated)


def _name(session: Session, rows: Array, size: Size, strides: tuple[int, ...], names: int | None) -> str | None:
    count, columns = rows.shape
    anchors = [len(grid(size, own)[0]) for own in _STRIDES]
    if session.metadata.get("end2end") is True and not _normalised(rows):
        return "end-to-end"
    if columns in anchors and count > SCORE and (count < columns or names == count - SCORE):
        return "ultralytics"
    cells = (strides or count / 3 in anchors) and count % 100  # for a number of boxes, exporters pick a round one
    few = count <= _MOST_ROWS and not cells
    if few and columns > SCORE and _normalised(rows):
        return "rt-detr"
    if strides and not few and columns > CLASS:
        boxes = rows[rows[:, BOX].any(1), BOX]
        if not len(boxes) or np.median(boxes.max(1)) <= 10:  # offsets from a cell, and log sizes
            return "yolox"
        return "yolov6" if (rows[rows[:, BOX].any(1), SCORE] == 1).all() else "yolox-decoded"
    if count / 3 in anchors and columns > CLASS and not few:
        return "yolov5"
    if columns > CLASS and not (rows[:, CLASS] % 1).any() and (few or columns == CLASS + 1):
        return "end-to-end"
    return None


def _normalised(rows: Array) -> bool:
    return bool(rows.size and 0 < abs(rows[:, BOX]).max() < 2 and rows[:, BOX].min() > -0.5)


def _lists_classes(rows: Array, names: int | None) -> bool:
    """RT-DETR's rows end in a score for each class or, from newer exporters, in one score and its class."""
    return rows.shape[1] == CLASS + 1 and (names not in (None, 2) or not (rows[:, CLASS] % 1).any())


def _count_classes(session: Session, outputs: Sequence[Array], scores: Array, names: int | None) -> int:
    """Mask coefficients or keypoints may follow the classes' scores."""
    columns = scores.shape[1]
    if names:
        if names > columns:
            raise InputError(f"{session.path} scores {columns} classes at most, but there are {names} names")
        return names
    if shape := session.metadata.get("kpt_shape"):
        return columns - int(np.prod(shape))
    prototypes = next((output.shape[1] for output in outputs if np.ndim(output) == 4 and output.shape[1] < columns), 0)
    are_scores = np.ravel(((scores >= -1e-3) & (scores <= 1.001)).all(0))[: columns - prototypes]
    if not are_scores[:1].all() or not len(are_scores):
        raise _refusal(session, outputs, "has class scores outside 0 to 1")
    return len(are_scores) if are_scores.all() else int(are_scores.argmin())


def _ends_in_an_angle(scores: Array, classes: int) -> bool:
    """On a blank image, nearly every class score is about 0."""
    columns = scores.shape[1]
    return columns - classes == 1 or (columns == classes > 1 and np.median(scores[:, -1]) > 0.05)


def _refusal(session: Session, outputs: Sequence[Array], problem: str) -> InputError:
    shapes = ", ".join(str(np.shape(output)) for output in outputs)
    return InputError(
        f"{session.path} {problem}; its outputs are {shapes}. "
        f"Set detection.layout to one of {', '.join(get_args(LayoutName))}, or wrap the network in a Python callable"
    )
