"""Feature flow for one camera: which detections get corners, and how far each is followed."""

from collections.abc import Generator
from typing import Any

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.flow.layout import CELL_X, CELL_Y, LEVEL, PLACE, SEARCH, SLOT, SPACING, halved

from ..config import FlowSettings
from ..core.runtime.batching import Pause, ReadBack, Request, Step
from ..core.state import Saved, saved
from ..core.window import Scan, Window
from ..geometry.boxes import heights, overlaps, widths
from . import bundles as bundle_ops
from .egomotion import EgomotionGrid
from .follow import Follow
from .pyramids import LEVELS, Arena, Ring

_MAX_SPAN = 240  # frames each way, whatever the frame rate
_LAG = 0.4  # seconds of frames that may wait, to be followed through in one launch
_LAG_WHILE_MOVING = 3  # frames; the grid that measures the camera's motion soon slides off its corners
MOST_STEPS = 32  # of a point in one launch. A GPU takes them one after another, and all cameras wait for that
_NO_CELLS = np.zeros((0, 5), np.int32)


class Flow(Saved):
    """Follows corners on one camera's people through its ring of pyramids, and measures the camera's motion.

    Nothing needs the flow before the next scan or result, so frames wait and are followed through many at a time.
    Calling `catch_up` sooner changes no number.
    """

    ring: Ring = saved("ring")
    bundles: bundle_ops.Bundles = saved("bundles")
    _egomotion: EgomotionGrid | None = saved("camera_motion")
    reached: int = saved("reached", 0)  # the last frame that has been followed to
    _due: int = saved("due", 0)  # the frame at which to catch up in any case
    thumbnail: Array | None = saved("thumbnail", None, np.zeros((0, 0), np.float32))  # the newest coarsest level
    lost: int = saved("lost", 0)  # bundles that failed before anything took over from them

    def __init__(self, window: Window, arena: Arena, settings: FlowSettings, thumbnails: bool) -> None:
        self._window = window
        self._settings = settings
        self._span = min(max(round(settings.seconds * window.fps), 1), _MAX_SPAN)
        self.ring = Ring(arena, self._span + 1, window.frames.end)
        self._scale = 2**arena.skip
        self._egomotion = EgomotionGrid(arena.size) if settings.camera_motion else None
        self._points = settings.columns * settings.rows
        self.bundles = bundle_ops.Bundles(window.pools, self._points, self._span)
        self._thumbnails = thumbnails
        self._relieved: list[int] = []
        self._lag = min(max(round(_LAG * window.fps), 1), self._span, MOST_STEPS)
        self.reached = self.ring.newest
        self._due = self.reached + 1

    def wanted(self, scans: list[Scan]) -> bool:
        """Whether `step` has work to do."""
        ring = self.ring
        return (bool(scans) or ring.newest >= self._due or self._thumbnails) and ring.newest >= ring.oldest

    def step(self, scans: list[Scan], advanced: bool) -> Step:
        """Bring all bundles up to the newest frame, and start new ones for `scans`, which may be late."""
        ring = self.ring
        known = len(self.bundles)
        cells = [_NO_CELLS]
        if scans:
            yield from self.catch_up(ring.newest - advanced)
        for scan in scans:
            boxes, level = self._seed(scan)
            cells.append(self._cells(boxes / self._scale, level, ring.places[scan.frame % ring.length]))
        yield from self._follow(ring.newest, known, np.concatenate(cells))
        if scans or ring.newest >= self._due:
            lag = self._lag
            if self._egomotion:
                self._egomotion.refresh(bundle_ops.predicted_boxes(*self.bundles.arrays, ring.newest)[1] / self._scale)
                lag = min(lag, _LAG_WHILE_MOVING) if self._egomotion.moving else lag
            self._due = ring.newest + lag

    def catch_up(self, frame: int) -> Step:
        """Follow all bundles up to the frame of this number, if they are behind it."""
        if self.reached < frame and self.ring.newest >= self.ring.oldest:
            yield from self._follow(frame, len(self.bundles), _NO_CELLS)

    def skip(self) -> Step:
        """Pass a frame that has no pixels."""
        yield from self.catch_up(self.ring.newest)
        self.ring.skip()
        self.reached = self.ring.newest
        self._due = self.reached + 1

    def _follow(self, goal: int, known: int, cells: Array) -> Step:
        """The bundles from row `known` on are new, and find their corners in `cells`."""
        while (yield from self._launch(goal, known, cells)):
            known, cells = len(self.bundles), _NO_CELLS
            yield Pause()

    def _launch(self, goal: int, known: int, cells: Array) -> Generator[Request, Any, bool]:
        """Follow every bundle for up to `MOST_STEPS`, and return whether any has further to go."""
        ring, settings = self.ring, self._settings
        oldest, seeded = ring.oldest, len(cells)
        legs = np.empty((2 * len(self.bundles), 2), np.int64)
        count, short = bundle_ops.plan_legs(self.bundles.rows, self._span, oldest, goal, MOST_STEPS, legs)
        legs = legs[:count]
        while self._relieved:  # only now, so that they still reach the detections that take over from them
            self.bundles.rows["lives"][self._relieved.pop()] -= 1
        start = max(self.reached, oldest)
        egomotion = self._egomotion if goal > start else None
        count = count * self._points + (egomotion.count * (goal - start) if egomotion else 0)
        if not (count or seeded or self._thumbnails):
            self.reached = goal
            return False

        points, corner, plan = np.zeros((count, 4), np.float32), np.full(count, -1), np.zeros((count, 5), np.int32)
        numbers = oldest, ring.newest, settings.levels, LEVELS, self._scale, known
        bundle_ops.plan_points(*self.bundles.arrays, legs, numbers, points, corner, plan)
        slots = ring.slots()
        if egomotion:
            steps = range(start - oldest, goal - oldest)
            cells = egomotion.add(slots[steps.start], steps, cells, points, corner, plan)
        assert ring.bank
        route = np.concatenate([slots, slots[::-1]])
        thumbnail = slots[-1] if self._thumbnails else None
        answer = yield Follow(ring.bank, ring.arena.size, settings, cells, points, corner, plan, route, thumbnail)
        yield ReadBack()
        corners, tracked, seen = answer.result()

        frames = self._window.frames
        if self._thumbnails:
            self.thumbnail = seen.reshape(halved(ring.arena.size[0], LEVELS - 1), -1)
        if egomotion and (shifts := egomotion.shifts(corners, tracked, goal - start)).any():
            offsets = frames.rows["offset"][start - frames.base :]
            offsets[: len(shifts) + 1] = np.vstack([offsets[0], shifts * self._scale]).cumsum(0)
            offsets[len(shifts) + 1 :] = offsets[len(shifts)]
        tracked[:, PLACE] *= self._scale
        if seeded:
            new = self.bundles.rows["slot"][known:]
            self.bundles.paths.rows[new, self._span] = corners[:seeded].reshape(-1, self._points, 2) * self._scale
        limits = (settings.residual, settings.stray, settings.quorum)
        self.lost += bundle_ops.absorb(*self.bundles.arrays, legs, tracked, frames.rows, frames.base, limits)
        self.reached = goal
        return short

    def _seed(self, scan: Scan) -> tuple[Array, Array]:
        """Give each detection a bundle: a young one that is already on it, or a new one.

        Returns each new bundle's box and its finest level.
        """
        settings = self._settings
        rows = self.bundles.rows
        ring = self.ring
        if scan.frame < ring.oldest or not len(scan):
            return np.zeros((0, 4)), np.zeros(0)
        alive, carried = bundle_ops.predicted_boxes(*self.bundles.arrays, scan.frame)
        wanted = np.ones(len(scan), bool)
        since = np.full(len(scan), max(scan.frame - self._span, ring.oldest, self._window.frames.base))
        if len(alive) and settings.handover:
            match = overlaps(scan.boxes, carried)
            match *= (match > settings.overlap) & (match == match.max(0))
            newest = alive[len(alive) - 1 - (match[:, ::-1] > 0).argmax(1)]
            found = match.any(1)
            shared = found & (scan.time - rows["time"][newest] < settings.refresh)
            scan.bundles[shared] = self.bundles.base + newest[shared]
            wanted &= ~shared
            self._relieved += alive[match[wanted].any(0)].tolist()
            since[found] = np.maximum(rows["seed"][newest], since)[found]

        boxes = scan.boxes[wanted]
        size = heights(boxes) / self._scale
        level = np.searchsorted(settings.height * 2.0 ** np.arange(1, LEVELS - 1), size)
        scan.bundles[wanted] = self.bundles.end + np.arange(len(boxes))
        frames: Any = {"seed": scan.frame, "origin": scan.frame - self._span, "first": scan.frame, "last": scan.frame}
        frames |= {"time": scan.time, "goal": since[wanted]}
        self.bundles.append(len(boxes), lives=max(settings.handover, 1), level=level, box=boxes, **frames)
        return boxes, level

    def _cells(self, boxes: Array, level: Array, slot: int) -> Array:
        """A grid over the head and trunk, where a box is least likely to hold background."""
        settings = self._settings
        across = 0.5 + settings.width * ((np.arange(settings.columns) + 0.5) / settings.columns - 0.5)
        down = settings.top + (settings.bottom - settings.top) * (np.arange(settings.rows) + 0.5) / settings.rows
        boxes = boxes / 2.0 ** level[:, None]
        left, top, right, bottom = boxes.T[..., None]
        cells = np.empty((len(boxes), settings.rows, settings.columns, 5))
        cells[..., SLOT], cells[..., LEVEL] = slot, level[:, None, None]
        cells[..., CELL_X] = (left + (right - left) * across)[:, None]
        cells[..., CELL_Y] = (top + (bottom - top) * down)[:, :, None]
        cells[..., SPACING] = np.maximum(widths(boxes) * settings.width / settings.columns / SEARCH, 1)[:, None, None]
        return np.rint(cells).astype(np.int32).reshape(-1, 5)
