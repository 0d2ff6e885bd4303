"""People who are not upright walkers seen whole and often, and scenes that change."""

import cv2
import numpy as np
import pytest

from tests.support import FPS, TRACKERS, follow, identities, person, scores, street

GRAIN = cv2.GaussianBlur(np.random.default_rng(0).normal(0, 40, (240, 480)), (0, 0), 1.5)[..., None]
RED, BLUE = (30, 30, 200), (200, 60, 30)


def painted(boxes, shirts=(RED, BLUE), ground=(110, 130, 120)):
    image = GRAIN + np.array(ground)
    for box, shirt in zip(boxes, shirts, strict=False):
        left, top, right, bottom = (round(value) for value in box[:4])
        image[top:bottom, left:right] = 2 * GRAIN[: bottom - top, : right - left] + shirt
    return image.clip(0, 255).astype(np.uint8)


def falling(time):
    tilt = np.clip(min(time - 2, 6 - time) / 0.8, 0, 1) ** 2 * np.pi / 2  # and getting up again
    upright, flat = np.cos(tilt), np.sin(tilt)
    return [150 - 25 * upright, 220 - 130 * upright - 35 * flat, 150 + 25 * upright + 130 * flat, 220, 0.9]


def crouching(time):
    down = np.clip(min(time - 2, 5 - time) / 0.4, 0, 1)
    return person(150, 220, 130 - 60 * down, 50 + 15 * down)


@pytest.mark.parametrize("motion", [falling, crouching])
@pytest.mark.parametrize(("every", "pixels"), [(1, False), (8, False), (8, True), (24, True)])
def test_a_change_of_shape_keeps_its_identity_and_its_box(motion, every, pixels):
    random = np.random.default_rng(0)
    boxes = [[motion(n / 24)] for n in range(169)]
    noisy = [None if n % every else own + np.r_[random.normal(0, 1, 4), 0] for n, own in enumerate(boxes)]
    results = follow(noisy, [painted(own) for own in boxes] if pixels else None, 24)
    assert len(identities(results)) == 1
    assert results[96].boxes.tolist() == [pytest.approx(boxes[96][0][:4], abs=10)]


@pytest.mark.parametrize(
    ("speed", "every"), [((400, 0), 8), ((-900, 0), 8), ((900, 0), 1), ((300, 0), 24), ((0, 300), 6), ((600, 100), 3)]
)
def test_a_fast_mover_has_one_identity(speed, every):
    random = np.random.default_rng(0)
    boxes = [
        [person(100 + 2 * n, 200), person(*np.add((5000, 400), np.multiply(speed, n / 24)), score=0.7)]
        for n in range(97)
    ]
    results = follow(
        [None if n % every else own + random.normal(0, 2, (2, 5)) * [1, 1, 1, 1, 0] for n, own in enumerate(boxes)],
        fps=24,
    )
    assert len(identities(results)) == 2 and sum(len(result) == 2 for result in results) > 90
    assert results[50].boxes[results[50].boxes[:, 3].argmax()].tolist() == pytest.approx(boxes[50][1][:4], abs=8)


@pytest.mark.parametrize("seconds", [2, 5, 20])
def test_frames_that_are_seconds_apart(seconds):
    boxes = [[person(100, 200), person(900 + n * min(60 * seconds, 200), 330)] for n in range(10)]
    results = follow(boxes, fps=1 / seconds)
    assert len(identities(results)) == 2 and all(len(result) == 2 for result in results[1:])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hidden", "x", "shirt", "same"),
    [
        (25, 200, RED, True),
        (25, 400, RED, True),
        (25, 200, None, True),
        (25, 200, BLUE, False),
        (25, 400, None, False),
        (35, 200, RED, False),
    ],
)
def test_someone_is_relinked_within_memory_by_place_or_looks(hidden, x, shirt, same):
    boxes = [[person(200, 180)]] * 15 + [[]] * (5 * hidden) + [[person(x, 180)]] * 15
    frames = shirt and [painted(own, [RED if n < 15 else shirt]) for n, own in enumerate(boxes)]
    assert len(identities(follow(boxes, frames, 5, mcmc={"memory": 30}))) == 2 - same


@pytest.mark.slow
@pytest.mark.parametrize("name", TRACKERS)
@pytest.mark.parametrize("tint", [(1, 1, 1), (1.1, 0.7, 1.1)], ids=["grey", "purple"])
def test_identities_hold_when_the_camera_switches_to_infrared_and_back(name, tint):
    frames, truth = street((270, 480), 8.0, 4)

    def infrared(frame):
        return ((220 - 0.6 * frame[..., 2:]) * tint).astype(np.uint8)

    switched = [infrared(frame) if 27 <= n < 54 else frame for n, frame in enumerate(frames)]
    detections = [None if n % 3 else people[:, 1:] for n, people in enumerate(truth)]
    steady, changing = (scores(follow(detections, own, tracker=name), truth) for own in (frames, switched))
    assert changing["switches"] <= steady["switches"] and changing["IDF1"] > steady["IDF1"] - 3


def visit(seconds):
    """A fixture from the start, and someone who walks in and stands. The light fades."""
    boxes = [[person(80, 200), person(max(450 - 20 * n, 250), 200)] for n in range(3 * seconds)]
    return boxes, [(painted(own) * (1 - n / 600)).astype(np.uint8) for n, own in enumerate(boxes)]


@pytest.mark.parametrize("name", ["mcmc", "imm"])
def test_a_fixture_does_not_stay_a_person_but_someone_who_walks_in_does(name):
    results = follow(*visit(60), 3, tracker=name)
    assert {tuple(result.detection.tolist()) for result in results[30:]} == {(1,)}
    assert len(identities(results[30:])) == 1


def test_someone_who_stirs_stays_and_so_does_a_fixture_without_foreground():
    boxes, frames = visit(15)
    assert len(follow(boxes, frames, 3, detection={"foreground": False})[-1]) == 2
    swaying = [painted([person(80 + 4 * np.sin(n), 200), own[1]]) for n, own in enumerate(boxes)]
    assert len(follow(boxes, swaying, 3)[-1]) == 2


def test_nobody_is_reported_in_an_ignored_region():
    boxes = [[person(40 + 10 * n, 255, 140), person(400, 100, 60)] for n in range(30)]
    regions = [
        {"points": [[150, 180], [250, 180], [250, 240], [150, 240]]},
        {"points": [[380, 38], [420, 38], [420, 97], [380, 97]]},
    ]
    results = follow(boxes, [painted([])] * 30, FPS, ignore=regions)
    assert [len(result) for result in results[:11] + results[12:21] + results[22:]] == [1] * 11 + [0] * 9 + [1] * 8
    assert len(identities(results)) == 1
