"""The light in a camera's view."""

import numpy as np
from numpy import ndarray as Array

_SAME_LIGHT = 0.6  # the Bhattacharyya coefficient of two frames' colours


class Lighting:
    """Notices when all colours change at once, as when a camera switches to infrared."""

    def __init__(self) -> None:
        self._colours: Array | None = None
        self._colourless = False

    def switched(self, counts: Array, colourless: bool) -> bool:
        """Whether a frame with this histogram of colours is lit quite differently from the last."""
        colours = np.sqrt(counts / counts.sum())
        switched = self._colours is not None and (
            colourless != self._colourless or colours @ self._colours < _SAME_LIGHT
        )
        self._colours = colours
        self._colourless = colourless
        return bool(switched)
