"""What each shape counts on a clip. The counters are those of `track`, and answers are kept while a shape is still."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array

from ..analytics.tally import Tally, summary
from ..config import Config
from ..core.errors import InputError
from ..geometry.boxes import Size
from ..geometry.regions import Polygon, misfit
from .shapes import Shape, of_kind
from .tracking import Tracks

_BATCH = 2_000  # boxes that are tried against a region at once


def counts(tracks: Tracks, shapes: Sequence[Shape], size: Size) -> list[dict[str, Any]]:
    """For each shape: a line's crossings, a zone's visits or the people that a region hides, and any `problem`."""
    shown = visible(tracks, tuple(of_kind(shapes, "ignore")), size)
    answers = []
    for shape in shapes:
        answer: dict[str, Any] = {}
        try:
            if shape.kind == "ignore":
                ids = np.concatenate([np.zeros(0, int), *(result.ids.numpy() for result in tracks.results)])
                answer["hidden"] = len(np.unique(ids[_hidden(tracks, _unnamed(shape), size)]))
            elif shape.kind != "ground":
                answer |= _counted(shown, _unnamed(shape), size)
            if shape.kind != "ground" and (problem := misfit(shape.pixels(size), size)):
                answer["problem"] = f"it {problem}"
        except InputError as error:
            answer["problem"] = str(error).replace(" ''", "")
        if (
            shape.kind != "ignore"
            and shape.name
            and sum(other.name == shape.name for other in of_kind(shapes, shape.kind)) > 1
        ):
            answer["problem"] = "another has the same name"
        answers.append(answer)
    return answers


def _unnamed(shape: Shape) -> Shape:
    return replace(shape, name="")


@functools.lru_cache(maxsize=256)
def _counted(tracks: Tracks, shape: Shape, size: Size) -> dict[str, Any]:
    config = Config().updated({shape.kind: [{"name": shape.name, "points": shape.points}]})
    tally = Tally(config.lines, config.zones, size)
    for result in tracks.results:
        tally.write(result, None)
    tally.end()
    return summary(tally.totals())[shape.kind][shape.name]


@functools.lru_cache(maxsize=64)
def _hidden(tracks: Tracks, region: Shape, size: Size) -> Array:
    """(N,): whether a region hides each box of all the results."""
    boxes = np.concatenate([np.zeros((0, 4)), *(result.boxes.numpy() for result in tracks.results)])
    polygon = Polygon(region.pixels(size))
    return np.concatenate([polygon.hides(some, size) for some in np.array_split(boxes, len(boxes) // _BATCH + 1)])


@functools.lru_cache(maxsize=64)
def visible(tracks: Tracks, regions: tuple[Shape, ...], size: Size) -> Tracks:
    """The identities and boxes of those whom no ignored region hides."""
    if not regions:
        return tracks
    hidden = np.any([_hidden(tracks, _unnamed(region), size) for region in regions], 0)
    results, at = [], 0
    for result in tracks.results:
        own = hidden[at : (at := at + len(result))]
        if own.any():
            kept = torch.from_numpy(~own)
            result = replace(result, ids=result.ids[kept], boxes=result.boxes[kept])
        results.append(result)
    return Tracks(tuple(results))
