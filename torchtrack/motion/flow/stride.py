"""Whether the people in a camera's view move gently enough for flow to step over frames."""

import math

from numpy import ndarray as Array

from torchtrack_kernels.jit import inline

from ...geometry.boxes import BOTTOM, TOP, X, Y, shared_area
from .bundles import carry_box, velocity
from .camera import Flow

_LEAP = 0.08  # heights that a person may move in one step: about a window of Lucas-Kanade
_SLIDE = _LEAP / 2  # and past someone who overlaps them, whose edge is then in some of their windows
_HARD = 0.25  # the share of the people who may exceed these


@inline
def choose_stride(flow: Flow, work: Array) -> int:
    """The frames to a step until flow is next renewed, judged by where the anchored bundles will be halfway there.

    `work` is (bundles, 6) to work in.
    """
    if flow.longest_stride == 1:
        return 1
    bundles, ahead, people = flow.bundles, flow.lag // 2, 0
    boxes, steps = work[:, :4], work[:, 4:]
    for bundle in bundles.rows:
        if bundle["anchor"] > bundle["first"]:
            carry_box(bundles, bundle, flow.reached, flow.reached + ahead, boxes[people])
            for axis in range(2):
                steps[people, axis] = flow.longest_stride * velocity(bundles, bundle, flow.reached, ahead, axis)
            people += 1
    hard = 0
    for n in range(people):
        slide, height = 0.0, boxes[n, BOTTOM] - boxes[n, TOP]
        for other in range(people):
            if shared_area(boxes[n], boxes[other]) > 0:
                slide = max(slide, math.hypot(steps[n, X] - steps[other, X], steps[n, Y] - steps[other, Y]))
        hard += math.hypot(steps[n, X], steps[n, Y]) > _LEAP * height or slide > _SLIDE * height
    return 1 if hard > _HARD * people else flow.longest_stride
