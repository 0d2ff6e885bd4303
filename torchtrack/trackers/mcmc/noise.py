"""Learns how noisy a camera's detector is, without labels."""

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import jit

from ...core.state import Saved, saved
from ...core.window import Window
from ...geometry.boxes import LOG_HEIGHT

_REMEMBERED = 500
_PRIOR = 10  # samples' worth of belief in the typical noise
_TYPICAL = 0.06  # the deviation of log height that counts as 1
_MEDIAN_TO_DEVIATION = 1.93  # 1.48 for a Gaussian, and more for the slow errors that a second difference misses
_CORRELATED = 0.25  # seconds: a detector errs alike on frames closer than this


class NoiseEstimator(Saved):
    """A person's log height is nearly linear in time, so its second difference is the detector's noise."""

    _samples: Array = saved("samples", np.zeros(0))

    def __call__(self, window: Window, rows: Array) -> float:
        """Take in the tracks that end at `rows`, and return the noise as a multiple of a typical detector's."""
        table = window.observations.rows
        self._samples = np.concatenate([self._samples[-_REMEMBERED:], _bends(table, rows - window.observations.base)])
        count = len(self._samples)
        median = np.partition(self._samples, count // 2)[count // 2] if count else 0.0
        measured = median * _MEDIAN_TO_DEVIATION / _TYPICAL
        return float(np.clip((count * measured + _PRIOR) / (count + _PRIOR), 0.3, 1.5))


@jit
def _bends(observations: Array, rows: Array) -> Array:
    """Standardised second differences of log height, over steps long enough for errors to be independent."""
    out = np.empty(len(rows))
    count = 0
    picked = np.empty(3, np.int64)
    for row in rows:
        picked[0], found = row, 1
        while found < 3 and 0 < observations[row]["previous"] <= row:
            row -= observations[row]["previous"]
            if observations[picked[found - 1]]["time"] - observations[row]["time"] >= _CORRELATED:
                picked[found] = row
                found = found + 1
        if found == 3:
            a, b, c = observations[picked[0]], observations[picked[1]], observations[picked[2]]
            share = (b["time"] - c["time"]) / (a["time"] - c["time"])
            bend = b["shape"][LOG_HEIGHT] - share * a["shape"][LOG_HEIGHT] - (1 - share) * c["shape"][LOG_HEIGHT]
            out[count] = abs(bend) / np.sqrt(1 + share**2 + (1 - share) ** 2)
            count = count + 1
    return out[:count]
