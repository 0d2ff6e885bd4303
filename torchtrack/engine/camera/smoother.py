"""Turns windows into `Result`s."""

import math
from collections.abc import Sequence
from typing import Annotated

import numpy as np
import torch
from numpy import ndarray as Array

from torchtrack_kernels.ahead import expect
from torchtrack_kernels.passes import each
from torchtrack_kernels.structs import Struct, struct

from ...config import Config
from ...config.schema import Region
from ...core.results import Result, unchecked
from ...core.scan import Kind
from ...core.state import Saved, saved
from ...geometry.boxes import BOTTOM, HEADS_PER_BODY, LEFT, LOG_HEIGHT, LOG_WIDTH, RIGHT, TOP, Size, X, Y, feet, heights
from ...geometry.calibration import Calibration
from ...geometry.heads import body_to_head, head_to_body
from ...geometry.regions import Polygon, check_on_frame, in_pixels
from ...motion.smoothing import (
    CERTAINTY,
    CONFIDENCE,
    EXTENDED,
    IDENTITY,
    LATEST,
    VX,
    VY,
    Smoothing,
    find_tracks,
    fit_settings,
    render,
)
from ...trackers.base import BaseTracker

_HEAD = Kind.HEAD.value
# What is known of each person in a result, beyond its own columns. `box` is in the window's pixels.
_PERSON = np.dtype([("box", "f8", 4), ("velocity", "f8", 2), ("head", "i8"), ("frame", "i8")])
_FIND = fit_settings + find_tracks


@struct
class Smoother(Saved, Struct):
    """Gives everyone in a window a box in every frame: smoothed, in the frame's own pixels, and on the ground."""

    retired: int = saved("retired", 0)  # is added to the window's identities
    highest: int = saved("highest", 0)  # that has been reported
    task: Smoothing
    doubt_power: float  # 0 if the tracker has no doubts
    plain: bool  # the columns need no more work: there are no heads, no ignored regions and no ground

    # The columns of its latest results, one frame's people after another's.
    count: int
    heads: int  # how many of those are
    numbers: Annotated[Array, int, 3, 0]  # ids, classes, detection
    shares: Annotated[Array, np.float32, 2, 0]  # scores, certainty
    boxes: Annotated[Array, np.float32, 0, 4]
    people: Annotated[Array, _PERSON, 0]
    frames: Annotated[Array, int, 0, 4]  # each one's index, height and width, and where its people end
    times: Annotated[Array, float, 0]

    def __init__(self, config: Config, calibration: Calibration | None, name: str, heads: bool) -> None:
        self._calibration = calibration
        self._name = name
        self._settings = config.output
        self._as_heads = heads
        self._ignored = [Polygon(region.points) for region in config.ignore]
        self.plain = not (calibration or heads or config.ignore)
        expect(_FIND, render, _emit)

    def begin(self, tracker: BaseTracker) -> None:
        """Read this tracker's window from now on."""
        self.task = Smoothing(self._settings, tracker.window, tracker.threads)
        self.doubt_power = tracker.doubt_power * tracker.samples
        self.times = np.zeros(0)

    def fit_regions(self, regions: Sequence[Region], size: Size, stretch: Array) -> None:
        """Check the ignored regions against frames of `size`. (2,) `stretch` turns their pixels into the window's."""
        for number, region in enumerate(regions, 1):
            title = f"ignored region {repr(region.name) if region.name else number}"
            check_on_frame(region.points, size, title, self._name)
        self._ignored = [Polygon(in_pixels(region.points, size) * stretch) for region in regions]

    def retire_identities(self, highest: int = 0) -> None:
        """Number the people of a new window after all who have been reported, and after `highest`."""
        self.retired = self.highest = max(self.highest, highest)

    def _make_room(self, frames: int, rows: int) -> None:
        self.task.table, self.people = np.empty((rows, LATEST + 1)), np.empty(rows, _PERSON)
        self.numbers, self.shares = np.empty((3, rows), int), np.empty((2, rows), np.float32)
        self.boxes = np.empty((rows, 4), np.float32)
        self.frames = np.empty((frames, 4), int)
        self.times = np.empty(frames)

    def _results(self) -> list[Result]:
        count, length = self.count, self.task.stop - self.task.start
        numbers = self.numbers[:, :count].copy()
        shares = self.shares[:, :count].copy()
        boxes = self.boxes[:count].copy()
        frames, ground = self.frames[:length].tolist(), None
        if self.heads or not self.plain:
            shown, boxes, ground = self._refined(self.people[:count])
            numbers, shares = np.ascontiguousarray(numbers[:, shown]), np.ascontiguousarray(shares[:, shown])
            for frame, end in zip(frames, np.append(0, shown.cumsum())[self.frames[:length, -1]].tolist(), strict=True):
                frame[-1] = end
            self.highest = int(numbers[0].max(initial=self.highest))
        results, a = [], 0
        for (index, height, width, b), time in zip(frames, self.times[:length].tolist(), strict=True):
            own = numbers[0, a:b], numbers[1, a:b], numbers[2, a:b], shares[0, a:b], shares[1, a:b], boxes[a:b]
            ids, classes, detection, scores, certainty, corners = map(torch.from_numpy, own)
            place = map(torch.from_numpy, (ground[0][a:b], ground[1][a:b])) if ground else (None, None)
            size, sure = (height, width) if height else None, certainty if self.doubt_power else None
            results += [
                unchecked(index, time, ids, corners, scores, *place, self._name, classes, detection, size, sure)
            ]
            a = b
        return results

    def _refined(self, people: Array) -> tuple[Array, Array, tuple[Array, Array] | None]:
        """Which people to show; and of those, the boxes to report, and their places and speeds on the ground."""
        window, heads = self.task.window, people["head"] > 0
        boxes, bodies = people["box"].copy(), people["box"].copy()
        if self.heads:
            bodies[heads] = head_to_body(boxes[heads], self._calibration)
        if self._as_heads:
            boxes[~heads] = body_to_head(boxes[~heads], self._calibration)
        shown = np.ones(len(people), bool)
        for region in self._ignored:
            shown &= ~region.hides(boxes, window.size)
        boxes = (boxes * window.frames.rows["zoom"][people["frame"]])[shown].astype(np.float32)
        if not self._calibration:
            return shown, boxes, None
        return shown, boxes, _on_the_ground(self._calibration, bodies[shown], people["velocity"][shown])


