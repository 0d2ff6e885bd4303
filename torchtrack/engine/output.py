"""Turns a window into `Result`s."""

import dataclasses
import math

import numpy as np
import torch
from numpy import ndarray as Array

from torchtrack_kernels.jit import jit

from ..config import Config
from ..geometry.boxes import feet, heights
from ..geometry.calibration import Calibration
from ..geometry.heads import body_to_head
from ..motion.bundles import Bundles
from ..motion.flow import Flow
from ..motion.smoothing import Past, render
from ..results import Result
from ..settings import record
from .window import Window

_NO_BUNDLES = Bundles(1, 0)


def past(window: Window, flow: Flow | None) -> Past:
    bundles = flow.bundles if flow else _NO_BUNDLES
    return Past(window.observations.rows, window.frames.rows, *bundles.arrays, window.frames.base, bundles.base)


@jit
def _boxes(values: Array, aspect: float, pull: float, inside: float, height: int, width: int) -> tuple[Array, Array]:
    """Boxes for rows of `render`, and which to show: not one outside the frame, nor an extension that is leaving."""
    boxes, shown = np.empty((len(values), 4)), np.empty(len(values), np.bool_)
    for n in range(len(values)):
        # Detectors judge width far worse than height, so widths near a body's usual one are pulled towards it.
        excess = values[n, 3] - values[n, 2] - math.log(aspect)
        wide, tall = math.exp(values[n, 3] - pull * excess * math.exp(-((excess / 0.7) ** 4))), math.exp(values[n, 2])
        left, top = values[n, 0] - wide / 2, values[n, 1] - tall / 2
        boxes[n, 0], boxes[n, 1], boxes[n, 2], boxes[n, 3] = left, top, left + wide, top + tall
        visible = max(min(left + wide, width) - max(left, 0), 0) * max(min(top + tall, height) - max(top, 0), 0)
        shown[n] = abs(left) + abs(top) + wide + tall < 1e30 and (
            not width or visible > values[n, 7] * inside * wide * tall
        )
    return boxes, shown


class Reporter:
    def __init__(self, config: Config, calibration: Calibration | None, name: str, heads: bool) -> None:
        self._calibration, self._name = calibration, name
        self._settings, self._heads = config.output, heads
        self._with_hindsight = record(config.output)
        self._live = record(dataclasses.replace(config.output, coast=config.output.live_coast))
        self._retired = self._highest = 0

    def retire_identities(self) -> None:
        """Number the people of a new window after all who have been reported."""
        self._retired = self._highest

    def __call__(self, window: Window, flow: Flow | None, start: int, stop: int, live: bool) -> list[Result]:
        """Results for rows `start` to `stop` of the window's frames."""
        frames = window.frames.rows[start:stop]
        identities, table = render(past(window, flow), start, stop, self._live if live else self._with_hindsight)
        frame, track = np.nonzero(np.isfinite(table[..., 6]))
        values = table[frame, track]
        pull = self._settings.aspect_pull * window.roughness
        boxes, shown = _boxes(values, self._settings.aspect, pull, self._settings.inside, *(window.size or (0, 0)))
        frame, values, boxes = frame[shown], values[shown], boxes[shown]

        world = self._on_the_ground(boxes, values[:, 4:6]) if self._calibration else []
        if self._heads:
            boxes = body_to_head(boxes, self._calibration)
        floats = [boxes * frames["zoom"][frame], values[:, 6], *world]
        columns = {
            name: rows.astype(np.float32)
            for name, rows in zip(("boxes", "scores", "ground", "speeds"), floats, strict=False)
        }
        columns["ids"] = identities[track[shown]] + self._retired
        self._highest = int(columns["ids"].max(initial=self._highest))
        bounds = np.searchsorted(frame, np.arange(len(frames) + 1)).tolist()
        return [
            Result(
                index, time, camera=self._name, **{name: torch.from_numpy(rows[a:b]) for name, rows in columns.items()}
            )
            for index, time, a, b in zip(
                frames["index"].tolist(), frames["time"].tolist(), bounds, bounds[1:], strict=False
            )
        ]

    def _on_the_ground(self, boxes: Array, velocity: Array) -> list[Array]:
        assert self._calibration
        here = self._calibration.to_ground(feet(boxes))
        moment = 0.01 * heights(boxes)[:, None] / np.maximum(np.linalg.norm(velocity, axis=1, keepdims=True), 1e-9)
        ahead = self._calibration.to_ground(feet(boxes) + velocity * moment)
        return [here, np.linalg.norm((ahead - here) / moment, axis=1)]
