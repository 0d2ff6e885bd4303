"""Things that find people in a frame."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..config import DetectorSettings
from ..core.errors import InputError, optional, unknown
from ..core.runtime.device import Device
from .base import Detector
from .hog.model import SHIPPED, load_model
from .named import NETWORKS, fetch

_KNOWN = (
    *SHIPPED,
    "hog+head",
    *NETWORKS,
    "background",
    "hf:OWNER/NAME",
    "torchvision:NAME",
    "FILE.onnx",
    "a trained file",
)


def create(spec: Any, settings: DetectorSettings, device: Device) -> Detector:
    """Make a detector from a name, a file, several of those joined by `+`, or a callable."""
    if callable(spec):
        from .neural import CallableDetector

        return CallableDetector(spec, settings)
    if not isinstance(spec, str | os.PathLike):
        raise InputError(f"a detector is a name, a file or a callable, not {spec!r}")
    name = os.fspath(spec)
    names = [name] if os.path.exists(name.removeprefix("hf:")) else name.split("+")
    parts = {part: _unless_hog(part, settings, device) for part in names}
    detectors = [detector for detector in parts.values() if detector]
    if models := [load_model(part) for part, detector in parts.items() if not detector]:
        from .hog.detector import HogDetector

        detectors.append(HogDetector(models, settings, device))  # last: a network places its boxes better
    if len(detectors) == 1:
        return detectors[0]
    from .joined import JoinedDetector

    return JoinedDetector(detectors)


def _unless_hog(name: str, settings: DetectorSettings, device: Device) -> Detector | None:
    """The detector of one name or file, or None for a HOG model. Only the kind asked for is imported."""
    if name == "background":
        from .blobs import BackgroundDetector

        return BackgroundDetector(settings)
    if name.startswith("hf:"):
        from .hub import TransformersDetector

        return TransformersDetector(name, settings, device)
    if name.startswith("torchvision:"):
        from .neural import torchvision_detector

        return torchvision_detector(name.removeprefix("torchvision:"), settings, device)
    if name in NETWORKS or name.lower().endswith(".onnx"):
        from .onnx import OnnxDetector

        optional("onnxruntime", f"the detector {name}")
        if name not in NETWORKS:
            return OnnxDetector(Path(name), settings, device)
        network = NETWORKS[name]
        detector = OnnxDetector(fetch(network), replace(settings, names=settings.names or network.names), device)
        detector.vocabulary = replace(detector.vocabulary, for_people=True)
        return detector
    if name not in SHIPPED and not os.path.exists(name) and not Path(name).suffix:
        raise unknown("detector", name, _KNOWN)
    return None
