"""A site's views side by side, with a view from above."""

import math
from collections import deque
from pathlib import Path

import cv2
import numpy as np
from numpy import ndarray as Array

from ..config import SiteSettings
from ..core.results import Result
from ..core.sightings import Sighting, Verdict
from ..io.outputs.drawing import colour, hide_heads, labelled_box, polyline
from ..io.outputs.encoder import Encoder
from ..io.outputs.sink import Sink
from .report import SiteTally
from .snapshots import TICK

_FRAMES = 5  # to a tick
_TILE = (360, 480)  # pixels, unless the whole would then be wider than...
_WIDEST = 2880
_STALE = 3.0  # seconds after which a camera's last frame is no longer shown
_TRAIL = 8  # ticks
_FARTHEST = 100.0  # metres from the middle of the people; anyone further off is an error near the horizon
_WHITE, _GRID, _GROUND = (255, 255, 255), (70, 70, 70), 40


class SiteVideo(Sink):
    """Draws the moments of a `tally`. A person has one colour and one number in every view."""

    def __init__(self, path: Path, tally: SiteTally, cameras: list[str], settings: SiteSettings, blur: bool) -> None:
        self._encoder = Encoder(path, _FRAMES / TICK)
        self._tally = tally
        self._cameras = cameras
        self._blur = blur
        self._columns = math.ceil(math.sqrt(len(cameras) + 1)) if len(cameras) > 2 else len(cameras) + 1
        self._tile = tuple(round(side * min(_WIDEST / self._columns / _TILE[1], 1)) for side in _TILE)
        self._shapes = [np.array(own.points) for shapes in (settings.lines, settings.zones) for own in shapes]
        self._bounds = np.concatenate([np.zeros((0, 2)), *self._shapes])  # points that the view from above must hold
        self._trails: deque[dict[int, Array]] = deque(maxlen=_TRAIL)
        self._latest: dict[str, tuple[Sighting, Verdict]] = {}

    def write(self, result: Result, image: Array | None) -> None:
        moment = self._tally.moment
        placed = np.isfinite(moment.ground).all(1)
        self._trails.append(dict(zip(moment.ids[placed].tolist(), moment.ground[placed], strict=True)))
        above = self._from_above(moment.ground[placed])
        for step in range(_FRAMES):
            now = moment.time + TICK * ((step + 0.5) / _FRAMES - 0.5)
            for name, frames in moment.frames.items():
                self._latest[name] = min(frames, key=lambda frame: abs(frame[0].time - now))
            tiles = [*(self._view(name, now) for name in self._cameras), above]
            tiles += [np.zeros_like(above)] * (-len(tiles) % self._columns)
            rows = [np.hstack(tiles[start : start + self._columns]) for start in range(0, len(tiles), self._columns)]
            self._encoder.write(np.vstack(rows), moment.time + step * TICK / _FRAMES)

    def _view(self, name: str, now: float) -> Array:
        tile = np.zeros((*self._tile, 3), np.uint8)
        if name in self._latest and now - self._latest[name][0].time < _STALE:
            sighting, verdict = self._latest[name]
            view: Array = tile
            if sighting.thumbnail:
                picture = np.asarray(cv2.imdecode(np.frombuffer(sighting.thumbnail, np.uint8), cv2.IMREAD_COLOR))
                scale = float(np.divide(self._tile, picture.shape[:2]).min())
                view = tile[: round(scale * picture.shape[0]), : round(scale * picture.shape[1])]
                view[:] = cv2.resize(picture, view.shape[1::-1], interpolation=cv2.INTER_AREA)
            boxes = sighting.boxes * (view.shape[1::-1] * 2)
            if self._blur:
                hide_heads(tile, boxes, heads=False)
            for identity, box in zip(verdict.ids.tolist(), boxes.tolist(), strict=True):
                if identity:
                    labelled_box(tile, box, identity, 1)
        return _captioned(tile, name)

    def _from_above(self, ground: Array) -> Array:
        """x runs to the right and y up. The view grows to hold everywhere that someone has been."""
        tile = np.full((*self._tile, 3), _GROUND, np.uint8)
        if len(points := np.concatenate([self._bounds, ground])):
            points = points[abs(points - np.median(points, 0)).max(1) < _FARTHEST]
        if not len(points):
            return _captioned(tile, "from above: no positions")
        self._bounds = low, high = np.array([np.floor(points.min(0)), np.ceil(points.max(0))])
        size = np.array(self._tile[::-1])
        scale = (size / (high - low + 3)).min()

        def pixels(metres: Array) -> Array:
            return (metres - (low + high) / 2) * (scale, -scale) + size / 2

        step = 10 ** max(math.ceil(math.log10(12 / scale)), 0)
        reach = size / 2 / scale
        for axis in range(2):
            middle = (low + high)[axis] / 2
            for value in np.arange((middle - reach[axis]) // step * step, middle + reach[axis], step):
                ends = np.array([(low + high) / 2 - reach, (low + high) / 2 + reach])
                ends[:, axis] = value
                polyline(tile, pixels(ends), _GRID, 1)
        for shape in self._shapes:
            polyline(tile, pixels(shape), _WHITE, 1, closed=len(shape) > 2)
        for identity in self._trails[-1]:
            trail = pixels(np.array([own[identity] for own in self._trails if identity in own])).clip(-1e4, 1e4)
            polyline(tile, trail, colour(identity), 1)
            x, y = map(round, trail[-1])
            cv2.circle(tile, (x, y), 5, colour(identity), cv2.FILLED, cv2.LINE_AA)
            cv2.putText(tile, str(identity), (x + 7, y + 4), cv2.FONT_HERSHEY_SIMPLEX, 0.42, _WHITE, 1, cv2.LINE_AA)
        return _captioned(tile, f"from above, {step} m grid")

    def close(self, complete: bool) -> None:
        self._encoder.close(complete)


def _captioned(tile: Array, text: str) -> Array:
    for tint, thickness in (((0, 0, 0), 3), (_WHITE, 1)):
        cv2.putText(tile, text, (6, 16), cv2.FONT_HERSHEY_SIMPLEX, 0.5, tint, thickness, cv2.LINE_AA)
    return tile
