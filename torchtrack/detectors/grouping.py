"""Merges the boxes that a detector gives for one person."""

from dataclasses import replace

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import jit

from ..geometry.boxes import area, overlap, shared_area
from .detections import Detections


@jit
def _group(boxes: Array, weights: Array, same: float, rival: float, inside: float) -> tuple[Array, Array, Array]:
    merged = np.zeros((len(boxes), 4))
    mass = np.zeros(len(boxes))
    peaks = np.empty(len(boxes), np.int64)
    count = 0
    for i in range(len(boxes)):
        best, best_overlap, suppressed = -1, same, False
        for n in range(count):
            peak = boxes[peaks[n]]
            shared = overlap(peak, boxes[i])
            if shared > best_overlap:
                best, best_overlap = n, shared
            if shared > 0:
                suppressed |= shared > rival or shared_area(peak, boxes[i]) > inside * min(area(peak), area(boxes[i]))
        if best < 0 and not suppressed:
            best = count
            peaks[count] = i
            count = count + 1
        if best >= 0:
            mass[best] += weights[i]
            for side in range(4):
                merged[best, side] += weights[i] * boxes[i, side]
    return merged[:count], mass[:count], peaks[:count]


def group(
    boxes: Array, scores: Array, floor: float, same: float = 0.55, rival: float = 0.35, inside: float = 0.75
) -> tuple[Array, Array, Array]:
    """Merge the windows around each peak into their weighted mean, which is finer than the search's steps.

    Returns the boxes, each one's peak window, and the sum of its windows' heights above `floor`.
    """
    order = np.argsort(-scores, kind="stable")
    merged, mass, peaks = _group(boxes[order], scores[order].astype(float) - floor + 1e-6, same, rival, inside)
    return merged / mass[:, None], order[peaks], mass


def suppress(found: Detections) -> Detections:
    """Merge each class's boxes around each peak."""
    classes = np.zeros(len(found.scores), int) if found.classes is None else found.classes
    boxes, kept, floor = [np.zeros((0, 4))], [np.zeros(0, int)], found.scores.min(initial=0.0)
    for number in np.unique(classes):
        own = np.flatnonzero(classes == number)
        merged, peaks, _ = group(found.boxes[own], found.scores[own], floor, same=0.65, rival=0.5, inside=1.1)
        boxes.append(merged)
        kept.append(own[peaks])
    return replace(found.select(np.concatenate(kept)), boxes=np.concatenate(boxes))
