"""What stays the same in a camera's view: fixtures that pass for people, and the light."""

import numpy as np
from numpy import ndarray as Array

from ..core.window import Scan
from ..geometry.boxes import Size, overlaps, scale_between

THUMBNAIL = (120, 160)
_PATIENCE = 8.0  # seconds that something must be detected in one place, looking the same, to be a fixture
_CHANGE = 16  # grey levels
_STIRRING = 0.06  # the share of a box that changes when a person stands still
_OFTEN = 0.25  # the share of the time that a person stirs, and that passers-by hide a fixture at most
_FLAT = 2.0  # grey levels; a box with less contrast than this shows nothing to judge by
_NEW_VIEW = 0.35  # the share of the frame that changes when the camera moves or the light is switched
_LEARNING = 20.0  # seconds over which the background follows the light
_FORGET = 30.0  # seconds without a detection after which a place is forgotten
_SAME_PLACE, _NEXT_PLACE = 0.5, 0.1  # overlaps
_WALKED = 3  # places in a row that show someone arriving
_PLACE = np.dtype([("box", "f8", 4), ("first", "f8"), ("last", "f8"), ("steps", "i8"), ("stirred", "f8")])
_COLOURLESS = 12  # grey levels between channels
_SAME_LIGHT = 0.6  # the Bhattacharyya coefficient of two frames' colours


class Fixtures:
    """Finds what is detected again and again in one place, was never seen to arrive, and does not stir.

    Someone who walks in differs from the background, which is not learned behind them.
    """

    def __init__(self) -> None:
        self._background: Array | None = None
        self._places = np.zeros(0, _PLACE)
        self._time = 0.0

    def __call__(self, scan: Scan, thumbnail: Array, size: Size) -> Array:
        """An (N,) mask of a scan's detections. `thumbnail` is the (3, h, w) uint8 frame, whose own size is `size`."""
        image = thumbnail.astype(np.float32)
        if self._background is not None:
            image *= self._background.mean() / max(image.mean(), 1.0)  # automatic exposure
        difference = 0 * image if self._background is None else image - self._background
        changed = abs(difference).max(0) > _CHANGE
        if self._background is None or changed.mean() > _NEW_VIEW:
            self._background = thumbnail.astype(np.float32)
            self._places = self._places[:0]
            difference[:] = 0
        stirring, visible = np.zeros((2, len(scan)), bool)
        cells = np.rint(scan.boxes * scale_between(size, THUMBNAIL)).clip(0).astype(int).tolist()
        for n, (left, top, right, bottom) in enumerate(cells):
            patch = np.s_[..., top : bottom + 1, left : right + 1]
            stirring[n] = np.count_nonzero(changed[patch]) > _STIRRING * changed[patch].size
            if stirring[n]:
                difference[patch] = 0
            else:
                visible[n] = image[patch].size > 0 and image[patch][1].std() > _FLAT
        fixtures = self._long_at_rest(scan, stirring) & visible
        self._background += difference * min((scan.time - self._time) / _LEARNING, 0.5)
        self._time = scan.time
        return fixtures

    def _long_at_rest(self, scan: Scan, stirring: Array) -> Array:
        """Note each detection at the oldest place that it fits, or at a new one. Returns which are long at rest."""
        places = self._places[scan.time - self._places["last"] < np.maximum(_FORGET, 2 * (scan.time - self._time))]
        overlap = overlaps(scan.boxes, np.ascontiguousarray(places["box"]))
        known = (overlap > _SAME_PLACE).any(1)
        own = (overlap[known] > _SAME_PLACE).argmax(1) if known.any() else np.zeros(0, int)
        recent = places["last"] == self._time
        places["last"][own] = scan.time
        rate = min((scan.time - self._time) / _PATIENCE, 0.5)
        places["stirred"][own] += rate * (stirring[known] - places["stirred"][own])
        vacated = recent & (places["last"] < scan.time)

        new = np.zeros((~known).sum(), _PLACE)
        new["box"] = scan.boxes[~known]
        new["first"] = new["last"] = scan.time
        new["steps"] = ((overlap[~known] > _NEXT_PLACE) * vacated * (places["steps"] + 1)).max(1, initial=0)
        settled = np.zeros(len(scan), bool)
        settled[known] = (scan.time - places["first"][own] >= _PATIENCE) & (places["steps"][own] < _WALKED)
        settled[known] &= places["stirred"][own] < _OFTEN
        passed_through = (places["last"] < scan.time) & (
            scan.time - places["last"] > 1 + places["last"] - places["first"]
        )
        self._places = np.concatenate([places[~passed_through], new])
        return settled


class Lighting:
    """Notices when all colours change at once, as when a camera switches to infrared."""

    def __init__(self) -> None:
        self._colours: Array | None = None
        self._colourless = False

    def switched(self, thumbnail: Array) -> bool:
        """Whether a (3, h, w) uint8 frame is lit quite differently from the last."""
        red, green, blue = pixels = thumbnail[:, ::2, ::2].reshape(3, -1).astype(np.int16)
        bins = [(green >> 6), *((channel - green + 40).clip(0, 79) >> 4 for channel in (red, blue))]
        colours = np.sqrt(np.bincount(np.ravel_multi_index(bins, (4, 5, 5)), minlength=100) / len(green))
        colourless = (np.ptp(pixels, axis=0) > _COLOURLESS).mean() < 1e-3
        switched = self._colours is not None and (
            colourless != self._colourless or colours @ self._colours < _SAME_LIGHT
        )
        self._colours = colours
        self._colourless = bool(colourless)
        return bool(switched)
