"""The states that release 2e2739e wrote, and those of later versions, load and keep their results and identities."""

import json
import shutil
from pathlib import Path

import cv2
import numpy as np
import pytest
import torch

from tests.support import FPS, street
from torchtrack import LineCounter, Tracker, ZoneCounter, config
from torchtrack.analytics.tally import Tally
from torchtrack.io.formats.state_files import read_state
from torchtrack.jobs.checkpoints import Ledger, SceneFile

RELEASE = Path(__file__).with_name("2e2739e")
CASES = json.loads((RELEASE / "cases.json").read_text())
TRACKER_CASES = [name for name, case in CASES.items() if "options" in case]
# Where most boxes are false, what follows the state's last scan depends on the model. These are the frames up to it.
SETTLED = {"joined-pixels": 18}
SIZE, STOP = (128, 224), 22
NOISY, TRUTH = street(SIZE, 4, 3, 1)
FRAMES = [cv2.medianBlur(frame, 5) // 32 * 32 for frame in NOISY]
DOOR, HALL = [[112, 128], [112, 0]], [[60, 0], [160, 0], [160, 128], [60, 128]]


def go_on(name, state, stop=None):
    """Every result of a tracker that goes on from a state of this case, on the input of `write.py`."""
    options = CASES[name]["options"]
    tracker = Tracker(FPS, **options)
    tracker.load_state_dict(state)
    for n in range(STOP, stop or len(FRAMES)):
        withheld = name != "idle-pixels" and ("detector" in options or n % 2)
        given = None if withheld else TRUTH[n][int(n < STOP + 2) :, 1:]
        tracker.update(FRAMES[n] if name.endswith("pixels") else None, given)
    return tracker.flush()


def assert_same_people(results, name):
    """The release's identities in every frame."""
    frames = slice(SETTLED.get(name))
    assert [result.ids.tolist() for result in results[frames]] == CASES[name]["ids"][frames]
    assert results[-1].ids.tolist()[:2] == CASES[name]["ids"][-1][:2]


@pytest.mark.parametrize("name", TRACKER_CASES)
def test_a_tracker_goes_on_as_it_did_in_the_release(name):
    results = go_on(name, read_state(RELEASE / f"{name}.npz"))
    assert [result.index for result in results] == list(range(len(FRAMES)))
    assert_same_people(results, name)
    for result, boxes in zip(results, CASES[name]["boxes"][: SETTLED.get(name)], strict=False):
        np.testing.assert_allclose(result.boxes, np.reshape(boxes, (-1, 4)), atol=1.5)


@pytest.mark.parametrize("path", sorted(RELEASE.with_name("formats").glob("*-*-[2-6].npz")), ids=lambda path: path.stem)
def test_a_state_of_a_later_version_goes_on_too(path):
    name = path.stem[:-2]
    assert_same_people(go_on(name, read_state(path)), name)


def test_a_state_from_torch_save_loads():
    results = go_on("imm-boxes", torch.load(RELEASE / "imm-boxes.pt", weights_only=True))
    assert [result.ids.tolist() for result in results] == CASES["imm-boxes"]["ids"]


@pytest.mark.parametrize("path", ["2e2739e/{}.npz", "formats/{}-2.npz"])
@pytest.mark.parametrize(("name", "make"), [("line", lambda: LineCounter(*DOOR)), ("zone", lambda: ZoneCounter(HALL))])
def test_a_counter_goes_on_as_it_did_in_the_release(name, make, path):
    tracker, counter, unbroken = Tracker(FPS), make(), make()
    results = [tracker.update(None, people[:, 1:]) for people in TRUTH]
    counter.load_state_dict(read_state(RELEASE.parent / path.format(name)))
    assert [vars(event) for result in results[STOP:] for event in counter.update(result)] == CASES[name] != []
    for result in results:
        unbroken.update(result)
    assert getattr(counter, "counts", None) == getattr(unbroken, "counts", None)


def test_a_stream_keeps_its_totals_and_its_scene(tmp_path):
    saved, scene = (Path(shutil.copy(RELEASE / f"stream.{suffix}", tmp_path)) for suffix in ("json", "npz"))
    settings = config.load(lines=[{"name": "door", "points": DOOR}], zones=[{"name": "hall", "points": HALL}])
    tally, then = Tally(settings.lines, settings.zones), json.loads(saved.read_text())["totals"]
    assert Ledger(saved, tally).identity == 3
    assert tally.totals()["lines"] == then["lines"] and tally.totals()["zones"]["hall"]["visits"] > 0

    tracker = Tracker(FPS, **CASES["hog-pixels"]["options"])
    SceneFile(scene, tracker._pipeline, tracker._settings, SIZE, torch.device("cpu"))
    assert tracker._pipeline._view.memory.scans == 14 and scene.exists()
