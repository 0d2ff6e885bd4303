"""Runs many trackers over one sequence in a single pass, so that it is decoded only once."""

import functools
import math
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchtrack import config
from torchtrack.detectors.base import Detections
from torchtrack.detectors.recorded import Recorded
from torchtrack.engine.camera import Camera
from torchtrack.engine.engine import Engine
from torchtrack.evaluation import as_annotations, evaluate, read_truth
from torchtrack.io.annotations import Annotations
from torchtrack.io.files import open_path

VIDEO_SET = ("PETS09-S2L1", "TUD-Stadtmitte", "ADL-Rundle-6", "MOT17-09-val", "ETH-Sunnyday")
BOX_SET = ("MOT17-02-val", "MOT17-04-val", "MOT17-05-val", "MOT17-10-val")
PEERS = {
    "bytetrack": "ByteTrackTracker",
    "ocsort": "OCSORTTracker",
    "cbiou": "CBIoUTracker",
    "botsort": "BoTSORTTracker",
    "sort": "SORTTracker",
}


def data() -> Path:
    if not os.environ.get("TORCHTRACK_DATA"):
        raise SystemExit("set TORCHTRACK_DATA to the evaluation data folder")
    return Path(os.environ["TORCHTRACK_DATA"])


@dataclass(frozen=True)
class Run:
    """A tracker of ours or a peer, at a detection rate in hertz. Infinity is every frame; None is the default."""

    label: str
    rate: float | None = math.inf
    options: dict[str, Any] = field(default_factory=dict, hash=False)


class Peer:
    """A tracker of the `trackers` package at its defaults. Its tracks are interpolated afterwards, in its favour."""

    def __init__(self, name: str, **options: Any) -> None:
        import trackers

        self._tracker, self._wants_pixels = getattr(trackers, PEERS[name])(**options), name == "botsort" and not options
        self._rows: list[np.ndarray] = [np.zeros((0, 6))]

    def update(self, index: int, found: Detections, pixels: Callable[[], np.ndarray] | None = None) -> None:
        import supervision

        given = supervision.Detections(found.boxes, confidence=found.scores, class_id=np.zeros(len(found.scores), int))
        out = self._tracker.update(given, pixels()) if self._wants_pixels and pixels else self._tracker.update(given)
        if len(out):
            self._rows.append(np.c_[np.full(len(out), index), out.tracker_id, out.xyxy][out.tracker_id >= 0])

    def table(self, longest_gap: float) -> Annotations:
        rows, filled = np.concatenate(self._rows), [np.zeros((0, 6))]
        for identity in np.unique(rows[:, 1]):
            track = rows[rows[:, 1] == identity]
            for run in np.split(track, np.flatnonzero(np.diff(track[:, 0]) > longest_gap) + 1):
                frames = np.arange(run[0, 0], run[-1, 0] + 1)
                filled.append(np.column_stack([np.interp(frames, run[:, 0], column) for column in run.T]))
        rows = np.concatenate(filled)
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        return Annotations(
            rows[:, 0].round().astype(int), rows[:, 1].round().astype(int), rows[:, 2:], np.ones(len(rows))
        )


def track_all(folder: Path, runs: Sequence[Run], device: str = "auto") -> list[Annotations]:
    """Each run's tracks. A run uses the sequence's `det/det.txt` unless its options name a detector."""
    source, engine = open_path(folder, None), Engine(device)
    recorded = Recorded("det/det.txt", folder, None)
    strides = [None if run.rate is None else max(round(source.fps / run.rate), 1) for run in runs]
    trackers: list[Camera | Peer] = [
        Peer(run.label)
        if run.label in PEERS
        else Camera(engine, config.load(detect_every=stride, **run.options), source.fps, "", source.size)
        for run, stride in zip(runs, strides, strict=True)
    ]
    for frame in source.frames():
        for conversion in ("grey", "rgb", "bgr") if frame.picture else ():
            setattr(frame.picture, conversion, functools.cache(getattr(frame.picture, conversion)))
        found, steps = recorded(frame.index), {}
        for run, stride, tracker in zip(runs, strides, trackers, strict=True):
            if isinstance(tracker, Camera):
                steps[tracker] = tracker.step(frame, None if "detector" in run.options else found)
            elif found and frame.index % (stride or 1) == 0:
                tracker.update(frame.index, found, frame.picture.bgr if frame.picture else None)
        for error in engine.run(steps).values():
            raise error
    tables = []
    for stride, tracker in zip(strides, trackers, strict=True):
        if isinstance(tracker, Camera):
            engine.run_alone(tracker.finish())
        tables.append(
            as_annotations(tracker.final)
            if isinstance(tracker, Camera)
            else tracker.table(max(source.fps, 2 * (stride or 1)))
        )
    source.close()
    engine.close()
    return tables


def score_all(
    folders: Sequence[Path], runs: Sequence[Run], device: str = "auto"
) -> dict[Run, dict[str, dict[str, float]]]:
    """TrackEval's figures, by run and then by sequence."""
    scores: dict[Run, dict[str, dict[str, float]]] = {run: {} for run in runs}
    for folder in folders:
        truth = read_truth(folder)
        for run, table in zip(runs, track_all(folder, runs, device), strict=True):
            scores[run][folder.name] = evaluate(truth, table)
    return scores


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [
        header,
        ["---"] * len(header),
        *([f"{v:.1f}" if isinstance(v, float) else str(v) for v in row] for row in rows),
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
