"""The recent past of one camera, which trackers fill in and the smoother reads."""

import enum
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray as Array

from .runtime.deferred import Deferred
from .state import Saved, saved
from .table import Pools, Table

# `motion.courses` explains these: a course's shape, its last columns, and the rows of a camera's motion.
COURSE, AGILITY, SURPRISE, HIDDEN = (4, 8), 5, 6, 7
NOISE, DIFFUSION, ACCELERATION, ANCHOR, SPEED = range(5)
LIKELY = 0.5  # the confidence above which a detection is taken for a person, before it has a track

# `offset` is how far the camera's own motion has moved the scene; `zoom` turns the first frame's xyxy
# into this frame's; `scans` counts the frames up to this one whose detections have arrived.
FRAME = np.dtype([("index", "i8"), ("time", "f8"), ("offset", "f8", 2), ("zoom", "f8", 4), ("scans", "i8")])

# `shape` has the offset taken out. `noise` is the variance of its four values, in multiples of the
# height. `previous` and `following` count rows to the neighbours in the track, 0 for none.
OBSERVATION = np.dtype(
    [
        ("frame", "i8"),
        ("scan", "i8"),
        ("time", "f8"),
        ("shape", "f8", 4),
        ("noise", "f8", 4),
        ("confidence", "f8"),
        ("bundle", "i8"),
        ("track", "i8"),
        ("identity", "i8"),
        ("previous", "i8"),
        ("following", "i8"),
        ("doubt", "f8"),  # the probability that its link to the past, or its lack of one, gives the wrong identity
        ("kind", "i8"),
        ("class", "i8"),
        ("detection", "i8"),  # its row among the user's own detections, or -1
        ("covered", "f8"),  # the share of it that a nearer box covers
        ("border", "i8", 2),  # for x and y: -1 or 1 if the frame cuts the box at its low or its high side
        ("body", "f8", 4),  # the shape of the whole person, of whom the box may show a part
        ("course", "f8", COURSE),
        ("followed", "i8"),  # 1 if `course` and `body` hold for its present past
    ]
)

_LATER: Any = None
_COLUMNS = ("boxes", "scores", "shapes", "kinds", "classes", "detections", "rows", "bundles", "confidence")


class Kind(enum.IntEnum):
    """What a detection's box is around."""

    BODY = 0
    FROM_HEAD = 1  # the body below a head that was detected
    HEAD = 2
    CALIBRATED = 3  # the body below a head, with the height that a calibration gives


class Surroundings(NamedTuple):
    """What a frame's pixels say of its detections and of its scene."""

    stirring: Array  # (N,): the box differs from the empty scene
    textured: Array  # (N,): it has the contrast to judge that by
    foreground: Array | None  # (N,) log odds of being a person, if they are to count
    new_view: bool  # the camera has moved, or the light has been switched
    colours: Array  # a coarse histogram of the frame
    colourless: bool


@dataclass
class Scan:
    """One run of the detector."""

    frame: int  # a row of `Window.frames`
    time: float
    boxes: Array  # (N, 4)
    scores: Array  # (N,) on the detector's own scale
    shapes: Array  # (N, 4): what is tracked. A head's is scaled up about its centre to its body's height
    kinds: Array  # (N,) `Kind`
    classes: Array  # (N,)
    detections: Array  # (N,): each one's row among the user's own, or -1
    volume: Any = None  # the detector's dense scores, if it has any and the tracker asked
    calibrated: bool = False  # the scores are confidences, which already weigh perspective and foreground
    described: Deferred[Array] | None = None
    embedded: Deferred[Array] | None = None
    colours: Deferred[Array] | None = None  # histograms of parts, for a site
    surroundings: Deferred[Surroundings] | None = None
    rows: Array = _LATER  # (N,): where each detection is in those four answers, which `select` leaves whole
    bundles: Array = _LATER  # (N,): the number of the bundle that follows each one, or -1
    confidence: Array = _LATER  # (N,) 0 to 1, set as the scan joins the window

    def __post_init__(self) -> None:
        if self.rows is _LATER:
            self.rows, self.bundles = np.arange(len(self)), np.full(len(self), -1)

    def __len__(self) -> int:
        return len(self.boxes)

    @cached_property
    def features(self) -> Array | None:
        """(N, D): what the tracker's `Descriptor` saw."""
        return self.described.result()[self.rows] if self.described else None

    @cached_property
    def embeddings(self) -> Array | None:
        """(N, E), of unit length."""
        if not self.embedded:
            return None
        vectors = self.embedded.result()[self.rows]
        return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12)

    def select(self, keep: Array) -> "Scan":
        """The same scan with only the detections that an (N,) mask or an array of rows picks."""
        return replace(self, **{name: getattr(self, name)[keep] for name in _COLUMNS})

    def extended(self, **more: Array) -> "Scan":
        """The same scan with `more` rows, which have `boxes`. The columns that they lack are -1."""
        unknown = np.full(len(more["boxes"]), -1)
        columns: Any = {name: np.concatenate([getattr(self, name), more.get(name, unknown)]) for name in _COLUMNS}
        return replace(self, **columns)


class Window(Saved):
    """Frames and observations. A tracker shows an observation by giving it an `identity` above 0."""

    frames: Table = saved("frames")
    observations: Table = saved("observations")
    now: float = saved("now", 0.0)  # the newest frame's time, in seconds
    scans: int = saved("scans", 0)
    scan_time: float = saved("scan_time", -np.inf)
    interval: float = saved("interval", 0.0)  # between the last two scans
    # By axis: the camera's NOISE, DIFFUSION and ACCELERATION as multiples of their priors, and its ANCHOR.
    learned: Array = saved("learned", np.vstack([np.ones((ANCHOR, 4)), np.zeros(4)]))

    def __init__(self, fps: float, pools: Pools) -> None:
        self.pools = pools  # of all its engine's cameras
        self.fps = float(fps)  # an int would compile kernels a second time
        self.size: tuple[int, int] | None = None  # height and width of the first frame
        self.frames = Table(pools[FRAME])
        self.observations = Table(pools[OBSERVATION])
        self.interval = 1 / fps

    def add_frame(self, index: int, time: float, zoom: Array | float = 1.0) -> None:
        """Add a frame, with the scene where it was in the last."""
        rows = self.frames.rows
        offset = rows[-1]["offset"] if len(rows) else 0.0
        self.frames.append(1)[0] = index, time, offset, zoom, self.scans
        self.now = float(time)

    def frame(self, number: int) -> Any:
        """The row of the frame with this number, counted from the window's first ever."""
        return self.frames.rows[number - self.frames.base]

    def count(self, scan: Scan) -> None:
        """Note that a scan has arrived."""
        if self.scans:
            self.interval = scan.time - self.scan_time
        self.scans = self.scans + 1
        self.scan_time = scan.time
        self.frames.rows["scans"][scan.frame - self.frames.base :] = self.scans

    def forget(self, before: float) -> None:
        """Drop the frames and observations that are older than a time in seconds."""
        self.frames.drop_before("time", before)
        self.observations.drop_before("time", before)
