"""Detections from a file, in place of a detector."""

import logging
import os
from pathlib import Path

import numpy as np

from ..core.errors import InputError
from ..io.annotations import read_annotations
from .base import Detections

log = logging.getLogger("torchtrack")


class Recorded:
    """A file of detections. Call it with a frame's index for that frame's, or None if the detector did not run."""

    def __init__(self, file: str | os.PathLike[str], folder: Path | None, threshold: float | None) -> None:
        """A relative `file` is looked for in the sequence `folder` first."""
        if not isinstance(file, str | os.PathLike):
            raise InputError("recorded detections must be a file; give arrays to Tracker.update")
        self._path = folder / file if folder and (folder / file).exists() else Path(file)
        self._table = read_annotations(self._path)
        self._threshold = -np.inf if threshold is None else threshold
        self.length = self._table.length
        if not self.length:
            raise InputError(f"{self._path} has no detections")
        # Rows on every Nth frame only mean that the detector ran on those, not that nobody was there between.
        frames = np.unique(self._table.frames)
        self._first = frames[0]
        self._stride = np.gcd.reduce(np.diff(frames)) if len(frames) > 3 else 1

    def __call__(self, index: int) -> Detections | None:
        if (index - self._first) % self._stride:
            return None
        rows = self._table.rows_of(index)
        found = Detections(self._table.boxes[rows], self._table.scores[rows])
        return found.select(~(found.scores < self._threshold))

    def check_length(self, frames: int) -> None:
        """Warn if the file goes on past a source of this many frames."""
        if self.length > frames:
            log.warning("%s goes on to frame %d, but the source has only %d", self._path, self.length, frames)
