"""YOLO detectors exported to ONNX, recognised by the shape of their output. People are class 0."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ..config import DetectorSettings
from ..core.device import Device
from ..core.errors import InputError
from ..core.onnx_session import Session
from ..geometry.boxes import Size
from .base import Detections, Detector, View, magnification
from .hog_search import group

_PADDING = 114


def _grid(size: Size, strides: Sequence[int]) -> Array:
    """(anchors, 3): column, row and stride."""
    cells = [(x, y, s) for s in strides for y in range(size[0] // s) for x in range(size[1] // s)]
    return np.array(cells, np.float32).reshape(-1, 3)


class OnnxDetector(Detector):
    """A detection network in an ONNX file."""

    def __init__(self, path: Path, settings: DetectorSettings, device: Device) -> None:
        self._session = Session(path, device, (640, 640))
        self._threshold = 0.1 if settings.threshold is None else settings.threshold
        outputs = self._session(torch.full((3, *self._session.size), _PADDING, device=device.torch))
        self._layout, self._grid = self._recognise(outputs[0])
        if not self._layout:
            height, width = self._session.size
            anchors = len(_grid(self._session.size, (8, 16, 32)))
            raise InputError(
                f"{path} has an unknown output layout, {', '.join(str(o.shape) for o in outputs)}; for a "
                f"{width}x{height} "
                f"input expected YOLOX (1, {anchors}, 5 + classes), Ultralytics (1, 4 + classes, {anchors}), "
                f"YOLOv5 (1, {3 * anchors}, 5 + classes) or end-to-end (1, N, 6)"
            )

    def _recognise(self, output: Array) -> tuple[str, Array]:
        for strides in ((8, 16, 32), (8, 16, 32, 64), (16, 32)) if output.ndim == 3 else ():
            grid = _grid(self._session.size, strides)
            _, rows, columns = output.shape
            if rows == len(grid) and columns > 5:
                return "yolox-decoded" if np.median(output[0, :, 0]) > 10 else "yolox", grid
            if rows == 3 * len(grid) and columns > 5:
                return "yolov5", grid
            if columns == len(grid) and rows > 4:
                return "ultralytics", grid
        return "end-to-end" if output.ndim == 3 and output.shape[2] == 6 else "", np.zeros(0)

    def input_size(self, view: View) -> Size:
        scale = min(np.divide(self._session.size, view.size))
        return max(round(view.size[0] * scale), 2), max(round(view.size[1] * scale), 2)

    def __call__(self, images: Tensor, views: Sequence[View], device: Device) -> list[Detections]:
        height, width = self._session.size
        padded = torch.nn.functional.pad(
            images, (0, width - images.shape[3], 0, height - images.shape[2]), value=_PADDING
        )
        padded = padded.flip(1) if self._layout.startswith("yolox") else padded / 255  # YOLOX takes raw BGR
        found = []
        for image, view in zip(padded, views, strict=True):
            boxes, scores = self._decode(self._session(image)[0][0])
            boxes = (boxes * magnification(view.size, images)).clip(0, view.size[::-1] * 2)
            found.append(Detections(boxes, scores).select((boxes[:, 2:] > boxes[:, :2] + 1).all(1)))
        return found

    def _decode(self, output: Array) -> tuple[Array, Array]:
        if self._layout == "end-to-end":
            rows = output[(output[:, 4] >= self._threshold) & (output[:, 5] == 0)].astype(float)
            return rows[:, :4], rows[:, 4]
        rows = output.T if self._layout == "ultralytics" else output
        scores = rows[:, 4] if self._layout == "ultralytics" else rows[:, 4] * rows[:, 5]
        kept = scores >= self._threshold
        centres = rows[kept, :2].astype(float)
        sizes = rows[kept, 2:4].astype(float)
        scores = scores[kept].astype(float)
        if self._layout == "yolox":
            grid = self._grid[kept]
            centres = (centres + grid[:, :2]) * grid[:, 2:]
            sizes = np.exp(sizes) * grid[:, 2:]
        boxes, peaks, _ = group(np.hstack([centres - sizes / 2, centres + sizes / 2]), scores, 0.0, 0.65, 0.5, 1.1)
        return boxes, scores[peaks]
