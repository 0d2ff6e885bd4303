"""Speed is a ratio to a peer, both timed in this run with the same threads. Ratios are listed at the end."""

import os
import time
from pathlib import Path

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
def race(benchmark, note):
    """Time ours and a peer in turns, so that both meet the same load. Returns the ratio of the medians."""

    def run(ours, peer, rounds, work=1):
        peer_times = []

        def time_peer():
            start = time.perf_counter()
            peer()
            peer_times.append(time.perf_counter() - start)

        def synchronised():
            ours()
            if torch.cuda.is_available():
                torch.cuda.synchronize()

        benchmark.pedantic(synchronised, setup=time_peer, rounds=rounds)
        mine = benchmark.stats.stats.median
        theirs = sorted(peer_times)[len(peer_times) // 2]
        figures = (
            f"{work / mine:.1f} fps against {work / theirs:.1f}"
            if work > 1
            else f"{1e3 * mine:.1f} ms against {1e3 * theirs:.1f}"
        )
        benchmark.extra_info["ratio"] = theirs / mine
        note(f"{theirs / mine:.2f}x; {figures}")
        return theirs / mine

    return run


def pytest_terminal_summary(terminalreporter):
    terminalreporter.section(f"figures, on {torch.get_num_threads()} threads")
    for line in FIGURES:
        terminalreporter.line(line)
