"""A state holds declared fields: it outlives the code's names and defaults, and damage to it is refused."""

import copy
import dataclasses
import inspect
import json
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.released import test_states as released
from tests.support import FPS, TRACKERS
from tests.test_state import CASES, FRAMES, TRUTH, new, play
from torchtrack import InputError, LineCounter, Tracker, ZoneCounter, config
from torchtrack.config import schema
from torchtrack.io.formats.state_files import read_state
from torchtrack.jobs.checkpoints import SceneFile
from torchtrack.trackers.mcmc.graph import Graph

STOP = 13  # a detection is under way at this frame
DOCS = Path(__file__).parents[1] / "docs" / "state.md"


def state_of(case):
    play(tracker := new(case), case, 0, STOP)
    return tracker.state_dict()


@pytest.fixture(scope="module")
def states():
    found = {case: state_of(case) for case in CASES}
    tracker, line, zone = Tracker(FPS), LineCounter(*released.DOOR), ZoneCounter(released.HALL)
    for people in released.TRUTH[:20]:
        result = tracker.update(None, people[:, 1:])
        line.update(result)
        zone.update(result)
    return found | {"line": line.state_dict(), "zone": zone.state_dict()}


def places(tree):
    """Every (container, key) within a state."""
    for key in list(tree) if isinstance(tree, dict) else range(len(tree)) if isinstance(tree, list) else ():
        yield tree, key
        yield from places(tree[key])


def test_a_state_names_no_module_or_class(states):
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("torchtrack.")]
    classes = {name for module in modules for name, value in vars(module).items() if inspect.isclass(value)}
    for state in states.values():
        text = json.dumps(state, default=lambda tensor: None)
        assert "torchtrack." not in text and '"_' not in text
        assert not classes & set(re.findall(r"[A-Z_]\w+", text))


def test_the_manual_names_every_field(states):
    names = {key for state in states.values() for _, key in places(state) if isinstance(key, str)}
    assert names - set(re.findall(r"`(\w+)`", DOCS.read_text())) == set()


def test_an_attribute_can_be_renamed(states, monkeypatch):
    """The field that is stored as `identities` goes to whichever attribute declares it."""
    fields = dict(Graph._fields)
    fields["_renamed"] = fields.pop("issued")
    monkeypatch.setattr(Graph, "_fields", fields)
    (tracker := new("mcmc")).load_state_dict(states["mcmc"])
    assert tracker._pipeline.tracker.graph._renamed == 3


def change_defaults(monkeypatch, **changes):
    """Make these the defaults, as a later release might."""
    defaults = config.load(**changes)
    names = [field.name for field in dataclasses.fields(defaults)]
    monkeypatch.setattr(schema.Config.__init__, "__defaults__", tuple(getattr(defaults, name) for name in names))
    assert config.load() == defaults


NEW_DEFAULTS = [
    {"latency": 2, "mcmc": {"birth": 2, "appearance": 0, "candidates": 4}, "output": {"drift": 0.01}},
    {"flow": {"columns": 2, "seconds": 1}, "mht": {"depth": 2}, "occlusion": {"similarity": "whole"}},
    {"flow": {"camera_motion": False}, "detection": {"foreground": False}, "tracklets": {"length": 2}},
    {"flow": {"enabled": False}, "tracker": "imm", "imm": {"gate": 4}},
]


@pytest.mark.parametrize("changes", NEW_DEFAULTS)
@pytest.mark.parametrize("name", TRACKERS)
def test_a_state_loads_after_a_default_changes(states, monkeypatch, name, changes):
    change_defaults(monkeypatch, **changes)
    state = states[name]
    for _ in range(2):  # a state of the restored tracker loads too
        tracker = Tracker(FPS, latency=1, tracker=None if name == "mcmc" else name)
        tracker.load_state_dict(state)
        state = tracker.state_dict()
    play(tracker, name, STOP, STOP + 1)
    results = [tracker.update(frame, people[:, 1:]) for frame, people in zip(FRAMES[14:17], TRUTH[14:17], strict=True)]
    assert results[-1].ids.tolist() == [1, 2, 3]

    old = released.go_on(f"{name}-pixels", read_state(released.RELEASE / f"{name}-pixels.npz"))
    assert [result.ids.tolist() for result in old][:15] == released.CASES[f"{name}-pixels"]["ids"][:15]
    assert len(old) == len(released.FRAMES) and len(old[-1]) == 3


