import itertools

import numpy as np
import pytest
import torch

import torchtrack
from tests.support import FPS, drive, scores, street
from torchtrack import InputError, Tracker
from torchtrack.analytics.truth import read_truth

FRAMES, TRUTH = street()


def test_real_detector_and_embedder(data):
    folder, models = data / "sequences/TUD-Stadtmitte", data / "models"
    embedder = models / "person-reidentification-retail-0287.onnx"
    results = torchtrack.track(folder, detector=models / "yolox_nano.onnx", embedder=embedder, detect_hz=2)
    assert scores(results, read_truth(folder))["HOTA"] > 55


def test_a_torch_embedder_settles_what_motion_cannot():
    red, blue = [40, 60, 70, 140], [80, 60, 110, 140]
    frames = [np.zeros((192, 320, 3), np.uint8) for _ in range(8)]
    for n, frame in enumerate(frames):  # the two change places between detections
        for (left, top, right, bottom), channel in zip((red, blue) if n < 4 else (blue, red), (2, 0), strict=True):
            frame[top:bottom, left:right, channel] = 255
    options = {"flow": {"enabled": False}, "mcmc": {"appearance": 0}}
    for embedder, swapped in ((None, False), (torch.nn.AdaptiveAvgPool2d(1), True)):
        results = drive(Tracker(1, embedder=embedder, **options), frames, [[red, blue]] * 8)
        first, last = (r.ids[r.boxes[:, 0].argsort()].tolist() for r in (results[0], results[-1]))
        assert (last[0] != first[0]) == swapped


@pytest.mark.slow
def test_torchvision_from_a_local_file(tmp_path):
    from torchvision.models import detection

    name = "ssdlite320_mobilenet_v3_large"
    torch.manual_seed(0)
    torch.save(getattr(detection, name)(weights_backbone=None, num_classes=2).state_dict(), tmp_path / "a.pth")
    tracker = Tracker(1, detector=f"torchvision:{name}:{tmp_path / 'a.pth'}")
    assert len(drive(tracker, FRAMES[:2], [None] * 2)[0]) > 0  # untrained, it sees people everywhere
    torch.save({"code": itertools.count}, tmp_path / "b.pth")
    with pytest.raises(InputError, match="not a state dict"):
        Tracker(detector=f"torchvision:{name}:{tmp_path / 'b.pth'}")
    with pytest.raises(InputError, match="did you mean 'fasterrcnn_resnet50_fpn'"):
        Tracker(detector="torchvision:faster_rcnn_resnet50_fpn")


def test_a_failed_download_offers_the_local_form(monkeypatch):
    def offline(*_, **__):
        raise OSError("no network")

    monkeypatch.setattr("torchvision.models.get_model", offline)
    with pytest.raises(InputError, match="ssd300_vgg16:FILE"):
        Tracker(detector="torchvision:ssd300_vgg16")


def calls(frames, **options):
    """The numbers of the frames that a callable detector is shown."""
    seen, frames = [], [frame.copy() for frame in frames]
    for n, frame in enumerate(frames):
        frame[0, 0] = n
    drive(
        Tracker(FPS, detector=lambda image: seen.append(int(image[0, 0, 0])), **options), frames, [None] * len(frames)
    )
    return seen


def test_fixed_schedules():
    assert calls(FRAMES, detect_every=7) == [0, 7, 14, 21, 28]
    assert calls(FRAMES, detect_hz=3) == list(range(0, 30, 3))


def test_a_budget_is_kept_and_spent_where_something_moves():
    seen = np.array(calls([FRAMES[0]] * 90 + list(FRAMES), detect_budget=1))
    assert len(seen) <= 12 and (seen >= 90).sum() / 3 > 1.4 * (seen < 90).sum() / 9
