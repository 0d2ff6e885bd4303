"""One run of the detector on one frame."""

import enum
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline
from torchtrack_kernels.structs import Stretch, struct

from .runtime.deferred import Deferred

LIKELY = 0.5  # the confidence above which a detection is taken for a person, before it has a track
DETECTION = np.dtype(
    [
        ("box", "f8", 4),
        ("score", "f8"),  # on the detector's own scale
        ("shape", "f8", 4),  # what is tracked. A head's is scaled up about its centre to its body's height
        ("kind", "i8"),
        ("class", "i8"),
        ("detection", "i8"),  # its row among the user's own, or -1
        ("source", "i8"),  # its row in the scan's deferred answers, from which no row is ever dropped
        ("bundle", "i8"),  # the number of the bundle that follows it, or -1
        ("confidence", "f8"),  # 0 to 1, once the scan has been taken in
        ("doubt", "f8"),  # the nats that it has lost by not fitting in
        ("stirring", "i8"),  # this and the next two are set from its `Surroundings`
        ("textured", "i8"),
        ("foreground", "f8"),
    ]
)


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
    changed: Array | None = None  # since the scan before, in the packed bits of a thumbnail; for local scans


def _column(name: str) -> Any:
    return property(lambda scan: scan.rows[name].copy(), doc=f"A copy of the column `{name}`.")


@struct
class Scan(Stretch):
    """Its `rows` are (N,) `DETECTION`. Passes weigh them, and drop some."""

    rows: Annotated[Array, DETECTION, 0]
    frame: int  # a row of `Window.frames`
    time: float
    calibrated: bool  # the scores are confidences, which already weigh perspective and foreground
    recheck: bool  # it came between two scans of the schedule, for those in doubt alone
    volume: Any = None  # the detector's dense scores, if it has any and the tracker asked
    gates: Array | None = None  # (M,) `GATE`, where a local scan looked
    work = 1.0  # the detector's, as a share of that of a search
    described: Deferred[Array] | None = None
    embedded: Deferred[Array] | None = None
    colours: Deferred[Array] | None = None  # histograms of parts, for a site
    surroundings: Deferred[Surroundings] | None = None
    boxes, scores, shapes, kinds = map(_column, ("box", "score", "shape", "kind"))
    classes, detections, sources, confidence = map(_column, ("class", "detection", "source", "confidence"))

    def __init__(self, frame: int, time: float, rows: Array, calibrated: bool = False) -> None:
        self.frame, self.time, self.calibrated, self.recheck = frame, time, calibrated, False
        self.place(rows)
        self.stop = len(rows)

    def __len__(self) -> int:
        return self.stop

    @property
    def features(self) -> Array | None:
        """(N, D): what the tracker's `Descriptor` saw."""
        return self.described.result()[self.sources] if self.described else None

    @property
    def embeddings(self) -> Array | None:
        """(N, E), of unit length."""
        if not self.embedded:
            return None
        vectors = self.embedded.result()[self.sources]
        return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12)

    def select(self, keep: Array | slice) -> "Scan":
        """A copy with only the detections that an (N,) mask or a slice picks."""
        return self._with(self.rows[keep].copy())

    def extended(self, **more: Array) -> "Scan":
        """A copy with `more` rows, by column. They have a `box`, and the columns that they lack are -1."""
        rows = np.full(len(more["box"]), -1, DETECTION)
        for name, column in more.items():
            rows[name] = column
        return self._with(np.concatenate([self.rows, rows]))

    def _with(self, rows: Array) -> "Scan":
        other = Scan(self.frame, self.time, rows, self.calibrated)
        for name in ("recheck", "volume", "gates", "work", "described", "embedded", "colours", "surroundings"):
            setattr(other, name, getattr(self, name))
        return other


@inline
def drop_weak(scan: Scan, least: float) -> None:
    """Keep the detections with at least this confidence, in their order."""
    rows, count = scan.rows, 0
    for n in range(len(rows)):
        if rows[n]["confidence"] >= least:
            rows[count] = rows[n]
            count += 1
    scan.stop = count
