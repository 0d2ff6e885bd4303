"""Scores results against ground truth, with TrackEval."""

import contextlib
import io
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..core.errors import InputError
from ..io.annotations import Annotations, read_annotations

if TYPE_CHECKING:
    from ..core.results import Result


def read_truth(path: Path, heads: bool = False) -> Annotations:
    """`path` is a sequence folder or a ground-truth file in any format."""
    truth = read_annotations(path / "gt" / "gt.txt" if path.is_dir() else path, heads)
    if not truth.length:
        raise InputError(f"{path} has no ground truth")
    return truth


def as_annotations(results: Iterable["Result"]) -> Annotations:
    """Gather results into one table, as if they had been read from a file."""
    results = list(results)
    frames = np.repeat([result.index for result in results], [len(result) for result in results])
    ids, boxes, scores = (
        np.concatenate([getattr(r, name).numpy() for r in results]) for name in ("ids", "boxes", "scores")
    )
    return Annotations(frames, ids, boxes.astype(float), scores)


def _write(table: Annotations, frames: np.ndarray, path: Path, what: str) -> None:
    if len(table.ids) and table.ids.min() < 0:
        raise InputError(f"the {what} has rows without an identity; is it a file of detections?")
    pairs, counts = np.unique(np.c_[table.frames, table.ids], axis=0, return_counts=True)
    if (counts > 1).any():
        frame, identity = pairs[counts.argmax()]
        raise InputError(f"the {what} has identity {identity} twice in frame {frame + (not table.from_zero)}")
    if not np.isfinite(table.boxes).all():
        raise InputError(f"the {what} has a box that is not finite")
    classes = table.classes if table.classes is not None and what != "result" else np.ones(len(table.ids))
    identities = np.unique(table.ids, return_inverse=True)[1]
    sizes = table.boxes[:, 2:] - table.boxes[:, :2]
    rows = [
        np.searchsorted(frames, table.frames) + 1,
        identities + 1,
        table.boxes[:, :2],
        sizes,
        table.scores != 0,
        classes,
        classes * 0,
    ]
    path.parent.mkdir(parents=True)
    np.savetxt(path, np.column_stack(rows), "%.10g", ",")


def evaluate(truth: Annotations, result: Annotations) -> dict[str, float]:
    """HOTA, MOTA, MOTP, IDF1, precision and recall in percent, and the count of identity switches.

    Ground truth that has classes is scored by MOT17's rules, which excuse boxes on distractors.
    """
    with contextlib.redirect_stdout(io.StringIO()):
        import trackeval

    frames = np.union1d(truth.frames, result.frames)  # frames that are empty in both change no score
    with tempfile.TemporaryDirectory() as scratch:
        _write(truth, frames, Path(scratch, "truth", "video", "gt", "gt.txt"), "ground truth")
        _write(result, frames, Path(scratch, "results", "ours", "data", "video.txt"), "result")
        dataset = trackeval.datasets.MotChallenge2DBox(
            {
                "GT_FOLDER": f"{scratch}/truth",
                "TRACKERS_FOLDER": f"{scratch}/results",
                "BENCHMARK": "MOT15" if truth.classes is None else "MOT17",
                "SEQ_INFO": {"video": len(frames)},
                "SKIP_SPLIT_FOL": True,
                "PRINT_CONFIG": False,
            }
        )
        data = dataset.get_preprocessed_seq_data(dataset.get_raw_seq_data("ours", "video"), "pedestrian")
    metrics, quiet = trackeval.metrics, {"PRINT_CONFIG": False}
    clear = metrics.CLEAR(quiet).eval_sequence(data)
    shares = {
        "HOTA": metrics.HOTA().eval_sequence(data)["HOTA"].mean(),
        "MOTA": clear["MOTA"],
        "MOTP": clear["MOTP"],
        "IDF1": metrics.Identity(quiet).eval_sequence(data)["IDF1"],
        "precision": clear["CLR_Pr"],
        "recall": clear["CLR_Re"],
    }
    return {name: 100 * float(share) for name, share in shares.items()} | {"switches": int(clear["IDSW"])}
