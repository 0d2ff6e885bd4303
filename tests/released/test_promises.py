"""The two promises: a release's programs keep working, and its files keep opening. Never edit a release's folder."""

import json
import runpy
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

import torchtrack
from tests.released.surface import surface
from tests.support import scores
from torchtrack import config
from torchtrack.io.formats.annotations import read_annotations
from torchtrack.io.formats.calibration_files import read_calibration
from torchtrack.io.synthetic.street import Street

RELEASES = [Path(__file__).with_name(name) for name in ("964a5f5", "2e2739e")]
V1 = RELEASES[0]


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """A working directory with the release's files, and the street that they were made from."""
    shutil.copytree(V1, tmp_path, dirs_exist_ok=True)
    Street((192, 320), 10, 3, 3).save(tmp_path / "street")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_no_name_argument_flag_key_metric_or_op_is_gone(release):
    old, new = json.loads((release / "surface.json").read_text()), surface()
    assert {name: new["calls"][name][: len(arguments)] for name, arguments in old["calls"].items()} == old["calls"]
    assert all("=" in extra for name, own in old["calls"].items() for extra in new["calls"][name][len(own) :])
    assert all(set(flags) <= set(new["commands"][name]) for name, flags in old["commands"].items())
    assert all(set(old.get(kind, ())) <= set(new[kind]) for kind in ("keys", "metrics", "ops"))


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_a_users_program_runs(release, stored, cli):
    cli("--version")  # so that the logger is put back afterwards
    runpy.run_path(str(release / "program.py"))
    assert len(read_annotations("c.txt").ids) > 70


@pytest.mark.parametrize("name", ["plain", "street"])
@pytest.mark.parametrize("suffix", ["txt", "csv", "jsonl"])
def test_results_open_whole(cli, name, suffix):
    path = V1 / "results" / f"{name}.{suffix}"
    table, rows = read_annotations(path), np.loadtxt(path.with_suffix(".txt"), delimiter=",")
    found = np.c_[
        table.frames + 1, table.ids, table.boxes[:, :2], table.boxes[:, 2:] - table.boxes[:, :2], table.scores
    ]
    np.testing.assert_allclose(found, rows[:, :7], atol=0.011)
    assert json.loads(cli("eval", V1 / "truth.txt", path, "--json")[1])["IDF1"] > 95


@pytest.mark.parametrize("name", ["config.toml", "learned.toml"])
def test_every_stored_setting_is_loaded(name):
    loaded, tables = config.load(V1 / name), tomllib.loads((V1 / name).read_text())
    settings = {
        (table, key): value for table, own in tables.items() if isinstance(own, dict) for key, value in own.items()
    }
    assert len(settings) > 50
    for (table, key), value in settings.items():
        assert np.array_equal(getattr(getattr(loaded, table), key), value), (table, key)


def test_a_config_gives_the_same_report_with_the_same_columns(stored, cli):
    assert cli("track", "--config", "config.toml", "--detections", "gt/gt.txt", "--report", "new")[0] == 0
    old, new = Path("report/street"), Path("new/street")
    for table in old.glob("*.csv"):
        then, now = (path.read_text().splitlines() for path in (table, new / table.name))
        assert now[0] == then[0] and len(now) == len(then) > 1
    then, now = (json.loads((folder / "summary.json").read_text()) for folder in (old, new))
    assert now["lines"] == then["lines"] and now["zones"]["hall"] == pytest.approx(then["zones"]["hall"], abs=0.11)


@pytest.mark.parametrize("name", ["ground.toml", "ground.csv"])
def test_ground_points_open(name):
    np.testing.assert_allclose(read_calibration(V1 / name).to_ground(np.array([[80.0, 120]])), [[2, 3]], atol=1e-6)


def test_a_trained_detector_finds_its_people(stored):
    assert scores(torchtrack.track("street", detector="detector.json"), read_annotations("truth.txt"))["MOTA"] > 70
