"""What cameras share: a device, detectors, pyramid memory and launches."""

import contextlib
import weakref
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import torch

from .. import detectors
from ..config import Config
from ..detectors.base import Detector
from ..geometry.calibration import Calibration
from ..geometry.calibration_files import read_calibration
from ..io.pictures import Size
from ..motion.pyramids import Arena
from .batching import Key, Step, run
from .detection import DetectorThread, Embedder
from .device import Device, resolve


def _identity(spec: Any) -> Hashable:
    return id(spec) if callable(spec) else str(spec)


class Parts(NamedTuple):
    detector: Detector | None
    thread: DetectorThread | None
    embedder: Embedder | None
    calibration: Calibration | None


class Engine:
    def __init__(self, device: str, wake: Callable[[], None] = lambda: None) -> None:
        """`wake` is called whenever a detector has finished a batch."""
        self.device, self._wake = Device(resolve(device)), wake
        self._detectors: dict[Hashable, tuple[Detector, DetectorThread]] = {}
        self._embedders: dict[Hashable, Embedder] = {}
        self._arenas: weakref.WeakValueDictionary[Size, Arena] = weakref.WeakValueDictionary()
        self.rehearsed: set[Hashable] = set()

    def parts(self, config: Config) -> Parts:
        """Load what `config` names. Detectors and embedders are loaded once, and shared."""
        detector, thread = (None, None) if config.detector is None else self._detector(config)
        embedder = None if config.embedder is None else self._embedder(config.embedder)
        calibration = None if config.calibration is None else read_calibration(config.calibration)
        return Parts(detector, thread, embedder, calibration)

    def _detector(self, config: Config) -> tuple[Detector, DetectorThread]:
        key = (_identity(config.detector), config.detection)
        if key not in self._detectors:
            detector = detectors.create(config.detector, config.detection, self.device)
            self._detectors[key] = detector, DetectorThread(self.device.torch, self._wake)
        return self._detectors[key]

    def _embedder(self, spec: Any) -> Embedder:
        from ..appearance.embeddings import create

        if (key := _identity(spec)) not in self._embedders:
            self._embedders[key] = create(spec, self.device)
        return self._embedders[key]

    def arena(self, size: Size) -> Arena:
        arena = self._arenas[size] = self._arenas.get(size) or Arena(size, self.device)
        return arena

    def run(self, steps: Mapping[Key, Step], park: bool = False) -> dict[Key, Exception]:
        """Run one step of each camera together, and return the errors of those that failed."""
        with torch.no_grad(), torch.cuda.device(self.device.torch) if self.device.cuda else contextlib.nullcontext():
            return run(steps, self.device, park)

    def run_alone(self, step: Step) -> None:
        for error in self.run({0: step}).values():
            raise error

    def close(self) -> None:
        for _, thread in self._detectors.values():
            thread.close()
