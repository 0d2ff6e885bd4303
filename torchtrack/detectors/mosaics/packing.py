"""The mosaic of a local scan: a crop around each gate, shared between neighbours, and packed into few canvases."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline, jit
from torchtrack_kernels.scene.layout import CANVAS, CROP, IMAGE, SOURCE, TARGET

from ...geometry.boxes import BOTTOM, LEFT, LOG_HEIGHT, LOG_WIDTH, RIGHT, TOP, Size, X, Y, scale_between
from ..base import View
from ..rationing import SHARE, ration
from .canvas import Canvas

# People are shown at the scale of a search, but between these heights in pixels. More room raises the second, and
# less lowers both.
_SHORTEST, _TALLEST = 96, 128
_MOST_ENLARGED = 2.2  # times the scale of a search
_GIANT = 300  # pixels; nobody is to be enlarged beyond this for the sake of a small neighbour
_MARGIN = 1.2  # times a person's box, so that one at the limit of a gate is not cut
_CONTEXT = 1.1  # times the pixels of two crops that one shared crop is worth
_GRAIN = 4  # pixels; crops are placed in steps of this, and never touch
_SCALE, _HEIGHT = 4, 5  # after the box of a crop that is being planned: its scale, and its tallest person's height


@functools.lru_cache(maxsize=64)
def shapes_for(largest: Size, multiple: int) -> tuple[Size, ...]:
    """The sizes of mosaic that go with a search's `largest` canvas: a local scan's share, its half and its quarter.

    Sides are multiples of `multiple`. Each is as high as the one before, and as wide. A tiny canvas has only itself.
    """
    shapes, most = [], largest
    for share in (SHARE, SHARE / 2, SHARE / 4):
        area = share * math.prod(largest)
        heights = [height for height in range(multiple, most[0] + 1, multiple) if height > _TALLEST]
        fitting = [(height, min(int(area / height) // multiple * multiple, most[1])) for height in heights]
        if wide := [(height, width) for height, width in fitting if height <= width <= 3 * height]:
            shapes.append(most := max(wide, key=math.prod))
    return tuple(dict.fromkeys(shapes[::-1])) or (largest,)


def plan(view: View, size: Size, shapes: Sequence[Size], search: int) -> list[Canvas] | None:
    """Ration a view's gates, and lay them out. Returns None if it is to be searched after all.

    Args:
        view: with its `gates`.
        size: of the image from which the crops are taken, which is at the scale of a search.
        shapes: the sizes that a canvas may have, from the smallest in area. The last holds any of the others.
        search: the pixels of a search.
    """
    zoom, sizes = scale_between(view.size, size), np.array(shapes)

    def lay_out(gates: Array, room: float) -> list[Canvas]:
        crops = _pack(_share(_crop(gates, zoom, size, room, sizes[-1]), sizes[-1]), sizes)
        canvases = [crops[crops[:, CANVAS] == n] for n in range(crops[:, CANVAS].max(initial=-1) + 1)]
        return [Canvas(shapes[own[0, IMAGE]], own) for own in canvases]

    return ration(view, lay_out, search)


@jit
def _crop(gates: Array, zoom: Array, size: tuple, room: float, largest: Array) -> Array:
    """(N, 6): each gate's crop in the image of `size`, which has `zoom` pixels to each of the view's."""
    crops, shortest, tallest = np.empty((len(gates), _HEIGHT + 1)), _SHORTEST * min(room, 1.0), _TALLEST * room
    for n, gate in enumerate(gates):
        crop, height = crops[n], math.exp(gate["shape"][LOG_HEIGHT])
        crop[_HEIGHT] = height * zoom[Y]
        crop[_SCALE] = min(min(max(crop[_HEIGHT], shortest), tallest) / crop[_HEIGHT], _MOST_ENLARGED)
        for axis in (X, Y):
            centre, side = gate["shape"][axis], size[1 - axis]
            half = _MARGIN / 2 * math.exp(gate["shape"][(LOG_WIDTH, LOG_HEIGHT)[axis]]) + gate["slack"][axis]
            crop[axis] = min(max(math.floor((centre - half) * zoom[axis]), 0), side - 1)
            crop[RIGHT + axis] = max(min(math.ceil((centre + half) * zoom[axis]), side), crop[axis] + 1)
            crop[_SCALE] = min(crop[_SCALE], largest[1 - axis] / (crop[RIGHT + axis] - crop[axis]))
    return crops


@inline
def _cost(crop: Array) -> float:
    return ((crop[RIGHT] - crop[LEFT]) * crop[_SCALE] + _GRAIN) * ((crop[BOTTOM] - crop[TOP]) * crop[_SCALE] + _GRAIN)


@inline
def _unite(a: Array, b: Array, out: Array) -> None:
    for column in range(_HEIGHT + 1):
        out[column] = min(a[column], b[column]) if column < RIGHT else max(a[column], b[column])


@jit
def _share(crops: Array, largest: Array) -> Array:
    """Join each crop with the neighbour that saves the most, until none does. It must still fit the largest canvas."""
    count, before, both = len(crops), len(crops) + 1, np.empty(_HEIGHT + 1)
    while count < before:
        before, n = count, 0
        while n < count:
            best, most = -1, 0.0
            for other in range(count):
                _unite(crops[n], crops[other], both)
                saved = _CONTEXT * (_cost(crops[n]) + _cost(crops[other])) - _cost(both)
                sides = max((both[BOTTOM] - both[TOP]) / largest[0], (both[RIGHT] - both[LEFT]) / largest[1])
                if other != n and saved > most and max(sides, both[_HEIGHT] / _GIANT) * both[_SCALE] <= 1:
                    best, most = other, saved
            if best >= 0:
                _unite(crops[n], crops[best], crops[n])
                count -= 1
                for column in range(_HEIGHT + 1):
                    crops[best, column] = crops[count, column]
            n += 1
    return crops[:count]


@inline
def _place(crop: Array, size: Array, skyline: Array) -> bool:
    """Put a crop as high as it will go on a canvas, which is filled down to `skyline`. Returns whether it fits."""
    wide, tall = crop[TARGET + 2], crop[TARGET + 3]
    steps, best, highest = wide // _GRAIN + 1, -1, size[0] - tall + 1
    for x in range((size[1] - wide) // _GRAIN + 1):
        y = 0
        for step in range(steps):
            y = max(y, skyline[x + step])
        if y < highest:
            best, highest = x, y
    if best >= 0:
        crop[TARGET], crop[TARGET + 1] = best * _GRAIN, highest
        for step in range(steps):
            skyline[best + step] = highest + tall + _GRAIN // 2
    return best >= 0


@jit
def _pack(planned: Array, shapes: Array) -> Array:
    """Fill canvases of the largest shape, tallest crops first, until a smaller one holds the rest.

    Returns (N, CROP) crops, with the row of each one's shape in place of its image.
    """
    crops, order = np.empty((len(planned), CROP), np.int32), np.empty(len(planned), np.int64)
    for n in range(len(planned)):
        crops[n, CANVAS], at = -1, n
        for axis in (X, Y):
            side = planned[n, RIGHT + axis] - planned[n, axis]
            crops[n, SOURCE + axis], crops[n, SOURCE + 2 + axis] = planned[n, axis], side
            crops[n, TARGET + 2 + axis] = min(max(round(side * planned[n, _SCALE]), 1), shapes[-1, 1 - axis])
        while at and crops[order[at - 1], TARGET + 3] < crops[n, TARGET + 3]:
            order[at], at = order[at - 1], at - 1
        order[at] = n
    canvas, left = 0, len(crops)
    while left:
        for shape in range(len(shapes)):
            skyline, left = np.zeros(shapes[shape, 1] // _GRAIN + 2, np.int64), 0
            for place in range(len(order)):
                n = order[place]
                if crops[n, CANVAS] < 0 or crops[n, CANVAS] == canvas:
                    fits = (not left or shape == len(shapes) - 1) and _place(crops[n], shapes[shape], skyline)
                    crops[n, IMAGE], crops[n, CANVAS], left = shape, canvas if fits else -1, left + (not fits)
            if not left:
                break
        canvas += 1
    return crops
