"""The recent past of one camera, as plain arrays that compiled code can read."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline

from ..core.priors import MOMENT
from ..core.table import Pools
from ..core.window import Window
from .flow.bundles import Bundles, covers, place

NO_BUNDLES = Bundles(Pools(), 1, 0)  # those of a camera without flow


class History(NamedTuple):
    """A window's tables, and the numbers of the first frame and bundle in them."""

    observations: Array
    frames: Array
    bundles: Array
    paths: Array
    centres: Array
    frame_base: int
    bundle_base: int


@inline
def history_of(window: Window, bundles: Bundles) -> History:
    """Views of a window's tables and of its flow's, valid until either changes. Python calls its `py_func`."""
    observations, frames, paths, centres = window.observations, window.frames, bundles.paths, bundles.centres
    return History(observations.rows, frames.rows, bundles.rows, paths.rows, centres.rows, frames.base, bundles.base)


@inline
def carried(history: History, observation: np.void, start: int, stop: int, axis: int) -> float:
    """How far an observation's bundle moved between two frames, the camera's motion aside; NaN if unknown."""
    if observation["bundle"] < history.bundle_base:
        return np.nan
    bundle = history.bundles[observation["bundle"] - history.bundle_base]
    frames = history.frames
    base = history.frame_base
    if not (covers(bundle, start) and covers(bundle, stop)):
        return np.nan
    centre = history.centres[bundle["slot"]]
    moved = centre[place(bundle, stop), axis] - centre[place(bundle, start), axis]
    return moved - frames[stop - base]["offset"][axis] + frames[start - base]["offset"][axis]


@inline
def flow_velocity(history: History, observation: np.void, fps: float, axis: int) -> float:
    """In pixels per second, over a `MOMENT` on each side of an observation; NaN if unknown."""
    if axis == 2 or observation["bundle"] < history.bundle_base:
        return np.nan
    bundle = history.bundles[observation["bundle"] - history.bundle_base]
    reach = max(round(MOMENT * fps), 1)
    start = max(observation["frame"] - reach, bundle["first"], history.frame_base)
    stop = min(observation["frame"] + reach, bundle["last"])
    if 2 * (stop - start) < reach:
        return np.nan
    duration = history.frames[stop - history.frame_base]["time"] - history.frames[start - history.frame_base]["time"]
    return carried(history, observation, start, stop, axis) / duration
