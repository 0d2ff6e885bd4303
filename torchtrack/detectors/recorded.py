"""Detections from a file, in place of a detector."""

import logging
import os
from pathlib import Path

import numpy as np

from ..config import Config
from ..core.errors import InputError
from ..geometry.boxes import Size, scale_between
from ..io.formats.annotations import read_annotations
from ..io.sources.source import Source
from .detections import Detections
from .intake.classes import check_classes
from .vocabularies import Vocabulary

log = logging.getLogger("torchtrack")


class Recorded:
    """A file of detections. Call it with a frame's index for that frame's, or None if the detector did not run.

    A relative `file` is looked for in the sequence `folder` first. YOLO labels are matched to the `source`.
    """

    def __init__(
        self,
        file: str | os.PathLike[str],
        folder: Path | None,
        config: Config | None = None,
        source: Source | None = None,
    ) -> None:
        if not isinstance(file, str | os.PathLike):
            raise InputError("recorded detections must be a file; give arrays to Tracker.update")
        config = config or Config()
        self._path = folder / file if folder and (folder / file).exists() else Path(file)
        self._table = read_annotations(self._path, False, *((source.stem, source.names) if source else ()))
        self._size = source.size if source else None  # of the latest frame
        if self._table.shares and not (source and (source.pixels or source.size)):
            raise InputError(f"the labels in {self._path} are shares of the frame, so give their video or images too")
        self._threshold = config.detection.threshold
        self.length = self._table.length
        if not self.length:
            raise InputError(f"{self._path} has no detections")
        self.vocabulary = self._read_vocabulary(config)
        # Rows on every Nth frame only mean that the detector ran on those, not that nobody was there between.
        frames = np.unique(self._table.frames)
        self.frames: list[int] = frames.tolist()  # those that have boxes
        self._first = frames[0]
        self._stride = np.gcd.reduce(np.diff(frames)) if len(frames) > 3 else 1

    def _read_vocabulary(self, config: Config) -> Vocabulary:
        """Numbers alone do not say which class is people: exporters count from 0, and MOTChallenge from 1."""
        table = self._table
        present = [0] if table.classes is None else np.unique(table.classes).tolist()
        person = min(present[0], 1) if config.classes else None
        person = 0 if table.shares and 0 in present else person  # YOLO's, as COCO's
        vocabulary = Vocabulary(table.names, person=person)
        check_classes(config, vocabulary)
        if table.classes is None and any(isinstance(wanted, int) and wanted for wanted in config.classes or ()):
            raise InputError(f"{self._path} has no column of classes to choose by")
        if len(present) > 1 and person is None and not (table.names or config.detection.names):
            log.warning("%s has classes %s, and all are tracked; set classes to choose", self._path, present)
        return vocabulary

    def __call__(self, index: int, size: Size | None = None) -> Detections | None:
        """`size` is the frame's, if it has pixels."""
        table, rows = self._table, self._table.rows_of(index)
        self._size = size or self._size
        if (index - self._first) % self._stride or (table.shares and not self._size):
            return None
        boxes = table.boxes[rows]
        if table.shares and self._size:
            boxes = boxes * scale_between((1, 1), self._size)
        classes = None if table.classes is None else table.classes[rows]
        order = np.arange(len(boxes))
        found = Detections(boxes, table.scores[rows], classes=classes, vocabulary=self.vocabulary, rows=order)
        return found if self._threshold is None else found.select(~(found.scores < self._threshold))

    def check_length(self, frames: int) -> None:
        """Warn if the file goes on past a source of this many frames."""
        if self.length > frames:
            log.warning("%s goes on to frame %d, but the source has only %d", self._path, self.length, frames)
