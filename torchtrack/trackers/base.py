"""The protocol that all trackers follow."""

from abc import ABC, abstractmethod

import numpy as np

from ..appearance.histograms import Describer
from ..config import Config
from ..engine.batching import Step
from ..engine.window import Scan, Window
from ..geometry.calibration import Calibration
from ..motion.flow import Flow

NOISE = np.array([0.03, 0.035, 0.06, 0.12]) ** 2  # a typical detection's variance: x, y, log height, log width
HEAD_NOISE = np.array([0.6, 2.5, 4.0, 4.0])  # times that, for a body inferred from a head: sure of x, unsure of size


class Method(ABC):
    """A tracker puts detections into its window and says who they are. The engine does the rest.

    It sees only scans, in order, however sparse. It may relabel any observation still in the window:
    results are read from there as they become final.
    """

    describer: Describer | None = None  # what to compute from each detection's pixels
    follows = False  # wants feature flow, which then appears as `flow`
    dense = False  # wants the detector's score volume
    memory = 0.0  # seconds of observations that it needs kept
    flow: Flow | None = None

    def __init__(self, config: Config, window: Window, calibration: Calibration | None) -> None:
        self.config, self.window, self.calibration = config, window, calibration
        self.min_confidence = getattr(config, config.tracker).min_confidence  # weaker detections never reach it

    @abstractmethod
    def update(self, scan: Scan) -> Step | None:
        """Take in a scan, and set `identity` on the window's observations.

        A tracker that needs the device is a generator of requests, and leaves their answers to `conclude`.
        """

    def conclude(self) -> None:  # noqa: B027
        """Finish the last update. This is put off for a frame where it can be, so that the host need not wait."""


def noise_of(scan: Scan, noise: np.ndarray = NOISE) -> np.ndarray:
    """(N, 4) variances; heads and bodies each have their own."""
    return noise * np.where(scan.heads[:, None], HEAD_NOISE, 1.0)
