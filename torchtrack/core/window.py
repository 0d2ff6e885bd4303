"""The recent past of one camera, which trackers fill in and the smoother reads."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy import ndarray as Array

from .device import PendingCopy
from .table import Table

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
    ]
)


@dataclass
class Scan:
    """One run of the detector."""

    frame: int  # a row of `Window.frames`
    time: float
    boxes: Array  # (N, 4)
    scores: Array  # (N,) on the detector's own scale
    heads: Array  # (N,) bool: the box is a body inferred from a head
    rows: Array  # (N,): where each detection is in `described` and `embedded`, which a batch of cameras shares
    described: PendingCopy | None = None
    embedded: PendingCopy | None = None
    volume: Any = None  # the detector's dense scores, if it has any and the tracker asked
    confidence: Array = None  # type: ignore[assignment]  # (N,) 0 to 1, set as the scan joins the window
    bundles: Array | int = -1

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
        """The same scan with only the detections that the (N,) mask `keep` marks."""
        columns = ("boxes", "scores", "heads", "rows", "confidence")
        return replace(self, **{name: getattr(self, name)[keep] for name in columns})


class Window:
    """Frames and observations. A tracker shows an observation by giving it an `identity` above 0."""

    def __init__(self, fps: float) -> None:
        self.fps = float(fps)  # an int would compile kernels a second time
        self.size: tuple[int, int] | None = None  # height and width of the first frame
        self.frames = Table(FRAME)
        self.observations = Table(OBSERVATION)
        self.scans = 0
        self.scan_time = -np.inf
        self.interval = 1 / fps  # between the last two scans
        self.noise_scale = 1.0  # how noisy the detector is, against a typical one, if the tracker measures that

    @property
    def now(self) -> float:
        """The newest frame's time, in seconds."""
        return float(self.frames.rows["time"][-1])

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
