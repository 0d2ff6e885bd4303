"""Brings frames of any type and range of values to 8 bits."""

import math

import numpy as np
import torch
from numpy import ndarray as Array
from torch import Tensor

from ...core.state import Saved, saved

_WHITES = (1, 255, 1023, 4095, 16383, 65535)  # of floats from 0 to 1, and of 8 to 16 bits
_SAMPLES = 128  # along a frame's side, at least
_OUTLIERS = 0.001  # the share of values at each end that may be clipped
_OVERSHOOT = 0.1  # of the range: how far resampling or noise may pass it, and the margin of a stretched one
_FILLED = 0.4  # the share of a usual range that a frame must span to be read by it
_DULL = 0.125  # the share of the present range under which a frame has it chosen again


class Levels(Saved):
    """Which values of one source's frames are black and white.

    They are those of the frames' bit depth, where the frames fill it. Otherwise, as from a thermal camera, the values
    that occur are stretched. The levels hold for as long as they fit, since flow needs a steady brightness.
    """

    black: float = saved("black", 0.0)
    white: float = saved("white", 0.0)  # equal to black until a frame has needed levels

    def __call__(self, image: Tensor) -> Tensor:
        """A (C, H, W) image as uint8. Values that are not finite are black."""
        if image.dtype == torch.uint8:
            return image
        values = image.float().nan_to_num(math.nan, math.nan, math.nan)
        step = max(min(values.shape[1:]) // _SAMPLES, 1)
        self._fit(values[:, ::step, ::step].cpu().numpy().ravel(), not image.is_floating_point())
        return ((values - self.black) * (255 / (self.white - self.black))).nan_to_num_(0).round_().clamp_(0, 255).byte()

    def _fit(self, sample: Array, whole: bool) -> None:
        sample = sample[~np.isnan(sample)].astype(float)
        low, high = _extent(sample)
        span = self.white - self.black
        inside = self.black - _OVERSHOOT * span <= low and high <= self.white + _OVERSHOOT * span
        if not (span and inside and (high == low or high - low >= _DULL * span)):
            self.black, self.white = _choose(sample, low, high, whole)


def _extent(sample: Array) -> tuple[float, float]:
    """The lowest and highest values that matter. The very extremes mark borders, dead pixels and saturation."""
    if not len(sample):
        return 0.0, 0.0
    inner = sample[(sample > sample.min()) & (sample < sample.max())]
    low, high = np.quantile(inner if len(inner) else sample, [_OUTLIERS, 1 - _OUTLIERS]).tolist()
    return low, high


def _choose(sample: Array, low: float, high: float, whole: bool) -> tuple[float, float]:
    """Black and white for values from `low` to `high`, which are `whole` numbers or not."""
    whites = _WHITES[whole:]
    for scale in (own for own in (1, 255, 65535) if own in whites and 255 * high >= own / 2):
        grey = sample * (255 / scale)
        if ((abs(grey - grey.round()) < 1e-3) & (abs(grey - 127.5) < 128)).all():  # 8 bits in another type, however dim
            return 0.0, scale
    white = next((own for own in whites if high <= (1 + _OVERSHOOT * (not whole)) * own), None)
    if white and low >= -_OVERSHOOT * white and (high - low >= _FILLED * white or high == low):
        return 0.0, white
    # Whole numbers are not stretched past one to a grey level, which would only enlarge their noise.
    reach = max((high - low) * (0.5 + _OVERSHOOT), 127.5 if whole else 1e-3 * max(abs(high), 1e-3))
    return (low + high) / 2 - reach, (low + high) / 2 + reach
