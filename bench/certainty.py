"""How well `Result.certainty` finds identity switches, and how far it is a probability: `python -m bench.certainty`."""

import sys
import time
from collections.abc import Sequence
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from numpy import ndarray as Array
from scipy.optimize import linear_sum_assignment

from torchtrack import Result
from torchtrack.analytics.truth import read_truth
from torchtrack.geometry.boxes import overlaps
from torchtrack.io.formats.annotations import Annotations
from torchtrack.trackers.mcmc import tracker
from torchtrack.trackers.mcmc.marginals import record_doubts
from torchtrack_kernels.mcmc import cpu
from torchtrack_kernels.passes import Pass

from .harness import BOX_SET, VIDEO_SET, Run, data, markdown, results_of
from .host import spent, timed

SHARE = 0.05  # of the boxes, to review
_BINS = (0, 0.4, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99, 1.01)
_FEWEST = 30  # boxes in a bin that is plotted


class Judged(NamedTuple):
    """One sequence's boxes against its labels; each column is (N,)."""

    times: Array
    ids: Array
    certainty: Array
    switched: Array  # CLEAR's identity switch: the person's last match had another identity
    kept: Array  # 1 if the person had this identity a second ago, 0 if another, NaN if that cannot be told


def judge(results: Sequence[Result], truth: Annotations) -> Judged:
    """Match boxes to labels as CLEAR does: at an overlap of a half, preferring the last frame's matches."""
    history: dict[int, list[tuple[float, int]]] = {}
    before: dict[int, int] = {}
    table = []
    for result in results:
        rows = np.arange(len(truth.ids))[truth.rows_of(result.index)]
        rows = rows[truth.scores[rows] != 0]
        people, ids = truth.ids[rows].tolist(), result.ids.numpy()
        overlap = overlaps(truth.boxes[rows], result.boxes.double().numpy())
        continued = np.array([before.get(person, 0) for person in people]).reshape(-1, 1) == ids
        gains = (1000 * continued + overlap) * (overlap >= 0.5)
        switched, kept, before = np.zeros(len(ids)), np.full(len(ids), np.nan), {}
        for i, j in zip(*linear_sum_assignment(gains, maximize=True), strict=True):
            if gains[i, j] > 0:
                seen = history.setdefault(people[i], [])
                switched[j] = bool(seen) and seen[-1][1] != ids[j]
                earlier = next((own for then, own in reversed(seen) if then <= result.time - 1 + 1e-6), None)
                kept[j] = np.nan if earlier is None else earlier == ids[j]
                seen.append((result.time, ids[j]))
                before[people[i]] = ids[j]
        table.append(np.column_stack([np.full(len(ids), result.time), ids, result.certainty, switched, kept]))
    return Judged(*np.concatenate(table).T)


def found(sequences: Sequence[Judged]) -> int:
    """How many switches lie within a second of one of the least certain boxes of all `sequences`, on the same track."""
    certainty = np.concatenate([own.certainty for own in sequences])
    limit = np.sort(certainty)[round(SHARE * len(certainty))]
    count = 0
    for own in sequences:
        doubtful, switches = own.certainty < limit, own.switched > 0
        near = abs(own.times[switches, None] - own.times[doubtful]) <= 1 + 1e-6
        count += int((near & (own.ids[switches, None] == own.ids[doubtful])).any(1).sum())
    return count


def reliability(sequences: Sequence[Judged]) -> Array:
    """For each bin with enough boxes: their mean certainty, the share that kept their identity, their count."""
    certainty, kept = (np.concatenate([getattr(own, name) for own in sequences]) for name in ("certainty", "kept"))
    bins = np.where(np.isnan(kept), -1, np.digitize(certainty, _BINS))
    members = (bins == n for n in range(1, len(_BINS)))
    return np.array([[certainty[own].mean(), kept[own].mean(), own.sum()] for own in members if own.sum() >= _FEWEST])


def cost(names: Sequence[str]) -> float:
    """The percentage of the sequences' processor time that goes to the sampler's draws and the marginals."""
    search, draw = cpu._sample, timed("Certainty", cpu._sample)
    rest = Pass(*(own for own in tracker._LABEL.functions if own not in record_doubts.functions))

    def label(*arguments: Any) -> None:
        rest(*arguments)
        timed("Certainty", record_doubts)(*arguments)

    def sample(hypotheses: Array, *rest: Any) -> Any:
        return (draw if hypotheses.shape[1] > 1 else search)(hypotheses, *rest)

    spent.clear()
    start = time.process_time()
    with mock.patch.multiple(tracker, _LABEL=label, expect=mock.DEFAULT), mock.patch.object(cpu, "_sample", sample):
        for name in names:
            results_of(data() / name, [Run("", 1)])
    return 100 * spent["Certainty"] / (time.process_time() - start)


def main(plot: str) -> None:
    """Print the share of switches found at one detection a second, and draw the reliability plot."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(4.6, 4.2), layout="constrained")
    axes.plot([0, 1], [0, 1], ":", color="grey")
    rows = []
    for title, names in (("Video set", VIDEO_SET), ("Box set", BOX_SET)):
        folders = [data() / name for name in names]
        judged = [judge(results_of(folder, [Run("", 1)])[0], read_truth(folder).rows) for folder in folders]
        switches = int(sum(own.switched.sum() for own in judged))
        shares = 100 * found(judged) / switches, 100 * sum(found([own]) for own in judged) / switches
        rows.append([title, switches, *shares, cost(names)])
        axes.plot(*reliability(judged)[:, :2].T, "o-", label=title)
    axes.set(xlabel="Certainty", ylabel="Share with the identity of a second ago", xlim=(0, 1.02), ylim=(0, 1.02))
    axes.legend()
    figure.savefig(plot, dpi=100)
    print(markdown(["", "Switches", "Found, %", "With 5% of each sequence", "Time, %"], rows))


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else "docs/reliability.png")
