"""The popular trackers, from the `trackers` package, and the offline clean-up that makes them comparable with ours."""

import itertools
from typing import Any

import numpy as np
from numpy import ndarray as Array
from scipy.ndimage import gaussian_filter1d

from torchtrack.detectors.detections import Detections
from torchtrack.io.formats.annotations import Annotations

PEERS = {
    "bytetrack": "ByteTrackTracker",
    "ocsort": "OCSORTTracker",
    "cbiou": "CBIoUTracker",
    "botsort": "BoTSORTTracker",
    "sort": "SORTTracker",
}
THRESHOLDS = (0.45, 0.7, 0.9)  # the scores that start a track; each peer is tried at all of them
_SHORTEST = 0.5  # seconds that a track must last
_LONGEST_GAP = 2.0  # seconds that are filled
_SMOOTHING = 0.15  # seconds: the deviation of the Gaussian
_FRAME, _IDENTITY, _BOX = 0, 1, slice(2, 6)  # the columns of a row


def tuned(name: str, threshold: float, rate: float) -> dict[str, Any]:
    """A peer's arguments for a score that starts a track, and for `rate` detections a second."""
    options = {
        "frame_rate": rate,
        "lost_track_buffer": round(30 * _LONGEST_GAP),  # counted in frames at 30 fps
        "high_conf_det_threshold": threshold - 0.1,
        "track_activation_threshold": threshold,
    }
    if name == "ocsort":
        options["high_conf_det_threshold"] = options.pop("track_activation_threshold")
    if name == "sort":
        del options["high_conf_det_threshold"]
    return options


class Peer:
    """One of `PEERS`, made with `options`, and the rows that it has given."""

    def __init__(self, name: str, **options: Any) -> None:
        import trackers

        self._tracker = getattr(trackers, PEERS[name])(**options)
        self._rows = [np.zeros((0, 6))]
        self.wants_pixels = bool(getattr(self._tracker, "enable_cmc", False))

    def update(self, index: int, found: Detections, image: Array | None = None) -> None:
        """Give it a frame's detections, and the (H, W, 3) BGR `image` if it `wants_pixels`."""
        import supervision

        given = supervision.Detections(found.boxes, confidence=found.scores, class_id=np.zeros(len(found.scores), int))
        out = self._tracker.update(given, image)
        if len(out):
            self._rows.append(np.c_[np.full(len(out), index), out.tracker_id, out.xyxy][out.tracker_id >= 0])

    def online(self) -> Annotations:
        """Its own output."""
        return _table(np.concatenate(self._rows))

    def tidied(self, fps: float) -> Annotations:
        """Its output with short tracks dropped, gaps filled and boxes smoothed."""
        return _table(tidy(np.concatenate(self._rows), fps))


def tidy(rows: Array, fps: float) -> Array:
    """Clean up (N, 6) rows of frame, identity and xyxy box, with hindsight."""
    tidied = [rows[:0]]
    for identity in np.unique(rows[:, _IDENTITY]):
        track = rows[rows[:, _IDENTITY] == identity]
        if np.ptp(track[:, _FRAME]) + 1 < _SHORTEST * fps:
            continue
        breaks = np.flatnonzero(np.diff(track[:, _FRAME]) - 1 > _LONGEST_GAP * fps) + 1
        for start, stop in itertools.pairwise([0, *breaks, len(track)]):
            seen = track[start:stop, _FRAME]
            frames = np.arange(seen[0], seen[-1] + 1)
            boxes = np.column_stack([np.interp(frames, seen, edge) for edge in track[start:stop, _BOX].T])
            boxes = gaussian_filter1d(boxes, _SMOOTHING * fps, axis=0, mode="nearest")
            tidied.append(np.column_stack([frames, np.full(len(frames), identity), boxes]))
    return np.concatenate(tidied)


def _table(rows: Array) -> Annotations:
    rows = rows[np.argsort(rows[:, _FRAME], kind="stable")]
    return Annotations(rows[:, _FRAME].astype(int), rows[:, _IDENTITY].astype(int), rows[:, _BOX], np.ones(len(rows)))
