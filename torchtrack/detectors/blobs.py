"""Moving people as blobs of foreground, from an adaptive Gaussian mixture at each pixel."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray as Array
from scipy.special import expit
from torch import Tensor

from ..config import DetectorSettings
from ..core.runtime.device import Device
from ..core.scan import Kind
from ..core.state import OnDevice, Saved, saved
from ..geometry.boxes import BODY_ASPECT, Size, heights, widths
from ..scene.perspective import Perspective
from .base import Detector, View, magnification
from .detections import Detections

_COMPONENTS = 3
_WEIGHT, _SPREAD, _MEAN = 0, 1, slice(2, 5)  # the columns of a component
_PIXELS = 384 * 288
_HISTORY = 60.0  # seconds
_MATCH, _FOREGROUND = 9.0, 16.0  # squared deviations
_BACKGROUND_SHARE = 0.7  # T of Keaikitse et al., eq. 9
_VARIANCE = (16.0, 36.0, 100.0)  # least, first and greatest, in grey levels
_DARKEST_SHADOW = 0.6
_RELIT = 0.7  # the share of foreground at which the light has been switched, and learning starts again


def mixture_step(mixture: Tensor, images: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
    """Classify a frame of each camera and learn from it, in place (KaewTraKulPong and Bowden, 2002).

    Args:
        mixture: (B, K, 5, H, W): each component's weight, variance and mean colour.
        images: (B, 3, H, W) float.
        rate: (B,) learning rates.

    Returns:
        (B, H, W) masks of foreground, and of the shadows that were left out of it.
    """
    weight = mixture[:, :, _WEIGHT]
    variance = mixture[:, :, _SPREAD]
    mean = mixture[:, :, _MEAN]
    rate = rate[:, None, None, None]
    error = images[:, None] - mean
    square = _dot(error, error)  # (B, K, H, W)

    # The background is the fewest heaviest components whose weights exceed T: those outweighed by less than T.
    outweighed = sum(other * (other > weight) for other in weight.split(1, 1))
    background = (outweighed < _BACKGROUND_SHARE) & (weight > 0)
    explained = _any(background & (square < _FOREGROUND * variance))
    # A shadow is the background's colour, only darker.
    power = _dot(mean, mean) + 1e-6
    shade = _dot(error, mean) / power
    tint = square - shade * shade * power
    darker = (shade < 0) & (shade > _DARKEST_SHADOW - 1)
    shadow = _any(background & darker & (tint < _MATCH * variance * (1 + shade) ** 2))

    # The heaviest component that matches learns; with none, the lightest is replaced.
    claim = torch.where((square < _MATCH * variance) & (weight > 0), weight + 1, -weight)
    claim = claim + 1e-6 * torch.arange(weight.shape[1], device=weight.device)[:, None, None]
    chosen = claim == claim.amax(1, keepdim=True)
    fresh = chosen & (claim < 1)
    weight.mul_(~fresh).lerp_(chosen.float(), rate)
    gain = chosen * rate / weight.clamp(min=1e-9)
    mean.addcmul_(gain[:, :, None], error)
    least, first, greatest = _VARIANCE
    variance.copy_(torch.where(fresh, first, variance + gain * (square - variance)).clamp(least, greatest))
    weight.div_(sum(weight.split(1, 1)))
    return ~explained & ~shadow, ~explained & shadow


def clean(masks: Tensor) -> Tensor:
    """Remove the specks from (B, H, W) masks, and close the gaps up and down a body."""
    from kornia.morphology import closing, opening

    values = masks[:, None].float()
    return closing(opening(values, values.new_ones(2, 2)), values.new_ones(7, 3))[:, 0] > 0.5


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return a[:, :, 0] * b[:, :, 0] + a[:, :, 1] * b[:, :, 1] + a[:, :, 2] * b[:, :, 2]


def _any(flags: Tensor) -> Tensor:
    return flags.view(torch.uint8).amax(1).bool()


class _Memory(Saved):
    """One camera's mixture, and what goes with it."""

    mixture: Tensor | None = saved("mixture", None, OnDevice(torch.zeros(_COMPONENTS, 5, 0, 0)))
    perspective: Perspective = saved("perspective")
    time: float = saved("time", 0.0)  # of the last frame
    frames: int = saved("frames", 0)  # since learning started

    def __init__(self, view: View) -> None:
        self.perspective = Perspective(view.size, view.calibration)


