"""Detection networks in ONNX files."""

from .detector import OnnxDetector

__all__ = ["OnnxDetector"]
