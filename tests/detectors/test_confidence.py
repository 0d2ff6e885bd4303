"""Scores mean the same in any unit and among any amount of junk, and boxes are judged against their scene."""

import numpy as np
import pytest

from tests.support import follow, identities, person
from torchtrack.config import DetectorSettings
from torchtrack.detectors.detections import Detections
from torchtrack.detectors.intake.confidence import Confidence, judge
from torchtrack.detectors.intake.scores import ScoreScale
from torchtrack.engine.camera.detection import as_scan
from torchtrack.scene.perspective import Perspective

SCANS = np.random.default_rng(0).uniform(0.45, 0.9, (120, 5))


def judged(scans, scale=None):
    scale = scale or ScoreScale()
    return [scale(np.asarray(scores)) for scores in scans]


@pytest.mark.parametrize("unit", [1e-3, 100])
def test_the_unit_changes_nothing(unit):
    np.testing.assert_allclose(judged(SCANS * unit), judged(SCANS))


@pytest.mark.parametrize("count", [3, 300])
def test_junk_changes_nothing_and_is_doubted(count):
    junk = np.random.default_rng(1).uniform(0.01, 0.25, (len(SCANS), count))
    confidence = np.array(judged(np.hstack([SCANS, junk])))
    np.testing.assert_allclose(confidence[:, :5], judged(SCANS))
    assert confidence[:, 5:].max() < 0.2


def test_scores_that_crowd_under_the_top_are_judged_more_harshly():
    crowded = 1 - np.random.default_rng(0).exponential(0.01, SCANS.shape)
    assert judged([*crowded, [0.65]])[-1] < 0.25
    assert judged([*SCANS, [0.65]])[-1] > 0.75


@pytest.mark.parametrize("wobble", [0, 0.02])
def test_one_fainter_person_among_clear_ones_is_believed(wobble):
    scans = np.random.default_rng(0).normal([0.9, 0.9, 0.9, 0.6], wobble, (200, 4))
    assert np.median(judged(scans), 0)[3] > 0.55


def test_junk_stays_junk_in_a_scene_that_is_empty_for_long():
    assert judged([*SCANS, *[[0.2]] * 3000])[-1] < 0.1
    assert judged([*[[0.2]] * 500, *[[0.9, 0.2]] * 10])[-1][1] < 0.1
    assert judged([[0.2]] * 100, ScoreScale(least_top=0.6))[-1] < 0.25


def test_one_wild_score_is_forgotten():
    assert judged([[50.0], *SCANS, [0.8]])[-1] > 0.9


def test_a_box_is_doubted_for_not_fitting_its_scene():
    def believed(belief, rows):
        scan = as_scan(0, 0.0, Detections(np.array(rows)[:, :4], np.array(rows)[:, 4]))
        judge([belief], [scan])
        return scan.confidence

    def standing(x, y, score, stature=1.0):
        return person(x, y, 0.3 * y * stature, 0.12 * y * stature, score)

    random = np.random.default_rng(0)
    beliefs = [Confidence(DetectorSettings(context=context), 0.0) for context in (True, False)]
    for belief in beliefs:
        belief.perspective = Perspective((720, 1280), None)
    for places in random.uniform((100, 300, 0.5), (1200, 700, 0.9), (40, 6, 3)):
        for belief in beliefs:
            believed(belief, [standing(*place) for place in places])
    rows = [standing(200, 600, 0.9), standing(400, 600, 0.5), standing(210, 600, 0.5)]
    rows += [standing(700, 600, 0.5, stature=1.8), standing(1000, 200, 0.5)]
    (sure, fitting, *misfits), (_, *alike) = (believed(belief, rows) for belief in beliefs)
    assert sure > 0.95 and alike == pytest.approx([fitting] * 4)
    assert max(misfits) < fitting - 0.1


def test_junk_starts_no_track_and_weak_boxes_keep_one_going():
    faint = [0.9 if n < 20 or n >= 50 else 0.42 for n in range(70)]
    boxes = [
        [person(100 + 3 * n, 200, score=faint[n]), person(600, 200), person(900, 200, score=0.25)] for n in range(70)
    ]
    results = follow(boxes, fps=10, output={"max_gap": 0.5})
    assert len(identities(results)) == 2 and all(len(result) == 2 for result in results)
