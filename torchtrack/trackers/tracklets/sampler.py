"""MCMC over tracks, scored by how well they explain the density of tracklets (eq. 8 and 9).

A track is a chain of two or more observations, linked through `previous` and `following`. Every
move picks a gated pair (a, b) uniformly and is undone by picking a pair again, so no move needs a
Hastings ratio:

* If a leads to b, unlink them: a death, a reduction or a split, by what is left on each side.
* If a ends a track and b starts one, link them: a birth, an extension or a merge.
* Otherwise switch: link a to b, and b's predecessor to a's successor.
* Or exchange b with a's successor, if that is in the same scan.

A switch within one track drops the state between a and b.
"""

import math

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import inline, jit

from ...geometry.boxes import LOG_HEIGHT

SOURCES, SUPPORTS = 6, 24
_ROW, _SOURCE, _EXCHANGE, _LOG_UNIFORM = range(4)  # the columns of a draw
FAR = -3.0  # log c_2 g for a state that is nowhere near

# For each observation: the gated earlier ones, as rows back; and the tracklets with a state near it,
# as rows on to the detection that each starts from, with log c_2 g. For the tracklet that starts
# here: its states' scans as bits, and the sum over tracks in eq. 8.
SITE = np.dtype(
    [
        ("time", "f8"),
        ("sources", "i8", SOURCES),
        ("supports", "i8", SUPPORTS),
        ("gains", "f8", SUPPORTS),
        ("count", "i8"),
        ("states", "i8"),
        ("intensity", "f8"),
    ]
)


@inline
def _previous(observations: Array, row: int) -> int:
    return row - observations[row]["previous"] if 0 < observations[row]["previous"] <= row else -1


@inline
def _following(observations: Array, row: int) -> int:
    return row + observations[row]["following"] if observations[row]["following"] else -1


@inline
def _link(observations: Array, a: int, b: int) -> None:
    if a >= 0:
        observations[a]["following"] = b - a if b >= 0 else 0
    if b >= 0:
        observations[b]["previous"] = b - a if a >= 0 else 0


@inline
def _allowed(sites: Array, a: int, b: int) -> bool:
    found = a < 0 or b < 0
    for k in range(SOURCES):
        found = found or sites[b]["sources"][k] == b - a
    return found


@inline
def _head(observations: Array, row: int, first: int) -> int:
    while row >= 0 and _previous(observations, row) >= first:
        row = _previous(observations, row)
    return row


@inline
def _track(observations: Array, sites: Array, head: int, sign: float, options: np.void, work: tuple) -> float:
    """Add (or with `sign` -1 remove) a track's intensities to `change`; return its prior less its expected count."""
    sums, change, touched, counts, marks, present = work
    if head < 0 or _following(observations, head) < 0:
        return 0.0
    length = 0
    sharpest = 0.0
    gaps = 0.0
    row = head
    before = -1
    near = counts[0]
    start, base = near, observations[head]["scan"]
    while row >= 0:
        here = observations[row]
        site = sites[row]
        after = _following(observations, row)
        if here["scan"] - base < len(present):
            present[here["scan"] - base] = 1
        for k in range(site["count"]):
            tracklet = row + site["supports"][k]
            if sums[tracklet] == 0:
                touched[near] = tracklet
                near = near + 1
            sums[tracklet] += site["gains"][k] - FAR
        if after >= 0:
            ahead = observations[after]
            dt = ahead["time"] - here["time"]
            unit = math.exp(here["shape"][LOG_HEIGHT])
            back = here["time"] - observations[before]["time"] if before >= 0 else 0.0
            square = ((ahead["shape"][LOG_HEIGHT] - here["shape"][LOG_HEIGHT]) / 1.5) ** 2
            for axis in range(2):
                velocity = (here["shape"][axis] - observations[before]["shape"][axis]) / (back + 0.1) if back else 0.0
                square += ((ahead["shape"][axis] - here["shape"][axis] - velocity * dt) / unit) ** 2
            bend = square / (1 + (dt * (2.0 if back else 5.0)) ** 2)
            sharpest = max(sharpest, bend)
            skipped = options["gap_cost"] * math.log(ahead["scan"] - here["scan"])
            gaps = gaps + skipped + bend / options["acceleration"] ** 2 / 2
        length = length + 1
        before = row
        row = after

    kept = start
    for n in range(start, near):
        tracklet, shared = touched[n], 0
        newest = observations[tracklet]["scan"] - base
        states = sites[tracklet]["states"]
        while states:
            shared += states & 1 and 0 <= newest < len(present) and present[newest]
            newest, states = newest - 1, states >> 1
        change[tracklet] += sign * math.exp(sums[tracklet] + FAR * shared)
        sums[tracklet] = 0.0
        if not marks[tracklet]:
            marks[tracklet] = 1
            touched[kept] = tracklet
            kept = kept + 1
    counts[0] = kept
    for n in range(min(observations[before]["scan"] - base + 1, len(present))):
        present[n] = 0
    # The largest of L Gaussian deviations grows as the root of log L, and sigma_m with it.
    variance = options["acceleration"] ** 2 * (1 + math.log(length))
    return sign * (-0.5 * sharpest / variance - gaps - options["track_cost"] - length * options["expected"])


