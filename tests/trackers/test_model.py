"""The default model: its filter, what a camera learns, and people who can be seen only in part."""

import cv2
import numpy as np
import pytest
from scipy.linalg import expm

from tests.support import follow, identities, person, scores, street
from tests.trackers.test_scenes import BLUE, GRAIN, RED, painted
from torchtrack import Tracker
from torchtrack.core.window import ACCELERATION, AGILITY, ANCHOR, DIFFUSION, NOISE, OBSERVATION, SPEED
from torchtrack.engine.camera.smoother import smooth
from torchtrack.geometry.boxes import LOG_HEIGHT, X, Y, to_shapes
from torchtrack.motion.kalman1d import glide, predict
from torchtrack.scene import passages
from torchtrack.scene.passages import ENTERS, HIDES, LEAVES
from torchtrack.trackers.mcmc import costs
from torchtrack.trackers.mcmc.intake import follow_courses
from torchtrack_kernels.jit import jit
from torchtrack_kernels.mcmc.layout import PP

SIZE = (240, 480)
BLANK = np.zeros((*SIZE, 3), np.uint8)


@jit
def predicted(state, dt, damping, diffusion, acceleration):
    return predict(state, glide(dt, damping), diffusion, acceleration)


def test_a_prediction_is_van_loans():
    random = np.random.default_rng(0)
    for dt, damping, diffusion, acceleration in np.exp(random.uniform(-6, 1, (200, 4))):
        mean, root = random.normal(size=2), random.normal(0, 0.01, (2, 2))
        covariance, drift = root @ root.T, np.array([[0, 1], [0, -damping]])
        blocks = expm(dt * np.block([[-drift, np.diag([diffusion, acceleration])], [np.zeros((2, 2)), drift.T]]))
        step = blocks[2:, 2:].T
        expected = [*step @ mean, *(step @ covariance @ step.T + step @ blocks[:2, 2:])[np.triu_indices(2)]]
        state = (*mean, *covariance[np.triu_indices(2)])
        assert predicted(state, dt, damping, diffusion, acceleration) == pytest.approx(expected, rel=1e-4)


def tracked(boxes, fps, **options):
    """The default tracker, after these detections."""
    tracker = Tracker(fps, **options)
    for own in boxes:
        tracker.update(None, own)
    tracker.flush()
    return tracker._pipeline.tracker


def motion(tracker):
    follow_courses([tracker.graph])
    return tracker.graph.motion


def crowd(noise=0.01, acceleration=0.01, bobbing=0.0, seconds=12, fps=5):
    """Eight people 100 pixels tall and far apart. Their heads wander by `bobbing` heights per root second."""
    random, count = np.random.default_rng(0), seconds * fps
    velocity = random.normal(0, (acceleration / fps) ** 0.5, (count, 8)).cumsum(0)
    x = 100 * (velocity.cumsum(0) / fps + random.normal(0, noise, (count, 8)))
    heights = 100 * np.exp(random.normal(0, bobbing / fps**0.5, (count, 8)).cumsum(0))
    return [[person(9000 + x[n, k], 1000 * (k + 1), heights[n, k], 38) for k in range(8)] for n in range(count)]


@pytest.mark.parametrize("noise", [0.015, 0.04])
def test_a_camera_learns_its_detectors_noise(noise):
    tracker = tracked(crowd(noise), 5, mcmc={"box_camera_motion": False})
    variances = tracker.window.observations.rows["noise"][:, X] * tracker.window.learned[NOISE, X]
    assert np.median(variances) ** 0.5 == pytest.approx(noise, rel=0.3)


@pytest.mark.parametrize("acceleration", [0.02, 0.5])
def test_a_camera_learns_how_fast_its_people_accelerate(acceleration):
    tracker = tracked(crowd(acceleration=acceleration), 5, mcmc={"box_camera_motion": False, "speed": [9, 1, 1]})
    assert 0.5 < motion(tracker)[ACCELERATION, X] / acceleration < 1.5


