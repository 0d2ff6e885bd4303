"""Pictures of where people went: trajectories and a heat map, in memory that does not grow."""

import cv2
import numpy as np
from numpy import ndarray as Array

from ..core.results import Result
from ..geometry.boxes import Size, feet
from ..io.outputs.drawing import colour, polyline

_BROKEN = 1.0  # seconds unseen that break a trajectory


class Maps:
    """Draws where people's feet went, over an (H, W, 3) BGR `backdrop` or a grey frame of `size`."""

    def __init__(self, backdrop: Array | None, size: Size) -> None:
        self._backdrop = np.full((*size, 3), 90, np.uint8) if backdrop is None else backdrop
        self._paths = self._backdrop // 2
        self._heat = np.zeros(self._backdrop.shape[:2], np.float32)
        self._last: dict[int, tuple[float, Array]] = {}

    def update(self, result: Result) -> None:
        """Take the next result."""
        self._last = {identity: last for identity, last in self._last.items() if result.time - last[0] <= _BROKEN}
        for identity, foot in zip(result.ids.tolist(), feet(result.boxes.numpy()), strict=True):
            if identity in self._last:
                time, before = self._last[identity]
                polyline(self._paths, np.stack([before, foot]), colour(identity), max(len(self._heat) // 400, 1))
                x, y = foot.clip(0, np.subtract(self._heat.shape[::-1], 1)).astype(int)
                self._heat[y, x] += result.time - time
            self._last[identity] = result.time, foot

    def pictures(self) -> dict[str, bytes]:
        """PNG files by name. The heat is time spent, on a square-root scale."""
        heat = np.sqrt(cv2.GaussianBlur(self._heat, (0, 0), len(self._heat) / 80))
        heat /= max(heat.max(), 1e-9)
        glow = cv2.applyColorMap((255 * heat).astype(np.uint8), cv2.COLORMAP_TURBO)
        share = np.minimum(3 * heat, 0.75)[..., None]
        overlay = (self._backdrop * (1 - share) + glow * share).astype(np.uint8)
        images = {"trajectories.png": self._paths, "heatmap.png": overlay}
        return {name: cv2.imencode(".png", image)[1].tobytes() for name, image in images.items()}
