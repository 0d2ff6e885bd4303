"""Measures the pixels around detections on the device, for a batch of cameras: what has changed, and the light."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from torchtrack_kernels import scene
from torchtrack_kernels.scene.layout import COLOURFUL, COLOURS, HEIGHT, IMAGE, IS_NEW_VIEW, LEFT, STIRS, TEXTURED, WIDTH

from ..core.runtime.deferred import Deferred
from ..core.runtime.device import Device
from ..core.scan import Scan, Surroundings
from ..core.state import OnDevice, Saved, saved
from ..geometry.boxes import Size, scale_between
from . import change
from .foreground import Background, Foreground

_LEARNING = 20.0  # seconds over which the empty scene follows the light
_COLOURLESS = 1e-3 * HEIGHT * WIDTH / 4  # the most of a frame's samples that have colour, if it is grey


class SceneMemory(Saved):
    """What one camera's scene looks like with nobody in it."""

    background: Background = saved("background", Background())
    # Unlike the background, this is not learned behind people.
    empty: Tensor | None = saved("empty", None, OnDevice(torch.zeros(3, HEIGHT, WIDTH)))
    time: float = saved("time", 0.0)
    thumbnail: Tensor | None = saved("thumbnail", None, OnDevice(torch.zeros(3, HEIGHT, WIDTH, dtype=torch.uint8)))

    def __init__(self, size: Size, weighs: bool, watches: bool = False) -> None:
        self.size = size  # of its frames
        self.weighs = weighs  # foreground is to count as evidence, unless the detector has weighed it
        self.watches = watches  # for change from one scan to the next


def survey_tables(
    scans: Sequence[Scan], memories: Sequence[SceneMemory], owners: Array, boxes: Array, size: Size
) -> tuple[Array, Array]:
    """What `survey` needs on the device. (N, 4) `boxes` are those of all scans, in images of this `size`."""
    frames = [
        ((scan.time - own.time) / _LEARNING, own.empty is None) for scan, own in zip(scans, memories, strict=True)
    ]
    cells = np.empty((len(boxes), 5), np.int32)
    cells[:, IMAGE], cells[:, LEFT:] = owners, np.rint(boxes * scale_between(size, (HEIGHT, WIDTH)))
    return np.minimum(frames, (0.5, 1)).astype(np.float32), cells


def _changed(thumbnails: Tensor, memories: Sequence[SceneMemory], device: Device) -> Deferred[Array] | None:
    """The packed pixels in which each thumbnail differs from its camera's last, if any camera watches for that."""
    if True not in [own.watches for own in memories]:
        return None
    before = []
    for own, thumbnail in zip(memories, thumbnails.unbind(), strict=True):
        before += [thumbnail if own.thumbnail is None else own.thumbnail]
        own.thumbnail = thumbnail if own.watches else None
    return device.start_download(scene.compare_backgrounds(thumbnails, before, 1, change.THRESHOLD)[1])


def survey(
    images: Tensor, tables: Sequence[Tensor], scans: Sequence[Scan], memories: Sequence[SceneMemory], device: Device
) -> None:
    """Set the `surroundings` of the scan of each of (B, 3, H, W) uint8 `images`, and update its memory."""
    blank = images.new_empty((3, HEIGHT, WIDTH), dtype=torch.float32)
    empties = [blank if own.empty is None else own.empty for own in memories]
    thumbnails, learned, *findings = scene.survey(images, empties, *tables)
    of_frames, of_boxes = map(device.start_download, findings)
    weighs = [own.weighs and not scan.calibrated for own, scan in zip(memories, scans, strict=True)]
    foreground = None
    if True in weighs:
        backgrounds, times = [own.background for own in memories], [scan.time for scan in scans]
        foreground = Foreground(thumbnails, 1, backgrounds, times, device)

    compared = [own.watches and own.thumbnail is not None for own in memories]
    changed = _changed(thumbnails, memories, device)

    def read(n: int, rows: slice, boxes: Array, size: Size) -> Surroundings:
        frame, own = of_frames.result()[n], of_boxes.result()[rows] > 0
        odds = foreground.weigh(n, boxes, size) if foreground and weighs[n] else None
        new_view, colourless = bool(frame[IS_NEW_VIEW]), bool(frame[COLOURFUL] < _COLOURLESS)
        colours, mask = frame[:COLOURS].astype(np.int16), changed.result()[n] if changed and compared[n] else None
        return Surroundings(own[:, STIRS], own[:, TEXTURED], odds, new_view, colours, colourless, mask)

    first = 0
    for n, (own, scan, empty) in enumerate(zip(memories, scans, learned.unbind(), strict=True)):
        own.empty, own.time = empty, scan.time
        scan.surroundings = Deferred(functools.partial(read, n, slice(first, first + scan.stop), scan.boxes, own.size))
        first += scan.stop