def test_a_camera_learns_that_heads_bob_while_feet_stay():
    tracker = tracked(crowd(bobbing=0.15), 5)
    assert tracker.window.learned[ANCHOR, Y] > 0.4
    diffusion, acceleration, speed = motion(tracker)[[DIFFUSION, ACCELERATION, SPEED], LOG_HEIGHT]
    after_a_second = predicted((0.0, 0.0, 0.0, 0.0, speed), 1.0, acceleration / speed / 2, diffusion, acceleration)
    assert after_a_second[PP] == pytest.approx(0.15**2, rel=0.5)


def test_a_camera_that_may_not_learn_keeps_its_priors():
    tracker = tracked(crowd(bobbing=0.15, seconds=4), 5, mcmc={"learn_noise": False})
    assert motion(tracker)[DIFFUSION, :3].tolist() == list(tracker.graph.settings.diffusion)


def test_one_dodges_about_while_the_others_stand():
    boxes = [[person(500 + 60 * np.sin(n / 2), 300), *own] for n, own in enumerate(crowd(acceleration=0))]
    last = tracked(boxes, 5).window.observations.rows[-9:]
    assert last["identity"].tolist() == list(range(1, 10))
    assert last["course"][0, X, AGILITY] > 3 * last["course"][1:, X, AGILITY].max()


@pytest.mark.parametrize("every", [1, 4])
def test_someone_behind_a_counter_keeps_their_feet(every):
    bodies = [person(60 + 6 * n, 210, 130) for n in range(61)]
    shown = [[[*box[:3], 155 if 20 <= n < 45 else 210, 0.9]] for n, box in enumerate(bodies)]
    results = follow([None if n % every else own for n, own in enumerate(shown)], fps=12)
    assert len(identities(results)) == 1
    np.testing.assert_allclose([result.boxes[0] for result in results], np.array(bodies)[:, :4], atol=4)


@pytest.mark.parametrize("every", [1, 4, 12])
@pytest.mark.parametrize("shrinking", [0, 0.03], ids=["standing", "receding"])
def test_legs_stay_for_as_long_as_they_are_hidden(every, shrinking):
    """For 20 s, only the upper 55% of someone shows. The camera is at the height of their head."""
    heights = 400 * np.exp(-shrinking * np.arange(337) / 12)
    bodies = np.array([person(200, 80 + height, height) for height in heights])
    shown = bodies + np.random.default_rng(0).normal(0, 3, bodies.shape) * [1, 1, 1, 1, 0]
    shown[48:288, 3] -= 0.45 * heights[48:288]
    results = follow([None if n % every else [box] for n, box in enumerate(shown)], fps=12)
    assert len(identities(results)) == 1
    np.testing.assert_allclose([result.boxes[0] for result in results], bodies[:, :4], atol=30)


def test_someone_who_walks_out_at_the_bottom_stays_whole():
    bodies = [person(200, 170 + 4 * n, 120) for n in range(32)]
    shown = [[[*box[:3], min(box[3], SIZE[0]), 0.9]] for box in bodies]
    results = follow(shown, [BLANK] * 32, flow={"enabled": False})
    assert results[-1].boxes.tolist() == [pytest.approx(bodies[-1][:4], abs=12)]


@pytest.mark.parametrize(("x", "people"), [(240, 1), (456, 2)], ids=["in the middle", "at the edge"])
def test_someone_who_vanishes_is_still_there_unless_they_walked_out(x, people):
    places = [*range(x - 120, x + 1, 8), *[None] * 40, *range(x, x - 121, -8)]
    boxes = [[person(place, 200)] if place else [] for place in places]
    results = follow(boxes, [BLANK] * len(boxes), flow={"enabled": False}, mcmc={"appearance": 0})
    assert len(identities(results)) == people


@pytest.mark.parametrize(("shirt", "people"), [(RED, 1), (BLUE, 2)])
def test_looks_tell_someone_who_turns_at_the_edge_from_a_newcomer(shirt, people):
    boxes = [[person(455 - 8 * abs(n), 200)] for n in range(-15, 16)]
    frames = [painted(own, [RED if n <= 15 else shirt]) for n, own in enumerate(boxes)]
    assert len(identities(follow(boxes, frames))) == people


