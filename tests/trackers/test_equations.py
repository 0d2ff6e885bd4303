"""Each tracker's scores against its paper's equations, written out again here, and samplers against enumeration.

Benfold and Reid's link scores and sampler are in tests/kernels/test_mcmc.py.
"""

import itertools
import math
from collections import Counter

import numpy as np
import pytest
import torch
from scipy import stats

from tests.support import person
from torchtrack import Tracker
from torchtrack.config import ImmSettings
from torchtrack.core.window import OBSERVATION
from torchtrack.trackers.imm import edge_weights
from torchtrack.trackers.mcmc.marginals import weigh_swaps
from torchtrack.trackers.occlusion.linking import LinkModel
from torchtrack.trackers.tracklets import sampler, tracker
from torchtrack_kernels.mcmc import Graphs, sample

SIGMA_M, EXPECTED, TRACK_COST, GAP_COST, SPREAD, SIGNAL = 0.3, 0.6, 0.5, 0.5, 0.3, 2.0
PLACES = np.array([[0, 0], [20, 5], [8, 2], [24, 0], [14, -3], [30, 4.0]])  # two people of height 100 in three scans
SCANS = np.array([1, 1, 2, 2, 3, 3])
TRACKLETS = [[0], [1], [2, 0], [3, 1], [4, 2], [5, 3]]  # each one's states, newest first


def tracklet_window():
    observations, sites = np.zeros(6, OBSERVATION), np.zeros(6, sampler.SITE)
    observations["scan"], observations["time"] = SCANS, SCANS / 5
    observations["shape"] = np.c_[PLACES, np.full((6, 2), math.log(100))]
    for stop in (2, 4, 6):
        states = np.full((2, 2, 3), np.nan)
        for n, rows in enumerate(TRACKLETS[stop - 2 : stop]):
            states[n, : len(rows)] = observations["shape"][rows, :3]
        starts = np.array([stop, stop - 2, max(stop - 4, 0)])
        tracker._support(observations[:stop], sites[:stop], states, starts, SPREAD, math.log(SIGNAL))
        tracker._gate(observations[:stop], sites[:stop], 0, 2, 1.6)
    return observations, sites, np.array([(SIGMA_M, EXPECTED, TRACK_COST, GAP_COST)], tracker._OPTIONS)


def yu_log_posterior(previous):
    """Eq. 8 and 9, with the costs of docs/trackers/tracklets.md."""
    following = {a: b for b, a in enumerate(previous) if a >= 0}
    tracks = [[head] for head in following if previous[head] < 0]
    for track in tracks:
        while track[-1] in following:
            track.append(following[track[-1]])
    total = 0.0
    for states in TRACKLETS:
        pairs = ([(z, x) for z in states for x in track if SCANS[z] == SCANS[x]] for track in tracks)
        squares = (np.array([np.square(PLACES[z] - PLACES[x]).sum() / 100**2 for z, x in own]) for own in pairs if own)
        total += math.log(1 + sum(np.prod(SIGNAL * np.exp(-own / 2 / SPREAD**2)) for own in squares))
    for track in tracks:
        steps, times = np.diff(PLACES[track], axis=0) / 100, np.diff(SCANS[track]) / 5
        velocities = np.r_[[[0, 0]], steps[:-1] / (times[:-1, None] + 0.1)]
        slack = 1 + (times * np.r_[5, np.full(len(times) - 1, 2)]) ** 2
        bends = np.square(steps - velocities * times[:, None]).sum(1) / slack
        total -= (bends.max() / (1 + math.log(len(track))) + bends.sum()) / 2 / SIGMA_M**2
        total -= len(track) * EXPECTED + TRACK_COST + GAP_COST * np.log(np.diff(SCANS[track])).sum()
    return total


def matchings(scans):
    choices = ([-1, *np.flatnonzero(scans < scan).tolist()] for scan in scans)
    return [own for own in itertools.product(*choices) if len(set(own) - {-1}) == sum(a >= 0 for a in own)]


def test_tracklet_scores_are_yus_equations():
    observations, sites, options = tracklet_window()
    for previous in matchings(SCANS):
        observations["previous"] = observations["following"] = 0
        for b, a in enumerate(previous):
            if a >= 0:
                observations["previous"][b] = observations["following"][a] = b - a
        score = sampler.sample(observations, sites, 0, 0, np.zeros((0, 4)), options)
        assert score == pytest.approx(yu_log_posterior(previous), abs=1e-9)


def test_the_tracklet_sampler_visits_the_exact_posterior():
    (observations, sites, options), random, visits = tracklet_window(), np.random.default_rng(0), Counter()
    size = (20_000, 40)
    draws = [random.integers(0, 6, size), random.integers(0, sampler.SOURCES, size), random.random(size) < 0.25]
    for run in np.stack([*draws, np.log(random.random(size))], -1):
        sampler.sample(observations, sites, 0, 0, run, options)
        back = observations["previous"]
        visits[tuple(np.where(back, np.arange(6) - back, -1).tolist())] += 1
    exact = {previous: math.exp(yu_log_posterior(previous)) for previous in matchings(SCANS)}
    assert set(visits) <= set(exact) and max(exact.values()) < 0.3 * sum(exact.values())
    assert sum(abs(visits[own] / size[0] - p / sum(exact.values())) for own, p in exact.items()) / 2 < 0.04


