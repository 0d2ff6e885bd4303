"""The two phases, scan by scan: extract tracklets, then revise the tracks that explain them."""

import math

import numpy as np
from numpy import ndarray as Array

from torchtrack_kernels.jit import jit

from ...config import Config
from ...core.scan import Scan
from ...core.state import saved
from ...core.table import Table
from ...core.window import Window
from ...geometry.boxes import LOG_HEIGHT, X, Y
from ...geometry.calibration import Calibration
from ..base import BaseTracker, add_observations
from .sampler import FAR, SITE, SOURCES, SUPPORTS, sample
from .volume import Volume

_MOST_SCANS = 20  # in the window, whatever the detection rate
_STAGES = 4  # of sampling per scan; the hypothesis after each is a draw from the posterior
_SETTLING = 1.0  # seconds of draws that a doubt averages over
_OPTIONS = np.dtype([("acceleration", "f8"), ("expected", "f8"), ("track_cost", "f8"), ("gap_cost", "f8")])


class TrackletsTracker(BaseTracker):
    """Finds short paths through the detector's scores, and samples the tracks that explain them."""

    _volume: Volume = saved("volume")
    _sites: Table = saved("sites")
    _random: np.random.Generator = saved("random")
    _issued: int = saved("identities", 0)
    dense = True
    samples = True

    def __init__(self, config: Config, window: Window, calibration: Calibration | None) -> None:
        super().__init__(config, window, calibration)
        self._settings = config.tracklets
        self.min_confidence = 0.0  # weak boxes start no tracklet, but belong in the volume
        self.memory = self._settings.window + self._settings.max_gap
        self._volume = Volume(self._settings)
        self._sites = Table(window.pools[SITE])
        self._random = np.random.default_rng(config.seed)

    def update(self, scan: Scan) -> None:
        settings, window, sites = self._settings, self.window, self._sites
        scan, shapes, quality = self._volume.add(scan, window.interval)
        add_observations(window, scan)
        sites.append(len(scan), time=scan.time)
        observations = window.observations.rows
        sites.drop(len(sites) - len(observations))
        if not len(observations):
            return
        scans = np.ascontiguousarray(observations["scan"])
        starts = np.searchsorted(scans, window.scans + 1 - np.arange(settings.length + 1))
        shapes[quality < settings.threshold] = np.nan
        _support(observations, sites.rows, shapes, starts, settings.spread, math.log(settings.signal))
        longest = max(settings.max_gap, 2.2 * window.interval)
        oldest = np.searchsorted(observations["time"], scan.time - longest)
        _gate(observations, sites.rows, oldest, len(scan), settings.max_speed)

        reach = min(max(round(settings.window / window.interval), 2), _MOST_SCANS)
        opening = int(np.searchsorted(scans, window.scans - reach, "right"))
        if opening == len(observations):
            return
        context = max(settings.length, round(longest / window.interval) - reach + 6)  # scans before the open ones
        first = int(np.searchsorted(scans, scans[opening] - context))
        expected = self._volume.length * settings.detection_rate
        options = np.array([(settings.acceleration, expected, settings.track_cost, settings.gap_cost)], _OPTIONS)
        visited = []
        for draws in self._draws(opening, len(observations), len(scan)):
            sample(observations, sites.rows, first, opening, draws, options)
            visited.append(observations["previous"][opening:].copy())
        self._issued = _identify(observations, opening, self._issued)
        _record_doubts(observations, opening, np.array(visited[:-1]), window.interval)

    def _draws(self, opening: int, stop: int, new: int) -> list[Array]:
        """Runs of proposals: link the new scan greedily, sample the whole window in stages, and last, polish."""
        random = self._random
        count = round(self._settings.sweeps * (stop - opening) * min(self.window.interval, 0.5))
        rows, sources = random.integers(opening, stop, count), random.integers(0, SOURCES, count)
        sampled = [rows, sources, random.random(count) < 0.25, np.log1p(-random.random(count))]
        recent = np.arange(max(stop - 3 * new, opening), stop)
        greedy = np.array(np.meshgrid(np.arange(SOURCES), recent, [0], [0], indexing="ij")).reshape(4, -1)[[1, 0, 2, 3]]
        undo = np.stack([sampled[0], sampled[1], sampled[2], np.zeros(count)])
        first, *stages = np.array_split(np.stack(sampled), _STAGES, 1)
        return [run.T.copy() for run in (np.hstack([greedy, first]), *stages, np.hstack([undo, greedy]))]