def smooth(cameras: Sequence[Smoother]) -> list[list[Result]]:
    """Each one's results for the frames that its task has chosen."""
    tasks = [own.task for own in cameras]
    _FIND(tasks)
    for own in cameras:
        length = own.task.stop - own.task.start
        if length > own.times.size or length * own.task.count > own.people.size:
            own._make_room(2 * length, 2 * length * own.task.count)
    render(tasks)
    _emit(cameras)
    return [own._results() for own in cameras]


@each
def _emit(own: Smoother) -> None:
    """Fill in the columns from the task's table. Leave out a box outside the frame, or extended out of it."""
    task, window, settings = own.task, own.task.window, own.task.options[0]
    length, n, own.heads = task.stop - task.start, 0, 0
    for f in range(length):
        frame = window.frames.rows[task.start + f]
        for track in range(task.count):
            values = task.table[track * length + f]
            if not math.isfinite(values[CONFIDENCE]):
                continue
            seen, person = window.observations.rows[int(values[LATEST])], own.people[n]
            head = seen["kind"] == _HEAD
            # Detectors judge width far worse than height, so widths near a body's usual one are pulled towards it.
            excess = values[LOG_WIDTH] - values[LOG_HEIGHT] - math.log(settings["aspect"])
            pull, size = (0.0, 1 / HEADS_PER_BODY) if head else (task.aspect_pull, 1.0)
            wide = size * math.exp(values[LOG_WIDTH] - pull * excess * math.exp(-(excess**2)))
            tall = size * math.exp(values[LOG_HEIGHT])
            left, top = values[X] - wide / 2, values[Y] - tall / 2
            across, down = min(left + wide, window.width) - max(left, 0), min(top + tall, window.height) - max(top, 0)
            inside = max(across, 0.0) * max(down, 0.0) > values[EXTENDED] * settings["inside"] * wide * tall
            if not (abs(left) + abs(top) + wide + tall < 1e30 and (inside or not window.width)):
                continue
            box = person["box"]
            box[LEFT], box[TOP], box[RIGHT], box[BOTTOM] = left, top, left + wide, top + tall
            for side in range(4):
                own.boxes[n, side] = box[side] * frame["zoom"][side]
            person["velocity"][X], person["velocity"][Y] = values[VX], values[VY]
            person["head"], person["frame"] = head, task.start + f
            own.numbers[0, n], own.numbers[1, n] = task.tracks[track, IDENTITY] + own.retired, seen["class"]
            own.numbers[2, n] = seen["detection"] if seen["frame"] == window.frames.base + task.start + f else -1
            own.shares[0, n], own.shares[1, n] = values[CONFIDENCE], 1 - (1 - values[CERTAINTY]) ** own.doubt_power
            own.highest = max(own.highest, own.numbers[0, n] * own.plain)
            n, own.heads = n + 1, own.heads + head
        own.frames[f, 0], own.frames[f, 3], own.times[f] = frame["index"], n, frame["time"]
        own.frames[f, 1] = round(window.height * frame["zoom"][Y])
        own.frames[f, 2] = round(window.width * frame["zoom"][X])
    own.count = n


def _on_the_ground(calibration: Calibration, boxes: Array, velocity: Array) -> tuple[Array, Array]:
    """The (N, 2) places of bodies in metres, and their (N,) speeds."""
    here = calibration.to_ground(feet(boxes))
    moment = 0.01 * heights(boxes)[:, None] / np.maximum(np.linalg.norm(velocity, axis=1, keepdims=True), 1e-9)
    ahead = calibration.to_ground(feet(boxes) + velocity * moment)
    return here.astype(np.float32), np.linalg.norm((ahead - here) / moment, axis=1).astype(np.float32)
