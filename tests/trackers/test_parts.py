"""The trackers' parts against outside oracles and brute force."""

import itertools

import numpy as np
import pytest
import torch

from tests.support import follow, identities, person
from torchtrack.appearance import svm, union
from torchtrack.motion import imm
from torchtrack.trackers.imm import OBSERVED, models
from torchtrack.trackers.mht.program import best_hypothesis
from torchtrack.trackers.occlusion.linking import TRAIL, LinkModel
from torchtrack.trackers.tracklets.viterbi import viterbi


def test_imm_matches_filterpy():
    kalman = pytest.importorskip("filterpy.kalman")
    random, (switching, transitions, noises) = np.random.default_rng(0), models(0.2)
    starts, noise, modes = random.normal(size=(2, 11)), np.diag(random.uniform(0.01, 0.1, 5)), np.array([0.5, 0.3, 0.2])
    oracles = []
    for start in starts:
        bank = [kalman.KalmanFilter(11, 5) for _ in range(3)]
        for one, transition, drive in zip(bank, transitions.numpy(), noises.numpy(), strict=True):
            one.x, one.F, one.Q, one.H, one.R = start[:, None].copy(), transition, drive, np.eye(11)[OBSERVED], noise
        oracles.append(kalman.IMMEstimator(bank, modes, switching.numpy()))
    state = (
        torch.tensor(starts)[:, None].repeat(1, 3, 1),
        torch.eye(11).double().repeat(2, 3, 1, 1),
        torch.tensor(modes).repeat(2, 1),
    )
    for step in range(15):
        values = starts[:, OBSERVED] + [0.01 * step**2, 0.1 * step, 0, 0, 0] + random.normal(0, 0.1, (2, 5))
        state = imm.predict(*state, switching, transitions, noises)
        state = imm.update(*state, OBSERVED, torch.tensor(values), torch.tensor(noise).repeat(2, 1, 1))
        for oracle, value, mean, covariance, mode in zip(oracles, values, *imm.combine(*state), state[2], strict=True):
            oracle.predict()
            oracle.update(value[:, None])
            for ours, theirs in ((mean, oracle.x[:, 0]), (covariance, oracle.P), (mode, oracle.mu)):
                np.testing.assert_allclose(ours, theirs, atol=1e-8)


@pytest.mark.parametrize("radius", [1, 2])
def test_viterbi_matches_brute_force(radius):
    scores = torch.randn(4, 3, 4, 5, generator=torch.Generator().manual_seed(radius))
    cells = list(itertools.product(range(4), range(5)))
    paths = [p for p in itertools.product(cells, repeat=3) if np.abs(np.diff(p, axis=0)).max() <= radius]
    for lattice, path, total in zip(
        scores.numpy(), *viterbi(scores, 0.3 * torch.arange(-radius, radius + 1) ** 2), strict=True
    ):
        totals = [
            sum(lattice[step][cell] for step, cell in enumerate(p)) - 0.3 * (np.diff(p, axis=0) ** 2).sum()
            for p in paths
        ]
        assert [divmod(cell, 5) for cell in path.tolist()] == list(paths[np.argmax(totals)])
        assert float(total) == pytest.approx(max(totals), abs=1e-5)


@pytest.mark.parametrize("seed", range(25))
def test_integer_program_matches_brute_force(seed):
    random = np.random.default_rng(seed)
    scores, trees = random.normal(2, 2, 10), random.integers(0, 6, 10)
    paths = np.where(random.random((10, 3)) < 0.3, -1, random.integers(0, 4, (10, 3)) + 4 * np.arange(3))

    def compatible(leaves):
        used = [d for leaf in leaves for d in paths[leaf] if d >= 0]
        return len(set(used)) == len(used) and len(set(trees[list(leaves)])) == len(leaves)

    subsets = (s for size in range(7) for s in itertools.combinations(range(10), size))
    assert best_hypothesis(scores, trees, paths).tolist() == list(
        max(filter(compatible, subsets), key=lambda s: scores[list(s)].sum())
    )


def test_posterior_union_matches_brute_force():
    coefficients = torch.rand(4, 9, generator=torch.Generator().manual_seed(0))
    subsets = [list(s) for size in range(1, 10) for s in itertools.combinations(range(9), size)]
    likelihoods = np.array([np.prod(30.0 ** coefficients.double().numpy()[:, s], 1) for s in subsets])  # eq. 3
    posteriors = likelihoods / likelihoods.sum(1, keepdims=True)  # eq. 4
    padded = torch.cat([coefficients, torch.full((1, 9), torch.nan)])
    np.testing.assert_allclose(union.log_posterior(padded, 30)[:4].exp(), posteriors.max(0), rtol=1e-4)
    np.testing.assert_allclose(union.log_posterior(padded, 30, least=9)[:4].exp(), posteriors[-1], rtol=1e-3)


def test_posterior_union_sees_past_an_occluder():
    half_hidden, lookalike = [0.95] * 5 + [0.1] * 4, [0.65] * 9
    coefficients = torch.tensor([half_hidden, lookalike])
    assert (
        union.log_posterior(coefficients, 1000, least=9)[0].exp()
        < 0.1
        < 0.99
        < union.log_posterior(coefficients, 1000)[0].exp()
    )


def test_one_class_svm_accepts_its_own_and_rejects_others():
    torch.manual_seed(0)
    people = torch.nn.functional.normalize(torch.rand(3, 40) ** 6)
    machines = tuple(svm.untrained(3, 40).values())
    for _ in range(200):
        machines = svm.learn(*machines, torch.nn.functional.normalize(people + 0.03 * torch.randn(3, 40)), 0.2)
    vectors, alphas, offset, _ = machines
    accepted = svm.response(vectors[:, None], alphas[:, None], people[None]) > 0.8 * offset[:, None]
    assert torch.equal(accepted, torch.eye(3, dtype=torch.bool))


def test_link_spreads_are_learned_from_how_people_walk():
    time, learned = torch.arange(TRAIL).double() / 5, []
    for turning in (0.01, 0.8):
        angle = turning * time
        trail = torch.stack(
            [time, angle.sin() / turning, (1 - angle.cos()) / turning, angle.cos(), angle.sin(), time**0], 1
        )
        model = LinkModel(3.0, seed=0)
        for _ in range(50):
            model.learn(trail.expand(20, -1, -1))
        learned.append(model.variances)
    assert (learned[1] > 10 * learned[0]).all()


def test_tracklets_pass_through_boxes_that_are_too_weak_to_be_detections():
    walk = [[person(100 + 8 * n, 200 + 4 * (n in (10, 11)), score=0.42 if n in (10, 11) else 0.9)] for n in range(20)]
    results = follow(walk, fps=5, tracker="tracklets", tracklets={"min_confidence": 0.5})
    assert len(identities(results)) == 1 and [result.detection.tolist() for result in results[9:13]] == [[0]] * 4
    single = follow(walk, fps=5, tracker="tracklets", tracklets={"min_confidence": 0.5, "length": 1})
    assert single[10].detection.tolist() != [0]
