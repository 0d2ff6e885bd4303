"""The recent past of one camera, or of many, as plain arrays that compiled code can read."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline, jit

from ..core.priors import MOMENT
from ..core.table import Pools, Table
from ..core.window import Window
from .bundles import Bundles, covers, place
from .flow import Flow

_NO_BUNDLES = Bundles(Pools(), 1, 0)
# Where each of a camera's tables begins and ends in its pool, the numbers of their first rows, and its `Window`'s own
# values. Spans are in the order of `Histories`. `size` is 0 where it is unknown.
_CAMERA = np.dtype(
    [
        ("spans", "i8", (5, 2)),
        ("observation_base", "i8"),
        ("frame_base", "i8"),
        ("bundle_base", "i8"),
        ("has_flow", "i8"),
        ("scans", "i8"),
        ("scan_time", "f8"),
        ("interval", "f8"),
        ("fps", "f8"),
        ("size", "i8", 2),
        ("learned", "f8", (4, 4)),
    ]
)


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


class Histories(NamedTuple):
    """The pools that hold the tables of C cameras, and a row for each camera. Its number is the *camera index*."""

    observations: Array
    frames: Array
    bundles: Array
    paths: Array
    centres: Array
    cameras: Array


def _tables(window: Window, flow: Flow | None) -> tuple[Table, ...]:
    bundles = flow.bundles if flow else _NO_BUNDLES
    return window.observations, window.frames, bundles, bundles.paths, bundles.centres


def pools_of(window: Window, flow: Flow | None) -> Hashable:
    """Is equal for cameras that can be in one `Histories`: those of an engine whose paths have one shape."""
    return window.pools, flow and flow.bundles.paths.pool


def histories_of(windows: Sequence[Window], flows: Sequence[Flow | None]) -> Histories:
    """No table is copied. The result is valid until a table of their engine grows or is dropped from."""
    cameras = np.empty(len(windows), _CAMERA)
    for camera, (window, flow) in enumerate(zip(windows, flows, strict=True)):
        tables = observations, frames, bundles, paths, centres = _tables(window, flow)
        places = [table.span for table in tables], observations.base, frames.base, bundles.base, bool(flow)
        own = window.scans, window.scan_time, window.interval, window.fps, window.size or (0, 0), window.learned
        cameras[camera] = (*places, *own)
    return Histories(
        observations.pool.rows, frames.pool.rows, bundles.pool.rows, paths.pool.rows, centres.pool.rows, cameras
    )


@jit
def history_at(histories: Histories, camera: int) -> History:
    """The history of the camera with this index."""
    own = histories.cameras[camera]
    spans = own["spans"]
    return History(
        histories.observations[spans[0, 0] : spans[0, 1]],
        histories.frames[spans[1, 0] : spans[1, 1]],
        histories.bundles[spans[2, 0] : spans[2, 1]],
        histories.paths[spans[3, 0] : spans[3, 1]],
        histories.centres[spans[4, 0] : spans[4, 1]],
        own["frame_base"],
        own["bundle_base"],
    )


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
