import json
import zipfile

import cv2
import numpy as np
import pytest
import torch

import torchtrack
from tests.support import FPS, drive, mot_rows, scores, street, write_rows, write_video
from torchtrack.core.runtime.device import Device
from torchtrack.detectors.hog.model import load_model
from torchtrack.detectors.hog.search import refine
from torchtrack.geometry.boxes import heights, overlaps
from torchtrack.io.synthetic.street import draw_person


@pytest.fixture
def ours():
    descriptor = torchtrack.HOGDescriptor()
    descriptor.setSVMDetector(torchtrack.HOGDescriptor.getDefaultPeopleDetector())
    return descriptor


def corners(rectangles):
    rectangles = np.reshape(rectangles, (-1, 4)).astype(float)
    return np.c_[rectangles[:, :2], rectangles[:, :2] + rectangles[:, 2:]]


def test_default_detector_is_opencvs(opencv_hog):
    np.testing.assert_allclose(
        torchtrack.HOGDescriptor.getDefaultPeopleDetector(), cv2.HOGDescriptor.getDefaultPeopleDetector(), rtol=1e-6
    )


@pytest.mark.parametrize("grey", [False, True])
@pytest.mark.parametrize(
    "arguments", [(), ((8, 8), (8, 8)), ((4, 6), (3, 5)), ((16, 16), (0, 0)), ((8, 8), (0, 0), [(3, 5), (20, 1)])]
)
def test_compute_and_detect_match_opencv(ours, opencv_hog, arguments, grey):
    image = np.ascontiguousarray(street()[0][9][30:181, 100:196, 1 if grey else slice(None)])
    np.testing.assert_allclose(ours.compute(image, *arguments), opencv_hog.compute(image, *arguments), atol=0.02)
    (places, found), (expected_places, expected) = (
        ours.detect(image, -99, *arguments),
        opencv_hog.detect(image, -99, *arguments),
    )
    assert np.array_equal(places, expected_places) and np.abs(found - expected).max() < 0.02


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"winStride": (4, 4), "padding": (8, 8), "scale": 1.2},
        {"groupThreshold": 0, "hitThreshold": 0.3, "scale": 1.3},
    ],
)
def test_detect_multi_scale_finds_opencvs_people(ours, opencv_hog, real_frames, options):
    matched = total = 0
    for frame in real_frames("TUD-Stadtmitte", 150)[::50] + real_frames("ETH-Sunnyday", 1):
        overlap = overlaps(
            corners(opencv_hog.detectMultiScale(frame, **options)[0]),
            corners(ours.detectMultiScale(frame, **options)[0]),
        )
        matched, total = matched + (overlap.max(1, initial=0) >= 0.9).sum(), total + max(overlap.shape)
    assert total > 8 and matched / total >= 0.95


def test_descriptor_misuse_is_named(ours):
    assert ours.detectMultiScale(np.zeros((40, 40), np.uint8)) == ((), ())
    with pytest.raises(ValueError, match="setSVMDetector first"):
        torchtrack.HOGDescriptor().detect(np.zeros((128, 64), np.uint8))
    with pytest.raises(ValueError, match="3780 or 3781"):
        ours.setSVMDetector(np.zeros(5))
    with pytest.raises(ValueError, match="uint8"):
        ours.compute(np.zeros((128, 64)))


@pytest.mark.parametrize(("name", "start", "low", "high"), [("PETS09-S2L1", 0, 50, 80), ("ADL-Rundle-6", 96, 600, 900)])
def test_finds_small_and_large_people_untold(real_frames, name, start, low, high):
    frames = real_frames(name, start + 18)[start::3]
    tall = heights(np.concatenate([r.boxes for r in drive(torchtrack.Tracker(4, detector="hog"), frames, [None] * 6)]))
    assert ((low < tall) & (tall < high)).any()


def test_heads_alone_give_head_boxes_and_with_bodies_give_bodies(real_frames):
    frames = real_frames("TUD-Stadtmitte", 30)[::6]
    heads, both = (
        drive(torchtrack.Tracker(4, detector=name), frames, [None] * 5)[2].boxes.double().numpy()
        for name in ("head", "hog+head")
    )
    assert len(heads) >= 2 and len(both) >= 3 and np.median(heights(both)) > 4 * np.median(heights(heads))


def test_training_on_boxes_finds_people_in_other_footage(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("torchtrack.detectors.hog.training._NEGATIVES", 2000)
    frames, truth = street((270, 480), 8.0, 4, seed=1)
    video, labels = (
        write_video(tmp_path / "a.mp4", frames[::8]),
        write_rows(tmp_path / "gt.txt", mot_rows(truth[::8], True)),
    )
    status, _, log = cli("train", video, "--boxes", labels, "--rounds", 1, "--out", tmp_path / "model.json")
    assert status == 0 and "hard negatives" in log
    frames, truth = street((270, 480), 8.0, 4)
    results = drive(
        torchtrack.Tracker(FPS, detector=tmp_path / "model.json", detect_hz=2), frames, [None] * len(frames)
    )
    assert scores(results, truth)["MOTA"] > 70


def test_training_on_some_of_inria_points_where_the_shipped_head_weights_do(cli, data, tmp_path, monkeypatch):
    """The whole set takes minutes; docs/detectors.md gives that command."""
    monkeypatch.setattr("torchtrack.detectors.hog.training._NEGATIVES", 2000)
    with zipfile.ZipFile(data / "training/inria-crops.zip") as archive:
        archive.extractall(tmp_path / "crops", archive.namelist()[::25])
    assert cli("train", tmp_path / "crops", "--kind", "head", "--rounds", 1, "--out", tmp_path / "head.json")[0] == 0
    ours, shipped = load_model(str(tmp_path / "head.json")), load_model("head")
    assert ours.box == shipped.box and np.corrcoef(ours.weights.ravel(), shipped.weights.ravel())[0, 1] > 0.5


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({}, None),
        ({"version": 2}, "version 2"),
        ({"kind": "Head"}, "not body or head"),
        ({"weights": [1]}, "not a usable model"),
        ({"format": "x"}, "format is 'x'"),
    ],
)
def test_model_files(tmp_path, change, cause):
    stored = {
        "format": "torchtrack-hog",
        "version": 1,
        "kind": "body",
        "credit": "",
        "window": [24, 16],
        "box": [2, 2, 14, 22],
    }
    (tmp_path / "a.json").write_text(
        json.dumps(stored | {"threshold": 0, "bias": -1, "weights": list(range(72))} | change)
    )
    if cause:
        with pytest.raises(torchtrack.InputError, match=cause):
            load_model(str(tmp_path / "a.json"))
    else:
        assert load_model(str(tmp_path / "a.json")).weights[1, 0, 2] == 38


def test_refining_a_head_follows_it_within_a_cell():
    model, device = load_model("head"), Device(torch.device("cpu"))
    images = np.full((4, 200, 200, 3), 170, np.uint8)
    shifts = np.array([[0, 0], [3, 0], [0, 3], [-3, -2]])
    for image, (x, y) in zip(images, shifts, strict=True):
        draw_person(image, 100 + x, 160 + y, 115, 0, [60, 40, 30])
    rough = [np.array([[92.0, 45, 108, 62]])] * 4
    pixels = torch.from_numpy(images).permute(0, 3, 1, 2)
    boxes = np.concatenate(refine(model, torch.from_numpy(model.weights), pixels, [(200, 200)] * 4, rough, device))
    np.testing.assert_allclose((boxes - boxes[0])[:, :2], shifts, atol=1)
