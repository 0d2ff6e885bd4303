"""Detection networks in ONNX files."""

from .detector import OnnxDetector
