"""Line crossings and zone visits, judged by the feet.

Both use hysteresis: someone changes side only after getting `margin` heights past the boundary, so
a box that jitters on it counts for nothing. A line or zone that reaches the frame's edge goes on
beyond it, where the feet of someone whom that edge cuts are.
"""

import copy
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy import ndarray as Array

from ..core import state
from ..core.errors import InputError
from ..core.results import Result
from ..core.state import Saved, saved
from ..geometry.boxes import Size, feet, heights
from ..geometry.regions import SMALLEST, Polygon, check_on_frame, edges_reached, in_pixels

_FORGET = 60.0  # seconds after which a person's side of a line is forgotten
_STEP_SAMPLES = 32
_GRACE = 3.0  # seconds that someone may be hidden without ending a visit


def _people(result: Result) -> tuple[list[int], Array, list[float]]:
    """Identities, (N, 2) feet and heights."""
    boxes = result.boxes.numpy().astype(float)
    return result.ids.tolist(), feet(boxes), heights(boxes).tolist()


@dataclass(frozen=True)
class Crossing:
    """One person's crossing of a line: the frame's index, its time in seconds, who, and which way."""

    index: int
    time: float
    id: int
    direction: str  # "right" or "left"


class _Counter(Saved):
    """Fitting a shape to the frame, saving and loading."""

    _margin: float = saved("margin", 0.0)
    _size: Size | None = saved("size", None, (0, 0))  # of the frames that the shape was fitted to
    _kind: str  # "line" or "zone"
    _shape: list[list[float]]  # as it was given
    _title: str  # what warnings call it
    _fitted = False

    def _place(self, points: Array) -> None:
        """Use these (N, 2) pixels as the shape."""
        raise NotImplementedError

    def _fit(self, result: Result) -> None:
        """Check the shape against the first frame whose size is known, or that has a box which must be in pixels."""
        if not self._fitted and (result.size or (heights(result.boxes.numpy()) > SMALLEST).any()):
            self._fitted = True
            check_on_frame(self._shape, result.size, self._title, result.camera)
            self._resize(result.size)

    def _resize(self, size: Size | None) -> None:
        self._size = size
        self._place(in_pixels(self._shape, size) if size else np.array(self._shape))

    def state_dict(self) -> dict[str, Any]:
        """A copy of its totals and of who is where, as tensors and plain values."""
        return state.save(f"{self._kind} counter", self, [("points", json.dumps(self._shape), True)])

    def load_state_dict(self, state_dict: Mapping[str, Any]) -> None:
        """Carry on exactly where the counter of `state_dict` was. It must have had the same points."""

        def new(settings: list[state.Setting]) -> _Counter:
            [(_, points, _)] = settings
            if json.loads(points) != self._shape:
                raise InputError(f"the state's points were {points}, and here they are {self._shape}")
            return copy.copy(self)

        vars(self).update(vars(state.load(f"{self._kind} counter", state_dict, new)))
        self._resize(self._size)
        self._fitted = self._size is not None


Counter = TypeVar("Counter", bound=_Counter)


def named(counter: Counter, name: str, size: Size | None = None) -> Counter:
    """The counter, which goes by this name in warnings. Given the frames' `size`, it is fitted now and gives none."""
    counter._title = f"{counter._kind} {name!r}"
    if size:
        counter._fitted = True
        counter._resize(size)
    return counter


