"""The recent past of one camera, which trackers fill in and the smoother reads."""

from typing import Annotated, Any

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline
from torchtrack_kernels.passes import each
from torchtrack_kernels.structs import Struct, struct

from .gates import PAST_GATE
from .scan import DETECTION, Scan
from .state import Saved, saved
from .table import Pools, Table

# `motion.courses` explains these: a course's shape, its last columns, and the rows of a camera's motion.
COURSE, AGILITY, SURPRISE, HIDDEN = (4, 8), 5, 6, 7
NOISE, DIFFUSION, ACCELERATION, ANCHOR, SPEED = range(5)

# `offset` is how far the camera's own motion has moved the scene; `zoom` turns the first frame's xyxy
# into this frame's; `scans` counts the frames up to this one whose detections have arrived.
FRAME = np.dtype([("index", "i8"), ("time", "f8"), ("offset", "f8", 2), ("zoom", "f8", 4), ("scans", "i8")])

# `shape` has the offset taken out. `noise` is the variance of its four values, in multiples of the
# height. `previous` and `following` count rows to the neighbours in the track, 0 for none.
OBSERVATION = np.dtype(
    [
        ("time", "f8"),  # the smoother reads these first ones of many rows, so they share a cache line
        ("scan", "i8"),
        ("identity", "i8"),
        ("frame", "i8"),
        ("bundle", "i8"),
        ("doubt", "f8"),  # the probability that its link to the past, or its lack of one, gives the wrong identity
        ("confidence", "f8"),
        ("followed", "i8"),  # 1 if `course` and `body` hold for its present past
        ("body", "f8", 4),  # the shape of the whole person, of whom the box may show a part
        ("noise", "f8", 4),
        ("shape", "f8", 4),
        ("track", "i8"),
        ("previous", "i8"),
        ("following", "i8"),
        ("kind", "i8"),
        ("class", "i8"),
        ("detection", "i8"),  # its row among the user's own detections, or -1
        ("covered", "f8"),  # the share of it that a nearer box covers
        ("border", "i8", 2),  # for x and y: -1 or 1 if the frame cuts the box at its low or its high side
        ("course", "f8", COURSE),
    ]
)
_UNZOOMED = np.ones(4)


@struct
class Window(Saved, Struct):
    """Frames and observations. A tracker shows an observation by giving it an `identity` above 0."""

    frames: Annotated[Table, FRAME, 0] = saved("frames")
    observations: Annotated[Table, OBSERVATION, 0] = saved("observations")
    gates: Annotated[Table, PAST_GATE, 0] = saved("gates")  # a local scan has one at least, if only an empty one
    now: float = saved("now", 0.0)  # the newest frame's time, in seconds
    scans: int = saved("scans", 0)
    scan_time: float = saved("scan_time", -np.inf)
    scheduled: float = saved("scheduled", -np.inf)  # the time of the last scan that was not a recheck
    # Between the last two such scans. Evidence is weighed by it, and a recheck leaves most people out.
    interval: float = saved("interval", 0.0)
    # By axis: the camera's NOISE, DIFFUSION and ACCELERATION as multiples of their priors, and its ANCHOR.
    learned: Annotated[Array, float, 4, 4] = saved("learned", np.vstack([np.ones((ANCHOR, 4)), np.zeros(4)]))
    scan: Scan  # the latest that has arrived
    fps: float
    height: int  # of the first frame; 0 if that is unknown
    width: int

    def __init__(self, fps: float, pools: Pools, size: tuple[int, int] | None = None) -> None:
        self.pools = pools  # of all its engine's cameras
        self.fps = fps
        self.height, self.width = size or (0, 0)
        self.frames = Table(pools[FRAME])
        self.observations = Table(pools[OBSERVATION])
        self.gates = Table(pools[PAST_GATE])
        self.scan = Scan(0, 0.0, np.zeros(0, DETECTION))
        self.interval = 1 / fps

    @property
    def size(self) -> tuple[int, int] | None:
        """The height and width of the first frame."""
        return (self.height, self.width) if self.height else None

    def add_frame(self, index: int, time: float, zoom: Array = _UNZOOMED) -> None:
        """Add a frame, with the scene where it was in the last."""
        frames = self.frames
        if frames.stop == frames.limit:
            frames.reserve(1)
        offset = frames.memory[frames.stop - 1]["offset"] if frames.stop > frames.start else 0.0
        frames.memory[frames.stop] = index, time, offset, zoom, self.scans
        frames.stop += 1
        self.now = time

    def add_gates(self, gates: Array) -> None:
        """Note the (N,) `GATE` of the latest scan, once that has been counted."""
        rows = self.gates.append(len(gates) or 1, time=self.scan_time, scan=self.scans, slack=-1.0)[: len(gates)]
        rows["shape"], rows["slack"] = gates["shape"], gates["slack"]
        rows["shape"][:, :2] -= self.frame(self.scan.frame)["offset"]

    def frame(self, number: int) -> Any:
        """The row of the frame with this number, counted from the window's first ever."""
        return self.frames.memory[self.frames.start + number - self.frames.base]


@inline
def frame_of(window: Window, number: int) -> Any:
    """`Window.frame`, for compiled code."""
    return window.frames.rows[number - window.frames.base]


@each
def count_scan(window: Window) -> None:
    """Note that the latest scan is going to the tracker."""
    scan, frames = window.scan, window.frames.rows
    if not scan.recheck:
        if np.isfinite(window.scheduled):
            window.interval = scan.time - window.scheduled
        window.scheduled = scan.time
    window.scans += 1
    window.scan_time = scan.time
    for row in range(scan.frame - window.frames.base, len(frames)):
        frames[row]["scans"] = window.scans
