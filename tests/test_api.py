import doctest
import importlib
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchtrack
from tests.support import FPS, TRACKERS, assert_same, drive, scores, street
from torchtrack import InputError, Tracker

FRAMES, TRUTH = street()
ROWS = [np.c_[people[:, 1:].round(), np.ones(len(people))] for people in TRUTH]  # exact in half precision too


def run(frames=FRAMES, detections=ROWS, **options):
    return drive(Tracker(FPS, **options), frames, detections)


@pytest.fixture(scope="module")
def clean():
    return run()


def as_supervision(rows):
    supervision = pytest.importorskip("supervision")
    rows = np.r_[rows, [[5, 5, 60, 40, 1]]]
    return supervision.Detections(rows[:, :4], confidence=rows[:, 4], class_id=np.array([0] * (len(rows) - 1) + [2]))


def as_ultralytics(rows):
    rows = torch.tensor(np.r_[rows, [[5, 5, 60, 40, 1]]])
    boxes = SimpleNamespace(xyxy=rows[:, :4], conf=rows[:, 4], cls=torch.tensor([0.0] * (len(rows) - 1) + [2]))
    return [SimpleNamespace(boxes=boxes, names={0: "person", 1: "bicycle", 2: "car"})]


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        lambda rows: rows[:, :4],
        lambda rows: rows[::-1],
        lambda rows: rows.astype(np.int32),
        lambda rows: np.asfortranarray(rows.astype(np.float16)),
        lambda rows: torch.tensor(rows).half(),
        lambda rows: torch.tensor(rows, requires_grad=True),
        lambda rows: list(torch.tensor(rows)),
        lambda rows: (rows[:, :4], rows[:, 4]),
        lambda rows: np.r_[np.c_[rows, np.zeros(len(rows))], [[5, 5, 60, 40, 1, 2]]],
        lambda rows: {
            "boxes": torch.tensor(rows[:, :4]),
            "scores": torch.ones(len(rows)),
            "labels": torch.ones(len(rows)),
        },
        as_supervision,
        as_ultralytics,
    ],
)
def test_forms_of_detections(clean, convert):
    assert_same(run(detections=map(convert, ROWS)), clean)


def chw(frame):
    return torch.from_numpy(frame[..., ::-1].copy()).permute(2, 0, 1)


@pytest.mark.parametrize(
    "convert",
    [
        chw,
        lambda frame: (chw(frame) / 255).requires_grad_(),
        lambda frame: chw(frame).half(),
        lambda frame: frame.astype(np.int64),
        lambda frame: frame.astype(np.uint16) * 257,
        lambda frame: np.dstack([frame, frame[..., :1]]),
        lambda frame: np.repeat(frame, 2, 1)[:, ::2],
        lambda frame: np.broadcast_to(frame, frame.shape),  # read-only
    ],
)
def test_forms_of_frames(clean, convert):
    assert_same(run(map(convert, FRAMES)), clean)


def test_grey_frames_and_frames_that_come_and_go(clean):
    assert_same(run([frame[..., 1] for frame in FRAMES]), clean, 1)
    assert_same(run([None if n % 7 < 2 else frame for n, frame in enumerate(FRAMES)]), clean, 2)


@pytest.mark.parametrize("nobody", [[], [[]], np.zeros((0, 5)), torch.zeros(0), ()])
def test_none_is_no_detection_and_empty_is_nobody(nobody):
    unasked, absent = (run(detections=[*ROWS[:10], *[rest] * 20]) for rest in (None, nobody))
    assert len(unasked[25]) >= 2 and len(absent[25]) == 0
    assert absent[25].boxes.shape == (0, 4) and absent[25].ids.dtype == torch.int64


def test_bad_boxes_are_dropped_with_one_warning(clean):
    bad = [
        [np.nan, 0, 9, 9, 1],
        [50, 50, 20, 90, 1],
        [7, 7, 7, 30, 1],
        [900, 0, 950, 90, 1],
        [0, 0, np.inf, 9, 1],
        [0, 0, 9, 30, np.nan],
    ]
    with pytest.warns(UserWarning, match="dropping detections") as caught:
        assert_same(run(detections=[np.r_[bad, rows] for rows in ROWS]), clean)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((FRAMES[0], [[1, 2, 3]]), r"\(1, 3\)"),
        ((FRAMES[0], [[1, 2, 3, 4], [1]]), "rows of"),
        ((FRAMES[0], "boxes"), "rows of"),
        ((FRAMES[0], np.ones((5001, 4))), "limit is 5000"),
        ((FRAMES[0].transpose(2, 0, 1), []), r"\(height, width, 3\)"),
        ((torch.from_numpy(FRAMES[0]), []), r"\(3, height, width\)"),
        ((FRAMES[0][:4], []), "16 to 16384"),
        (("frame.jpg", []), "not str"),
    ],
)
def test_a_refused_update_loses_nothing(clean, arguments, cause):
    tracker = Tracker(FPS)
    tracker.update(FRAMES[0], ROWS[0])
    with pytest.raises(InputError, match=cause):
        tracker.update(*arguments)
    with pytest.raises(InputError, match="time must rise"):
        tracker.update(FRAMES[1], ROWS[1], time=0)
    assert_same(drive(tracker, FRAMES[1:], ROWS[1:]), clean)


@pytest.mark.parametrize("name", TRACKERS)
def test_two_trackers_share_nothing(name):
    first, second = Tracker(FPS, tracker=name), Tracker(FPS, tracker=name)
    for frame, rows, other in zip(FRAMES, ROWS, ROWS[::-1], strict=True):
        first.update(frame, rows)
        second.update(frame[::-1], other + 3)
    assert_same(first.flush(), run(tracker=name))


