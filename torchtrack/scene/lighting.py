"""The light in a camera's view."""

import math
from typing import Annotated, Any

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline
from torchtrack_kernels.scene.layout import COLOURS
from torchtrack_kernels.structs import Struct, struct

from ..core.state import Fields, Maybe, Saved, saved

_SAME_LIGHT = 0.6  # the Bhattacharyya coefficient of two frames' colours


@struct
class Lighting(Saved, Struct):
    """Notices when all colours change at once, as when a camera switches to infrared."""

    colours: Annotated[Array, float, COLOURS]  # the root of each one's share; zero before the first frame
    colourless: bool = saved("colourless", False)

    def __init__(self) -> None:
        self.colours = np.zeros(COLOURS)

    def _known(self) -> dict[str, Any]:
        return super()._known() | {"colours": self.colours if self.colours.any() else None}

    def _restore(self, fields: Fields) -> None:
        super()._restore(fields)
        colours = fields.take("colours", Maybe(self.colours))
        self.colours[:] = 0 if colours is None else colours


@inline
def switched(lighting: Lighting, counts: Array, colourless: bool) -> bool:
    """Whether a frame with this histogram of colours is lit quite differently from the last."""
    colours, total, likeness, known = lighting.colours, 0.0, 0.0, False
    for count in counts:
        total += count
    for n in range(len(counts)):
        root = math.sqrt(counts[n] / total)
        likeness, known, colours[n] = likeness + root * colours[n], known or colours[n] > 0, root
    recoloured, lighting.colourless = colourless != lighting.colourless, colourless
    return known and (recoloured or likeness < _SAME_LIGHT)
