"""Gathers a tick's tracks into people."""

from collections.abc import Mapping

from .places import MOST
from .snapshots import Snapshot


def group(snapshot: Snapshot, odds: Mapping[tuple[int, int], float]) -> list[list[int]]:
    """Join rows greedily, by the log `odds` of pairs of them, the lower first. A pair that has none is far apart.

    Two groups join if their pairs' odds add up to a gain, and no camera would then show the person twice at once.
    """
    cameras, spans = snapshot.cameras.tolist(), snapshot.rows.spans.tolist()
    groups = [[n] for n in range(len(cameras))]  # each row's; the rows of one group share a list

    def gain(i: int, j: int) -> float:
        if cameras[i] != cameras[j]:
            return odds.get((min(i, j), max(i, j)), -MOST)
        return 0.0 if spans[i][1] < spans[j][0] or spans[j][1] < spans[i][0] else -float("inf")

    for _, (i, j) in sorted((-value, pair) for pair, value in odds.items() if value > 0):
        ours, theirs = groups[i], groups[j]
        if ours is not theirs and sum(gain(a, b) for a in ours for b in theirs) > 0:
            ours += theirs
            for n in theirs:
                groups[n] = ours
    return [rows for n, rows in enumerate(groups) if rows[0] == n]
