"""What one camera's feature flow knows, and which of its frames it is to follow."""

import math
from typing import Annotated

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.structs import Struct, struct

from ...config import FlowSettings, record
from ...core.state import Saved, saved
from ...core.window import Window
from .bundles import Bundles
from .grid import EgomotionGrid
from .pyramids import Arena, Ring

_MAX_SPAN = 240  # frames each way, whatever the frame rate
_LAG = 0.4  # seconds of frames that may wait, to be followed through in one launch
MOST_STEPS = 32  # of a point in a launch that live cameras wait for. A GPU takes them one after another
LEG = np.dtype([("bundle", "i8"), ("start", "i8"), ("steps", "i8")])  # `steps` along the route; negative for back


@struct
class Flow(Saved, Struct):
    """Follows corners on one camera's people through its ring of pyramids, and measures the camera's motion.

    Nothing needs the flow before the next scan or result, so frames wait and are followed through many at a time.
    Catching up sooner changes no number.
    """

    window: Window
    ring: Ring = saved("ring")
    bundles: Bundles = saved("bundles")
    grid: EgomotionGrid = saved("camera_motion")  # None unless `settings.camera_motion`
    reached: int = saved("reached", 0)  # the last frame that has been followed to
    due: int = saved("due", 0)  # the frame at which to catch up in any case
    stride: int = saved("stride", 1)  # it keeps one in this many frames, and those that are scanned
    thumbnail: Array | None = saved("thumbnail", None, np.zeros((0, 0), np.float32))  # the newest coarsest level
    lost: int = saved("lost", 0)  # bundles that failed before anything took over from them
    options: Annotated[Array, record(FlowSettings()).dtype, 1]
    scale: int  # the frame's pixels to one of level 0
    lag: int  # frames
    longest_stride: int

    # The work in hand, which may take several launches.
    busy: bool
    seeding: bool  # the window's scan is yet to get bundles
    renewing: bool  # the grid, the anchors, the stride and `due` are to be renewed at the end
    short: bool  # the last launch left some of the way to go
    known: int  # the bundles from this row on are new, and have no corners yet
    route: Annotated[Array, int, 0]  # the numbers of the kept frames...
    stops: int  # ...and how many they are
    legs: Annotated[Array, LEG, 0]
    leg_count: int
    relieved: Annotated[Array, bool, 0]  # by row, whether a new bundle has just taken over from it
    grid_start: int  # the grid's first place on the route...
    grid_steps: int  # ...and how many it steps from
    first_cell: int  # where its part of the launch begins
    first_row: int

    def __init__(self, window: Window, arena: Arena, settings: FlowSettings, thumbnails: bool) -> None:
        self.window, self.settings, self.options = window, settings, record(settings)
        span = min(max(round(settings.seconds * window.fps), 1), _MAX_SPAN)
        self.ring = Ring(arena, span + 1, window.frames.end)
        self.scale = 2**arena.skip
        if settings.camera_motion:
            self.grid = EgomotionGrid(arena.size)
        self.bundles = Bundles(window.pools, settings.columns * settings.rows, span)
        self.thumbnails = thumbnails
        self.lag = min(max(round(_LAG * window.fps), 1), span, MOST_STEPS)
        room = (span - self.lag + 1) // 2  # behind the frames that wait, the ring must still hold the last step
        stride = min(math.floor(window.fps / settings.rate + 0.01), self.lag, room)
        self.longest_stride = 1 if thumbnails else max(stride, 1)
        self.reached = self.ring.newest
        self.due = self.reached + 1
        self.route = np.zeros(self.ring.length, int)
        self.legs, self.relieved = np.zeros(0, LEG), np.zeros(0, bool)

    def keeps_next(self, scanned: bool) -> bool:
        """Whether the next frame is to have a pyramid."""
        ring = self.ring
        return scanned or ring.latest < ring.first or ring.newest + 1 - ring.latest >= self.stride

    def advance(self, scanned: bool, new_frame: bool) -> None:
        """Take up the work that a step calls for. If it is `scanned`, the window's scan is new, and may be late."""
        ring = self.ring
        renewing = scanned or (new_frame and ring.newest >= self.due)
        if (renewing or (new_frame and self.thumbnails)) and ring.latest >= ring.first:
            self.seeding, self.renewing = scanned, renewing
            self._begin(self.window.scan.stop * scanned)

    def catch_up(self) -> None:
        """Take up the work of following all bundles to the newest frame, if they are behind it."""
        if self.reached < self.ring.latest >= self.ring.first and not self.busy:
            self._begin(0)

    def skip(self) -> None:
        """Pass a frame that has no pixels. It must have caught up."""
        self.ring.skip()
        self.reached = self.ring.newest
        self.due = self.reached + 1

    def _begin(self, coming: int) -> None:
        self.busy, bundles = True, self.bundles
        if coming:
            bundles.reserve(coming)
        if (count := bundles.stop - bundles.start + coming) > self.relieved.size:
            self.legs, self.relieved = np.zeros(4 * count, LEG), np.zeros(2 * count, bool)
