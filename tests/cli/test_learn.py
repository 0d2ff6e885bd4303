"""`torchtrack learn` with labels."""

import re

import numpy as np
import pytest

from tests.support import write_rows
from torchtrack import config

FRAMES = 60


def sequence(folder, seed=0, frames=FRAMES):
    """Two people who are wider than usual, and a doubtful box on nobody."""
    random = np.random.default_rng(seed)
    truth = [[n, k, 50 + 4 * n, 150 * k, 52, 100, 1, -1, -1, -1] for n in range(1, FRAMES + 1) for k in (1, 2)]
    found = [
        [n, -1, x + random.normal(0, 2), y, w * random.lognormal(0, 0.1), h, 0.9] for n, _, x, y, w, h, *_ in truth
    ]
    found += [[n, -1, 550, 20, 38, 100, 0.44] for n in range(1, FRAMES + 1)]
    for name, rows in (("gt", truth), ("det", sorted(row for row in found if row[0] <= frames))):
        (folder / name).mkdir(parents=True)
        write_rows(folder / name / f"{name}.txt", rows)
    (folder / "seqinfo.ini").write_text(f"[Sequence]\nframeRate=10\nseqLength={frames}\nimWidth=640\nimHeight=480\n")
    return folder


@pytest.mark.slow
def test_labels_teach_what_tracks_cannot(cli, tmp_path):
    sources = [sequence(tmp_path / name, seed) for seed, name in enumerate("ab")]
    status, out, _ = cli("learn", *sources, "--labels", "gt/gt.txt", "--out", tmp_path / "a.toml")
    before, after = map(float, re.search(r"held out: ([\d.]+) before, and ([\d.]+) now", out).groups())
    learned, default = config.load(tmp_path / "a.toml"), config.load()
    assert status == 0 and after > before + 5
    assert learned.mcmc.threshold > default.mcmc.threshold and learned.output.aspect_pull < default.output.aspect_pull


def test_labels_on_every_second_frame_are_scored_on_those_alone(cli, tmp_path):
    source = sequence(tmp_path / "a")
    rows = np.loadtxt(source / "gt/gt.txt", int, delimiter=",")
    labels = write_rows(tmp_path / "sparse.txt", rows[rows[:, 0] % 2 == 1].tolist())
    out = cli("learn", source, "--labels", labels, "--out", tmp_path / "a.toml")[1]
    assert float(re.search(r"([\d.]+) now", out)[1]) > 80


@pytest.mark.slow
def test_the_held_out_labels_choose_nothing(cli, tmp_path):
    source, texts = sequence(tmp_path / "a"), set()
    rows = np.loadtxt(source / "gt/gt.txt", delimiter=",")
    rows[rows[:, 0] > 40, 2:6] = 550, 20, 38, 100  # the doubtful box
    for labels in (source / "gt/gt.txt", write_rows(tmp_path / "other.txt", rows.astype(int).tolist())):
        assert cli("learn", source, "--labels", labels, "--out", tmp_path / "a.toml")[0] == 0
        texts.add((tmp_path / "a.toml").read_text())
    assert len(texts) == 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("a --labels det/det.txt", "without an identity"),
        ("a --labels few.txt", "labels 1 frames"),
        ("a --labels nowhere.txt", "nowhere.txt"),
        ("a short --labels few.txt", "its own labels"),
        ("short --labels gt/gt.txt", "past the end of short"),
    ],
)
def test_labels_that_cannot_serve_are_refused(cli, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    sequence(tmp_path / "a"), sequence(tmp_path / "short", frames=50)
    write_rows(tmp_path / "few.txt", [[1, 1, 5, 5, 20, 50, 1, -1, -1, -1]])
    status, _, error = cli("learn", *arguments.split(), "--out", "a.toml")
    assert status and cause in " ".join(error.split()) and not (tmp_path / "a.toml").exists()
