"""A camera's recent past as plain arrays, which compiled code can read."""

from typing import NamedTuple

from numpy import ndarray as Array

from ..core.window import Window
from .bundles import Bundles
from .flow import Flow

_NO_BUNDLES = Bundles(1, 0, 0)


class History(NamedTuple):
    """A window's tables, and the numbers of the first frame and bundle in them."""

    observations: Array
    frames: Array
    bundles: Array
    paths: Array
    centres: Array
    frame_base: int
    bundle_base: int


def history_of(window: Window, flow: Flow | None) -> History:
    """Views of a window's tables and of its flow's, valid until either changes."""
    bundles = flow.bundles if flow else _NO_BUNDLES
    return History(window.observations.rows, window.frames.rows, *bundles.arrays, window.frames.base, bundles.base)
