import itertools
import math
from collections import Counter

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal, norm

from torchtrack_kernels.mcmc import Graphs, packing, search


def ints(*values):
    return torch.tensor(values, dtype=torch.int32)


def windows(frames, width, sizes, prior=1.0, seed=0, spread=0.7):
    """Random graphs whose nodes lie in `frames`; each has up to `width` earlier candidates, in any places."""
    rng = np.random.default_rng(seed)
    count, nodes = len(sizes), len(frames)
    candidates = np.full((count, nodes, width), -1, np.int32)
    for g, j in itertools.product(range(count), range(nodes)):
        earlier = rng.permutation([i for i in range(nodes) if frames[i] < frames[j]])[:width]
        candidates[g, j, rng.permutation(width)[: len(earlier)]] = earlier

    def normal(*shape):
        return torch.from_numpy(rng.normal(0, spread, (count, nodes, *shape))).float()

    times = torch.tensor(frames).float()[None, :, None].repeat(count, 1, 2)
    counts = torch.from_numpy(rng.choice([1.0, 1.0, 2.0], (count, nodes))).float()
    priors = torch.full((count,), prior)
    return Graphs(
        ints(*sizes), times, counts, normal(2), normal(2), torch.from_numpy(candidates), normal(width, 2), priors
    )


def unlinked(graphs, chains):
    count, nodes, _ = graphs.candidates.shape
    return ints(-1, 0)[None, None, :, None].repeat(count, chains, 1, nodes)


def log_posterior(graphs, camera, previous, kind):
    """Eq. 2 and 3, from nothing but the hypothesis."""
    size, _, counts, unary, start, candidates, scores, prior = (column[camera].tolist() for column in graphs)
    total, head, lengths = 0.0, {}, Counter()
    assert max(Counter(p for p in previous[:size] if p >= 0).values(), default=1) == 1
    for j in range(size):
        i, c = previous[j], kind[j]
        assert i < 0 or kind[i] == c
        total += unary[j][c] + (start[j][c] if i < 0 else scores[j][candidates[j].index(i)][c])
        head[j] = j if i < 0 else head[i]
        lengths[head[j]] += counts[j]
    return total + prior * (math.lgamma(len(lengths) + 1) + sum(n * math.log(n) for n in lengths.values()))


def enumerate_posterior(graphs):
    exact = {}
    for previous in itertools.product(*({-1, *row} for row in graphs.candidates[0].tolist())):
        links = [i for i in previous if i >= 0]
        for kind in itertools.product((0, 1), repeat=len(previous)):
            if len(links) == len(set(links)) and all(
                i < 0 or kind[i] == c for i, c in zip(previous, kind, strict=True)
            ):
                exact[previous + kind] = math.exp(log_posterior(graphs, 0, previous, kind))
    return {state: weight / sum(exact.values()) for state, weight in exact.items()}


@pytest.fixture
def tile(monkeypatch):
    """Fill a Triton program's lanes with chains, which the interpreter runs as whole arrays."""

    def choose(backend, shape):
        if backend.name == "interpreter":
            monkeypatch.setattr("torchtrack_kernels.mcmc.cuda.TILE", shape)

    return choose


def test_visits_match_the_exact_posterior(any_backend, tile):
    tile(any_backend, (16384, 2))
    graphs = windows([0, 1, 1, 2], 3, [4], spread=0.5)
    last, _, _ = any_backend("mcmc", "sample", unlinked(graphs, 16384), ints(7), ints(70), False, *graphs)
    visits, exact = Counter(map(tuple, last[0].flatten(1).tolist())), enumerate_posterior(graphs)
    assert visits.keys() <= exact.keys()
    assert sum(abs(visits[state] / 16384 - p) for state, p in exact.items()) / 2 < 0.03


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_larger_window_is_exact_too(seed):
    """With this many samples, one wrong Hastings ratio shows."""
    graphs = windows([0, 1, 1, 2, 3], 2 + seed % 2, [5], seed=seed)
    last, _, _ = torch.ops.torchtrack.sample(unlinked(graphs, 150_000), ints(seed), ints(250), False, *graphs)
    visits, exact = Counter(map(tuple, last[0].flatten(1).tolist())), enumerate_posterior(graphs)
    assert sum(abs(visits[state] / 150_000 - p) for state, p in exact.items()) / 2 < 0.015


