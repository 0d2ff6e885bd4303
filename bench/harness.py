"""Runs many trackers over one sequence in a single pass, so that it is decoded only once."""

import contextlib
import functools
import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from torchtrack import Result, config
from torchtrack.analytics.evaluation import as_annotations, evaluate
from torchtrack.analytics.truth import read_truth
from torchtrack.detectors.recorded import Recorded
from torchtrack.engine.camera.pipeline import Pipeline
from torchtrack.engine.engine import Engine
from torchtrack.io.formats.annotations import Annotations, read_annotations
from torchtrack.io.sources.open_source import open_path

from .peers import PEERS, THRESHOLDS, Peer, tuned

_VIDEO = ("PETS09-S2L1", "TUD-Stadtmitte", "ADL-Rundle-6", "MOT17-09-val", "ETH-Sunnyday")
VIDEO_SET = tuple(f"sequences/{name}" for name in _VIDEO)
BOX_SET = tuple(f"sequences/MOT17-{number}-val" for number in ("02", "04", "05", "10"))
CROWD_SET = tuple(f"crowds/{name}" for name in ("PETS09-S2L2", "AVG-TownCentre", "MOT17-04-val"))
SEVEN_SCENES = (*(name for name in VIDEO_SET if "MOT17" not in name), *CROWD_SET)  # tracked from their pixels
Scores = dict[str, float]


def data() -> Path:
    """The evaluation data's folder."""
    if not os.environ.get("TORCHTRACK_DATA"):
        raise SystemExit("set TORCHTRACK_DATA to the evaluation data folder; see docs/data.md")
    return Path(os.environ["TORCHTRACK_DATA"])


@dataclass(frozen=True)
class Run:
    """A tracker of ours or a peer, at a detection rate in hertz. Infinity is every frame; None is the default.

    An `online` run has no hindsight: ours gets a latency of 0, and a peer's output is not tidied.
    """

    label: str
    rate: float | None = math.inf
    options: dict[str, Any] = field(default_factory=dict, hash=False)
    online: bool = False

    def stride(self, fps: float) -> int | None:
        """The frames from one detection to the next."""
        return None if self.rate is None else max(round(fps / self.rate), 1)


def results_of(folder: Path, runs: Sequence[Run], device: str = "auto") -> list[list[Result]]:
    """Each run's results. A run uses the sequence's `det/det.txt` unless its options name a detector or a file."""
    with contextlib.closing(open_path(folder, None)) as source, contextlib.closing(Engine(device)) as engine:
        recorded: dict[Pipeline, Recorded | None] = {}
        for run in runs:
            options = {"detect_every": run.stride(source.fps), "latency": 0 if run.online else None} | run.options
            settings = config.load(**options)
            file = settings.detections or "det/det.txt"
            pipeline = Pipeline(engine, settings, source.fps, "", source.size)
            recorded[pipeline] = None if settings.detector else Recorded(file, folder, settings)
        for frame in source.frames():
            for conversion in ("grey", "rgb") if frame.picture else ():
                setattr(frame.picture, conversion, functools.cache(getattr(frame.picture, conversion)))
            for pipeline, file in recorded.items():
                engine.take(pipeline, frame, file(frame.index) if file else None)
            for error in engine.step(list(recorded)).values():
                raise error
        for pipeline in recorded:
            engine.finish(pipeline)
    return [pipeline.final for pipeline in recorded]


def track_ours(folder: Path, runs: Sequence[Run], device: str = "auto") -> list[Annotations]:
    """`results_of`, as tables to score."""
    return [as_annotations(results) for results in results_of(folder, runs, device)]


def track_peers(folder: Path, runs: Sequence[Run]) -> list[list[Annotations]]:
    """Each run's tracks at each of `THRESHOLDS`, on the sequence's `det/det.txt`."""
    recorded = Recorded("det/det.txt", folder)
    highest = read_annotations(folder / "det" / "det.txt").scores.max()
    gain = 1 / highest if highest < 0.9 else 1.0  # or a peer might never start a track
    with contextlib.closing(open_path(folder, None)) as source:
        keys = [(run.label, run.stride(source.fps) or 1) for run in runs]
        grids = {
            (name, stride): [Peer(name, **tuned(name, threshold, source.fps / stride)) for threshold in THRESHOLDS]
            for name, stride in set(keys)
        }
        for frame in source.frames():
            if (found := recorded(frame.index)) is None:
                continue
            found = replace(found, scores=found.scores * gain)
            image = frame.picture.bgr() if frame.picture else None
            for (_, stride), grid in grids.items():
                for peer in grid if frame.index % stride == 0 else ():
                    peer.update(frame.index, found, image if peer.wants_pixels else None)
    return [
        [peer.online() if run.online else peer.tidied(source.fps) for peer in grids[key]]
        for run, key in zip(runs, keys, strict=True)
    ]


def score(folder: Path, runs: Sequence[Run], device: str = "auto") -> dict[Run, Scores]:
    """TrackEval's figures for each run on one sequence. A peer gets those of its best threshold there."""
    truth = read_truth(folder)
    tables: dict[Run, list[Annotations]] = {}
    if ours := [run for run in runs if run.label not in PEERS]:
        tables |= {run: [table] for run, table in zip(ours, track_ours(folder, ours, device), strict=True)}
    if peers := [run for run in runs if run.label in PEERS]:
        tables |= zip(peers, track_peers(folder, peers), strict=True)
    return {run: max((evaluate(truth, table) for table in tables[run]), key=lambda s: s["HOTA"]) for run in runs}


def score_all(names: Sequence[str], runs: Sequence[Run]) -> dict[Run, list[Scores]]:
    """Each run's figures on each of the sequences that `names` give within the evaluation data."""
    scores = [score(data() / name, runs) for name in names]
    return {run: [own[run] for own in scores] for run in runs}


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A table, with floats to one decimal."""
    lines = [
        header,
        ["---"] * len(header),
        *([f"{v:.1f}" if isinstance(v, float) else str(v) for v in row] for row in rows),
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)
