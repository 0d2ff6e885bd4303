"""Turns a window into `Result`s."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray as Array

from torchtrack_kernels.jit import jit

from ... import trackers
from ...config import Config
from ...config.schema import Region
from ...core.results import Result
from ...core.state import Saved, saved
from ...core.window import Kind, Window
from ...geometry.boxes import BOTTOM, HEADS_PER_BODY, LEFT, LOG_HEIGHT, LOG_WIDTH, RIGHT, TOP, Size, X, Y, feet, heights
from ...geometry.calibration import Calibration
from ...geometry.heads import body_to_head, head_to_body
from ...geometry.regions import Polygon, check_on_frame, in_pixels
from ...motion.flow import Flow
from ...motion.history import history_of
from ...motion.smoothing import CERTAINTY, CONFIDENCE, EXTENDED, LATEST, VX, VY, options_for, render

_MOSTLY = 0.7  # the share of a box in an ignored region that hides it, wherever its feet are


@jit
def _boxes(values: Array, aspect: float, pulls: Array, inside: float, height: int, width: int) -> tuple[Array, Array]:
    """Boxes for rows of `render`, and which to show: not one outside the frame, nor an extension that is leaving."""
    boxes = np.empty((len(values), 4))
    shown = np.empty(len(values), np.bool_)
    for n in range(len(values)):
        # Detectors judge width far worse than height, so widths near a body's usual one are pulled towards it.
        excess = values[n, LOG_WIDTH] - values[n, LOG_HEIGHT] - math.log(aspect)
        wide = math.exp(values[n, LOG_WIDTH] - pulls[n] * excess * math.exp(-(excess**2)))
        tall = math.exp(values[n, LOG_HEIGHT])
        left, top = values[n, X] - wide / 2, values[n, Y] - tall / 2
        boxes[n, LEFT] = left
        boxes[n, TOP] = top
        boxes[n, RIGHT] = left + wide
        boxes[n, BOTTOM] = top + tall
        visible = max(min(left + wide, width) - max(left, 0), 0) * max(min(top + tall, height) - max(top, 0), 0)
        finite = abs(left) + abs(top) + wide + tall < 1e30
        shown[n] = finite and (not width or visible > values[n, EXTENDED] * inside * wide * tall)
    return boxes, shown


def _within(region: Polygon, boxes: Array, size: Size | None) -> Array:
    """(N,): whether each box stands in the region, or lies mostly in it."""
    shares = np.array(list(itertools.product((0.2, 0.5, 0.8), (0.1, 0.3, 0.5, 0.7, 0.9))))
    points = boxes[:, None, :RIGHT] + shares * (boxes[:, None, RIGHT:] - boxes[:, None, :RIGHT])
    covered = (region.depth(points.reshape(-1, 2), size) >= 0).reshape(-1, len(shares)).mean(1)
    return (covered > _MOSTLY) | (region.depth(feet(boxes), size) >= 0)


def _zoomed(size: Size | None, zoom: list[float]) -> Size | None:
    return size and (round(size[0] * zoom[Y]), round(size[1] * zoom[X]))


class Smoother(Saved):
    """Gives everyone in a window a box in every frame: smoothed, in the frame's own pixels, and on the ground."""

    _retired: int = saved("retired", 0)  # is added to the window's identities
    _highest: int = saved("highest", 0)  # that has been reported

    def __init__(self, config: Config, calibration: Calibration | None, name: str, heads: bool) -> None:
        tracker = trackers.named(config.tracker)
        self._doubt_power = tracker.doubt_power if tracker.samples else None
        self._calibration = calibration
        self._name = name
        self._settings = config.output
        self._heads = heads
        self._ignored = [Polygon(region.points) for region in config.ignore]
        self._fitted: dict[bool, tuple[tuple[bytes, float], Array]] = {}

    def fit_regions(self, regions: Sequence[Region], size: Size, stretch: Array) -> None:
        """Check the ignored regions against frames of `size`. (2,) `stretch` turns their pixels into the window's."""
        for number, region in enumerate(regions, 1):
            title = f"ignored region {repr(region.name) if region.name else number}"
            check_on_frame(region.points, size, title, self._name)
        self._ignored = [Polygon(in_pixels(region.points, size) * stretch) for region in regions]

    def retire_identities(self, highest: int = 0) -> None:
        """Number the people of a new window after all who have been reported, and after `highest`."""
        self._retired = self._highest = max(self._highest, highest)

    def __call__(self, window: Window, flow: Flow | None, start: int, stop: int, online: bool) -> list[Result]:
        """Results for rows `start` to `stop` of the window's frames."""
        frames = window.frames.rows[start:stop]
        options = self._options(window, online)
        identities, table = render(history_of(window, flow), start, stop, options)
        frame, track = np.nonzero(np.isfinite(table[..., CONFIDENCE]))
        values = table[frame, track]
        seen, latest = window.observations.rows, values[:, LATEST].astype(int)
        heads = seen["kind"][latest] == Kind.HEAD.value
        boxes, bodies, shown = self._place(values, heads, options["aspect_pull"][0], window)
        if not shown.all():
            everyone = frame, track, values, latest, boxes, bodies
            frame, track, values, latest, boxes, bodies = (rows[shown] for rows in everyone)

        fresh = seen["frame"][latest] == window.frames.base + start + frame
        columns = {
            "ids": identities[track] + self._retired,
            "boxes": (boxes * frames["zoom"][frame]).astype(np.float32),
            "scores": values[:, CONFIDENCE].astype(np.float32),
            "classes": seen["class"][latest],
            "detection": np.where(fresh, seen["detection"][latest], -1),
        }
        if self._doubt_power:
            columns["certainty"] = (1 - (1 - values[:, CERTAINTY]) ** self._doubt_power).astype(np.float32)
        if self._calibration:
            ground, speeds = self._on_the_ground(bodies, values[:, [VX, VY]])
            columns |= {"ground": ground.astype(np.float32), "speeds": speeds.astype(np.float32)}
        self._highest = int(columns["ids"].max(initial=self._highest))
        about = zip(*(frames[name].tolist() for name in ("index", "time", "zoom")), strict=True)
        bounds = itertools.pairwise(np.searchsorted(frame, np.arange(len(frames) + 1)).tolist())
        results = []
        for (index, time, zoom), (a, b) in zip(about, bounds, strict=True):
            people: Any = {name: torch.from_numpy(column[a:b]) for name, column in columns.items()}
            results.append(Result(index, time, camera=self._name, size=_zoomed(window.size, zoom), **people))
        return results

    def _options(self, window: Window, online: bool) -> Array:
        """They are kept from frame to frame, since they change only with a scan."""
        key = window.learned.tobytes(), window.interval
        if online not in self._fitted or self._fitted[online][0] != key:
            self._fitted[online] = key, options_for(self._settings, window.learned, window.interval, online)
        return self._fitted[online][1]

    def _place(self, values: Array, heads: Array, pull: float, window: Window) -> tuple[Array, Array, Array]:
        """The boxes to report for rows of `render`, their bodies, and which to show. (N,) `heads` marks heads."""
        settings = self._settings
        if some_heads := heads.any():
            values[heads, LOG_HEIGHT:VX] -= math.log(HEADS_PER_BODY)
        pulls = pull * ~heads
        boxes, shown = _boxes(values, settings.aspect, pulls, settings.inside, *(window.size or (0, 0)))
        bodies = boxes.copy()
        if some_heads:
            bodies[heads] = head_to_body(boxes[heads], self._calibration)
        if self._heads:
            boxes[~heads] = body_to_head(boxes[~heads], self._calibration)
        for region in self._ignored:
            shown &= ~_within(region, boxes, window.size)
        return boxes, bodies, shown

    def _on_the_ground(self, boxes: Array, velocity: Array) -> list[Array]:
        assert self._calibration
        here = self._calibration.to_ground(feet(boxes))
        moment = 0.01 * heights(boxes)[:, None] / np.maximum(np.linalg.norm(velocity, axis=1, keepdims=True), 1e-9)
        ahead = self._calibration.to_ground(feet(boxes) + velocity * moment)
        return [here, np.linalg.norm((ahead - here) / moment, axis=1)]
