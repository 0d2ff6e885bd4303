import csv
import json
import os
from pathlib import Path

import av
import cv2
import numpy as np
import pytest
import torch

import torchtrack
from torchtrack.analytics.evaluation import as_annotations
from torchtrack.core.redaction import redact
from torchtrack.io.formats.annotations import read_annotations
from torchtrack.io.outputs.crops import crop
from torchtrack.io.sources import names

SQUARE = (
    "version = 1\nimage = [[0, 0], [320, 0], [320, 192], [0, 192]]\nground = [[0, 0], [8, 0], [8, 4.8], [0, 4.8]]\n"
)


def track(cli, clip, *options):
    status, out, error = cli("track", clip.video, "--detections", clip.detections, "--detect-every", 3, *options)
    assert (status, error) == (0, "")
    return out


@pytest.mark.parametrize("suffix", ["txt", "csv", "jsonl"])
def test_every_format_reads_back(cli, clip, tmp_path, suffix):
    assert "30 frames, 3 people" in track(cli, clip, "--out", tmp_path / f"a.{suffix}")
    found, expected = read_annotations(tmp_path / f"a.{suffix}"), as_annotations(clip.tracks)
    assert np.array_equal(found.frames, expected.frames) and np.array_equal(found.ids, expected.ids)
    np.testing.assert_allclose(found.boxes, expected.boxes, atol=0.011)
    assert [path.name for path in tmp_path.iterdir()] == [f"a.{suffix}"]


@pytest.mark.parametrize(
    "text",
    [
        'camera,frame,time,id,left,top,right,bottom,score,x,y,speed,version\n"a,b",3,0.2,7,1.0,2.0,11.0,32.0,0.5,,,,1\n',
        '{"version": 1, "camera": "a", "frame": 3, "time": 0.2, "people": [{"id": 7, "box": [1, 2, 11, 32], '
        '"score": 0.5}]}\n',
    ],
)
def test_version_1_results_open(tmp_path, text):
    (tmp_path / "stored").write_text(text)
    table = read_annotations(tmp_path / "stored")
    assert (table.frames.tolist(), table.ids.tolist(), table.boxes.tolist()) == ([2], [7], [[1, 2, 11, 32]])


def test_metres_and_speeds(cli, clip, tmp_path):
    (tmp_path / "ground.toml").write_text(SQUARE)
    track(cli, clip, "--out", tmp_path / "a.jsonl", "--calibration", tmp_path / "ground.toml")
    frames = [json.loads(line)["people"] for line in (tmp_path / "a.jsonl").read_text().splitlines()]
    walked = (clip.truth[20][:, 1] - clip.truth[10][:, 1]) / 40
    assert sorted(person["speed"] for person in frames[15]) == pytest.approx(sorted(abs(walked)), rel=0.05)
    for person in frames[15]:
        left, _, right, bottom = person["box"]
        assert person["ground"] == pytest.approx([(left + right) / 80, bottom / 40], abs=2e-3)


def test_data_frame(clip):
    table = torchtrack.to_dataframe(clip.tracks)
    assert len(table) == sum(map(len, clip.tracks)) and table.frame.min() == 1 and set(table.camera) == {"clean"}
    assert list(torchtrack.to_dataframe([]).columns) == list(table.columns)


def test_annotated_video_is_browser_h264_and_blur_hides_heads(cli, clip, tmp_path):
    track(cli, clip, "--video", tmp_path / "plain.mp4")
    track(cli, clip, "--video", tmp_path / "blurred.mp4", "--blur")
    faces = []
    for name in ("plain.mp4", "blurred.mp4"):
        with av.open(str(tmp_path / name)) as container:
            stream = container.streams.video[0]
            assert (stream.codec_context.name, stream.codec_context.pix_fmt, stream.frames) == ("h264", "yuv420p", 30)
            frames = list(container.decode(stream))
        assert [frame.time for frame in frames] == pytest.approx([r.time for r in clip.tracks])
        _, left, top, right, bottom = clip.truth[2][-1]
        x, y = round((left + right) / 2), round(top + 0.05 * (bottom - top))
        faces.append(int(frames[2].to_ndarray(format="gray")[y, x]))
    assert faces[0] < 60 and faces[1] > faces[0] + 25  # dark hair, then a block of mixed colour


@pytest.mark.parametrize(("part", "size"), [("head", (96, 96)), ("body", (256, 128))])
def test_a_clip_per_person(cli, clip, tmp_path, part, size):
    track(cli, clip, "--crops", tmp_path, "--crop-part", part)
    paths = sorted(tmp_path.iterdir())
    assert len(paths) == 3
    frames = [frame.to_ndarray(format="gray") for frame in av.open(str(paths[0])).decode(video=0)]
    assert len(frames) == 30 and frames[0].shape == size


