"""Flow skips frames where motion allows."""

import numpy as np
import pytest

from tests.support import assert_same, scores, street
from torchtrack import Tracker, config
from torchtrack.detectors.detections import as_detections
from torchtrack.engine.camera.pipeline import Pipeline
from torchtrack.engine.engine import Engine
from torchtrack.io.frames.pictures import ArrayPicture, Frame
from torchtrack.io.synthetic.street import Street, draw_person
from torchtrack.motion.flow import follow


def count_pyramids(monkeypatch):
    built, real = [], follow.build_pyramids_into
    monkeypatch.setattr(follow, "build_pyramids_into", lambda *own: built.append(len(own[1])) or real(*own))
    return built


@pytest.mark.parametrize(
    ("fps", "shake", "options", "share"), [(30, 0, {}, 0.5), (30, 0, {"rate": 30}, 1), (15, 0, {}, 1), (30, 3, {}, 1)]
)
def test_the_share_of_frames_that_get_a_pyramid(monkeypatch, fps, shake, options, share):
    frames, truth = street((192, 320), 4.0, 1, fps=fps)
    built = count_pyramids(monkeypatch)
    tracker, shown = Tracker(fps, flow=options, device="cpu"), []
    for n, (frame, people) in enumerate(zip(frames, truth, strict=True)):
        down = shake * abs(n % 10 - 5)
        shown.append(people + np.array([0, 0, down, 0, down]))
        tracker.update(np.roll(frame, down, 0), None if n % 10 else shown[-1][:, 1:])
    assert scores(tracker.flush(), shown)["MOTA"] > 85
    assert sum(built) / len(frames) == pytest.approx(share, abs=0.05)


@pytest.mark.parametrize(("other_step", "crossing"), [(1.5, False), (-1.5, True)])
def test_every_frame_is_followed_while_people_cross_but_not_while_they_walk_abreast(monkeypatch, other_step, crossing):
    backdrop, built = Street((192, 480)).backdrop(np.random.default_rng(0)), count_pyramids(monkeypatch)
    tracker, kept = Tracker(30, device="cpu"), []
    for n in range(120):
        image, middles = backdrop.copy(), [230 + 1.5 * (n - 60), 250 + other_step * (n - 60)]
        for x, shirt in zip(middles, [(40, 40, 160), (160, 90, 40)], strict=True):
            draw_person(image, x, 170, 100, np.sin(x / 12), shirt)
        built.clear()
        tracker.update(image, None if n % 10 else np.array([[x - 18, 70, x + 18, 170] for x in middles]))
        kept.append(sum(built))
    assert np.mean(kept[10:40]) == np.mean(kept[100:]) == 0.5
    assert np.mean(kept[61:71]) == (1 if crossing else 0.5)


@pytest.mark.parametrize(("seed", "seconds"), [(0, 4.0), (1, 4.0), (2, 0.17), (3, 0.5)])
def test_following_sooner_changes_no_result_even_where_bundles_are_lost(seed, seconds):
    frames, truth = street((192, 320), 3.0, 6, seed, fps=30)
    scanned = np.random.default_rng(seed).random(len(frames)) < 0.2

    def run(eager):
        engine = Engine("cpu")
        camera = Pipeline(engine, config.load(flow={"quorum": 10, "seconds": seconds}), 30)
        for n, frame in enumerate(frames):
            given = as_detections(truth[n][:, 1:]) if scanned[n] else None
            engine.take(camera, Frame(n, n / 30, ArrayPicture(frame)), given)
            engine.step_alone(camera)
            if eager:
                engine.current(camera)
        engine.finish(camera)
        assert camera.flow.lost
        return camera.final

    assert_same(run(eager=True), run(eager=False))