def test_a_reused_buffer_does_not_reach_a_late_detector():
    buffer = FRAMES[0].copy()
    reused = (np.copyto(buffer, frame) or buffer for frame in FRAMES)
    assert_same(run(reused, [None] * 30, detector="hog"), run(FRAMES, [None] * 30, detector="hog"))


@pytest.mark.parametrize("latency", [0, 0.5, 1.25])
def test_results_become_final_within_the_latency(latency):
    tracker, final = Tracker(FPS, latency=latency), []
    for n, (frame, rows) in enumerate(zip(FRAMES, ROWS, strict=True)):
        live = tracker.update(frame, rows if n % 3 == 0 else None)
        final += tracker.finished()
        assert live.index == n and len(final) >= n + 1 - latency * FPS - 1e-6
    assert len(live) == 3 and scores(final + tracker.flush(), TRUTH)["MOTA"] > 85


def test_results_convert_to_supervision(clean):
    pytest.importorskip("supervision")
    converted = clean[5].to_supervision()
    assert np.array_equal(converted.xyxy, clean[5].boxes) and converted.tracker_id.tolist() == clean[5].ids.tolist()


coordinate = st.sampled_from([np.nan, -1e9, 1e-9, 1e5]) | st.integers(-5, 12).map(lambda n: 8.0 * n)
box = st.tuples(coordinate, coordinate, coordinate, coordinate, st.floats(-5, 5)).map(
    lambda b: [*b[:2], b[0] + b[2], b[1] + b[3], b[4]]
)


@pytest.mark.slow
@pytest.mark.parametrize("name", TRACKERS)
@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(
    st.lists(box, max_size=6),
    st.sampled_from([0, 0.3, 2]),
    st.sampled_from([1, 7, 30]),
    st.booleans(),
    st.integers(0, 99),
)
def test_results_are_finite_unique_and_final(name, boxes, latency, fps, pixels, seed):
    random, tracker, seen, copies = np.random.default_rng(seed), Tracker(fps, tracker=name, latency=latency), [], []
    people = np.array([*boxes, [20, 20, 45, 90, 5], [30, 22, 55, 92, 4]], float)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for frame in FRAMES[:24]:
            people[:, :4] += random.normal(0, 2, (len(people), 1))
            found = None if random.random() < 0.2 else people[random.random(len(people)) < 0.8]
            live = tracker.update(frame if pixels else None, found)
            for result in [live, *(final := tracker.finished())]:
                assert result.boxes.isfinite().all() and (result.boxes[:, 2:] >= result.boxes[:, :2]).all()
                assert len(result.ids.unique()) == len(result) and ((result.scores >= 0) & (result.scores <= 1)).all()
            seen, copies = seen + final, copies + [result.boxes.clone() for result in final]
        seen += tracker.flush()
    assert [result.index for result in seen] == list(range(24))
    assert all(torch.equal(result.boxes, copy) for result, copy in zip(seen, copies, strict=False))


@pytest.mark.parametrize(
    "module",
    ["torchtrack.api.tracker", "torchtrack.detectors.hog.opencv", "torchtrack_kernels.hog", "torchtrack_kernels.flow"],
)
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(importlib.import_module(module))
    assert attempted and not failed


def test_every_public_name_exists():
    assert all(getattr(torchtrack, name).__doc__ for name in torchtrack.__all__)


def test_given_detections_are_used_even_between_the_detectors_own(clean):
    assert_same(run(detector=lambda _: []), clean)


def test_a_long_pause_between_frames(clean):
    tracker = Tracker(FPS)
    for n, (frame, rows) in enumerate(zip(FRAMES, ROWS, strict=True)):
        tracker.update(frame, rows if n != 20 else None, time=n / FPS + 3600 * (n >= 20))
    assert [len(result) for result in tracker.flush()][21:] == [len(result) for result in clean][21:]


@pytest.mark.parametrize("form", [list, iter, np.stack, lambda frames: torch.stack([chw(frame) for frame in frames])])
def test_track_takes_frames_in_memory(form):
    found = list(torchtrack.track(form(FRAMES), fps=FPS))
    assert_same(found, run(detections=[None] * len(FRAMES), detector="hog"))
    assert found[0].camera == "frames" and found[0].size == (192, 320)


def test_one_frame_is_a_source_and_a_list_of_paths_is_not():
    assert len(list(torchtrack.track(FRAMES[0], fps=1))) == len(list(torchtrack.track(chw(FRAMES[0]), fps=1))) == 1
    with pytest.raises(InputError, match="CameraGroup"):
        torchtrack.track(["a.mp4", "b.mp4"])


@pytest.mark.parametrize("latency", [0, 1])
def test_editing_a_result_changes_no_other(latency):
    tracker, final = Tracker(FPS, latency=latency), []
    for frame, rows in zip(FRAMES, ROWS, strict=True):
        live = tracker.update(frame, rows)
        live.boxes.zero_(), live.ids.zero_()
        final += tracker.finished()
    assert_same(final + tracker.flush(), run(latency=latency))


@pytest.mark.parametrize("name", TRACKERS)
def test_a_reset_tracker_is_as_new(name):
    tracker = Tracker(FPS, tracker=name, detector="hog")
    for n, frame in enumerate(FRAMES[::-2]):
        tracker.update(frame[:160], time=100 + n)
    tracker.reset()
    assert_same(drive(tracker, FRAMES, [None] * 30), run(detections=[None] * 30, tracker=name, detector="hog"))