def test_crops_are_sub_pixel():
    y, x = np.mgrid[:100, :100]
    centres = []
    for centre in (50.0, 50.3, 50.7):
        spot = (255 * np.exp(-((x + 0.5 - centre) ** 2 + (y - 49.5) ** 2) / 20)).astype(np.uint8)
        moments = cv2.moments(crop(spot, np.array([centre - 9, 40, centre + 9, 60]), "head"))
        centres.append(moments["m10"] / moments["m00"])
    assert centres == pytest.approx([47.5] * 3, abs=0.1)


def test_names_stay_text_and_stay_in_the_folder(cli, clip, tmp_path):
    (tmp_path / "wall.toml").write_text(
        f'detections = "{clip.detections}"\n[[cameras]]\nname = "../=cmd"\nsource = "{clip.video}"\n'
        f'[[cameras]]\nname = "=1+1"\nsource = "{clip.video}"\n'
        '[[zones]]\nname = "@all"\npoints = [[0, 0], [999, 0], [0, 999]]\n[[lines]]\nname = "007"\npoints = '
        "[[160, 192], [160, 0]]\n"
    )
    out = tmp_path / "out"
    status, summary, _ = cli(
        "track", "--config", tmp_path / "wall.toml", "--out", out, "--format", "csv", "--report", out
    )
    assert status == 0 and "line 007: 2 to its right, 1 to its left" in summary
    assert {path.name for path in tmp_path.iterdir()} == {"out", "wall.toml"}
    first_cells = {row[0] for path in out.rglob("*.csv") for row in list(csv.reader(path.open()))[1:]}
    assert first_cells == {"'../=cmd", "'=1+1", "'@all", "'007"}
    assert json.loads((out / "=1+1" / "summary.json").read_text())["zones"]["@all"] == {
        "visits": 3,
        "mean_dwell": 2.9,
        "peak": 3,
    }
    assert all(
        cv2.imread(str(out / "=1+1" / name)).shape == (192, 320, 3) for name in ("heatmap.png", "trajectories.png")
    )


@pytest.mark.parametrize(
    "url",
    [
        "rtsp://me:hunter2@cam/live",
        "rtsp://me:p@ss/hunter2#@cam/live",
        "http://cam/a?pwd=hunter2",
        "rtsp://cam/user=me&password=hunter2&ch=1",
        "rtsp://me:my hunter2@cam/x",
    ],
)
def test_passwords_are_removed(url):
    assert "hunter2" not in redact(f"cannot open '{url}': refused") + names.source_name(url)
    assert "cam" in names.source_name(url)


def test_clashing_names_are_told_apart():
    assert names.source_names(["a/video.mp4", "b/video.mp4", "c.avi", "x/d.mp4", "x/D.avi", 0]) == [
        "a-video",
        "b-video",
        "c",
        "x-d",
        "x-D-2",
        "webcam-0",
    ]


def walk(xs, y=100.0):
    return [
        torchtrack.Result(n, n / 10, torch.tensor([1]), torch.tensor([[x - 20, y - 100, x + 20, y]]), torch.ones(1))
        for n, x in enumerate(xs)
    ]


@pytest.mark.parametrize(
    ("xs", "y", "counts"),
    [
        ([50, 97, 103, 96, 104, 99, 150], 100, (1, 0)),
        ([50, 104, 96, 104, 50], 100, (0, 0)),
        ([150, 50, 150], 100, (1, 1)),
        ([50, 150], 300, (0, 0)),
    ],
    ids=["jitter then across", "jitter then back", "there and back", "past the end"],
)
def test_line_crossings(xs, y, counts):
    line = torchtrack.LineCounter((100, 200), (100, 0))
    crossings = [crossing for result in walk(map(float, xs), y) for crossing in line.update(result)]
    assert (line.counts["right"], line.counts["left"]) == counts and len(crossings) == sum(counts)


def test_zone_dwell_ignores_jitter_on_the_edge():
    zone = torchtrack.ZoneCounter([(100, 0), (200, 0), (200, 200), (100, 200)])
    visits = [visit for result in walk([50.0, 102, 98, 120, 98, 102, 150, 250, 150]) for visit in zone.update(result)]
    assert [visit.dwell for visit in visits + zone.flush()] == pytest.approx([0.3, 0])


def test_a_final_name_is_synced_after_its_file(cli, clip, tmp_path, monkeypatch):
    """A power cut would otherwise undo the rename, or leave the name on an empty file."""
    synced, outputs = [], [tmp_path / "new" / name for name in ("a.mp4", "a.txt")]
    monkeypatch.setattr(
        os, "fsync", lambda file: synced.append((os.fstat(file).st_ino, sum(map(Path.exists, outputs))))
    )
    cli("track", clip.video, "--detections", clip.detections, "--video", outputs[0], "--out", outputs[1])
    root, folder, video, results = (path.stat().st_ino for path in (tmp_path, tmp_path / "new", *outputs))
    assert synced == [(root, 0), (video, 0), (folder, 1), (results, 1), (folder, 2)]
