"""Annotated video: boxes, trails, lines, zones and hidden heads."""

import colorsys
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import cv2
import numpy as np
from numpy import ndarray as Array

from ...config import Config
from ...core.results import Result
from ...geometry.boxes import HEADS_PER_BODY, feet
from ...geometry.regions import in_pixels
from ..frames.pictures import squared
from .encoder import Encoder
from .sink import Sink
from .sound import Sound
from .viewer import Viewer

_TRAIL = 2.0  # seconds
_SHIFT = 3  # bits of sub-pixel precision, so that a steady box looks steady


def colour(identity: int) -> tuple[int, ...]:
    """BGR. Steps of the golden ratio keep the hues of successive identities far apart."""
    return tuple(round(255 * value) for value in colorsys.hsv_to_rgb(identity * 0.618034 % 1, 0.85, 1.0)[::-1])


def polyline(image: Array, points: Array, tint: tuple[int, ...], thickness: int, closed: bool = False) -> None:
    """Draw an anti-aliased line through (N, 2) points, on a BGR image in place."""
    fixed = np.rint(np.clip(points, -1e6, 1e6) * 2**_SHIFT).astype(np.int32)
    cv2.polylines(image, [fixed], closed, tint, thickness, cv2.LINE_AA, _SHIFT)


def labelled_box(image: Array, box: list[float], identity: int, thickness: int) -> None:
    """Draw a person's xyxy box and number, on a BGR image in place."""
    left, top, right, bottom = box
    tint = colour(identity)
    polyline(image, np.array([[left, top], [right, top], [right, bottom], [left, bottom]]), tint, thickness, True)
    scale = 0.25 + 0.17 * thickness
    (width, height), _ = cv2.getTextSize(str(identity), cv2.FONT_HERSHEY_SIMPLEX, scale, 1)
    x = max(round(left), 0)
    y = max(round(top), height + 4)
    cv2.rectangle(image, (x, y - height - 4), (x + width + 4, y), tint, cv2.FILLED)
    cv2.putText(image, str(identity), (x + 2, y - 2), cv2.FONT_HERSHEY_SIMPLEX, scale, (0, 0, 0), 1, cv2.LINE_AA)


def hide_heads(image: Array, boxes: Array, heads: bool) -> None:
    """Replace each head, with a wide margin, by a few flat blocks."""
    for left, top, right, bottom in boxes.tolist():
        size = (bottom - top) / (1 if heads else HEADS_PER_BODY)
        reach = max(size, (right - left) / 2)
        centre = (left + right) / 2
        edges = centre - reach, top - 0.5 * size, centre + reach, top + 1.5 * size
        x0, y0, x1, y1 = (max(round(edge), 0) for edge in edges)
        if (patch := image[y0:y1, x0:x1]).size:
            coarse = cv2.resize(patch, (4, 4), interpolation=cv2.INTER_AREA)
            patch[:] = cv2.resize(coarse, patch.shape[1::-1], interpolation=cv2.INTER_NEAREST)


@dataclass(eq=False)
class Annotated(Sink):
    """Draws on each frame, and writes it to a file, shows it, or both."""

    needs_pixels = one_size = True
    path: Path | None
    fps: float
    config: Config
    heads: Callable[[], bool]  # says whether boxes are heads
    blur: bool
    on_close: Callable[[], None] | None  # if given, a window opens, and this is called when it is closed
    pixel_aspect: Fraction = Fraction(1)
    sound: Sound | None = None

    def __post_init__(self) -> None:
        self._encoder = self.path and Encoder(self.path, self.fps, pixel_aspect=self.pixel_aspect, sound=self.sound)
        self._viewer: Viewer | None = None
        self._trails: dict[int, deque[tuple[float, float, float]]] = {}

    def write(self, result: Result, image: Array | None) -> None:
        if image is None:
            return
        image = self.draw(result, image.copy())
        if self._encoder:
            self._encoder.write(image, result.time)
        if self.on_close:
            size = len(image), image.shape[1]
            self._viewer = self._viewer or Viewer(result.camera or "torchtrack")
            if not self._viewer.show(cv2.resize(image, squared(size, self.pixel_aspect)[::-1])):
                self.on_close()

    def draw(self, result: Result, image: Array) -> Array:
        """Draw a result on an (H, W, 3) BGR image in place, and return it."""
        boxes = result.boxes.numpy()
        size = len(image), image.shape[1]
        thickness = max(round(len(image) / 400), 1)
        if self.blur:
            hide_heads(image, boxes, self.heads())
        for points in (shape.points for shapes in (self.config.lines, self.config.zones) for shape in shapes):
            polyline(image, in_pixels(points, size), (255, 255, 255), thickness, closed=len(points) > 2)
        for region in self.config.ignore:
            polyline(image, in_pixels(region.points, size), (90, 90, 90), thickness, closed=True)
        for identity, (x, y) in zip(result.ids.tolist(), feet(boxes).tolist(), strict=True):
            self._trails.setdefault(identity, deque()).append((result.time, x, y))
        for identity, trail in list(self._trails.items()):
            while trail and trail[0][0] < result.time - _TRAIL:
                trail.popleft()
            if not trail:
                del self._trails[identity]
        for identity, box in zip(result.ids.tolist(), boxes.tolist(), strict=True):
            polyline(image, np.array(self._trails[identity])[:, 1:], colour(identity), thickness)
            labelled_box(image, box, identity, thickness)
        return image

    def close(self, complete: bool) -> None:
        if self._viewer:
            self._viewer.close()
        if self._encoder:
            self._encoder.close(complete)