class BackgroundDetector(Detector):
    """For a camera that does not move. People who touch come out as one blob, unless it is plainly two abreast."""

    family = "background"
    rate = 10.0
    advice = "that the camera is still, and that people move and are no smaller than detection.min_height"

    def __init__(self, settings: DetectorSettings) -> None:
        self._settings = settings

    def new_memory(self, view: View) -> _Memory:
        return _Memory(view)

    def input_size(self, view: View) -> Size:
        shrink = math.ceil(math.sqrt(math.prod(view.size) / _PIXELS))
        return view.size[0] // shrink, view.size[1] // shrink

    def __call__(self, images: Tensor, views: Sequence[View], device: Device) -> list[Detections]:
        rates = []
        for view in views:
            if view.memory.mixture is None:
                view.memory.mixture = images.new_zeros((_COMPONENTS, 5, *images.shape[2:]), dtype=torch.float32)
            view.memory.frames += 1
            # Expected sufficient statistics at first, then a moving window.
            rates.append(min(max(1 / view.memory.frames, (view.time - view.memory.time) / _HISTORY), 1))
            view.memory.time = view.time
        mixtures = torch.stack([view.memory.mixture for view in views])
        masks, _ = mixture_step(mixtures, images.float(), device.upload(np.array(rates, np.float32)))
        found = []
        shares = device.start_download(masks.float().mean((1, 2)))
        cleaned = device.download(clean(masks))
        for view, mixture, mask, share in zip(views, mixtures, cleaned, shares.result(), strict=True):
            view.memory.mixture = mixture
            if view.memory.frames > 1 and share > _RELIT:
                view.memory.frames = 0
            found.append(self._blobs(mask & (view.memory.frames > 1), view, magnification(view.size, images)))
        return found

    def _blobs(self, mask: Array, view: View, scale: Array) -> Detections:
        import cv2

        _, labels, stats, _ = cv2.connectedComponentsWithStats(mask.astype(np.uint8))
        least = self._settings.min_height or view.size[0] / 16
        most = self._settings.max_height or np.inf
        parts = [
            np.add(part, [x, y, x, y, 0])
            for label, (x, y, width, height, _) in enumerate(stats.tolist())
            if label and least <= height * scale[1] <= most
            for part in _abreast(labels[y : y + height, x : x + width] == label)
        ]
        table = np.array(parts).reshape(-1, 5)
        *edges, fill = table.T
        boxes = np.column_stack(edges) * scale
        perspective = view.memory.perspective
        aspect = widths(boxes) / heights(boxes)
        odds = 2.5 - 8 * np.maximum(0.45 - fill, 0) - 3 * np.maximum(abs(np.log(aspect / BODY_ASPECT)) - 0.3, 0)
        if self._settings.perspective:
            perspective.learn(boxes[odds > 2])
            odds -= np.minimum(0.25 * perspective.surprise(boxes) ** 2, 5)
        return Detections(boxes, expit(odds), np.full(len(boxes), Kind.BODY), calibrated=True)


def _abreast(blob: Array) -> list[list[float]]:
    """A blob's boxes and how full each is. One too wide for a person is cut at its thinnest column."""
    columns = blob.sum(0)
    rows = np.flatnonzero(blob.any(1))
    height = rows[-1] - rows[0] + 1
    width = len(columns)
    margin = max(round(0.22 * height), 2)
    if width > max(0.6 * height, 2 * margin):
        cut = margin + int(columns[margin:-margin].argmin())
        if 0 < columns[cut] < 0.7 * min(columns[:cut].max(), columns[cut:].max()):
            right = np.add(_abreast(blob[:, cut:]), [cut, 0, cut, 0, 0]).tolist()
            return _abreast(blob[:, :cut]) + right
    return [[0, rows[0], width, rows[-1] + 1, columns.sum() / (height * width)]]