class LineCounter(_Counter):
    """Counts crossings of the segment from `start` to `end`, in pixels.

    Looking along the segment on the screen, a person crosses to its `right` or to its `left`: for a
    line drawn upwards these are the screen's own right and left.
    """

    _kind = "line"
    counts: dict[str, int] = saved("counts", {"right": 0, "left": 0})
    # By identity: the side, the last place along and across the line, where the path last met it, and the time.
    _sides: dict[int, tuple[float, float, float, float, float]] = saved("people", {}, {int: (0.0,) * 5})

    def __init__(self, start: Sequence[float], end: Sequence[float], margin: float = 0.1) -> None:
        self._shape = np.array([start, end], float).tolist()
        self._title = f"line {self._shape}"
        self._margin = margin
        self._place(np.array(self._shape))

    def _place(self, points: Array) -> None:
        self._start, along = points[0], points[1] - points[0]
        self._length = float(np.hypot(*along))
        if not self._length > 0:
            raise InputError("a line needs two different points")
        self._axes = np.array([along, [-along[1], along[0]]]) / self._length

    def update(self, result: Result) -> list[Crossing]:
        """Take the next result, and return the crossings that it completes."""
        self._fit(result)
        crossings = []
        first, last = self._extent(result.size)
        ids, places, talls = _people(result)
        turned = ((places - self._start) @ self._axes.T).tolist()
        for identity, (along, across), height in zip(ids, turned, talls, strict=True):
            now = float((across > 0) - (across < 0))
            first_seen = now, along, across, along, 0
            side, last_along, last_across, passed, _ = self._sides.get(identity, first_seen)
            if (across > 0) != (last_across > 0):  # where the path last met the endless line
                passed = last_along + (along - last_along) * last_across / (last_across - across)
            if abs(across) > self._margin * height and now != side:
                if side and first <= passed <= last:
                    crossings.append(Crossing(result.index, result.time, identity, "right" if across > 0 else "left"))
                    self.counts[crossings[-1].direction] += 1
                side = now
            self._sides[identity] = side, along, across, passed, result.time
        self._sides = {identity: own for identity, own in self._sides.items() if result.time - own[-1] < _FORGET}
        return crossings

    def _extent(self, size: Size | None) -> tuple[float, float]:
        """From where to where along the line a crossing counts, in pixels from its start."""
        direction = self._axes[0]
        towards = np.concatenate([-direction, direction])  # the left, top, right and bottom edges
        start, end = edges_reached(self._start + np.outer([0, self._length], direction), size)
        return -np.inf if (start & (towards < 0)).any() else 0, np.inf if (end & (towards > 0)).any() else self._length


@dataclass
class Visit:
    """One person's stay in a zone. Times are seconds from the first frame."""

    id: int
    entered: float
    left: float  # the last time seen inside

    @property
    def dwell(self) -> float:
        """The length of the stay, in seconds."""
        return self.left - self.entered


class ZoneCounter(_Counter):
    """Follows who is inside the polygon through `points`, in pixels."""

    _kind = "zone"
    occupancy: int = saved("occupancy", 0)  # people inside in the latest result
    _open: dict[int, Visit] = saved("visits", {}, {int: Visit(0, 0.0, 0.0)})
    _outside: dict[int, Array] = saved("outside", {}, {int: np.zeros(2)})  # the feet of the others in that result

    def __init__(self, points: Sequence[Sequence[float]], margin: float = 0.05) -> None:
        corners = np.array(points, float)
        if corners.ndim != 2 or corners.shape[1] != 2 or len(corners) < 3:
            raise InputError("a zone needs at least three (x, y) points")
        self._shape = corners.tolist()
        self._title = f"zone {self._shape}"
        self._place(corners)
        self._margin = margin

    def _place(self, points: Array) -> None:
        self._polygon = Polygon(points)

    def update(self, result: Result) -> list[Visit]:
        """Take the next result, and return the visits that have ended."""
        self._fit(result)
        ended, outside = [], {}
        self.occupancy = 0
        ids, places, talls = _people(result)
        depths = self._polygon.depth(places, result.size).tolist()
        for identity, foot, height, depth in zip(ids, places, talls, depths, strict=True):
            leaving = self._margin * height
            entering = min(leaving, self._polygon.half_width / 2)
            if identity not in self._open and self._enters(identity, foot, depth, entering, result.size):
                self._open[identity] = Visit(identity, result.time, result.time)
            if identity in self._open and depth > -leaving:
                self._open[identity].left = result.time
                self.occupancy += 1
            else:
                outside[identity] = foot
                if identity in self._open:
                    ended.append(self._open.pop(identity))
        self._outside = outside
        return ended + [self._open.pop(n) for n, visit in list(self._open.items()) if result.time - visit.left > _GRACE]

    def _enters(self, identity: int, foot: Array, depth: float, margin: float, size: Size | None) -> bool:
        """Whether someone's last step got over `margin` pixels in. They can step right over a thin zone."""
        before = self._outside.get(identity, foot)
        if depth > margin or depth + math.dist(before.tolist(), foot.tolist()) <= margin:
            return depth > margin
        return bool(self._polygon.depth(np.linspace(before, foot, _STEP_SAMPLES), size).max() > margin)

    def flush(self) -> list[Visit]:
        """End the visits still going on."""
        visits = list(self._open.values())
        self._open = {}
        return visits
