"""What cameras share: a device, detectors, pyramid memory and launches."""

import contextlib
import weakref
from collections.abc import Hashable, Mapping
from typing import Any

import torch

from .. import detectors
from ..config import Config
from ..detectors.base import Detector
from ..io.pictures import Size
from ..motion.pyramids import Arena
from .batching import Key, Step, run
from .detection import DetectorThread, Embedder
from .device import Device, resolve


def _identity(spec: Any) -> Hashable:
    return id(spec) if callable(spec) else str(spec)


class Engine:
    def __init__(self, device: str) -> None:
        self.device = Device(resolve(device))
        self._detectors: dict[Hashable, tuple[Detector, DetectorThread]] = {}
        self._embedders: dict[Hashable, Embedder] = {}
        self._arenas: weakref.WeakValueDictionary[Size, Arena] = weakref.WeakValueDictionary()

    def detector(self, config: Config) -> tuple[Detector | None, DetectorThread | None]:
        if config.detector is None:
            return None, None
        key = (_identity(config.detector), config.detection)
        if key not in self._detectors:
            detector = detectors.create(config.detector, config.detection, self.device)
            self._detectors[key] = detector, DetectorThread(self.device)
        return self._detectors[key]

    def embedder(self, config: Config) -> Embedder | None:
        if config.embedder is None:
            return None
        from ..appearance.embeddings import create

        if (key := _identity(config.embedder)) not in self._embedders:
            self._embedders[key] = create(config.embedder, self.device)
        return self._embedders[key]

    def arena(self, size: Size) -> Arena:
        arena = self._arenas[size] = self._arenas.get(size) or Arena(size, self.device)
        return arena

    def run(self, steps: Mapping[Key, Step]) -> dict[Key, Exception]:
        """Run one step of each camera together, and return the errors of those that failed."""
        with torch.no_grad(), torch.cuda.device(self.device.torch) if self.device.cuda else contextlib.nullcontext():
            return run(steps, self.device)

    def run_alone(self, step: Step) -> None:
        for error in self.run({0: step}).values():
            raise error

    def close(self) -> None:
        for _, thread in self._detectors.values():
            thread.close()
