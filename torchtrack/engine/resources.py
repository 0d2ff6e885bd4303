"""What cameras share: a device, detectors, the memory of tables and pyramids."""

import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from .. import detectors
from ..appearance import embeddings
from ..appearance.embeddings import Embedder
from ..config import Config
from ..core.runtime.device import Device
from ..core.runtime.gpus import resolve
from ..core.table import Pools
from ..detectors.base import Detector
from ..detectors.intake.classes import check_classes
from ..geometry.boxes import Size
from ..geometry.calibration import Calibration
from ..io.formats.calibration_files import read_calibration
from ..motion.flow.pyramids import Arena
from .detector_thread import DetectorThread


def _identity(spec: Any) -> Hashable:
    return id(spec) if callable(spec) else str(spec)


class Models(NamedTuple):
    """What one camera's config names, loaded. The detector runs on `thread`, or on the caller's if that is None."""

    detector: Detector | None
    thread: DetectorThread | None
    embedder: Embedder | None
    calibration: Calibration | None


class Resources:
    """The device, and the detectors, embedders and pyramid memory on it, for any number of cameras."""

    def __init__(self, device: str, wake: Callable[[], None] = lambda: None) -> None:
        """`wake` is called whenever a detector has finished a batch."""
        self.device = Device(resolve(device))
        self.pools = Pools()
        self.wake = wake
        self._detectors: dict[Hashable, tuple[Detector, DetectorThread]] = {}
        self._embedders: dict[Hashable, Embedder] = {}
        self._arenas: weakref.WeakValueDictionary[Size, Arena] = weakref.WeakValueDictionary()
        self.warmed_up: set[Hashable] = set()

    def models(self, config: Config) -> Models:
        """Load what `config` names. Detectors and embedders are loaded once, and shared."""
        detector, thread = (None, None) if config.detector is None else self._detector(config)
        if detector and detector.vocabulary:
            check_classes(config, detector.vocabulary)
        embedder = None if config.embedder is None else self._embedder(config)
        calibration = None if config.calibration is None else read_calibration(config.calibration)
        return Models(detector, thread, embedder, calibration)

    def _detector(self, config: Config) -> tuple[Detector, DetectorThread]:
        key = (_identity(config.detector), config.detection)
        if key not in self._detectors:
            detector = detectors.create(config.detector, config.detection, self.device)
            self._detectors[key] = detector, DetectorThread(self.device.torch, self.wake)
        return self._detectors[key]

    def _embedder(self, config: Config) -> Embedder:
        if (key := (_identity(config.embedder), config.embedding)) not in self._embedders:
            self._embedders[key] = embeddings.create(config.embedder, config.embedding, self.device)
        return self._embedders[key]

    def arena(self, size: Size) -> Arena:
        """The pyramid memory of all cameras of this frame size."""
        arena = self._arenas[size] = self._arenas.get(size) or Arena(size, self.device)
        return arena

    def close(self) -> None:
        """End the detectors' threads."""
        for _, thread in self._detectors.values():
            thread.close()
