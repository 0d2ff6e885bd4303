"""A tracker or a counter that is saved and loaded carries on exactly."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.support import FPS, TRACKERS, drive, street
from torchtrack import InputError, LineCounter, Result, Tracker, ZoneCounter
from torchtrack.io.formats.state_files import read_state, write_state

FRAMES, TRUTH = street((192, 320), 4.0, 3)
GIVEN = [None if n % 3 else people[:, 1:] for n, people in enumerate(TRUTH)]
GROUND = {"image": [[0, 190], [320, 190], [250, 90], [70, 90]], "ground": [[0, 0], [5, 0], [5, 9], [0, 9]]}
PINHOLE = {"camera_matrix": [[300, 0, 160], [0, 300, 96], [0, 0, 1]], "rvec": [1.9, 0, 0], "tvec": [0, 3, 6]}
CASES = {
    **{name: {"tracker": name} for name in TRACKERS},
    "hog": {"detector": "hog", "calibration": GROUND},
    "dense": {"detector": "hog", "tracker": "tracklets"},
    "background": {"detector": "background", "tracker": "mht", "detect_budget": 5},
    "published": {"preset": "benfold-reid"},
    "joined": {"detector": "hog+background", "embedder": lambda crops: crops.mean(3).flatten(1)},
    "pinhole": {"calibration": PINHOLE},
}


def play(tracker, case, start, stop):
    """Every result, online and final, as exact values."""
    results = []
    for n in range(start, stop):
        results.append(tracker.update(FRAMES[n], None if "detector" in CASES[case] else GIVEN[n]))
        results += tracker.finished() if n % 7 == 0 else []
    results += tracker.flush() if stop == len(FRAMES) else []
    return [[v.numpy().tobytes() if torch.is_tensor(v) else v for v in vars(result).values()] for result in results]


def new(case):
    return Tracker(FPS, latency=1, **CASES[case])


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_a_tracker_that_is_replaced_at_every_frame_gives_an_unbroken_runs_results(case):
    tracker, found = new(case), []
    for n in range(len(FRAMES)):
        state, tracker = tracker.state_dict(), new(case)
        tracker.load_state_dict(state)
        found += play(tracker, case, n, n + 1)
    assert found == play(new(case), case, 0, len(FRAMES))


RESUMING = """
import sys, torch
from tests.test_state import *
for case in CASES:
    tracker = new(case)
    tracker.load_state_dict(torch.load(f"{sys.argv[1]}/{case}.pt", weights_only=True))
    open(f"{sys.argv[1]}/{case}.txt", "w").write(repr(play(tracker, case, 19, len(FRAMES))))
"""


@pytest.mark.slow
def test_a_new_process_carries_on_exactly(tmp_path):
    expected = {}
    for case in CASES:
        play(tracker := new(case), case, 0, 19)
        torch.save(tracker.state_dict(), tmp_path / f"{case}.pt")
        expected[case] = repr(play(tracker, case, 19, len(FRAMES)))
    subprocess.run([sys.executable, "-c", RESUMING, tmp_path], check=True, cwd=Path(__file__).parents[1])
    assert expected == {case: (tmp_path / f"{case}.txt").read_text() for case in CASES}


def test_a_state_can_be_loaded_twice_and_through_a_file(tmp_path):
    play(tracker := new("mcmc"), "mcmc", 0, 20)
    write_state(tmp_path / "a.npz", state := tracker.state_dict())
    expected = play(tracker, "mcmc", 20, 40)
    for own in (state, state, read_state(tmp_path / "a.npz")):
        tracker.load_state_dict(own)
        assert play(tracker, "mcmc", 20, 40) == expected


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda state: state | {"version": 7}, "version 7"),
        (lambda state: state | {"state": []}, "damaged"),
        (lambda state: state | {"version": 1, "state": ["object", 0, "subprocess:Popen", {}]}, "unknown field"),
        (lambda _: new("imm").state_dict(), "tracker was imm"),
        (lambda _: LineCounter((0, 0), (1, 1)).state_dict(), "not the state"),
        (lambda _: None, "not the state"),
    ],
)
def test_a_wrong_state_is_refused_and_changes_nothing(damage, cause):
    found = play(tracker := new("mcmc"), "mcmc", 0, 8)
    with pytest.raises(InputError, match=cause):
        tracker.load_state_dict(damage(tracker.state_dict()))
    assert found + play(tracker, "mcmc", 8, 15) == play(new("mcmc"), "mcmc", 0, 15)


@pytest.mark.parametrize(
    "make",
    [lambda: LineCounter((160, 190), (160, 0)), lambda: ZoneCounter([(120, 0), (200, 0), (200, 190), (120, 190)])],
)
def test_counters_carry_on(make):
    whole, pieces, events = make(), make(), 0
    for result in drive(Tracker(FPS), FRAMES, GIVEN):
        state, pieces = pieces.state_dict(), make()
        pieces.load_state_dict(state)
        expected = whole.update(result)
        assert expected == pieces.update(result)
        events += len(expected)
    assert events > 0 and getattr(whole, "counts", None) == getattr(pieces, "counts", None)


@pytest.mark.parametrize("name", TRACKERS)
def test_a_years_times_track_as_the_first_seconds_do(name):
    def run(start):
        tracker = Tracker(8, tracker=name)
        for n, (frame, given) in enumerate(zip(FRAMES, GIVEN, strict=True)):
            tracker.update(frame, given, time=start + n / 8)
        return tracker.flush()

    for early, late in zip(run(0), run(32e6), strict=True):
        assert late.time == early.time + 32e6 and late.ids.tolist() == early.ids.tolist()
        np.testing.assert_allclose(late.boxes, early.boxes, atol=0.01)


def test_a_counter_keeps_the_frame_that_it_was_fitted_to():
    """Its points are shares of the first frame, whose size here is a `torch.Size`."""

    def result(x, size):
        return Result(0, 0.0, torch.tensor([1]), torch.tensor([[x - 5.0, 20, x + 5, 60]]), torch.ones(1), size=size)

    first, second = (LineCounter((0.5, 1), (0.5, 0)) for _ in range(2))
    first.update(result(30, torch.Size([100, 100])))
    second.load_state_dict(first.state_dict())
    assert len(second.update(result(70, (200, 200)))) == 1