@pytest.mark.parametrize("every", [1, 3])
def test_a_newcomer_in_the_very_frame_after_a_leaver_is_new(every):
    boxes = [[person(456 - 4 * abs(n), 200, 120)] for n in range(-25, 46)]
    frames = [painted(own, [RED if n <= 25 else BLUE]) for n, own in enumerate(boxes)]
    results = follow([None if n % every else own for n, own in enumerate(boxes)], frames, 25)
    assert results[5].ids.tolist() == [1] and results[-5].ids.tolist() == [2]


@jit
def passage_odds(graph, out):
    for n, seen in enumerate(graph.window.observations.rows):
        for event in range(3):
            out[n, event] = passages.odds(graph.passages, graph.window, seen, graph.motion, event)


def test_a_camera_finds_its_door_and_its_pillar():
    """People come out of a door at x = 100, pass behind a pillar at 260, and take the stairs at 380."""
    places = [[x for x in range(100 + 20 * (n % 8), 381, 160) if x != 260] for n in range(400)]
    tracker = Tracker(5, flow={"enabled": False}, mcmc={"appearance": 0}, detection={"foreground": False})
    for own in places:
        tracker.update(BLANK, [person(x, 160, 80) for x in own])
    window = tracker._pipeline.window
    odds = np.empty((len(window.observations), 3))
    passage_odds(tracker._pipeline.tracker.graph, odds)
    likeliest = window.observations.rows["shape"][odds.argmax(0), X]
    assert likeliest[[ENTERS, HIDES, LEAVES]] == pytest.approx([100, 240, 380], abs=20)  # a cell is 40 wide
    assert (odds.max(0) - np.median(odds, 0) > 1).all()


def test_a_still_camera_is_not_moved_by_its_crowd():
    random = np.random.default_rng(0)
    start, velocity = random.uniform(0, 1500, (20, 2)), random.normal(0, (50, 10), (20, 2))
    boxes = [[person(*place) for place in start + n * velocity + random.normal(0, 3, (20, 2))] for n in range(12)]
    assert np.ptp(tracked(boxes, 1).window.frames.rows["offset"][-8:], axis=0).max() == 0


@pytest.mark.parametrize(("seed", "paper"), [(0, False), (1, False), (2, False), (0, True)])
def test_a_swaying_camera_is_found_from_boxes_though_someone_runs_through(seed, paper):
    random = np.random.default_rng(seed)
    places, sway = random.uniform(100, 900, (6, 2)), 25 * np.sin(np.arange(30) * 1.7)
    scenes = [[*np.add(places, (x, 0)), (100 + 70 * n + x, 1100)] for n, x in enumerate(sway)]
    boxes = [[person(*place + random.normal(0, 1, 2)) for place in own] for own in scenes]
    tracker = tracked(boxes, 3, mcmc={"paper": paper})
    rows = tracker.window.observations.rows
    errors = np.diff(tracker.window.frames.rows["offset"][-10:, X] - sway[-10:])
    assert errors.std() < 1.5  # of steps of up to 36 pixels. A steady drift could as well be the people's
    assert len(np.unique(rows[["detection", "identity"]])) == len(np.unique(rows["identity"])) == 7


@jit
def of_gap(rows, later):
    return costs.of_gap(rows, 0, later, rows[later]["scan"] - rows[0]["scan"] - 1, True, 1.0, 1.3)


def gap_cost(missed, other):
    """Of someone who walks from x = 100 to 300 unseen, while an `other` box is in each scan."""
    boxes = np.array([person(100, 200), *[other] * missed, person(300, 200)])
    rows = np.zeros(len(boxes), OBSERVATION)
    rows["shape"] = rows["body"] = to_shapes(boxes[:, :4])
    rows["scan"], rows["confidence"] = np.arange(len(rows)), boxes[:, 4]
    return of_gap(rows, missed + 1)


