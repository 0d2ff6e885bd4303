"""Stored states, and results of versions 3 and 4, keep opening. Never edit a file in `formats/`."""

import shutil
from pathlib import Path

import pytest

from tests.support import FPS, TRACKERS, street
from torchtrack import LineCounter, Tracker, ZoneCounter, config
from torchtrack.analytics.tally import Tally
from torchtrack.io.formats.annotations import read_annotations
from torchtrack.io.formats.state_files import read_state
from torchtrack.jobs.checkpoints import Ledger, SceneFile

FORMATS = Path(__file__).with_name("formats")
TRUTH = street(seconds=4.0)[1]
STOP = 20


def counters():
    return LineCounter((160, 192), (160, 0)), ZoneCounter([(0, 0), (320, 0), (320, 192), (0, 192)])


@pytest.mark.parametrize("name", TRACKERS)
def test_a_stored_tracker_keeps_its_people(name):
    tracker = Tracker(FPS, tracker=name, latency=0.3)
    tracker.load_state_dict(read_state(FORMATS / f"{name}-1.npz"))
    for people in TRUTH[STOP:]:
        tracker.update(None, people[:, 1:])
    results = tracker.flush()
    assert [result.index for result in results] == list(range(len(TRUTH)))
    assert set(results[STOP - 1].ids.tolist()) == set(results[STOP + 5].ids.tolist()) == {1, 2, 3}


def test_a_stored_tracker_and_a_stored_scene_go_on_from_pixels(tmp_path, caplog):
    restored, fresh = (Tracker(FPS, detector="hog", flow={"seconds": 0.2}) for _ in range(2))
    restored.load_state_dict(read_state(FORMATS / "pixels-1.npz"))
    path = Path(shutil.copy(FORMATS / "scene-1.npz", tmp_path))
    SceneFile(path, fresh._pipeline, fresh._settings, (64, 96), fresh._engine.device.torch)
    assert fresh._pipeline._view.memory.scans == restored._pipeline._view.memory.scans > 0
    for frame in street((64, 96), 1.0, 1)[0]:
        results = restored.update(frame), fresh.update(frame)
    assert [result.index for result in results] == [19, 9]


def test_stored_counters_and_totals_open(tmp_path):
    line, zone = counters()
    line.load_state_dict(read_state(FORMATS / "line-1.npz"))
    zone.load_state_dict(read_state(FORMATS / "zone-1.npz"))
    tally = Tally(config.load(lines=[{"name": "door", "points": [[160, 192], [160, 0]]}]).lines, ())
    assert Ledger(Path(shutil.copy(FORMATS / "stream-1.json", tmp_path)), tally).identity == 3 == len(zone.flush())
    assert tally.totals()["lines"]["door"] == line.counts and sum(line.counts.values()) > 0


@pytest.mark.parametrize("name", ["results-3.csv", "results-3.jsonl", "results-4.jsonl"])
def test_results_open_whole(name):
    table = read_annotations(FORMATS / name)
    assert table.length == STOP and set(table.ids) == {1, 2, 3} and len(table.ids) > 2.5 * STOP
