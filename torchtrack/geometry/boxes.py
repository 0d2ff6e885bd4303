"""Box arithmetic on the host. Boxes are (N, 4) xyxy; a *shape* is centre x, centre y, log height, log width."""

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline, jit

HEADS_PER_BODY = 6.5  # a head box, hair and chin with a small margin, against a standing person's height
BODY_ASPECT = 0.38


def to_shapes(boxes: Array) -> Array:
    return np.concatenate([(boxes[:, :2] + boxes[:, 2:]) / 2, np.log(boxes[:, :1:-1] - boxes[:, 1::-1])], 1)


def from_shapes(shapes: Array) -> Array:
    half = np.exp(shapes[:, :1:-1]) / 2
    return np.concatenate([shapes[:, :2] - half, shapes[:, :2] + half], 1)


def heights(boxes: Array) -> Array:
    return boxes[:, 3] - boxes[:, 1]


def feet(boxes: Array) -> Array:
    return np.column_stack([(boxes[:, 0] + boxes[:, 2]) / 2, boxes[:, 3]])


def crowns(boxes: Array) -> Array:
    return np.column_stack([(boxes[:, 0] + boxes[:, 2]) / 2, boxes[:, 1]])


def hanging_from(tops: Array, height: Array, aspect: float) -> Array:
    """Boxes whose top edges are centred on `tops`."""
    x, y = tops.T
    return np.column_stack([x - height * aspect / 2, y, x + height * aspect / 2, y + height])


@inline
def shared_area(a: Array, b: Array) -> float:
    return max(min(a[2], b[2]) - max(a[0], b[0]), 0.0) * max(min(a[3], b[3]) - max(a[1], b[1]), 0.0)


@inline
def area(box: Array) -> float:
    return (box[2] - box[0]) * (box[3] - box[1])


@inline
def overlap(a: Array, b: Array) -> float:
    """Intersection over union of two boxes."""
    shared = shared_area(a, b)
    return shared / (area(a) + area(b) - shared)


@jit
def overlaps(first: Array, second: Array) -> Array:
    """(N, M) intersection over union."""
    out = np.empty((len(first), len(second)))
    for i in range(len(first)):
        for j in range(len(second)):
            out[i, j] = overlap(first[i], second[j])
    return out


@jit
def hidden(boxes: Array, solid: Array) -> Array:
    """The largest share of each box that a `solid` box with lower feet, and so nearer, covers."""
    out = np.zeros(len(boxes))
    for i in range(len(boxes)):
        for j in range(len(boxes)):
            if solid[j] and boxes[j, 3] > boxes[i, 3]:
                out[i] = max(out[i], shared_area(boxes[i], boxes[j]) / area(boxes[i]))
    return out
