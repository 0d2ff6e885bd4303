"""The published model's parameters, by Metropolis-Hastings steps between runs of the sampler (section 2.2.3)."""

import copy
import dataclasses
import itertools
import math
from collections import deque

import numpy as np
import torch
from numpy import ndarray as Array

from torchtrack_kernels.mcmc import score_links
from torchtrack_kernels.mcmc.layout import END, PEDESTRIAN, PP, START, VELOCITY, VV

from ...config import McmcSettings, record
from ...geometry.boxes import LOG_HEIGHT
from ...motion.history import History, history_of
from . import published_links
from .published_links import parameters
from .tracker import McmcTracker

# What is sampled: (setting, index within it). Steps and the prior are Gaussian in the log.
_SAMPLED = [*itertools.product(("noise", "diffusion", "acceleration"), range(3)), ("drift", None), ("survival", None)]
_STEP = 0.25
_LINKS, _WINDOWS = 150, 12  # the likelihood covers this many links from each of this many windows


@dataclasses.dataclass(frozen=True)
class _Links:
    """Some links of one window's hypothesis, frozen."""

    history: History
    noise: Array  # the setting that the observations' noise was made with
    ends: Array  # sources, then targets
    times: Array
    candidates: Array
    flows: Array


class Learner:
    """A Markov chain over the link model's parameters, whose data are the tracker's own hypotheses."""

    def __init__(self, settings: McmcSettings, seed: int) -> None:
        self.settings = self._prior = settings
        self._random = np.random.default_rng(seed)
        self._windows: deque[_Links] = deque(maxlen=_WINDOWS)
        self._samples: list[Array] = []
        self._sizes: deque[float] = deque(maxlen=5000)
        self._motion = 20 * np.array([settings.moving, settings.still])
        self._fps = 1.0

    def step(self, tracker: McmcTracker, proposals: int) -> None:
        """Take the tracker's present hypothesis as data, move the parameters, and give them back to it."""
        self._collect(tracker)
        if self._windows:
            current = self._log_posterior(self.settings)
            for n in self._random.integers(0, len(_SAMPLED), proposals):
                values = _vector(self.settings)
                values[n] *= math.exp(_STEP * self._random.normal())
                proposal = _with(self.settings, values)
                if values[n] > 0 and proposal.survival < 0.999:
                    score = self._log_posterior(proposal)
                    if math.log1p(-self._random.random()) < score - current:
                        self.settings = proposal
                        current = score
                self._samples.append(_vector(self.settings))
        tracker.graph.adopt_settings(self.settings)

    def estimate(self) -> McmcSettings | None:
        """The mean of the chain's second half. The counted parameters of eq. 6, 16 and 17 need no chain."""
        if not self._samples:
            return None
        means = np.mean(self._samples[len(self._samples) // 2 :], 0)
        learned = _with(self.settings, np.array([float(f"{mean:.4g}") for mean in means]))
        moving, still = (tuple(np.round(row / row.sum(), 4).clip(1e-4).tolist()) for row in self._motion)
        prior = round(max(float(np.mean(self._sizes)), 0.1), 3), round(max(float(np.std(self._sizes)), 0.1), 3)
        return dataclasses.replace(learned, moving=moving, still=still, scale_prior=prior)

    def _collect(self, tracker: McmcTracker) -> None:
        now = history_of.py_func(tracker.window, tracker.graph.bundles)
        self._fps = tracker.window.fps
        rows = now.observations
        recent = rows["time"] > tracker.window.now - tracker.graph.settings.window
        flowing = rows[recent & (rows["bundle"] >= now.bundle_base)]
        counts = now.bundles["motion"][flowing["bundle"] - now.bundle_base]
        shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)
        np.add.at(self._motion, (flowing["identity"] == 0).astype(int), shares)
        follows = (rows["previous"] > 0) & (rows["previous"] <= np.arange(len(rows)))
        linked = np.flatnonzero(recent & (rows["identity"] > 0) & follows)
        if not len(linked):
            return
        targets = self._random.permutation(linked)[:_LINKS]
        both = np.concatenate([targets - rows["previous"][targets], targets])
        count = len(targets)
        self._sizes.extend(rows["shape"][targets, LOG_HEIGHT])
        ends = np.full((2 * count, 2), -1)
        ends[:count, END], ends[count:, START] = both[:count], targets
        candidates = np.r_[np.full(count, -1), np.arange(count)].astype(np.int32)[:, None]
        frozen = copy.deepcopy(now)
        frozen.observations["following"] = 0  # each detection is judged by its past alone
        times = np.repeat(rows["time"][both, None] - tracker.window.now, 2, 1).astype(np.float32)
        flows = published_links.flows_of(frozen, ends, candidates)
        self._windows.append(_Links(frozen, np.array(tracker.graph.settings.noise), ends, times, candidates, flows))

    def _log_posterior(self, settings: McmcSettings) -> float:
        used = _vector(self._prior) > 0
        total = -0.5 * float(np.square(np.log(_vector(settings)[used] / _vector(self._prior)[used])).sum())
        for window in self._windows:
            observations = window.history.observations.copy()
            observations["noise"] *= np.square(settings.noise / window.noise)
            history = window.history._replace(observations=observations)
            states = published_links.states_of(history, window.ends, self._fps, record(settings))
            targets = slice(len(states) // 2, None)
            states[targets, START, :, VELOCITY:] = 0
            states[targets, START, :, PP] = observations["noise"][window.ends[targets, START], :3]
            states[targets, START, :, VV] = 1e3
            arrays = states, window.times, window.candidates, window.flows, parameters(settings)
            total += float(score_links(*(torch.from_numpy(array)[None] for array in arrays))[..., PEDESTRIAN].sum())
        return total


def _vector(settings: McmcSettings) -> Array:
    values = vars(settings)
    return np.array([values[name] if axis is None else values[name][axis] for name, axis in _SAMPLED], float)


def _with(settings: McmcSettings, values: Array) -> McmcSettings:
    v = values.tolist()
    return dataclasses.replace(
        settings,
        noise=(v[0], v[1], v[2], settings.noise[3]),
        diffusion=(v[3], v[4], v[5]),
        acceleration=(v[6], v[7], v[8]),
        drift=v[9],
        survival=v[10],
    )
