"""Things that find people in a frame."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..config import DetectorSettings
from ..core.errors import InputError, unknown

if TYPE_CHECKING:
    from ..core.device import Device
    from .base import Detector

_BUILT_IN = ("hog", "head", "hog+head", "background")


def create(spec: Any, settings: DetectorSettings, device: "Device") -> "Detector":
    """Make a detector from a name, a file or a callable. Only the kind asked for is imported."""
    if callable(spec):
        from .neural import CallableDetector

        return CallableDetector(spec, settings)
    if not isinstance(spec, str | os.PathLike):
        raise InputError(f"a detector is a name, a file or a callable, not {spec!r}")
    name = os.fspath(spec)
    if name == "background":
        from .background import BackgroundDetector

        return BackgroundDetector(settings)
    if name.startswith("torchvision:"):
        from .neural import torchvision_detector

        return torchvision_detector(name.removeprefix("torchvision:"), settings, device)
    if name.lower().endswith(".onnx"):
        from .onnx.detector import OnnxDetector

        return OnnxDetector(Path(name), settings, device)
    from .hog import HogDetector
    from .hog_model import load_model

    parts = [name] if os.path.exists(name) else name.split("+")
    for part in parts:
        if part not in _BUILT_IN[:2] and not os.path.exists(part) and not Path(part).suffix:
            raise unknown("detector", name, [*_BUILT_IN, "torchvision:NAME", "FILE.onnx", "a trained file"])
    return HogDetector([load_model(part) for part in parts], settings, device)
