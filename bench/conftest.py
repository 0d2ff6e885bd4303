"""Speed is a ratio to a peer, both timed in this run with the same threads.

Each figure is listed at the end, beside its target. A test fails only beyond its floor or ceiling, which is set a
noisy machine's margin from the figure in docs/performance.md. Move it when that figure improves.
"""

import os
import time
from pathlib import Path
from statistics import median

os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")  # as the command line sets it
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import cv2
import pytest
import torch

FIGURES = []


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("TORCHTRACK_DATA"):
        pytest.skip("needs real footage: set TORCHTRACK_DATA")
    return Path(os.environ["TORCHTRACK_DATA"])


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a CUDA GPU")
    cv2.setNumThreads(torch.get_num_threads())
    return request.param


@pytest.fixture
def note(request):
    return lambda text: FIGURES.append(f"{request.node.name}: {text}")


@pytest.fixture
def hold(note):
    """List a figure beside its target. It must be above a `floor`, or else below a `ceiling`."""

    def check(what, figure, target, floor=None, ceiling=None):
        sign, word, limit = (1, "floor", floor) if ceiling is None else (-1, "ceiling", ceiling)
        verdict = "met" if sign * figure >= sign * target else "MISSED"
        note(f"{what} {figure:.2f}; target {target} {verdict}; {word} {limit}")
        assert sign * figure >= sign * limit

    return check


@pytest.fixture
def race(benchmark, note, hold):
    """Time ours and a peer in turns, so that both meet the same load, and `hold` the median of the rounds' ratios."""

    def run(ours, peer, *, target, floor, rounds=5, frames=None):
        theirs = []

        def time_peer():
            start = time.perf_counter()
            peer()
            theirs.append(time.perf_counter() - start)

        def synchronised():
            ours()
            if torch.cuda.is_available():
                torch.cuda.synchronize()

        benchmark.pedantic(synchronised, setup=time_peer, rounds=rounds)
        mine = benchmark.stats.stats.data
        shown = (f"{frames / own:.1f} fps" if frames else f"{1e3 * own:.1f} ms" for own in map(median, (mine, theirs)))
        note(" against ".join(shown))
        benchmark.extra_info["ratio"] = median(other / own for own, other in zip(mine, theirs, strict=True))
        hold("ratio", benchmark.extra_info["ratio"], target, floor)

    return run


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section(f"figures, on {torch.get_num_threads()} threads")
    for line in FIGURES:
        terminalreporter.line(line)