@pytest.mark.parametrize("greedy", [False, True])
def test_incremental_scores_equal_recomputation_on_one_shared_chain(any_backend, tile, greedy):
    tile(any_backend, (4, 64))
    graphs = windows([0, 0, 1, 1, 1, 2, 3, 3, 4], 3, [9, 0, 6], spread=2)
    args = ("mcmc", "sample", unlinked(graphs, 2), ints(1, 2, -3), ints(60, 9, 30), greedy, *graphs)
    last, best, gains = any_backend(*args)
    for camera, chain in itertools.product(range(3), range(2)):
        first = log_posterior(graphs, camera, *args[2][camera, chain].tolist())
        found = [log_posterior(graphs, camera, *state[camera, chain].tolist()) - first for state in (last, best)]
        assert gains[camera, chain].tolist() == pytest.approx(found, abs=1e-3)
    assert (gains[0, :, 1] > 1).all()
    sequential = torch.ops.torchtrack.sample(*args[2:])
    assert torch.equal(last, sequential[0]) and torch.equal(best, sequential[1])


def test_sampling_then_polish_finds_the_best_hypothesis():
    graphs = windows([0, 0, 1, 1, 2, 2], 4, [6], spread=2)
    exact = enumerate_posterior(graphs)
    _, best, _ = torch.ops.torchtrack.sample(unlinked(graphs, 1), ints(0), ints(20_000), False, *graphs)
    polished, _, _ = torch.ops.torchtrack.sample(best, ints(0), ints(10_000), True, *graphs)
    assert tuple(polished.flatten().tolist()) == max(exact, key=exact.get)


