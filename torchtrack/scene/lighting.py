"""The light in a camera's view."""

import numpy as np
from numpy import ndarray as Array

from ..core.state import Saved, saved
from .survey import COLOURS

_SAME_LIGHT = 0.6  # the Bhattacharyya coefficient of two frames' colours


class Lighting(Saved):
    """Notices when all colours change at once, as when a camera switches to infrared."""

    _colours: Array | None = saved("colours", None, np.zeros(COLOURS))  # the root of each one's share
    _colourless: bool = saved("colourless", False)

    def switched(self, counts: Array, colourless: bool) -> bool:
        """Whether a frame with this histogram of colours is lit quite differently from the last."""
        colours = np.sqrt(counts / counts.sum())
        recoloured = colourless != self._colourless
        switched = self._colours is not None and (recoloured or colours @ self._colours < _SAME_LIGHT)
        self._colours = colours
        self._colourless = colourless
        return bool(switched)
