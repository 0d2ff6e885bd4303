"""A user's program, written against what release 2e2739e added. It must never need an edit.

Run it in a folder with `street/`, a synthetic sequence of three people.
"""

import sys

import cv2
import numpy as np
import torch

import torchtrack
from torchtrack import ops
from torchtrack.cli import main


def command(line):
    sys.argv = ["torchtrack", *line.split()]
    try:
        main()
    except SystemExit as end:
        assert not end.code, line


corner = [{"points": [[0, 0], [9, 0], [0, 9]]}]
results = list(torchtrack.track("street", detections="gt/gt.txt", start="0:01", end=2.5, ignore=corner))
middle = results[5]
assert len(results) == 15 and middle.size == (192, 320) and middle.utc is None
assert middle.classes.tolist() == [0, 0, 0] and sorted(middle.detection.tolist()) == [0, 1, 2]
assert ((middle.certainty > 0) & (middle.certainty <= 1)).all()
assert torchtrack.to_dataframe(results, True, certainty=True).columns[-3:].tolist() == [
    "class",
    "detection",
    "certainty",
]

capture = cv2.VideoCapture("street/video.mp4")
frames = [capture.read()[1] for _ in range(12)]
assert len(list(torchtrack.track(frames, fps=10, detector="hog"))) == 12

for name in ("mcmc", "tracklets", "imm", "mht", "occlusion"):
    first, second = (torchtrack.Tracker(10, tracker=name, classes=[0, 2], latency=0.5) for _ in range(2))
    for step, frame in enumerate(frames):
        boxes = np.array([[100 + step, 50, 140 + step, 150, 0.9, 2]])
        if step == 8:
            torch.save(first.state_dict(), "tracker.pt")
            second.load_state_dict(state_dict=torch.load("tracker.pt", weights_only=True))
        live = first.update(frame, boxes)
        assert step < 8 or torch.equal(second.update(frame, boxes).boxes, live.boxes)
    assert live.classes.tolist() == [2] and len(second.flush()) == 12
    second.reset()
    assert second.update(None).index == 0
    try:
        torchtrack.Tracker(10, tracker=name, classes=[0, 2], latency=2).load_state_dict(first.state_dict())
    except torchtrack.InputError as error:
        assert "latency" in str(error)
    else:
        raise AssertionError("a state of other settings was taken")

line, other_line = (torchtrack.LineCounter((160, 192), (160, 0)) for _ in range(2))
zone, other_zone = (torchtrack.ZoneCounter([(-99, 0), (999, 0), (-99, 999)]) for _ in range(2))
for result in results:
    line.update(result)
    zone.update(result)
other_line.load_state_dict(line.state_dict())
other_zone.load_state_dict(zone.state_dict())
assert other_line.counts == line.counts and other_zone.occupancy == 3 and other_zone.flush() == zone.flush()

ground = {"image": [[0, 0], [320, 0], [320, 192], [0, 192]], "ground": [[0, 0], [8, 0], [8, 4.8], [0, 4.8]]}
with torchtrack.CameraGroup(detections="gt/gt.txt", calibration=ground, link=True, site={"delay": 1}) as group:
    group.add("street", "east")
    group.add("street", "west", offset=0.0)
    assert len({identity for result in group for identity in result.ids.tolist()}) == 3
assert group.stats()["east"].last_frame is None and group.stats()["east"].present >= 0

images = torch.from_numpy(np.stack(frames[:2])).permute(0, 3, 1, 2)
assert ops.hog(images).shape == (2, 23, 39, 36)
moved, error = ops.lucas_kanade(images[:1, 1], images[1:, 1], torch.tensor([[[160.0, 96]]]))
assert moved.shape == (1, 1, 2) and error.shape == (1, 1)
draws = ops.sample_links(torch.tensor([[0.0, 1]]), torch.tensor([[[-1], [0]]]), torch.full((1, 2, 1), 20.0), chains=4)
assert draws.tolist() == [[[-1, 0]] * 4]

command("track street --detections gt/gt.txt --start 1 --end 0:02 --classes person --out d.jsonl -q")
command("track street street --detections gt/gt.txt --link --engines 1 --out linked --report site -q")
command("track street --detections gt/gt.txt --out c.txt -q")