def packed(graphs, steps):
    """`search`'s buffer and shape, with one posterior for both and no links to start from."""
    shape = tuple(graphs.candidates.shape)
    buffer = torch.zeros(packing.layout(*shape).itemsize // 4, dtype=torch.int32)
    fields = packing.unpacked(buffer, *shape)
    for name, column in zip(
        ("sizes", "times", "counts", "unary", "start", "candidates", "scores", "prior"), graphs, strict=True
    ):
        fields[name][:] = column
    fields["hypotheses"][:], fields["steps"][:], fields["keys"][:] = (
        unlinked(graphs, 1),
        steps,
        torch.arange(4)[:, None],
    )
    return buffer, shape


def test_a_search_finds_the_best_hypothesis():
    graphs = windows([0, 0, 1, 1, 2, 2], 4, [6], spread=2)
    exact, found = enumerate_posterior(graphs), search(*packed(graphs, 10_000), 2, 3)[0].flatten(1).tolist()
    assert tuple(found[0]) == max(exact, key=exact.get)
    assert len(found) == 4 and all(tuple(draw) in exact for draw in found)


@pytest.mark.parametrize("chains", [0, 1, 2])
def test_searches_match_the_reference(backend, reference, tile, chains):
    tile(backend, (4, 64))
    buffer, shape = packed(windows([0, 0, 1, 1, 1, 2, 3], 3, [7, 0, 5], spread=2), 20)
    args = "mcmc", "search", buffer, *shape, chains, 2
    assert torch.equal(backend(*args), reference(*args))


def test_a_search_refuses_a_buffer_of_another_shape():
    buffer, _ = packed(windows([0, 1], 2, [2]), 1)
    with pytest.raises(ValueError, match="one record"):
        search(buffer, (1, 3, 2), 1, 1)


def links(estimates, tails):
    torch.manual_seed(0)
    graphs = windows([0, 0, 0.4, 0.4, 1.1, 2.0, 2.0], 3, [7, 7])
    states = torch.rand(2, 7, 2, 3, 5) * torch.tensor([40, 20, 0.01, 0.001, 0.3]) + torch.tensor([0, 0, 0.002, 0, 0.01])
    states[..., 2, :2] = torch.rand(2, 7, 2, 2) * 0.2 + torch.tensor([4.0, 0])
    flows = torch.randn(2, 7, 3, estimates, 2) * 15
    flows[torch.rand(flows.shape[:-1]) < 0.5] = torch.nan
    parameters = torch.tensor([0.02, 0.01, 0.004, 0.1, 0.05, 0.01, 0.3, 0.2, 0.02, 0.003, 0.7, tails, 0.002])
    return states, graphs.times, graphs.candidates, flows, parameters * torch.tensor([[1.0], [1.1]])


@pytest.mark.parametrize(("estimates", "tails"), [(0, 5), (3, 5), (8, 1e6)])
def test_link_scores_match_the_reference(backend, reference, estimates, tails):
    args = ("mcmc", "score_links", *links(estimates, tails))
    torch.testing.assert_close(backend(*args), reference(*args), atol=1e-3, rtol=1e-4)


def test_link_scores_are_the_papers_equations(any_backend):
    sigma_d, sigma_v, sigma_klt, alpha, sigma_sp, sigma_sf, dt, size = 0.003, 0.05, 0.004, 0.6, 0.02, 0.01, 0.8, 50
    x0, x1, v, ratio = np.array([100.0, 80]), np.array([112.0, 83]), np.array([20.0, 0]), 1.1
    ys = np.array([[11.0, 2], [15, 6]])
    states = torch.zeros(1, 2, 2, 3, 5)
    states[0, 0, 1, :, :2] = torch.tensor([[x0[0], v[0]], [x0[1], v[1]], [math.log(size / ratio**0.5), 0]])
    states[0, 1, 0, :, 0] = torch.tensor([*x1, math.log(size * ratio**0.5)])
    states[..., :2, 2], states[0, 1, 0, :, 4] = sigma_d, 1e6  # the paper uses no velocity of the later detection
    parameters = torch.tensor([[sigma_v, sigma_v, sigma_sp, 0, 0, 0, 1, 1, 1, sigma_klt, alpha, 1e6, sigma_sf]])
    times, flows = torch.tensor([[[0, 0], [dt, dt]]]), torch.tensor(ys).float().expand(1, 2, 1, 2, 2)
    found = any_backend("mcmc", "score_links", states, times, ints([[-1], [0]]), flows, parameters)[0, 1, 0]

    xp, sigma_p = x0 + dt * v, dt * sigma_v
    gain = sigma_p / (sigma_p + dt * sigma_klt)
    with_flow = [
        multivariate_normal.pdf(x1 / size, (xp + gain * (x0 + y - xp)) / size, (1 - gain) * sigma_p + 2 * sigma_d)
        for y in ys
    ]
    mixture = alpha**dt * np.mean(with_flow) + (1 - alpha**dt) * multivariate_normal.pdf(
        x1 / size, xp / size, sigma_p + 2 * sigma_d
    )
    walker = math.log(mixture) + norm.logpdf(math.log(ratio), 0, (dt * sigma_sp) ** 0.5)
    false = multivariate_normal.logpdf(x1 / size, x0 / size, 2 * sigma_d) + norm.logpdf(
        math.log(ratio), 0, (dt * sigma_sf) ** 0.5
    )
    assert found.tolist() == pytest.approx([walker, false], abs=2e-3)


def test_empty_windows(any_backend):
    states, times, candidates, flows, parameters = links(2, 5)
    empty = [x[:, :0] for x in (states, times, candidates, flows)]
    assert any_backend("mcmc", "score_links", *empty, parameters).shape == (2, 0, 3, 2)


def test_opcheck(opcheck):
    graphs = windows([0, 1, 1, 2], 3, [4, 3])
    opcheck(torch.ops.torchtrack.sample, unlinked(graphs, 2), ints(1, 2), ints(50, 50), False, *graphs)
    buffer, shape = packed(graphs, 50)
    opcheck(torch.ops.torchtrack.search, buffer, *shape, 2, 2)
    states, times, candidates, flows, parameters = links(2, 5)
    opcheck(torch.ops.torchtrack.score_links, states, times, candidates, flows.nan_to_num(), parameters)
