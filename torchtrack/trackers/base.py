"""The protocol that all trackers follow."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import Any

import numpy as np

from ..appearance.histograms import Descriptor
from ..config import Config
from ..core.runtime.batching import Request, Step
from ..core.state import Saved
from ..core.window import Scan, Window
from ..geometry.boxes import CENTRE
from ..geometry.calibration import Calibration
from ..motion.flow import Flow

# A typical detection's variance, for the trackers that do not learn it: x, y, log height, log width.
NOISE = np.square([0.03, 0.035, 0.06, 0.12])
# Times that, by `Kind`. A body inferred from a head is sure of x and unsure of size. A head is placed finely,
# and so is its body where a calibration gives the height.
_NOISE_BY_KIND = np.array([[1, 1, 1, 1], [0.6, 2.5, 4.0, 4.0], [0.4, 0.4, 2.0, 1.0], [0.15, 0.4, 4.0, 4.0]])


class BaseTracker(Saved, ABC):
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
    flow: Flow | None = None

    def __init__(self, config: Config, window: Window, calibration: Calibration | None) -> None:
        self.config = config
        self.window = window
        self.calibration = calibration
        self.min_confidence = getattr(config, config.tracker).min_confidence  # weaker detections never reach it

    @abstractmethod
    def update(self, scan: Scan) -> Generator[Request, Any, Step | None] | None:
        """Take in a scan, and set `identity` on the window's observations.

        A tracker that needs the device is a generator of requests. It returns the step that labels, to be run later.
        """

    def forget_appearance(self) -> None:
        """Drop all that is known of how people look, because the light has changed."""


def noise_of(scan: Scan, noise: np.ndarray = NOISE) -> np.ndarray:
    """(N, 4) variances; heads and bodies each have their own."""
    return noise * _NOISE_BY_KIND[scan.kinds]


def add_observations(window: Window, scan: Scan, noise: np.ndarray) -> np.ndarray:
    """Add a scan's detections with their (N, 4) variances, as yet unlinked and unshown, and return their rows."""
    shapes = scan.shapes.copy()
    shapes[:, CENTRE] -= window.frame(scan.frame)["offset"]
    columns = {"frame": scan.frame, "scan": window.scans, "time": scan.time, "bundle": scan.bundles}
    columns |= {"kind": scan.kinds, "class": scan.classes, "detection": scan.detections}
    columns |= {"shape": shapes, "body": shapes, "noise": noise, "confidence": scan.confidence}
    return window.observations.append(len(scan), **columns)
