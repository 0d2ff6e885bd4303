"""Turns a window into `Result`s."""

import dataclasses
import math

import numpy as np
import torch
from numpy import ndarray as Array

from torchtrack_kernels.jit import jit

from ..config import Config, record
from ..core.results import Result
from ..core.window import Window
from ..geometry.boxes import BOTTOM, LEFT, LOG_HEIGHT, LOG_WIDTH, RIGHT, TOP, X, Y, feet, heights
from ..geometry.calibration import Calibration
from ..geometry.heads import body_to_head
from ..motion.flow import Flow
from ..motion.history import history_of
from ..motion.smoothing import CONFIDENCE, EXTENDED, VX, VY, render


@jit
def _boxes(values: Array, aspect: float, pull: float, inside: float, height: int, width: int) -> tuple[Array, Array]:
    """Boxes for rows of `render`, and which to show: not one outside the frame, nor an extension that is leaving."""
    boxes = np.empty((len(values), 4))
    shown = np.empty(len(values), np.bool_)
    for n in range(len(values)):
        # Detectors judge width far worse than height, so widths near a body's usual one are pulled towards it.
        excess = values[n, LOG_WIDTH] - values[n, LOG_HEIGHT] - math.log(aspect)
        wide = math.exp(values[n, LOG_WIDTH] - pull * excess * math.exp(-((excess / 0.7) ** 4)))
        tall = math.exp(values[n, LOG_HEIGHT])
        left, top = values[n, X] - wide / 2, values[n, Y] - tall / 2
        boxes[n, LEFT] = left
        boxes[n, TOP] = top
        boxes[n, RIGHT] = left + wide
        boxes[n, BOTTOM] = top + tall
        visible = max(min(left + wide, width) - max(left, 0), 0) * max(min(top + tall, height) - max(top, 0), 0)
        shown[n] = abs(left) + abs(top) + wide + tall < 1e30 and (
            not width or visible > values[n, EXTENDED] * inside * wide * tall
        )
    return boxes, shown


class Smoother:
    """Gives everyone in a window a box in every frame: smoothed, in the frame's own pixels, and on the ground."""

    def __init__(self, config: Config, calibration: Calibration | None, name: str, heads: bool) -> None:
        self._calibration = calibration
        self._name = name
        self._settings = config.output
        self._heads = heads
        self._with_hindsight = record(config.output)
        self._online = record(dataclasses.replace(config.output, coast=config.output.live_coast))
        self._retired = self._highest = 0

    def retire_identities(self) -> None:
        """Number the people of a new window after all who have been reported."""
        self._retired = self._highest

    def __call__(self, window: Window, flow: Flow | None, start: int, stop: int, online: bool) -> list[Result]:
        """Results for rows `start` to `stop` of the window's frames."""
        frames = window.frames.rows[start:stop]
        identities, table = render(
            history_of(window, flow), start, stop, self._online if online else self._with_hindsight
        )
        frame, track = np.nonzero(np.isfinite(table[..., CONFIDENCE]))
        values = table[frame, track]
        pull = self._settings.aspect_pull * window.noise_scale
        boxes, shown = _boxes(values, self._settings.aspect, pull, self._settings.inside, *(window.size or (0, 0)))
        frame, values, boxes = frame[shown], values[shown], boxes[shown]

        world = self._on_the_ground(boxes, values[:, [VX, VY]]) if self._calibration else []
        if self._heads:
            boxes = body_to_head(boxes, self._calibration)
        floats = [boxes * frames["zoom"][frame], values[:, CONFIDENCE], *world]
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