@pytest.mark.parametrize(
    ("then", "now", "cause"),
    [
        ({"mcmc": {"memory": 20}}, {}, "mcmc.memory was 20.0, and here it is 10.0"),
        ({}, {"flow": {"rows": 2}}, "flow.rows was 5, and here it is 2"),
        ({"preset": "benfold-reid"}, {}, "mcmc.paper was True"),
        ({"detector": "hog"}, {"detector": "background"}, "detector was hog"),
        ({"fps": 10}, {}, "fps was 10"),
    ],
)
def test_a_setting_that_the_user_chose_must_match(then, now, cause):
    with pytest.raises(InputError, match=cause):
        Tracker(**now).load_state_dict(Tracker(**then).state_dict())


def test_a_setting_that_the_user_chose_in_version_1_must_match():
    with pytest.raises(InputError, match=r"latency was 0\.5"):
        Tracker(FPS).load_state_dict(read_state(released.RELEASE / "mcmc-boxes.npz"))


@pytest.mark.slow
@pytest.mark.parametrize("case", [*TRACKERS, "joined"])
def test_an_unknown_or_missing_field_is_named(states, case):
    state, tracker = copy.deepcopy(states[case]), new(case)
    first_of_each = {(tuple(table), key): (table, key) for table, key in places(state) if isinstance(table, dict)}
    for table, key in first_of_each.values():
        value = table.pop(key)
        with pytest.raises(InputError, match=rf"no field (\S+\.)?{key}$"):
            tracker.load_state_dict(state)
        table[key] = value
    for table in {id(table): table for table, _ in first_of_each.values()}.values():
        table["surplus"] = 1
        with pytest.raises(InputError, match=r"unknown field, \S*surplus"):
            tracker.load_state_dict(state)
        del table["surplus"]
    tracker.load_state_dict(state)


def damage(state, random):
    """Change one thing anywhere in a state."""
    everywhere = list(places(state))
    tensors = [(table, key) for table, key in everywhere if torch.is_tensor(table[key]) and table[key].numel()]
    if tensors and random.random() < 0.5:
        table, key = tensors[random.integers(len(tensors))]
        tensor = table[key].clone(memory_format=torch.contiguous_format)
        number = [-1, 0, 100, np.nan if tensor.is_floating_point() else 127][random.integers(4)]
        changed = tensor.flatten().index_fill(
            0, torch.tensor(random.integers(tensor.numel())), abs(number) if tensor.dtype == torch.uint8 else number
        )
        table[key] = [changed.view(tensor.shape), tensor.flatten()[1:], tensor[None], tensor.short()][
            random.integers(4)
        ]
        return
    table, key = everywhere[random.integers(len(everywhere))]
    if random.random() < 0.3:
        del table[key]
    else:
        table[key] = [None, "x", -1, 10**9, 0.5, True, [], {}, torch.zeros(3)][random.integers(9)]


@pytest.mark.slow
@pytest.mark.parametrize("case", [*CASES, "line", "zone"])
def test_a_damaged_state_is_refused_or_is_as_good_as_whole(states, case):
    random, whole, refused = np.random.default_rng(0), states[case], 0
    counters = {"line": LineCounter(*released.DOOR), "zone": ZoneCounter(released.HALL)}
    loader = counters.get(case) or new(case)
    for _ in range(60):
        damage(state := copy.deepcopy(whole), random)
        try:
            loader.load_state_dict(state)
        except InputError as error:
            assert "state" in str(error)
            refused += 1
        else:
            assert loader.state_dict()["checksum"] == whole["checksum"]
    assert refused > 40


@pytest.mark.slow
@pytest.mark.parametrize("name", released.TRACKER_CASES)
def test_a_damaged_state_of_version_1_is_refused_or_runs(name):
    random, whole, refused = np.random.default_rng(0), read_state(released.RELEASE / f"{name}.npz"), 0
    for _ in range(25):
        damage(state := copy.deepcopy(whole), random)
        try:
            released.go_on(name, state, released.STOP + 5)
        except InputError as error:
            assert "state" in str(error)
            refused += 1
    assert refused > 5


def test_a_streams_scene_outlives_a_default_but_not_a_choice(tmp_path, monkeypatch, caplog):
    def recalled(**detection):
        """Open the file, write it again, and return how many scans it knew of."""
        tracker = Tracker(FPS, detection=detection, **released.CASES["hog-pixels"]["options"])
        file = SceneFile(path, tracker._pipeline, tracker._settings, released.SIZE, torch.device("cpu"))
        file.end()
        file.close(True)
        return tracker._pipeline._view.memory.scans

    caplog.set_level("INFO")
    path = Path(shutil.copy(released.RELEASE / "stream.npz", tmp_path))
    assert recalled() == 14 and read_state(path)["version"] == 6
    change_defaults(monkeypatch, detection={"scale_step": 1.2})
    assert recalled() == 14
    assert recalled(min_height=60) == 0 and "detection.min_height was None" in caplog.text
