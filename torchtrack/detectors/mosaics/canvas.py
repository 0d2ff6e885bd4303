"""A network's input as crops of a frame: pasting them on the device, and reading its boxes back."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array
from torch import Tensor

from torchtrack_kernels.scene import paste_crops
from torchtrack_kernels.scene.layout import CANVAS, IMAGE, SOURCE, TARGET

from ...geometry.boxes import RIGHT, Size, heights
from ..detections import Detections, concatenate
from ..grouping import suppress

# Grey levels of padding. DETR takes grey for its own, and gives boxes as shares of the rest: up to 8% off.
GREY, BLACK = 114, 0
# A box this many pixels from a crop's edge was cut by it. Tiles overlap, so they can afford to doubt more boxes.
_MOSAIC_EDGE, _TILE_EDGE = 1, 3
_OVERHANG = 0.25  # of a box that may lie beyond the frame's edge in a mosaic, where it is on another crop


class Canvas(NamedTuple):
    """One input of a network."""

    size: Size
    crops: Array  # (N, CROP) int32, as `paste_crops` takes them but for their image and canvas
    tallest: float = math.inf  # in its pixels; people who are taller are left to another canvas
    edge: int = _MOSAIC_EDGE

    @classmethod
    def of(cls, size: Size, source: Sequence[int], shown: Size, tallest: float = math.inf) -> "Canvas":
        """With one crop in its top left corner: the left, top, width and height of `source`, at the size `shown`."""
        return cls(size, np.array([[0, 0, *source, 0, 0, shown[1], shown[0]]], np.int32), tallest, _TILE_EDGE)

    @property
    def pixels(self) -> int:
        """How many it has, padding included."""
        return math.prod(self.size)

    def place(self, found: Detections, size: Size) -> Detections:
        """What was `found` on it, in the pixels of the image of `size`, less the boxes that a crop's edge has cut."""
        (origins, sides), (places, spans) = (np.hsplit(self.crops[:, at : at + 4], 2) for at in (SOURCE, TARGET))
        centres = (found.boxes[:, None, :RIGHT] + found.boxes[:, None, RIGHT:]) / 2
        nearest = np.maximum(places - centres, centres - places - spans).max(2).argmin(1)
        origin, side, place, span = origins[nearest], sides[nearest], places[nearest], spans[nearest]
        low, high = found.boxes[:, :RIGHT] - place, found.boxes[:, RIGHT:] - place
        cut = ((low < self.edge) & (origin > 0)) | ((high > span - self.edge) & (origin + side < size[::-1]))
        if len(self.crops) > 1:
            cut |= np.maximum(-low, high - span) > _OVERHANG * (high - low)
        boxes = np.hstack([low * side / span + origin, high * side / span + origin])
        return replace(found, boxes=boxes, rows=None).select(~cut.any(1) & (heights(found.boxes) < self.tallest))


def tables(plans: Sequence[Sequence[Canvas]]) -> list[Array]:
    """For each size of canvas, the crops of all that have it. `plans` are the canvases of each image of a batch."""
    by_size: dict[Size, list[Array]] = {}
    for image, canvases in enumerate(plans):
        for canvas in canvases:
            crops, alike = canvas.crops.copy(), by_size.setdefault(canvas.size, [])
            crops[:, IMAGE], crops[:, CANVAS] = image, len(alike)
            alike.append(crops)
    return [np.concatenate(crops) for crops in by_size.values()]


def scan(
    images: Tensor,
    plans: Sequence[Sequence[Canvas]],
    crops: Sequence[Tensor],
    network: Callable[[Tensor], Sequence[Detections]],
    fill: int = GREY,
) -> list[Detections]:
    """What `network` finds on each image's canvases, in that image's pixels. Those of one size are one batch."""
    answers = {size: iter(network(batch)) for size, batch in paste(images, plans, crops, fill).items()}
    size = images.shape[2], images.shape[3]
    return [read(canvases, [next(answers[own.size]) for own in canvases], size) for canvases in plans]


def paste(
    images: Tensor, plans: Sequence[Sequence[Canvas]], crops: Sequence[Tensor], fill: int = GREY
) -> dict[Size, Tensor]:
    """For each size, its (N, 3, height, width) canvases in order. `crops` are the `tables`, on the device."""
    sizes = [canvas.size for canvas in itertools.chain(*plans)]
    return {
        size: paste_crops(images, own, sizes.count(size), size, fill)
        for size, own in zip(dict.fromkeys(sizes), crops, strict=True)
    }


def read(canvases: Sequence[Canvas], answers: Sequence[Detections], size: Size) -> Detections:
    """The `answers` to the canvases of one image of `size`, in its pixels. Someone in two crops gets one box."""
    parts = [canvas.place(found, size) for canvas, found in zip(canvases, answers, strict=True)]
    if sum(len(canvas.crops) for canvas in canvases) == 1:
        return parts[0]
    parts = [part for part in parts if len(part.boxes)]
    if not parts:
        return Detections(np.zeros((0, 4)), np.zeros(0))
    names = {number: name for part in parts for number, name in part.vocabulary.names.items()}  # each may name its own
    return replace(suppress(concatenate(parts)), vocabulary=replace(parts[0].vocabulary, names=names))
