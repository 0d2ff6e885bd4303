"""Box arithmetic on the host. Boxes are (N, 4) xyxy; a *shape* is centre x, centre y, log height, log width."""

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline, jit

Size = tuple[int, int]  # height and width, in pixels
LEFT, TOP, RIGHT, BOTTOM = range(4)  # the columns of a box
X, Y, LOG_HEIGHT, LOG_WIDTH = range(4)  # the columns of a shape
CENTRE = slice(X, LOG_HEIGHT)
HEADS_PER_BODY = 6.5  # a head box, hair and chin with a small margin, against a standing person's height
BODY_ASPECT = 0.38
TOUCHING = 0.01  # heights by which a detector may miss the frame's edge


def scale_between(size: Size, other: Size) -> Array:
    """(4,) factors that turn boxes in a frame of `size` into boxes in a frame of size `other`."""
    across = other[1] / size[1]
    down = other[0] / size[0]
    return np.array([across, down, across, down])


def to_shapes(boxes: Array) -> Array:
    """(N, 4) boxes to (N, 4) shapes."""
    corners, ends = boxes[:, :RIGHT], boxes[:, RIGHT:]
    return np.concatenate([(corners + ends) / 2, np.log(ends - corners)[:, ::-1]], 1)


def from_shapes(shapes: Array) -> Array:
    """(N, 4) shapes to (N, 4) boxes."""
    half = np.exp(shapes[:, [LOG_WIDTH, LOG_HEIGHT]]) / 2
    return np.concatenate([shapes[:, CENTRE] - half, shapes[:, CENTRE] + half], 1)


def heights(boxes: Array) -> Array:
    """(N,) in pixels."""
    return boxes[:, BOTTOM] - boxes[:, TOP]


def widths(boxes: Array) -> Array:
    """(N,) in pixels."""
    return boxes[:, RIGHT] - boxes[:, LEFT]


def feet(boxes: Array) -> Array:
    """(N, 2): the middle of each box's bottom edge."""
    return np.column_stack([(boxes[:, LEFT] + boxes[:, RIGHT]) / 2, boxes[:, BOTTOM]])


def crowns(boxes: Array) -> Array:
    """(N, 2): the middle of each box's top edge."""
    return np.column_stack([(boxes[:, LEFT] + boxes[:, RIGHT]) / 2, boxes[:, TOP]])


def enlarged(boxes: Array, factor: float) -> Array:
    """(N, 4) boxes scaled about their centres."""
    margin = (boxes[:, RIGHT:] - boxes[:, :RIGHT]) * (factor - 1) / 2
    return boxes + np.hstack([-margin, margin])


def hanging_from(tops: Array, height: Array, aspect: float) -> Array:
    """Boxes whose top edges are centred on `tops`."""
    x, y = tops.T
    return np.column_stack([x - height * aspect / 2, y, x + height * aspect / 2, y + height])


@inline
def shared_area(a: Array, b: Array) -> float:
    """The intersection of two boxes, in square pixels."""
    across = max(min(a[RIGHT], b[RIGHT]) - max(a[LEFT], b[LEFT]), 0.0)
    return across * max(min(a[BOTTOM], b[BOTTOM]) - max(a[TOP], b[TOP]), 0.0)


@inline
def area(box: Array) -> float:
    """Of one box, in square pixels."""
    return (box[RIGHT] - box[LEFT]) * (box[BOTTOM] - box[TOP])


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


@inline
def share_hidden(box: Array, other: Array) -> float:
    """The share of a box that another covers, if that one has lower feet, and so is nearer."""
    abreast = (other[LEFT] < box[RIGHT]) & (box[LEFT] < other[RIGHT])
    return shared_area(box, other) / area(box) if abreast & (other[BOTTOM] > box[BOTTOM]) else 0.0


@jit
def hidden(boxes: Array) -> Array:
    """(N,): the largest share of each box that a nearer one covers."""
    out = np.zeros(len(boxes))
    for i in range(len(boxes)):
        for j in range(len(boxes)):
            out[i] = max(out[i], share_hidden(boxes[i], boxes[j]))
    return out


@inline
def cut_side(box: Array, axis: int, side: int) -> int:
    """-1 or 1 if a box ends at the low or high edge of a frame that is `side` long on this axis, and else 0."""
    near = TOUCHING * (box[BOTTOM] - box[TOP]) + 1
    return int(abs(box[RIGHT + axis] - side) < near) - int(abs(box[LEFT + axis]) < near)
