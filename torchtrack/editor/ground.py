"""How good a camera's calibration is: a grid to hold against the picture, errors, and whether cameras agree."""

import copy
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Array

from ..core.errors import InputError
from ..geometry.boxes import Size, feet
from ..geometry.calibration import Calibration
from ..geometry.heads import head_to_body
from ..io.formats.calibration_files import fit_to_frame
from .shapes import Shape, fitted
from .tracking import Tracks

_STEPS = (1, 2, 5, 10, 20, 50, 100)  # metres between a grid's lines
_FINEST = 1 / 90  # the share of the frame's height under which a cell is too small to draw
_TOGETHER = 0.25  # seconds between two cameras' frames that still show one moment
_FEWEST = 10  # pairs of people from which to say how far two cameras are apart
_MOMENTS = 150  # of a clip, that are placed on the ground


class Places(NamedTuple):
    """A clip's people on the ground, at M moments."""

    calibration: Calibration
    size: Size
    times: Array  # (M,) seconds on the clock that the cameras share
    ids: list[Array]  # M of (N,)
    metres: list[Array]  # M of (N, 2)


@functools.lru_cache(maxsize=256)
def calibrated(points: tuple[Shape, ...], given: Calibration | None, size: Size) -> Calibration | None:
    """What the ground points that have a place give, if there are four; or else the `given` one, fitted to `size`."""
    if len(placed := [point for point in points if None not in point.metres]) >= 4:
        return fitted(placed, size)
    if given:
        fit_to_frame(given := copy.deepcopy(given), size)
    return given


def survey(points: Sequence[Shape], given: Calibration | None, size: Size) -> dict[str, Any]:
    """A camera's grid, and where the calibration puts each of its ground points; or the `problem` with them."""
    try:
        calibration = calibrated(tuple(points), given, size)
    except InputError as error:
        return {"problem": str(error)}
    if not calibration:
        return {}
    fits: list[dict[str, Any] | None] = []
    for point in points:
        metres = np.array([point.metres], float)
        miss = np.linalg.norm(calibration.to_ground(point.pixels(size)[:1]) - metres)
        pixel = calibration.from_ground(metres)[0] if np.isfinite(miss) else metres[0] * np.nan
        fits.append({"error": round(float(miss), 3), "pixel": pixel.tolist()} if np.isfinite(pixel).all() else None)
    return {"fits": fits, **grid(calibration, size)}


def _metres_per_pixel(calibration: Calibration, pixels: Array) -> Array:
    """(N,) along whichever of the picture's axes has more; NaN above the horizon."""
    here, *moved = (calibration.to_ground(pixels + step) for step in ((0, 0), (1, 0), (0, 1)))
    return np.linalg.norm(np.array(moved) - here, axis=2).max(0)


@functools.lru_cache(maxsize=16)
def grid(calibration: Calibration, size: Size) -> dict[str, Any]:
    """`lines` on the ground as lists of pixels, a `step` of metres apart. They end where they would crowd together."""
    frame = np.array(size[::-1])
    pixels = np.array(list(itertools.product(np.linspace(0, 1, 33), repeat=2))) * frame
    least = _metres_per_pixel(calibration, pixels) * _FINEST * size[0]  # the smallest cell that each pixel can show
    if not (step := next((step for step in _STEPS if (3 * least < step).any()), None)):
        return {"step": 1, "lines": []}
    places = calibration.to_ground(pixels[least < step]) / step
    spans = [np.arange(np.floor(own.min()) - 2, np.ceil(own.max()) + 2.1, 0.25)[:2000] * step for own in places.T]
    lines = []
    for axis, (across, along) in enumerate((spans, spans[::-1])):
        for offset in across[::4]:
            metres = np.roll(np.column_stack([np.full_like(along, offset), along]), axis, 1)
            shown = np.nan_to_num(calibration.from_ground(metres), nan=-1e6, posinf=-1e6, neginf=-1e6)
            near = np.flatnonzero((abs(shown / frame - 0.5) < 1).all(1))
            # Outside its view, a lens model can fold the ground back into the picture.
            true = np.linalg.norm(calibration.to_ground(shown[near]) - metres[near], axis=1) < 0.1 * step
            near = near[true & (_metres_per_pixel(calibration, shown[near]) * _FINEST * size[0] < step)]
            runs = np.split(near, np.flatnonzero(np.diff(near) > 1) + 1)
            lines += [shown[run].round(1).tolist() for run in runs if len(run) > 1]
    return {"step": step, "lines": lines}


@functools.lru_cache(maxsize=256)
def places(tracks: Tracks, calibration: Calibration, size: Size, offset: float, heads: bool) -> Places:
    """Where people stand. `offset` is the camera's, in seconds, and `heads` says whether its boxes are heads."""
    results = tracks.results[:: len(tracks.results) // _MOMENTS + 1]
    ids, metres = [], []
    for result in results:
        boxes = result.boxes.numpy().astype(float)
        own = calibration.to_ground(feet(head_to_body(boxes, calibration) if heads else boxes))
        ids.append(result.ids.numpy()[on_ground := np.isfinite(own).all(1)])
        metres.append(own[on_ground])
    times = np.array([(result.time if result.utc is None else result.utc) + offset for result in results])
    return Places(calibration, size, times, ids, metres)


def distance(first: Places, second: Places) -> float | None:
    """The median metres between two cameras' people, paired at each moment where both can see. None for too few."""
    from scipy.optimize import linear_sum_assignment

    gaps: list[float] = []
    for time, ours in zip(first.times, first.metres, strict=True) if len(second.times) else ():
        if abs(second.times[nearest := abs(second.times - time).argmin()] - time) <= _TOGETHER:
            apart = np.linalg.norm(_seen(ours, second)[:, None] - _seen(second.metres[nearest], first), axis=2)
            gaps += apart[linear_sum_assignment(apart)].tolist()
    return round(float(np.median(gaps)), 2) if len(gaps) >= _FEWEST else None


def _seen(metres: Array, camera: Places) -> Array:
    """Those of (N, 2) places that are in a camera's frame."""
    return metres[(abs(camera.calibration.from_ground(metres) / camera.size[::-1] - 0.5) <= 0.5).all(1)]
