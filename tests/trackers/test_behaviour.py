"""Whole trackers on synthetic scenes with known answers."""

import cv2
import numpy as np
import pytest

from tests.support import FPS, TRACKERS, drive, scores, street
from torchtrack import Tracker

FRAMES, TRUTH = street((270, 480), 8.0, 4)


def noisy(truth, every=1, seed=0, hidden=lambda n, identity: False):
    random = np.random.default_rng(seed)
    for n, people in enumerate(truth):
        people = people[[not hidden(n, identity) for identity in people[:, 0]]] if len(people) else people
        boxes = people[:, 1:] + random.normal(0, 1.2, (len(people), 4))
        yield None if n % every else np.c_[boxes, np.ones(len(boxes))]


@pytest.mark.parametrize(
    "options",
    [{"tracker": name} for name in TRACKERS]
    + [{"preset": "benfold-reid"}, {"mcmc": {"chains": 3}}, {"tracker": "imm", "imm": {"strategy": "ttl"}}],
    ids=str,
)
@pytest.mark.parametrize(("every", "pixels"), [(1, True), (1, False), (4, True)])
def test_people_who_cross_keep_their_identities(options, every, pixels):
    found = scores(
        drive(Tracker(FPS, **options), FRAMES if pixels else [None] * len(FRAMES), noisy(TRUTH, every)), TRUTH
    )
    assert found["MOTA"] > 75 and found["IDF1"] > 75


def test_flow_carries_people_between_rare_detections():
    order = [10 + abs(n % 28 - 14) for n in range(81)]  # everyone keeps turning back, so no line fits
    frames, truth = [FRAMES[n] for n in order], [TRUTH[n] for n in order]
    with_flow, without = (
        scores(drive(Tracker(FPS, flow={"enabled": on}), frames, noisy(truth, 20)), truth) for on in (True, False)
    )
    assert with_flow["HOTA"] > without["HOTA"] + 15


@pytest.mark.parametrize(
    ("name", "switch"),
    [("mcmc", {"memory": 1, "window": 1}), ("mht", {"reidentify": False}), ("occlusion", {"link": False})],
)
def test_a_long_absence_is_bridged_by_relinking(name, switch):
    def switches(options):
        detections = noisy(TRUTH, hidden=lambda n, identity: identity == 1 and 30 <= n < 50)
        return scores(drive(Tracker(FPS, tracker=name, **options), FRAMES, detections), TRUTH)["switches"]

    assert switches({}) == 0 < switches({name: switch})


def test_mht_recovers_from_two_merges_at_once():
    shirts, frames, detections, truth = [(0, 0, 200), (200, 0, 0), (0, 160, 0), (0, 200, 200)], [], [], []
    for n in range(70):
        apart = max(abs(n - 35) * 3 - 24, 0) + 6  # each pair meets, waits, and goes back the way it came
        people = np.array(
            [
                [k + 1, x - 12, 40, x + 12, 110]
                for k, x in enumerate([120 - apart, 120 + apart, 360 - apart, 360 + apart])
            ]
        )
        frames.append(np.full((160, 480, 3), 128, np.uint8))
        for (_, *box), shirt in zip(people.tolist(), shirts, strict=True):
            cv2.rectangle(frames[-1], box[:2], box[2:], shirt, -1)
        detections.append(np.c_[people[::2, 1:3], people[1::2, 3:]] if apart < 14 else people[:, 1:])
        truth.append(people)
    results = drive(Tracker(FPS, tracker="mht"), frames, detections)
    first, last = (r.ids[r.boxes[:, 0].argsort()].tolist() for r in (results[3], results[-3]))
    assert len(first) == 4 and first == last


def test_the_papers_model_rejects_a_false_positive_that_never_moves():
    detections = [None if rows is None else np.r_[rows, [[62, 10, 92, 80, 1]]] for rows in noisy(TRUTH, 3)]
    found = scores(drive(Tracker(FPS, preset="benfold-reid"), FRAMES, detections), TRUTH)
    assert found["precision"] > 95 and found["recall"] > 85


