"""Which classes are tracked, what a head is, and the way back from a track to the user's own detection."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

import torchtrack
from tests.support import FPS, TRACKERS, follow, identities, person, write_rows
from torchtrack import InputError, Tracker
from torchtrack.io.formats.annotations import read_annotations

NAMES = {0: "forklift", 1: "person", 2: "worker", 3: "head"}
WALK = [[[*person(60 + 150 * kind + 3 * n, 200), kind] for kind in range(3)] for n in range(20)]


def ultralytics(rows, names=NAMES):
    rows = np.reshape(rows, (-1, 6))
    return SimpleNamespace(names=names, boxes=SimpleNamespace(xyxy=rows[:, :4], conf=rows[:, 4], cls=rows[:, 5]))


def supervision(rows):
    rows = np.reshape(rows, (-1, 6))
    data = {"class_name": np.array([NAMES[number] for number in rows[:, 5]])}
    return SimpleNamespace(xyxy=rows[:, :4], confidence=rows[:, 4], class_id=rows[:, 5].astype(int), data=data)


@pytest.mark.parametrize("form", [ultralytics, supervision])
@pytest.mark.parametrize(
    ("wanted", "expected"), [("person,Worker", [1, 2]), (0, [0]), (["worker", 0], [0, 2]), ("2, 1", [1, 2])]
)
def test_classes_by_name_or_number(caplog, form, wanted, expected):
    result = follow([form(rows) for rows in WALK], classes=wanted)[10]
    assert sorted(result.classes.tolist()) == sorted(result.detection.tolist()) == expected and not caplog.text
    assert result.to_supervision().class_id.tolist() == result.classes.tolist()


@pytest.mark.parametrize(
    ("form", "dropped"), [(supervision, "class 0 (forklift), class 2 (worker)"), (np.array, "class 1, class 2")]
)
def test_a_class_that_nobody_asked_to_drop_is_named_once(caplog, form, dropped):
    assert len(identities(follow([form(rows) for rows in WALK]))) == 1
    assert len(caplog.messages) == 1 and dropped in caplog.text


def test_a_class_that_cannot_be_found_is_refused_or_reported(caplog):
    tracker = Tracker(FPS, classes="workr")
    for detections, cause in ((ultralytics(WALK[0]), "did you mean 'worker'"), (WALK[0], "give its number")):
        with pytest.raises(InputError, match=cause):
            tracker.update(None, detections)
    assert [tracker.update(None, supervision(rows)).index for rows in WALK * 2] == list(range(40))
    assert caplog.text.count("class 2 (worker)") == 1
    named = follow(WALK, classes="worker", detection={"names": list(NAMES.values())})
    assert named[10].classes.tolist() == [2]


def test_one_object_in_two_classes_is_one_track_even_if_its_class_flickers():
    walk = [
        [[*person(60 + 3 * n, 200, score=0.9 - 0.1 * ((n + kind) % 2)), kind] for kind in (1, 2)] for n in range(20)
    ]
    assert len(identities(follow(walk, classes=[1, 2]))) == 1


@pytest.mark.parametrize("name", TRACKERS)
def test_a_track_leads_back_to_the_row_that_was_given(name):
    random, tracker, given, live = np.random.default_rng(0), Tracker(FPS, tracker=name), [], []
    for n, rows in enumerate(WALK):
        rows = [[*row[:5], 0] for row in rows] + [[5, 5, 60, 40, 1, 7]]
        given.append(None if n % 2 else random.permutation(rows))
        live.append(tracker.update(None, given[-1]))
    for results in (live[10:], tracker.flush()[10:]):
        for result, rows in zip(results, given[10:], strict=True):
            if rows is None:
                assert result.detection.tolist() == [-1] * 3
            else:
                np.testing.assert_allclose(rows[result.detection, :4], result.boxes, atol=3)


def head_of(row):
    return [*person((row[0] + row[2]) / 2, row[1] + 15, 15, 14), 3]


@pytest.mark.parametrize("classes", [None, "person,head"])
@pytest.mark.parametrize("form", [ultralytics, supervision])
def test_a_head_is_never_a_second_person_and_stands_in_for_a_hidden_body(form, classes):
    walk = [[head_of(rows[1]), *([] if 8 <= n < 16 else [rows[1]])] for n, rows in enumerate(WALK)]
    results = follow([form(rows) for rows in walk], classes=classes)
    assert len(identities(results)) == 1 and results[12].detection.tolist() == [0]
    assert results[12].boxes.tolist() == [pytest.approx(WALK[12][1][:4], abs=3)]


@pytest.mark.parametrize("name", TRACKERS)
@pytest.mark.parametrize("told", ["setting", "class", "nothing"])
def test_heads_move_as_their_people_do(caplog, name, told):
    heads = [[head_of(person(50 + 14 * n, 200)), head_of(person(400 - 14 * n, 260))] for n in range(25)]
    detections = [supervision(rows) if told == "class" else np.array(rows)[:, :5] for rows in heads]
    results = follow(detections, fps=7, tracker=name, detection={"boxes": "head" if told == "setting" else None})
    assert len(identities(results)) == 2 and ("taken for heads" in caplog.text) == (told == "nothing")
    np.testing.assert_allclose(np.array(heads[12])[results[12].detection, :4], results[12].boxes, atol=1)


def test_heads_can_be_reported_as_bodies_and_stand_on_the_ground():
    heads = [[head_of(rows[0])[:5]] for rows in WALK]
    ground = {"image": [[0, 0], [100, 0], [100, 100], [0, 100]], "ground": [[0, 0], [1, 0], [1, 1], [0, 1]]}
    as_heads, as_bodies = (
        follow(heads, detection={"boxes": "head"}, boxes=kind, calibration=ground)[10] for kind in (None, "body")
    )
    assert as_bodies.boxes.tolist() == [pytest.approx(WALK[10][0][:4], abs=3)]
    assert as_heads.ground.tolist() == [pytest.approx([0.9, 2], abs=0.04)]


@pytest.mark.parametrize(
    ("labels", "wanted"), [([0, 1, 2], "1,2"), (["forklift", "person", "hard hat"], "person,hard hat")]
)
@pytest.mark.parametrize("suffix", ["csv", "jsonl"])
def test_a_files_classes_reach_the_results(cli, tmp_path, labels, wanted, suffix):
    rows = [
        [n, -1, x, y, r - x, b - y, score, labels[kind]]
        for n, own in enumerate(WALK, 1)
        for x, y, r, b, score, kind in own
    ]
    command = [
        "track",
        "--detections",
        write_rows(tmp_path / "det.txt", rows),
        "--fps",
        FPS,
        "--out",
        tmp_path / f"a.{suffix}",
    ]
    assert "class" in cli(*command)[2] and read_annotations(command[-1]).classes is None
    assert cli(*command, "--classes", wanted)[2] == ""
    found = read_annotations(command[-1])
    assert len(set(found.ids)) == len(set(found.classes)) == 2
    if suffix == "jsonl":
        frame = json.loads(command[-1].read_text().splitlines()[5])
        assert frame["version"] == 3 and {each["detection"] for each in frame["people"]} == {1, 2}


def test_a_data_frame_has_classes_when_asked():
    assert set(torchtrack.to_dataframe(follow(WALK, classes=[1, 2]), classes=True)["class"]) == {1, 2}


def test_head_results_are_the_detectors_own_heads_and_one_for_each_person():
    def frame(n):
        body, other = person(100 + 4 * n, 200), person(300 - 4 * n, 200)
        return [[*body, 1], [*other, 1], [body[0] + 20, 102, body[0] + 32, 115, 0.3, 3]]

    results = follow([supervision(frame(n)) for n in range(15)], boxes="head")
    assert len(identities(results)) == 2 == len(results[7])
    np.testing.assert_allclose(results[7].boxes[results[7].detection == 2], [frame(7)[2][:4]], atol=0.5)
