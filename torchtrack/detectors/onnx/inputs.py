"""Works out the colour order and normalisation that a detection network wants."""

import logging
from collections.abc import Callable

import numpy as np
from numpy import ndarray as Array

from ...config import DetectorSettings
from ...core.errors import InputError
from ...core.runtime.onnx_session import Session
from ...geometry.boxes import CENTRE, Size, heights, to_shapes
from ...io.frames.preprocessing import IMAGENET_BGR, IMAGENET_RGB, RAW_BGR, RAW_RGB, UNIT_RGB, Preprocessing, allowed
from ...io.synthetic.street import line_up
from ..detections import Detections
from .declared import SETTING, by_mmdeploy
from .layouts import Layout

log = logging.getLogger("torchtrack")
# What each layout's exporters use, the commonest first. Raw RGB is for a graph that does its own normalisation.
_USUAL = {
    "yolox": (RAW_BGR, IMAGENET_RGB),  # Megvii's; ByteTrack's, and Megvii's before 0.1.1
    "yolox-decoded": (RAW_BGR, IMAGENET_RGB, UNIT_RGB),
    "end-to-end": (UNIT_RGB, RAW_BGR),
    "mmdeploy": (RAW_BGR, IMAGENET_RGB, UNIT_RGB),
    "detr": (IMAGENET_RGB,),
    "rf-detr": (IMAGENET_RGB,),
    "d-fine": (UNIT_RGB, IMAGENET_RGB),  # RT-DETR's and D-FINE's; DEIMv2's with a ViT
}
_TRANSFORMERS = (UNIT_RGB, IMAGENET_RGB)  # its RT-DETR and D-FINE; its other models
_ULTRALYTICS = (UNIT_RGB, RAW_RGB)
_SEEN = 0.25  # the mean score on the test figures at which a network has seen them
# Runs the network on a (3, H, W) RGB image, and gives its raw first output and its detections.
Trial = Callable[[Array, Preprocessing], tuple[Array, Detections]]


def choose(
    session: Session, layout: Layout, size: Size, settings: DetectorSettings, said: Preprocessing | None, trial: Trial
) -> Preprocessing:
    """Go by the settings, then by what the export has `said`, and then by which way it sees some synthetic figures."""
    usual = list(_USUAL.get(layout.name, _TRANSFORMERS if layout.logits else _ULTRALYTICS))
    if session.takes_bytes:
        usual = [RAW_BGR if usual[0] == RAW_BGR else RAW_RGB]
    elif said:
        usual = [said]
    elif layout.name == "mmdeploy" and (declared := by_mmdeploy(session)):
        if not (settings.colour or settings.normalisation or settings.mean):
            return declared
        usual = [IMAGENET_BGR if declared.colour == "bgr" else IMAGENET_RGB] if declared.mean[0] else usual
    choices = allowed(usual, settings)
    if len(choices) == 1:
        return choices[0]

    scenes = [line_up(size, pose) for pose in (0, 1)]
    merits, answers = [], []
    for choice in choices:
        trials = [trial(image, choice) for image, _ in scenes]
        answers += [answer for answer, _ in trials]
        merits.append(np.mean([_merit(found, people) for (_, found), (_, people) in zip(trials, scenes, strict=True)]))
        if merits[0] >= _SEEN:
            return choices[0]
    if all(np.array_equal(answer, answers[0]) for answer in answers):
        return choices[0]  # it makes no difference that can be seen
    working = [choice for choice, merit in zip(choices, merits, strict=True) if merit >= _SEEN]
    if layout.name == "mmdeploy":  # its models differ in colour order too, which the figures do not show
        raise InputError(
            f"cannot tell the normalisation of {session.path}; put its pipeline.json beside it, or {SETTING}"
        )
    if working:
        log.info("%s: using %s, with which it sees the test figures", session.path, working[0])
        return working[0]
    if IMAGENET_RGB in usual:
        log.warning("%s sees no test figure, so the usual %s is assumed; if not, %s", session.path, choices[0], SETTING)
    return choices[0]


def _merit(found: Detections, people: Array) -> float:
    """The mean best score on each person, or a part of them, less the best score elsewhere."""
    x, y = to_shapes(found.boxes)[:, CENTRE].T
    left, top, right, bottom = people.T[..., None]
    on = (left < x) & (x < right) & (top < y) & (y < bottom) & (heights(found.boxes) < 1.5 * (bottom - top))
    elsewhere = found.scores[~on.any(0)].max(initial=0)
    return float((on * found.scores).max(1, initial=0).mean() - elsewhere / 2)
