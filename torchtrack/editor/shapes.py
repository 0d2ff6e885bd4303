"""What is drawn, in the form that the page and the server pass to each other."""

import itertools
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np
from numpy import ndarray as Array
from pydantic import Field

from ..config import Config
from ..config.schema import Coordinate, Point
from ..core.errors import InputError
from ..geometry.boxes import Size
from ..geometry.calibration import Calibration, CalibrationError, Homography
from ..geometry.regions import are_shares

Kind = Literal["lines", "zones", "ignore", "ground"]
OUTLINES: tuple[Kind, ...] = ("lines", "zones", "ignore")  # each is also the key of its shapes in a config
KINDS: tuple[Kind, ...] = (*OUTLINES, "ground")
_Side = Annotated[float, Field(ge=1, allow_inf_nan=False)]


@dataclass(frozen=True)
class Shape:
    """A line, a zone, an ignored region, or one ground point."""

    kind: Kind
    name: str
    points: Annotated[tuple[Point, ...], Field(min_length=1)]
    # The width and height that `points` are measured in, if not the source's: (1, 1) for shares of the frame.
    frame: tuple[_Side, _Side] | None = None
    metres: tuple[Coordinate | None, Coordinate | None] = (None, None)  # of a ground point, as far as they are typed

    def pixels(self, size: Size | None) -> Array:
        """(N, 2) in a frame of `size`; as they are, if that is unknown."""
        return np.array(self.points, float) * (np.divide(size[::-1], self.frame) if size and self.frame else 1)


Drawing = dict[str, list[Shape]]  # by camera


def of_kind(shapes: Sequence[Shape], kind: Kind) -> list[Shape]:
    """Those of one kind, in their order."""
    return [shape for shape in shapes if shape.kind == kind]


def outlines_in(config: Config) -> list[Shape]:
    """A camera's lines, zones and ignored regions."""
    return [
        Shape(kind, own.name, own.points, (1, 1) if are_shares(np.array(own.points)) else None)
        for kind in OUTLINES
        for own in getattr(config, kind)
    ]


def ground_points_in(cameras: Mapping[str, tuple[Config, Calibration | None]]) -> Drawing:
    """The points of the calibrations that are made of them. Unnamed points at one place get one name."""
    found: Drawing = {name: [] for name in cameras}
    for name, (config, calibration) in cameras.items():
        if isinstance(calibration, Homography) and calibration.points:
            given = config.calibration.get("names") if isinstance(config.calibration, Mapping) else None
            names = itertools.chain(map(str, given if isinstance(given, list) else []), itertools.repeat(""))
            frame = calibration.size and calibration.size[::-1]
            for own, pixel, place in zip(names, *(points.tolist() for points in calibration.points), strict=False):
                found[name].append(Shape("ground", own, (tuple(pixel),), frame, tuple(place)))
    every = [point for points in found.values() for point in points]
    by_place = {point.metres: point.name for point in every if point.name}
    new_names = _numbered("point", {point.name for point in every})
    for point in every:
        if point.metres not in by_place:
            by_place[point.metres] = next(new_names)
    return {
        name: [replace(point, name=point.name or by_place[point.metres]) for point in points]
        for name, points in found.items()
    }


def _numbered(name: str, taken: Container[str], first: int = 1) -> Iterator[str]:
    return (own for n in itertools.count(first) if (own := f"{name} {n}") not in taken)


def unused(name: str, taken: Container[str]) -> str:
    """The name itself, or else with the first number from 2 that makes it new."""
    return next(_numbered(name, taken, 2)) if name in taken else name


def fitted(points: Sequence[Shape], size: Size | None) -> Homography:
    """The calibration that ground points give."""
    try:
        metres = np.array([point.metres for point in points], float)
        return Homography.through(np.array([point.pixels(size)[0] for point in points]), metres)
    except CalibrationError as error:
        raise InputError(str(error)) from error


def ground_table(points: Sequence[Shape], size: Size | None) -> dict[str, Any]:
    """Ground points as a config's `calibration`. Points that give no calibration are refused."""
    for point in points:
        if None in point.metres:
            raise InputError(f"ground point {point.name!r} has no place; type its x and y in metres, or delete it")
    fitted(points, size)
    table = {
        "names": [point.name for point in points],
        "image": [whole_numbers(point.pixels(size)[0].round(2).tolist()) for point in points],
        "ground": [whole_numbers(point.metres) for point in points],
    }
    frame = size[::-1] if size else points[0].frame
    return table | (dict(zip(("image_width", "image_height"), whole_numbers(frame), strict=True)) if frame else {})


def whole_numbers(values: Sequence[Any]) -> list[Any]:
    """With 3 for 3.0, as someone would type it."""
    return [int(value) if value == int(value) else value for value in values]


def merged(base: Drawing, mine: Drawing, theirs: Drawing) -> Drawing:
    """`theirs`, with the changes that led from `base` to `mine`. Of a shape that both changed, both forms are kept."""
    drawing = {name: list(shapes) for name, shapes in theirs.items()}
    for camera, shapes in mine.items():
        before = base.get(camera, [])
        if shapes == before:
            continue
        if camera not in drawing:
            raise InputError(f"the file no longer has the camera {camera!r}, which has been drawn on")
        kept = drawing[camera] = [shape for shape in drawing[camera] if shape in shapes or shape not in before]
        for shape in [shape for shape in shapes if shape not in before and shape not in kept]:
            taken = {other.name for other in of_kind(kept, shape.kind) if other.name}
            kept.append(replace(shape, name=unused(shape.name, taken)))
    return drawing
