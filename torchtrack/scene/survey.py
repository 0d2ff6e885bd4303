"""Measures the pixels around detections on the device, for a batch of cameras: what has changed, and the light."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..core.runtime.deferred import Deferred
from ..core.runtime.device import Device, padded
from ..core.scan import Scan, Surroundings
from ..core.state import OnDevice, Saved, saved
from ..geometry.boxes import Size, scale_between
from .foreground import Background, Foreground

_SIZE = (120, 160)  # of a thumbnail
_CHANGE = 16  # grey levels
_STIRRING = 0.06  # the share of a box that changes when a person stands still
_FLAT = 2.0  # grey levels; a box with less contrast than this shows nothing to judge by
_NEW_VIEW = 0.35  # the share of the frame that changes when the camera moves or the light is switched
_LEARNING = 20.0  # seconds over which the empty scene follows the light
_COLOURLESS = 12  # grey levels between channels
COLOURS = 4 * 5 * 5  # bins: of green, and of red and blue less green
_SPOTS = (np.arange(6) + 0.5) / 6  # across and down a box, where its contrast is sampled


class SceneMemory(Saved):
    """What one camera's scene looks like with nobody in it."""

    background: Background = saved("background", Background())
    # Unlike the background, this is not learned behind people.
    empty: Tensor | None = saved("empty", None, OnDevice(torch.zeros(3, *_SIZE)))
    time: float = saved("time", 0.0)

    def __init__(self, size: Size, weighs: bool) -> None:
        self.size = size  # of its frames
        self.weighs = weighs  # foreground is to count as evidence, unless the detector has weighed it


def survey(images: Tensor, scans: Sequence[Scan], memories: Sequence[SceneMemory], device: Device) -> None:
    """Set the `surroundings` of the scan of each of (B, 3, H, W) uint8 `images`, and update its memory."""
    thumbnails = torch.nn.functional.interpolate(images, _SIZE, mode="nearest-exact")
    stirring, contrast, new_view = map(device.start_download, _stirring(thumbnails, scans, memories, device))
    colours, colourful = map(device.start_download, _colours(thumbnails))
    evidence, counts = None, list(map(len, scans))
    weighs = [own.weighs and not scan.calibrated for own, scan in zip(memories, scans, strict=True)]
    if any(weighs):
        foreground = Foreground.of(thumbnails, [own.background for own in memories], [scan.time for scan in scans])
        evidence = foreground.weigh([scan.boxes for scan in scans], [own.size for own in memories], device)

    def read(n: int) -> Surroundings:
        rows = slice(counts[n])
        textured = contrast.result()[n, rows].std(1) > _FLAT
        odds = evidence.result()[n] if evidence and weighs[n] else None
        histogram = colours.result()[n]
        colourless = bool(colourful.result()[n] < 1e-3 * histogram.sum())
        return Surroundings(
            stirring.result()[n, rows], textured, odds, bool(new_view.result()[n]), histogram, colourless
        )

    for n, scan in enumerate(scans):
        scan.surroundings = Deferred(functools.partial(read, n))


def _stirring(
    thumbnails: Tensor, scans: Sequence[Scan], memories: Sequence[SceneMemory], device: Device
) -> tuple[Tensor, Tensor, Tensor]:
    """(B, N) which boxes differ from the empty scene, (B, N, S) green samples of each, and (B,) whose view is new."""
    cells = padded([scan.boxes * scale_between(own.size, _SIZE) for scan, own in zip(scans, memories, strict=True)], -9)
    left, top, right, bottom = np.moveaxis(np.rint(cells), 2, 0)[..., None]
    axes = (top, bottom, _SIZE[0]), (left, right, _SIZE[1])
    covered = [(low <= np.arange(side)) & (np.arange(side) <= high) for low, high, side in axes]
    rows, columns = (mask.astype(np.float32) for mask in covered)
    ys, xs = ((low + (high - low) * _SPOTS).clip(0, side - 1).astype(int) for low, high, side in axes)
    spots = (ys[..., None] * _SIZE[1] + xs[..., None, :]).reshape(len(cells), -1)
    rates = [min((scan.time - own.time) / _LEARNING, 0.5) for scan, own in zip(scans, memories, strict=True)]
    enough, unseen = _STIRRING * rows.sum(2) * columns.sum(2), np.array([own.empty is None for own in memories])
    tables = rows, columns, enough, spots, np.array(rates, np.float32), unseen
    down, across, least, places, rate, first = device.upload_all(*tables)

    frames = thumbnails.float()
    pairs = zip(memories, frames.unbind(), strict=True)
    empty = torch.stack([frame if own.empty is None else own.empty for own, frame in pairs])
    # Sums of whole numbers are exact in any batch.
    brightness = [image[..., ::4, :].round().sum((1, 2, 3)).clamp(min=1) for image in (empty, frames)]
    difference = (frames * (brightness[0] / brightness[1]).view(-1, 1, 1, 1)).sub_(empty)  # automatic exposure
    changed = difference.abs().amax(1).gt_(_CHANGE)
    new_view = first | (changed.sum((1, 2)) > _NEW_VIEW * _SIZE[0] * _SIZE[1])
    stirring = (down @ changed * across).sum(2) > least
    clear = ((down * stirring[..., None]).mT @ across).eq_(0)
    anew = new_view.view(-1, 1, 1, 1).float()
    empty = empty.add_(difference.mul_(clear.mul_(rate.view(-1, 1, 1))[:, None])).lerp_(frames, anew)
    for own, scan, image in zip(memories, scans, empty.unbind(), strict=True):
        own.empty, own.time = image, scan.time
    samples = thumbnails[:, 1].flatten(1).gather(1, places).view(len(scans), -1 if spots.size else 0, len(_SPOTS) ** 2)
    return stirring, samples, new_view


def _colours(thumbnails: Tensor) -> tuple[Tensor, Tensor]:
    """(B, bins) coarse histograms, and (B,) how many of their samples are not grey."""
    pixels = thumbnails[..., ::2, ::2].short().flatten(2)
    green = pixels[:, 1]
    tints = (pixels[:, ::2] - green[:, None]).add_(40).clamp_(0, 79) >> 4
    bins = ((green >> 6) * 5 + tints[:, 0]) * 5 + tints[:, 1]
    counts = bins.new_zeros((len(bins), COLOURS)).scatter_add_(1, bins.long(), torch.ones_like(bins))
    return counts, (pixels.amax(1) - pixels.amin(1)).gt_(_COLOURLESS).sum(1)
