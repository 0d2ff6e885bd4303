"""How much a camera believes each detection: by its score, and by how its box fits the others and the scene."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchtrack_kernels.jit import inline
from torchtrack_kernels.passes import each
from torchtrack_kernels.structs import Struct, struct

from ...config import DetectorSettings
from ...core.loops import clip, expit, logit
from ...core.recent import Recent, forget, note, ranked
from ...core.scan import LIKELY, Kind, Scan, drop_weak
from ...core.state import Saved, saved
from ...geometry.boxes import BOTTOM, LEFT, LOG_HEIGHT, RIGHT, TOP, TOUCHING, overlap
from ...scene.perspective import Perspective, refit, see, surprise
from .scores import DOUBT, ScoreScale, judge_scores

_EXAMPLES = 400  # boxes that give the scene's typical height
_DUPLICATE = 5.0  # nats per unit of overlap with a stronger box, beyond...
_NEIGHBOUR = 0.3
_MISFIT = 1.5  # the most nats that a box can lose for being small, and for not suiting the perspective
_BODY = Kind.BODY.value


@struct
class Confidence(Saved, Struct):
    """One camera's belief in the detections of its `scan`. It drops those with less than the `least`."""

    scale: ScoreScale = saved("scores")
    log_heights: Recent = saved("log_heights")  # of people
    perspective: Perspective = saved("perspective")  # None until the frame's size is known
    least: float
    context: bool
    scan: Scan

    def __init__(self, settings: DetectorSettings, least_top: float, least: float = 0.0) -> None:
        self.scale = ScoreScale(least_top)
        self.log_heights = Recent(_EXAMPLES)
        self.least, self.context = least, settings.context
        self.by_perspective = settings.context and settings.perspective


def judge(cameras: Sequence[Confidence], scans: Sequence[Scan]) -> None:
    """Set the `confidence` in each camera's scan, and drop the detections that have too little."""
    for own, scan in zip(cameras, scans, strict=True):
        own.scan = own.scale.scan = scan
    raw = [own for own in cameras if not own.scan.calibrated]
    judge_scores([own.scale for own in raw])
    if placed := [own for own in raw if own.perspective and own.by_perspective]:
        _by_perspective(placed)
        refit([own.perspective for own in placed])
    _by_the_others(cameras)


@inline
def with_evidence(confidence: float, nats: float) -> float:
    """Confidence after adding to its log odds."""
    return expit(logit(clip(confidence, DOUBT, 1 - DOUBT)) + nats)


@each
def _by_perspective(own: Confidence) -> None:
    """Doubt a whole body whose height does not suit where it stands."""
    perspective, rows = own.perspective, own.scan.rows
    if len(rows):
        forget(perspective.people)
    for row in rows:
        box = row["box"]
        if box[BOTTOM] < perspective.height - TOUCHING * (box[BOTTOM] - box[TOP]) and row["kind"] == _BODY:
            row["doubt"] = clip((surprise(perspective, box) - 1) / 2, 0.0, _MISFIT)
            if row["confidence"] > LIKELY:
                see(perspective, box)


@inline
def _rivalry(rows: Any, row: np.void) -> float:
    """A box's greatest overlap with a likely, stronger one of its class."""
    most, box = 0.0, row["box"]
    for other in rows:
        abreast = (box[LEFT] < other["box"][RIGHT]) & (other["box"][LEFT] < box[RIGHT])
        if (
            abreast
            & (other["score"] > row["score"])
            & (other["class"] == row["class"])
            & (other["confidence"] > LIKELY)
        ):
            most = max(most, overlap(box, other["box"]))
    return most


@each
def _by_the_others(own: Confidence) -> None:
    """Doubt a box that repeats another, or is shorter than the scene's typical person. Then weigh all doubts."""
    rows, heights = own.scan.rows, own.log_heights
    if own.context and len(rows):
        forget(heights)
        for row in rows:
            if row["confidence"] > LIKELY:
                note(heights, (row["shape"][LOG_HEIGHT],))
        typical = ranked(heights, 0, heights.count // 2) if heights.count else -np.inf
        for row in rows:
            smallness = clip(typical - row["shape"][LOG_HEIGHT], 0.0, _MISFIT)
            row["doubt"] += _DUPLICATE * max(_rivalry(rows, row) - _NEIGHBOUR, 0.0) + smallness
        for row in rows:
            row["confidence"] = with_evidence(row["confidence"], -row["doubt"])
    drop_weak(own.scan, own.least)