@pytest.mark.parametrize("seed", range(3))
def test_link_marginals_are_near_the_exact_ones(seed):
    scans, chains = np.array([1, 1, 1, 2, 2, 2]), 200
    candidates = np.where(scans[:, None] > 1, np.arange(3), -1).astype(np.int32)
    gains = np.random.default_rng(seed).normal(2, 2, (6, 3)).astype(np.float32)
    exact = np.zeros((6, 4))
    for previous in matchings(scans):
        exact[range(6), previous] += math.exp(sum(gains[j, i] for j, i in enumerate(previous) if i >= 0))

    def ints(value):
        return torch.tensor([value], dtype=torch.int32)

    times, people = torch.tensor(scans).float()[None, :, None].repeat(1, 1, 2), torch.tensor([0, -99.0]).repeat(1, 6, 1)
    links = torch.from_numpy(candidates)[None], torch.from_numpy(gains)[None, ..., None].repeat(1, 1, 1, 2)
    graphs = Graphs(ints(6), times, torch.ones(1, 6), people, torch.zeros(1, 6, 2), *links, torch.zeros(1))
    draws = sample(graphs, ints([[[-1] * 6, [0] * 6]] * chains), ints(seed), ints(1000))[0][0, :, 0].long().numpy()
    masses = np.empty((chains, 6, 4))
    for draw, own in zip(draws, masses, strict=True):
        weigh_swaps.py_func(draw, candidates, gains, np.empty(7, int), np.empty(7), own)
    marginals = (masses / masses.sum(2, keepdims=True)).mean(0)
    np.testing.assert_allclose(marginals, exact / exact.sum(1, keepdims=True), atol=0.1)


def test_imm_weights_are_jiangs_equations():
    square, coefficient = np.array([1.0, 9.0, 19.0, 1.0]), np.array([0.95, 0.9, 0.99, 0.7])
    appearance = stats.norm.pdf(1 - coefficient, 0, 0.15) / stats.norm.pdf(0, 0, 0.15)  # eq. 6 and 7
    innovations = np.sqrt(square)[:, None] * np.eye(5)[0]
    motion = stats.multivariate_normal(np.zeros(5)).pdf(innovations) * (2 * math.pi) ** 2.5  # eq. 10
    total = 0.8 * appearance + 0.2 * motion  # eq. 11
    ttl, val = (
        edge_weights(ImmSettings(strategy=name), torch.tensor(square), torch.tensor(coefficient))
        for name in ("ttl", "val")
    )
    np.testing.assert_allclose(ttl, total * [1, 0, 1, 0])
    assert stats.chi2.cdf(19, 5) > 0.9973 > stats.chi2.cdf(9, 5)  # the three-sigma rule
    np.testing.assert_allclose(val, appearance * [1, 1, 0, 1])


def test_a_trees_score_is_sittlers():
    from filterpy.kalman import KalmanFilter

    dt, height, places = 0.5, 100.0, [100, 112, 121]
    tracking = Tracker(1 / dt, tracker="mht", detection={"context": False})
    for x in places:
        tracking.update(None, [person(x, 200, height)])
    odds = np.log(1 / (1 / tracking._pipeline.window.observations.rows["confidence"].clip(max=0.9) - 1)).sum()
    seen, false, new, lifetime = -math.log(1 - 0.8) / dt, 0.1 / dt, 0.02, 10
    expected = math.log(new * seen / (false * (seen + 1 / lifetime))) + odds
    expected += 2 * (math.log(seen / false) - (seen + 1 / lifetime) * dt - 1.5)
    # The four axes are independent. Each has its noise, diffusion, acceleration and first speed, in heights.
    axes = [(0.03, 0.004, 0.08, 0.4), (0.035, 0.004, 0.03, 0.1), (0.06, 0.004, 0.003, 0.01), (0.12, 0.02, 0.003, 0.01)]
    for values, (noise, diffusion, acceleration, speed) in zip(
        [np.divide(places, height), *np.zeros((3, 3))], axes, strict=True
    ):
        kalman = KalmanFilter(2, 1)
        kalman.x, kalman.P, kalman.R = np.array([[values[0]], [0]]), np.diag([noise**2, speed]), np.array([[noise**2]])
        kalman.F, kalman.H = np.array([[1, dt], [0, 1]]), np.array([[1.0, 0]])
        kalman.Q = acceleration * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]) + np.diag([diffusion * dt, 0])
        for value in values[1:]:
            kalman.predict()
            kalman.update(value)
            expected += kalman.log_likelihood
    assert float(tracking._pipeline.tracker._leaves.score.max()) == pytest.approx(expected, abs=1e-6)


def test_a_links_cost_is_mclaughlins_equation_5():
    old, new = torch.tensor([[1.0, 0, 0, 100, 0, 100], [2.5, 150, 30, 100, 100, 100]], dtype=torch.float64)
    miss = 30 / 100 / (1.5 + 0.5)  # heights per second of gap
    motion, angle = math.exp(-(miss**2) / (2 * 0.3**2)), math.exp(-((math.pi / 4) ** 2) / (2 * 0.6**2))
    assert math.exp(-LinkModel(3.0, 0).cost(old, new)) == pytest.approx(motion * angle * (1 - 1.5 / 3))
    assert LinkModel(1.0, 0).cost(old, new) == math.inf
