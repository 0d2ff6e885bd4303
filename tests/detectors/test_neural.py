import itertools

import numpy as np
import pytest
import torch

import torchtrack
from tests.support import FPS, drive, scores, street
from torchtrack import InputError, Tracker
from torchtrack.analytics.evaluation import read_truth

FRAMES, TRUTH = street()


def constant_model(path, output):
    """A 64x64 network that always gives `output`."""
    onnx = pytest.importorskip("onnx")
    image = onnx.helper.make_tensor_value_info("image", onnx.TensorProto.FLOAT, [1, 3, 64, 64])
    result = onnx.helper.make_tensor_value_info("result", onnx.TensorProto.FLOAT, output.shape)
    node = onnx.helper.make_node(
        "Constant", [], ["result"], value=onnx.numpy_helper.from_array(output.astype(np.float32))
    )
    graph = onnx.helper.make_graph([node], "constant", [image], [result])
    onnx.save(onnx.helper.make_model(graph, ir_version=8, opset_imports=[onnx.helper.make_opsetid("", 13)]), path)
    return path


def padded(rows, count, filler=0.0):
    return np.r_[rows, np.full((count - len(rows), len(rows[0])), filler) * (np.arange(len(rows[0])) < 4)][None]


# One person at (16, 8) to (24, 28), and in most a car.
LAYOUTS = {
    "yolox": padded([[2.5, 2.25, 0, np.log(2.5), 1, 0.9, 0], [1, 1, 1, 1, 1, 0, 0.9]], 84),
    "yolox decoded": padded([[20, 18, 8, 20, 1, 0.9, 0], [40, 18, 8, 20, 1, 0, 0.9]], 84, 32),
    "yolov5": padded([[20, 18, 8, 20, 1, 0.9, 0], [20, 18, 8, 20, 1, 0.5, 0]], 252),
    "ultralytics": padded([[20, 18, 8, 20, 0.9, 0], [40, 18, 8, 20, 0, 0.9]], 84).transpose(0, 2, 1),
    "end to end": padded([[16, 8, 24, 28, 0.9, 0], [36, 8, 44, 28, 0.9, 2]], 300),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_onnx_layouts(tmp_path, layout):
    tracker = Tracker(FPS, detector=constant_model(tmp_path / "a.onnx", LAYOUTS[layout]))
    [box] = drive(tracker, [FRAMES[0]] * 10, [None] * 10)[5].boxes.tolist()
    assert box == pytest.approx([80, 40, 120, 140], abs=1.5)


def test_unusable_onnx_files_are_named(tmp_path):
    with pytest.raises(InputError, match=r"unknown output layout, \(1, 17, 3\).*\(1, 84, 5 \+ classes\)"):
        Tracker(detector=constant_model(tmp_path / "a.onnx", np.zeros((1, 17, 3))))
    (tmp_path / "b.onnx").write_text("not a model")
    with pytest.raises(InputError, match="not an ONNX model"):
        Tracker(detector=tmp_path / "b.onnx")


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