def _record_doubts(observations: Array, opening: int, visited: Array, interval: float) -> None:
    """Blend into `doubt` how often each open row followed someone else in the (S, N) `visited` values of `previous`."""
    rows = observations[opening:]
    sources = np.maximum(np.arange(opening, len(observations)) - visited, 0)
    theirs = np.where(visited > 0, observations["identity"][sources], 0)
    wrong = np.where(rows["previous"] > 0, theirs != rows["identity"], (theirs > 0) & (theirs != rows["identity"]))
    weight = np.where(rows["scan"] == rows["scan"][-1], 1.0, min(interval / _SETTLING, 0.5))
    rows["doubt"] += weight * (wrong.mean(0) - rows["doubt"])


@jit
def _support(observations: Array, sites: Array, shapes: Array, starts: Array, spread: float, signal: float) -> None:
    """Tell each observation which of the new tracklets have a state near it. `starts` bound the last scans' rows."""
    for n in range(len(shapes)):
        tracklet = starts[1] + n
        for back in range(shapes.shape[1]):
            x, y, size = shapes[n, back, X], shapes[n, back, Y], shapes[n, back, LOG_HEIGHT]
            if not np.isfinite(x):
                continue
            sites[tracklet]["states"] |= 1 << back
            unit = math.exp(size)
            for row in range(starts[back + 1], starts[back]):
                shape, site = observations[row]["shape"], sites[row]
                square = ((shape[X] - x) ** 2 + (shape[Y] - y) ** 2) / unit**2 + (shape[LOG_HEIGHT] - size) ** 2 / 4
                gain = signal - 0.5 * square / spread**2
                if gain > FAR + 0.1 and site["count"] < SUPPORTS:
                    site["supports"][site["count"]] = tracklet - row
                    site["gains"][site["count"]] = gain
                    site["count"] += 1


@jit
def _gate(observations: Array, sites: Array, oldest: int, new: int, max_speed: float) -> None:
    """Each new observation's likeliest predecessors: those of the last two scans, and the ends of tracks."""
    costs = np.empty(SOURCES)
    stop = len(observations) - new
    scan = observations[-1]["scan"]
    ends = [
        a
        for a in range(oldest, stop)
        if scan - observations[a]["scan"] <= 2 or (observations[a]["previous"] and not observations[a]["following"])
    ]
    for b in range(stop, len(observations)):
        here, sources = observations[b], sites[b]["sources"]
        costs[:] = np.inf
        unit = math.exp(here["shape"][LOG_HEIGHT])
        for a in ends:
            there = observations[a]
            reach = (0.25 + max_speed * (here["time"] - there["time"])) * unit
            square = (here["shape"][X] - there["shape"][X]) ** 2 + (here["shape"][Y] - there["shape"][Y]) ** 2
            growth = here["shape"][LOG_HEIGHT] - there["shape"][LOG_HEIGHT]
            if square < reach**2 and abs(growth) < 0.5:
                cost = 8 * square / reach**2 + 20 * growth**2 + 0.3 * math.log(scan - there["scan"])
                back = b - a
                for k in range(SOURCES):
                    if cost < costs[k]:
                        costs[k], cost = cost, costs[k]
                        sources[k], back = back, sources[k]


@jit
def _identify(observations: Array, opening: int, issued: int) -> int:
    """Pass identities down the tracks from row `opening` on. A track that starts there keeps its own if it is free."""
    taken = {0}
    for row in range(opening):
        if observations[row]["identity"]:
            taken.add(observations[row]["identity"])
    for row in range(opening, len(observations)):
        here = observations[row]
        if 0 < here["previous"] <= row:
            before = observations[row - here["previous"]]
            if not before["identity"]:
                issued += 1
                before["identity"] = issued
            here["identity"] = before["identity"]
        elif not here["following"]:
            here["identity"] = 0
        else:
            own = here["identity"] or observations[row + here["following"]]["identity"]
            if own in taken:
                issued += 1
                own = issued
            here["identity"] = own
            taken.add(own)
    return issued