@pytest.mark.parametrize("pixels", [True, False])
def test_a_shaking_camera_is_compensated(pixels):
    shifts = np.random.default_rng(0).normal(0, 7, (len(FRAMES), 2)).round().astype(int)
    frames = [np.roll(frame, shift[::-1], (0, 1)) for frame, shift in zip(FRAMES, shifts, strict=True)]
    frames[40] = np.zeros_like(frames[0])  # and one featureless frame
    truth = [people + np.r_[0, shift, shift] for people, shift in zip(TRUTH, shifts, strict=True)]

    def hota(on):
        tracker = Tracker(FPS, flow={"camera_motion": on}, mcmc={"box_camera_motion": on})
        return scores(
            drive(tracker, frames if pixels else [None] * len(frames), noisy(truth, 3 if pixels else 1)), truth
        )["HOTA"]

    assert hota(True) > hota(False) + 5


def test_identities_outlast_the_window():
    results = drive(
        Tracker(FPS),
        [None] * 600,
        [[[100 + 50 * np.sin(n / 30), 50, 140 + 50 * np.sin(n / 30), 150]] for n in range(600)],
    )
    assert {tuple(result.ids.tolist()) for result in results} == {(1,)}


@pytest.mark.parametrize("name", TRACKERS)
def test_nobody_keeps_their_identity_across_an_outage(name):
    tracker, detections = Tracker(FPS, tracker=name), list(noisy(TRUTH))
    for start in (0, 3600):
        for n in range(25, 45):
            tracker.update(FRAMES[n], detections[n], time=start + n / FPS)
    results = tracker.flush()
    before, after = ({i for result in half for i in result.ids.tolist()} for half in (results[:20], results[20:]))
    assert [result.index for result in results] == list(range(40))
    assert len(before) == len(after) > 1 and max(before) < min(after)


def test_frames_that_are_always_rare_are_no_outage():
    tracker = Tracker(tracker="imm")
    seen = [tracker.update(None, [[100, 50, 140, 150]], time=15 * n).ids.tolist() for n in range(8)]
    assert seen[4:] == [[1]] * 4


def test_the_height_filter_drops_giants(tmp_path):
    storage = cv2.FileStorage(str(tmp_path / "camera.yml"), cv2.FILE_STORAGE_WRITE)  # level, 3 m up, looking along y
    for name, value in {
        "camera_matrix": [[500, 0, 320], [0, 500, 100], [0, 0, 1]],
        "rvec": [[np.pi / 2], [0], [0]],
        "tvec": [[0], [3], [0]],
    }.items():
        storage.write(name, np.array(value, float))
    storage.release()
    boxes = [
        [[100 + n, 162, 130 + n, 250], [400 + n, 100, 450 + n, 250]] for n in range(20)
    ]  # 1.76 m and 3 m, 10 m away
    result = drive(Tracker(FPS, tracker="occlusion", calibration=tmp_path / "camera.yml"), [None] * 20, boxes)[10]
    assert len(result) == 1 and result.ground[0].tolist() == pytest.approx([-3.9, 10], abs=0.05)


@pytest.mark.parametrize("name", TRACKERS)
def test_every_tracker_takes_a_budget_of_detections(name):
    """A budget gives every detection corners, also where a tracker adds boxes that the detector missed."""
    tracker = Tracker(FPS, tracker=name, detect_budget=8, tracklets={"min_confidence": 0.7})
    for n, (frame, people) in enumerate(zip(FRAMES, TRUTH, strict=True)):
        tracker.update(frame, np.column_stack([people[:, 1:], np.where((people[:, 0] + n) % 5, 0.9, 0.55)]))
    assert sum(map(len, tracker.flush())) > sum(map(len, TRUTH)) / 2