def test_a_short_gap_is_explained_by_someone_in_the_way_and_a_long_one_by_the_scenery():
    in_the_way, partly, aside = (person(x, 210, 120) for x in (200, 220, 400))
    assert gap_cost(0, aside) == 0
    assert gap_cost(3, in_the_way) < gap_cost(3, partly) < gap_cost(3, aside) == gap_cost(3, [*in_the_way[:4], 0.2])
    assert gap_cost(3, aside) - gap_cost(3, in_the_way) > 2 > gap_cost(99, aside) - gap_cost(99, in_the_way) > 0


@pytest.mark.parametrize(("output", "least"), [({}, 0.4), ({"drift": 1e-6}, 0.85)], ids=["by default", "flow trusted"])
def test_a_box_grows_with_its_person_until_the_next_scan(output, least):
    scene, tracker = (128 + 2 * GRAIN).clip(0, 255).astype(np.uint8).repeat(3, 2), Tracker(20, latency=0, output=output)
    for n in range(19):
        zoom = cv2.getRotationMatrix2D((240, 120), 0, 1.01**n)
        result = tracker.update(cv2.warpAffine(scene, zoom, SIZE[::-1]), None if n else [person(240, 180, 120)])
    assert least < np.log(float(result.boxes[0, 3] - result.boxes[0, 1]) / 120) / np.log(1.01**18) < 1.1


@pytest.mark.parametrize("flow", [{"enabled": False}, {"seconds": 0.2}], ids=["no flow", "flow that gives out"])
def test_a_frame_is_smoothed_alike_alone_and_with_the_others(flow):
    frames, truth = street()
    tracker = Tracker(10, latency=10, flow=flow)
    for n in range(25):
        tracker.update(frames[n], None if n % 8 else truth[n][:, 1:])
    pipeline = tracker._pipeline
    together = tracker.flush()
    assert len(together[-1]) > 0
    for n, expected in enumerate(together):
        pipeline.smoother.task.choose(n, n + 1, online=False)
        [[alone]] = smooth([pipeline.smoother])
        np.testing.assert_allclose(alone.boxes, expected.boxes, atol=1e-3)


@pytest.mark.parametrize("every", [1, 4, 12])
def test_a_track_ends_halfway_to_the_scan_that_misses_it_and_a_little_after_it_without_hindsight(every):
    boxes = [None if n % every else [person(200, 200)] * (n <= 24) for n in range(61)]
    final, live = (sum(map(len, follow(boxes, fps=12, latency=latency))) - 25 for latency in (5, 0))
    assert abs(final - (every - 1) / 2) <= 0.5
    assert live == every + int(0.35 * 12)


@pytest.mark.parametrize("preset", [None, "benfold-reid"])
def test_a_speed_limit_is_accepted_with_a_warning_where_it_has_no_effect(caplog, preset):
    Tracker(preset=preset, mcmc={"max_speed": 5}).update(None, [person(100, 200)])
    assert ("max_speed has no effect" in caplog.text) == (preset is None)


@pytest.mark.parametrize(
    "settings",
    [{"tails": 1e6}, {"tails": 1}, {"acceleration": [0, 0, 0]}, {"history": 0, "flow_velocity": 0}, {"candidates": 1}],
    ids=str,
)
def test_settings_at_the_end_of_their_range_still_track(settings):
    frames, truth = street()
    results = follow([None if n % 3 else people[:, 1:] for n, people in enumerate(truth)], frames, mcmc=settings)
    assert scores(results, truth)["MOTA"] > 80


@pytest.mark.parametrize("seed", range(3))
def test_boxes_of_any_size_at_any_interval_give_finite_results(seed):
    random, tracker, time = np.random.default_rng(seed), Tracker(10), 0.0
    for _ in range(80):
        time += 10 ** random.uniform(-4, 0.9)
        sizes = 10 ** random.uniform(0.7, 2.5, (random.integers(6), 2))
        result = tracker.update(None, [person(*random.normal(900, 50, 2), *size) for size in sizes], time=time)
        assert result.boxes.isfinite().all() and result.certainty.isfinite().all()
    window = tracker._pipeline.window
    assert np.isfinite(window.learned).all() and np.isfinite(window.observations.rows["course"]).all()
