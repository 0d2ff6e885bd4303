"""Feature flow for one camera: which detections get corners, and how far each is followed."""

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.flow.layout import CELL_X, CELL_Y, LEVEL, PLACE, SEARCH, SLOT, SPACING, halved

from ..config import FlowSettings
from ..core.batching import ReadBack, Step
from ..core.window import Scan, Window
from ..geometry.boxes import heights, overlaps, widths
from . import bundles as bundle_ops
from .egomotion import EgomotionGrid
from .follow import Follow
from .pyramids import LEVELS, Arena, Ring

_MAX_SPAN = 240  # frames each way, whatever the frame rate


class Flow:
    """Follows corners on one camera's people through its ring of pyramids, and measures the camera's motion."""

    def __init__(self, window: Window, arena: Arena, settings: FlowSettings, thumbnails: bool) -> None:
        self._window = window
        self._settings = settings
        self._span = min(max(round(settings.seconds * window.fps), 1), _MAX_SPAN)
        self.ring = Ring(arena, self._span + 1, window.frames.end)
        self._scale = 2**arena.skip
        self._egomotion = EgomotionGrid(arena.size) if settings.camera_motion else None
        self._points = settings.columns * settings.rows
        self.bundles = bundle_ops.Bundles(self._points, self._span)
        self._thumbnails = thumbnails
        self._relieved: list[int] = []
        self.thumbnail: Array | None = None  # the newest frame's coarsest level, if `thumbnails`
        self.lost = 0  # bundles that failed before anything took over from them

    def step(self, scans: list[Scan], advanced: bool) -> Step:
        """Bring all bundles up to the newest frame, and start new ones for `scans`, which may be late."""
        ring = self.ring
        settings = self._settings
        known = len(self.bundles)
        slots = self.ring.slots()
        back = np.zeros(0, np.int64)
        cells = np.zeros((0, 5), np.int32)
        for scan in scans:
            steps, boxes, level = self._seed(scan)
            if len(steps):
                new = self._cells(boxes / self._scale, level, slots[scan.frame - ring.oldest])
                back, cells = np.concatenate([back, steps]), np.concatenate([cells, new])
        arrays = self.bundles.arrays
        seeded = len(cells)
        egomotion = self._egomotion if advanced and ring.newest > ring.oldest else None
        legs, points, corner, plan = bundle_ops.plan_routes(
            *arrays,
            back,
            (ring.oldest, ring.newest),
            (settings.levels, LEVELS),
            self._scale,
            egomotion.count if egomotion else 0,
        )
        while self._relieved:  # only now, so that they still reach the detections that take over from them
            self.bundles.rows["lives"][self._relieved.pop()] -= 1
        if egomotion:
            cells = egomotion.add(slots, cells, points, corner, plan)
        if not len(points) and not self._thumbnails:
            return
        route = np.concatenate([slots, slots[::-1]])
        thumbnail = slots[-1] if self._thumbnails else None
        answer = yield Follow(
            ring.arena, settings.window, settings.tolerance, cells, points, corner, plan, route, thumbnail
        )
        yield ReadBack()
        corners, tracked, seen = answer()

        frames = self._window.frames
        if self._thumbnails:
            self.thumbnail = seen.reshape(halved(ring.arena.size[0], LEVELS - 1), -1)
        if egomotion:
            people = bundle_ops.predicted_boxes(*arrays, ring.newest)[1] / self._scale
            frames.rows["offset"][-1] += egomotion.shift(corners, tracked, people) * self._scale
        tracked[:, PLACE] *= self._scale
        if seeded:
            self.bundles.paths.rows[known:, self._span] = corners[:seeded].reshape(-1, self._points, 2) * self._scale
        limits = (settings.residual, settings.stray, settings.quorum)
        self.lost += bundle_ops.absorb(*arrays, legs, tracked, frames.rows, frames.base, limits)

    def _seed(self, scan: Scan) -> tuple[Array, Array, Array]:
        """Give each detection a bundle: a young one that is already on it, or a new one.

        Returns how many frames to follow each new bundle back, its box, and its finest level.
        """
        settings = self._settings
        rows = self.bundles.rows
        ring = self.ring
        scan.bundles = np.full(len(scan), -1)
        if scan.frame < ring.oldest or not len(scan):
            return np.zeros(0), np.zeros(0), np.zeros(0)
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
        frames = {"seed": scan.frame, "origin": scan.frame - self._span, "first": scan.frame, "last": scan.frame}
        self.bundles.append(
            len(boxes), time=scan.time, lives=max(settings.handover, 1), level=level, box=boxes, **frames
        )
        return scan.frame - since[wanted], boxes, level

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
