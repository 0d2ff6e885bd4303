"""Lines and polygons drawn on a frame. One that reaches the frame's edge goes on beyond it."""

import itertools
import logging
from collections.abc import Sequence

import numpy as np
from numpy import ndarray as Array

from .boxes import RIGHT, Size, feet

log = logging.getLogger("torchtrack")
_NEAR = 0.015  # the share of a frame's side within which a point is on its edge
_FAR = 0.25  # the share beyond that edge at which a point seems to be meant for another frame
SMALLEST = 16  # pixels across, of a shape or a person that is surely in pixels
_MOSTLY = 0.7  # the share of a box in an ignored region that hides it, wherever its feet are
Points = Sequence[Sequence[float]] | Array


def are_shares(coordinates: Array, overhang: float = _FAR) -> bool:
    """Whether coordinates run from 0 to 1, or up to `overhang` beyond, as shares of a frame's sides do."""
    return bool(coordinates.size and (abs(coordinates - 0.5) <= 0.5 + overhang).all())


def in_pixels(points: Points, size: Size) -> Array:
    """(N, 2) points in the pixels of a frame of `size`, whether they are given so or as shares of it."""
    points = np.array(points, float)
    return points * size[::-1] if are_shares(points) else points


def check_on_frame(points: Points, size: Size | None, what: str, camera: str) -> None:
    """Warn if a line or polygon, which `what` names, does not seem to be in the pixels of a frame of `size`."""
    if problem := misfit(np.array(points, float), size):
        log.warning("%s%s %s", f"{camera}: " if camera else "", what, problem)


def misfit(points: Array, size: Size | None) -> str | None:
    """Why (N, 2) points do not seem to be in the pixels of a frame of `size`, if they do not."""
    if not size:
        return "runs from 0 to 1, and the frame's size is unknown; give it in pixels" if are_shares(points) else None
    frame = f"the {size[1]}x{size[0]} frame"
    low, high = points.min(0) / size[::-1], points.max(0) / size[::-1]
    if are_shares(points):
        return f"runs from 0 to 1 and not in pixels, so it is taken as shares of {frame}"
    if (low > 1).any() or (high < 0).any():
        return f"is outside {frame}; give its points in that frame's pixels"
    if (low < -_FAR).any() or (high > 1 + _FAR).any():
        return f"reaches far outside {frame}; check that it was drawn in that frame's pixels"
    if (across := np.ptp(points, axis=0).max()) < SMALLEST:
        return f"is only {across:g} pixels across; give its points in the pixels of {frame}, not in metres"
    return None


def edges_reached(points: Array, size: Size | None) -> Array:
    """(N, 4): whether each of (N, 2) points is on or past the left, top, right and bottom edge of a frame."""
    if size is None:
        return np.zeros((len(points), 4), bool)
    shares = points / size[::-1]
    return np.hstack([shares <= _NEAR, shares >= 1 - _NEAR])


class Polygon:
    """The polygon through (x, y) `points`, in pixels."""

    def __init__(self, points: Points) -> None:
        self._starts = np.array(points, float)
        self._sides = np.roll(self._starts, -1, 0) - self._starts
        x, y = self._starts.T
        area = abs(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2
        self.half_width = area / max(np.hypot(*self._sides.T).sum(), 1e-9)  # exact for a long strip; else less

    def depth(self, points: Array, size: Size | None) -> Array:
        """(N,) pixels by which (N, 2) points are inside; negative outside. Sides on the frame's edge do not count."""
        sides = np.ones(len(self._starts), bool)
        if size:
            reached = edges_reached(self._starts, size)
            along = reached & np.roll(reached, -1, 0)
            sides = ~along.any(1)
            inset = 1.01 * _NEAR * np.array(size[::-1])
            low, high = np.split(along.any(0), 2)
            points = points.clip(np.where(low, inset, -np.inf), np.where(high, size[::-1] - inset, np.inf))
        apart = points[:, None] - self._starts
        share = ((apart * self._sides).sum(2) / np.maximum((self._sides**2).sum(1), 1e-12)).clip(0, 1)
        distance = np.linalg.norm(apart - share[..., None] * self._sides, axis=2)[:, sides].min(1, initial=np.inf)

        (x, y), (dx, dy) = np.moveaxis(apart, 2, 0), self._sides.T
        crossed = ((y < 0) != (y < dy)) & ((x * dy < y * dx) == (dy > 0))  # by a ray to the right
        return np.where(crossed.sum(1) % 2, distance, -distance)

    def hides(self, boxes: Array, size: Size | None) -> Array:
        """(N,): whether each of (N, 4) boxes stands in it or lies mostly in it, and so is hidden if it is ignored."""
        shares = np.array(list(itertools.product((0.2, 0.5, 0.8), (0.1, 0.3, 0.5, 0.7, 0.9))))
        points = boxes[:, None, :RIGHT] + shares * (boxes[:, None, RIGHT:] - boxes[:, None, :RIGHT])
        covered = (self.depth(points.reshape(-1, 2), size) >= 0).reshape(-1, len(shares)).mean(1)
        return (covered > _MOSTLY) | (self.depth(feet(boxes), size) >= 0)