@inline
def _settle(sites: Array, work: tuple, apply: bool) -> float:
    """The change in the sum of eq. 8's logs. With `apply`, make it and clear it."""
    _, change, touched, counts, _, _ = work
    gain = 0.0
    for n in range(counts[0]):
        site = sites[touched[n]]
        intensity = max(site["intensity"] + change[touched[n]], 0.0)
        if apply:
            site["intensity"] = intensity
        elif abs(intensity - site["intensity"]) > 1e-9 * intensity:
            gain += math.log((1 + intensity) / (1 + site["intensity"]))
    return gain


@inline
def _clear(work: tuple) -> None:
    _, change, touched, counts, marks, _ = work
    for n in range(counts[0]):
        change[touched[n]], marks[touched[n]] = 0.0, 0
    counts[0] = 0


@inline
def _pair(
    observations: Array, sites: Array, a: int, b: int, first: int, sign: float, options: np.void, work: tuple
) -> float:
    one, two = _head(observations, a, first), _head(observations, b, first)
    gain = _track(observations, sites, one, sign, options, work)
    return gain + _track(observations, sites, two if two != one else -1, sign, options, work)


@jit
def sample(observations: Array, sites: Array, first: int, opening: int, draws: Array, options: Array) -> float:
    """Make one proposal per draw of (row b, source, exchange or not, log of a uniform), and return the log posterior.

    Tracks are followed back to row `first`, and only rows from `opening` on can change their way in.
    A log of 0 accepts only gains.
    """
    size = len(observations)
    settings = options[0]
    touched, counts, marks = np.zeros(2 * size, np.int64), np.zeros(1, np.int64), np.zeros(size, np.int64)
    work = np.zeros(size), np.zeros(size), touched, counts, marks, np.zeros(4096, np.int64)
    for row in range(first, size):
        sites[row]["intensity"] = 0.0
    total = 0.0
    for row in range(first, size):
        if _previous(observations, row) < first:
            total += _track(observations, sites, row, 1.0, settings, work)
    total += _settle(sites, work, False)
    _settle(sites, work, True)
    _clear(work)

    for n in range(len(draws)):
        b = int(draws[n, _ROW])
        a = b - sites[b]["sources"][int(draws[n, _SOURCE])]
        if a == b or a < first:
            continue
        c, p = _following(observations, a), _previous(observations, b)
        exchange = draws[n, _EXCHANGE] > 0
        d, e = -1, -1
        if exchange:
            if c < 0 or c == b or observations[c]["scan"] != observations[b]["scan"]:
                continue
            d, e = _following(observations, c), _following(observations, b)
            if not (_allowed(sites, b, d) and _allowed(sites, c, e)):
                continue
        if 0 <= p < first or 0 <= c < opening or not (c == b or _allowed(sites, p, c)):
            continue
        if p == c >= 0 and draws[n, _LOG_UNIFORM] < 0:  # no one move undoes this, so it is only for polishing
            continue
        gain = _pair(observations, sites, a, b, first, -1.0, settings, work)
        if c == b:
            _link(observations, a, -1)
            _link(observations, -1, b)
        else:
            _link(observations, a, b)
            _link(observations, p, c)
        if exchange:
            _link(observations, b, d)
            _link(observations, c, e)
        gain += _pair(observations, sites, a, max(p, c), first, 1.0, settings, work) + _settle(sites, work, False)
        if gain > draws[n, _LOG_UNIFORM] + 1e-6:
            total += gain
            _settle(sites, work, True)
        else:
            _link(observations, a, c)
            _link(observations, p, b)
            if exchange:
                _link(observations, c, d)
                _link(observations, b, e)
        _clear(work)
    return total
