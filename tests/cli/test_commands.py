import json
import subprocess
import sys

import pytest
import torch

from tests.support import mot_rows, scores, street, write_rows, write_video
from torchtrack import config, track


@pytest.mark.parametrize("command", ["", "track", "eval", "demo", "train", "learn", "doctor"])
def test_help_needs_no_torch(command):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torchtrack", *command.split(), "--help"],
        capture_output=True,
        text=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert run.returncode == 0 and "Usage" in run.stdout and "typer" in imported and not imported & {"torch", "numpy"}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("missing.mp4", "No such file"),
        ("empty.mp4", "is empty"),
        ("junk.mp4", "cannot decode"),
        ("folder", "no readable images"),
        ("", "give a source"),
        ("clip.mp4 --wat", "No such option"),
        ("clip.mp4 --latency soon", "--latency"),
        ("clip.mp4 --latency -1", "latency must be"),
        ("clip.mp4 --detect-every 0", "detect_every must be"),
        ("clip.mp4 --tracker sort", "choose from mcmc"),
        ("clip.mp4 --detector hgo", "did you mean 'hog'"),
        ("clip.mp4 --detector junk.mp4", "not a usable model"),
        ("clip.mp4 --detections junk.mp4", "no rows of numbers"),
        ("clip.mp4 --detections empty.mp4", "no detections"),
        ("clip.mp4 --detections old.txt", "is an input"),
        ("clip.mp4 --video ./folder/../clip.mp4", "is an input"),
        ("clip.mp4 --video link.mp4", "is an input"),
        ("clip.mp4 --video out.gif", "cannot write H.264"),
        ("clip.mp4 --video clip.mp4/x.mp4", "not a writable folder"),
        ("clip.mp4 --calibration missing.xml", "cannot read"),
        ("clip.mp4 --config junk.mp4", "not valid TOML"),
        ("clip.mp4 link.mp4", "must be a folder"),
        ("clip.mp4 --device gpu", "unknown device"),
        pytest.param(
            "clip.mp4 --device cuda",
            "not available",
            marks=pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU"),
        ),
    ],
)
def test_a_mistake_is_one_line_and_loses_nothing(cli, clip, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    files = {
        "old.txt": b"earlier results\n",
        "empty.mp4": b"",
        "junk.mp4": b"junk" * 99,
        "clip.mp4": clip.video.read_bytes(),
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    (tmp_path / "folder").mkdir()
    (tmp_path / "link.mp4").symlink_to("clip.mp4")
    status, out, error = cli("track", *arguments.split(), "--out", "old.txt")
    assert status != 0 and not out and error.count("\n") == 1 and cause in error
    assert {
        path.name: path.read_bytes() for path in tmp_path.iterdir() if path.is_file() and not path.is_symlink()
    } == files


def test_several_sources_one_bad_and_a_rerun(cli, mixed_files, tmp_path):
    status, out, error = cli("track", *mixed_files[:2], tmp_path / "gone.mp4", "--out", tmp_path / "out", "--batch", 1)
    assert status == 1 and "gone: cannot read" in error and out.count(" fps") == 2
    (tmp_path / "out" / "camera1.txt").rename(tmp_path / "out" / "camera1.partial.txt")
    status, out, error = cli("track", *mixed_files[:2], "--out", tmp_path / "out", "--skip-finished")
    assert status == 0 and "skipping 1" in error and "camera0" not in out
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["camera0.txt", "camera1.txt"]


def test_boxes_alone_and_eval(cli, clip, tmp_path):
    assert cli("track", "--detections", clip.detections, "--fps", 10, "--out", tmp_path / "a.csv")[0] == 0
    status, out, _ = cli("eval", clip.labels, tmp_path / "a.csv")
    assert status == 0 and out.split()[::2] == ["HOTA", "MOTA", "MOTP", "IDF1", "precision", "recall", "switches"]
    half = write_rows(tmp_path / "half.txt", [row for row in mot_rows(clip.truth, True) if row[0] <= 15])
    found = json.loads(cli("eval", clip.labels, half, "--json")[1])
    assert [found[name] for name in ("HOTA", "MOTA", "precision", "recall")] == pytest.approx([50, 50, 100, 50])
    assert "without an identity" in cli("eval", clip.labels, clip.detections)[2]


@pytest.mark.slow
def test_demo(cli, tmp_path):
    status, out, _ = cli("demo", "--out", tmp_path)
    assert status == 0 and "synthetic" in out and float(out.split("MOTA")[1].split()[0]) > 80
    assert (tmp_path / "tracks.mp4").stat().st_size > 10_000


@pytest.mark.slow
def test_doctor_passes_and_can_fail(cli, monkeypatch):
    monkeypatch.setattr("torchtrack.jobs.doctor.SIZE", (192, 320))
    status, out, _ = cli("doctor")
    assert status == 0 and out.count(" ok\n") == 13 and "cameras of 320x192 at 25 fps" in out and "compiler  " in out
    monkeypatch.setattr("torchtrack_kernels.hog.reference.CLIP", 0.3)
    status, out, _ = cli("doctor")
    assert status == 1 and out.count("FAILED") == 2


@pytest.mark.parametrize("preset", [[], ["--preset", "benfold-reid"]])
def test_learn_recovers_the_detectors_noise(cli, tmp_path, preset):
    import numpy as np

    (frames, truth), random = street((270, 480), 12.0, 4), np.random.default_rng(0)
    rows = [
        [*row[:2], row[2] + random.normal(0, 0.06) * row[5], row[3] + random.normal(0, 0.012) * row[5], *row[4:]]
        for row in mot_rows(truth)
    ]
    video, detections = write_video(tmp_path / "a.mp4", frames), write_rows(tmp_path / "det.txt", rows)
    assert (
        cli(
            "learn",
            video,
            "--detections",
            detections,
            "--detect-every",
            2,
            "--proposals",
            120,
            "--out",
            tmp_path / "a.toml",
            *preset,
        )[0]
        == 0
    )
    x, y, *_ = config.load(tmp_path / "a.toml").mcmc.noise
    assert x == pytest.approx(0.06, rel=0.35) and 0.004 < y < 0.02
    assert scores(track(video, detections=detections, detect_every=2, config=tmp_path / "a.toml"), truth)["IDF1"] > 80
