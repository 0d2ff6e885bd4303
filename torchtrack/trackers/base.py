"""The protocol that all trackers follow."""

from collections.abc import Hashable, Sequence
from typing import Self

import numpy as np

from torchtrack_kernels.jit import flat, inline

from ..appearance.histograms import Descriptor
from ..config import Config
from ..core.runtime.device import Device
from ..core.scan import Scan
from ..core.state import Saved
from ..core.table import grow
from ..core.window import Window, frame_of
from ..geometry.boxes import Y
from ..geometry.calibration import Calibration
from ..motion.flow.camera import Flow
from ..scene.passages import Passages

# A typical detection's variance, for the trackers that do not learn it: x, y, log height, log width.
_NOISE = np.square([0.03, 0.035, 0.06, 0.12])
# Times that, by `Kind`. A body inferred from a head is sure of x and unsure of size. A head is placed finely,
# and so is its body where a calibration gives the height.
_NOISE_BY_KIND = np.array([[1, 1, 1, 1], [0.6, 2.5, 4.0, 4.0], [0.4, 0.4, 2.0, 1.0], [0.15, 0.4, 4.0, 4.0]])


class BaseTracker(Saved):
    """A tracker puts detections into its window and says who they are. The engine does the rest.

    It sees only scans, in order, however sparse. It may relabel any observation still in the window:
    results are read from there as they become final. What else it remembers, it declares as `saved`.
    """

    descriptor: Descriptor | None = None  # what to compute from each detection's pixels
    follows = False  # wants feature flow, which then appears as `flow`
    dense = False  # wants the detector's score volume
    samples = False  # has a sampler, and so sets `doubt` on its observations
    doubt_power = 1.0  # makes the doubts of a second, taken together, the probability of a change of identity
    memory = 0.0  # seconds of observations that it needs kept
    threads = False  # sets `previous` on its observations, which spares the smoother a search
    heeds_gates = False  # knows that a local scan misses only those whom it looked at, so that it gets some by default
    passages: Passages | None = None  # where it has seen people come and go
    flow: Flow | None = None
    unlabelled = False  # its labels for the last scan are still on the device

    def __init__(self, config: Config, window: Window, calibration: Calibration | None) -> None:
        self.config = config
        self.window = window
        self.calibration = calibration
        self.min_confidence = getattr(config, config.tracker).min_confidence  # weaker detections never reach it

    def update(self, scan: Scan) -> None:
        """Take in a scan, and set `identity` on the window's observations."""
        raise NotImplementedError

    def forget_appearance(self) -> None:
        """Drop all that is known of how people look, because the light has changed."""

    # A tracker that works on many cameras at once has its own of these three, in place of `update`.

    def group(self) -> Hashable:
        """Is equal for trackers that the next two can take together."""
        return self

    @classmethod
    def associate(cls, trackers: Sequence[Self], device: Device) -> None:
        """Take in each one's `window.scan`. It may leave them `unlabelled`, so that the host need not wait."""
        for tracker in trackers:
            tracker.update(tracker.window.scan)

    @classmethod
    def label(cls, trackers: Sequence[Self]) -> None:
        """Wait for the labels of those that are `unlabelled`, and write them into their windows."""


@inline
def add_observation(window: Window, scan: Scan, found: np.void) -> np.void:
    """Add one of a scan's detections, as yet unlinked and unshown. Its `noise` is the factor for its kind."""
    seen, offset = grow(window.observations), frame_of(window, scan.frame)["offset"]
    seen["frame"], seen["scan"], seen["time"] = scan.frame, window.scans, scan.time
    seen["kind"], seen["class"], seen["detection"] = found["kind"], found["class"], found["detection"]
    seen["bundle"], seen["confidence"] = found["bundle"], found["confidence"]
    for axis in range(4):
        seen["shape"][axis] = seen["body"][axis] = found["shape"][axis] - (offset[axis] if axis <= Y else 0.0)
        seen["noise"][axis] = _NOISE_BY_KIND[found["kind"], axis]
    return seen


@flat
def _add_all(window: Window, scan: Scan) -> None:
    for found in scan.rows:
        add_observation(window, scan, found)


def add_observations(window: Window, scan: Scan) -> np.ndarray:
    """Add a scan's detections with a typical one's noise, as yet unlinked and unshown, and return their rows."""
    window.observations.reserve(len(scan))
    _add_all(window, scan)
    added = window.observations.rows[len(window.observations) - len(scan) :]
    added["noise"] *= _NOISE
    return added
