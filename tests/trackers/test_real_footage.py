"""Fails when accuracy drops. Each floor is a few points under what is measured."""

import pytest

import torchtrack
from tests.support import scores
from torchtrack.analytics.truth import read_truth


@pytest.mark.parametrize(
    ("sequence", "options", "hota"),
    [
        ("TUD-Stadtmitte", {"detections": "det/det.txt"}, 63),
        ("TUD-Stadtmitte", {"detections": "det/det.txt", "detect_hz": 1}, 56),
        ("TUD-Stadtmitte", {"detections": "det/det.txt", "latency": 0}, 54),
        ("TUD-Stadtmitte", {"detections": "det/acf.txt"}, 42),
        ("TUD-Stadtmitte", {}, 52),
        ("ETH-Sunnyday", {"detections": "det/det.txt", "detect_hz": 1}, 54),
        ("MOT17-10-val", {"detect_hz": 3}, 59),
        *(
            ("TUD-Stadtmitte", {"detections": "det/det.txt", "tracker": name}, 46)
            for name in ("imm", "mht", "occlusion", "tracklets")
        ),
    ],
    ids=str,
)
def test_accuracy_holds(data, sequence, options, hota):
    folder = data / "sequences" / sequence
    assert scores(torchtrack.track(folder, **options), read_truth(folder))["HOTA"] >= hota


def test_a_networks_weak_boxes_do_not_become_people(data):
    folder = data / "sequences/ETH-Sunnyday"
    results = torchtrack.track(folder, detector=data / "models/rtmdet_nano_person.onnx")
    assert scores(results, read_truth(folder))["MOTA"] >= 50
