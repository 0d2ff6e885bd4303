"""Tells a network's layout: its outputs' names and shapes say which it may be, and their values which it is."""

import logging
from typing import get_args

import numpy as np
from numpy import ndarray as Array

from ...config.tables import Layout as LayoutName
from ...core.errors import InputError
from ...core.runtime.onnx_session import FRAME_SIZE, Session
from ..vocabularies import COCO
from . import forms
from .fit import FAINT, misfit
from .forms import Answer, is_normalised
from .layouts import BOX, CLASS, MOST_ROWS, SCORE, Layout

log = logging.getLogger("torchtrack")
_TASKS = ("detect", "segment", "pose", "obb")
_WITH_SOFTMAX = ("detr", "yolos", "table-transformer")  # of transformers' models
_DETR_COLUMNS = 92


def recognise(session: Session, answer: Answer, model_type: str | None, told: str | None) -> Layout:
    """The layout that is `told`, whatever the values; or else the likeliest that they fit.

    `model_type` is transformers' name for the model, if it came from there.
    """
    if told:
        if not (layout := forms.arrange(told, answer)):
            raise refusal(session, answer, f"does not have the layout {told}")
        if fault := misfit(layout, answer.outputs, answer.size):
            log.warning("%s is read as %s, though %s", session.path, told, fault)
        return _with_all_names(session, answer, layout)
    if (task := session.metadata.get("task", "detect")) not in _TASKS:
        raise InputError(f"{session.path} is for the task {task!r}, which gives no boxes")
    layouts = filter(None, (forms.arrange(name, answer) for name in _candidates(session, answer, model_type)))
    faults = {layout: misfit(layout, answer.outputs, answer.size) for layout in layouts}
    if not faults:
        raise refusal(session, answer, "has an unknown output layout")
    layout = min(faults, key=lambda own: faults[own] is not None)  # the first that fits, or else the first
    if doubt := _doubt(session, answer, layout):
        raise refusal(session, answer, doubt)
    if faults[layout]:
        raise refusal(session, answer, f"has the shape of the layout {layout.name}, but {faults[layout]}")
    return _with_all_names(session, answer, layout)


def refusal(session: Session, answer: Answer, problem: str) -> InputError:
    """The error for a network whose layout is not known, with the key that resolves it."""
    shapes = ", ".join(str(output.shape) for output in answer.outputs)
    return InputError(
        f"{session.path} {problem}; its outputs are {shapes}. "
        f"Set detection.layout to one of {', '.join(get_args(LayoutName))}, or wrap the network in a Python callable"
    )


def _candidates(session: Session, answer: Answer, model_type: str | None) -> list[str]:
    """The layouts that it may have, the likeliest first.

    Lists of boxes, scores and classes look alike whatever their order of edges or their first class, so only an
    exporter's own names for them count.
    """

    def named(*wanted: str) -> bool:
        return all(any(name.endswith(own) for name in answer.names) for own in wanted)

    if FRAME_SIZE in session.inputs:
        return ["d-fine"]
    if named("det_boxes", "det_scores", "det_classes"):  # YOLOv6
        return ["end-to-end"]
    if named("pred_boxes", "pred_scores", "pred_classes") or named("flat_predictions"):
        return ["yolo-nas"]
    if {"dets", "labels"} <= set(answer.names):
        return ["mmdeploy", "rf-detr"]
    if pair := forms.pair("rt-detr", answer):
        boxes, scores = (answer.outputs[place][0] for place in pair.places)
        if not (pair.logits or is_normalised(boxes)):
            return ["yolo-nas"]
        softmax = model_type in _WITH_SOFTMAX if model_type else _ends_in_no_object(scores)
        return ["detr" if softmax else "rt-detr"]
    if places := answer.places(3):
        return _of_a_table(answer, np.asarray(answer.outputs[places[0]][0], np.float32))
    return ["yolov7", "yolo-nas"] if len(answer.outputs) == 1 and answer.outputs[0].size else []


def _of_a_table(answer: Answer, rows: Array) -> list[str]:
    count, columns = rows.shape
    if answer.metadata.get("end2end") is True and not is_normalised(rows):
        return ["end-to-end"]
    if answer.strides(columns) and count > SCORE and (count < columns or answer.classes == count - SCORE):
        return ["ultralytics"]
    listed = ["end-to-end"] * (columns > CLASS and not (rows[:, CLASS] % 1).any())
    strides, anchored = answer.strides(count), count % 3 == 0 and answer.strides(count // 3)
    if count <= MOST_ROWS and not ((strides or anchored) and count % 100):  # exporters pick a round number of boxes
        return ["rt-detr"] * is_normalised(rows) + listed
    listed *= columns == CLASS + 1
    if strides and columns > SCORE:
        used = rows[rows[:, BOX].any(1)]
        if not len(used) or np.median(used[:, BOX].max(1)) <= 10:  # offsets from a cell, and log sizes
            return ["yolox"]
        classless = used[used[:, SCORE].argmax(), CLASS:].max(initial=0) < FAINT  # if the first score is objectness
        if columns - SCORE in (1, answer.classes or (len(COCO.names) if classless else None)):  # it has none
            return ["ultralytics", *listed]
        return ["yolov6", *listed] if (used[:, SCORE] == 1).all() else ["yolox-decoded", "ultralytics", *listed]
    return ["yolov5"] * bool(anchored) + listed


def _ends_in_no_object(logits: Array) -> bool:
    """On a blank image, most of DETR's queries are sure of its last class. No sigmoid is sure of any there."""
    sure = (logits.argmax(1) == logits.shape[1] - 1) & (logits[:, -1] > 0.5)
    return logits.shape[1] == _DETR_COLUMNS or (logits.shape[1] > 1 and sure.mean() > 0.5)


def _doubt(session: Session, answer: Answer, layout: Layout) -> str | None:
    """Why another layout would fit as well."""
    if "task" in session.metadata or len(layout.places) > 1 or layout.order:
        return None
    rows = layout.rows([answer.outputs])[0].numpy()
    if layout.classes is None:
        return "has a seventh column, so its rows could be in any order" if rows.shape[1] == CLASS + 2 else None
    # On a blank image, nearly every class score is about 0.
    columns = rows.shape[1] - SCORE
    angle = columns - layout.classes == 1 or (columns == layout.classes > 1 and np.median(rows[:, -1]) > 0.05)
    if layout.name == "ultralytics" and angle and not answer.classes:
        return "may give rotated boxes: say ultralytics or ultralytics-obb"
    return None


def _with_all_names(session: Session, answer: Answer, layout: Layout) -> Layout:
    if layout.classes and answer.classes and answer.classes > layout.classes + (layout.name == "detr"):
        raise InputError(
            f"{session.path} scores {layout.classes} classes at most, but there are {answer.classes} names"
        )
    return layout
