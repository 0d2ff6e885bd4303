"""A user's program, written against release 964a5f5. It must never need an edit.

Run it in a folder with `street/`, a synthetic sequence of three people.
"""

import sys

import cv2
import numpy as np

import torchtrack
from torchtrack.cli import main


def command(line):
    sys.argv = ["torchtrack", *line.split()]
    try:
        main()
    except SystemExit as end:
        assert not end.code, line


results = list(torchtrack.track("street", config=None, detections="gt/gt.txt", detect_every=2, mcmc={"memory": 20}))
middle = results[15]
assert (middle.index, middle.time, middle.camera, len(middle)) == (15, 1.5, "street", 3)
assert middle.boxes.shape == (3, 4) and middle.scores.shape == middle.ids.shape
assert middle.ground is None and middle.speeds is None
assert torchtrack.to_dataframe(results).columns[:9].tolist()[3:] == ["id", "left", "top", "right", "bottom", "score"]
copy = torchtrack.Result(middle.index, middle.time, middle.ids, middle.boxes, middle.scores, None, None, "copy")
assert copy.camera == "copy" and copy.to_supervision().tracker_id.tolist() == middle.ids.tolist()

line = torchtrack.LineCounter((160, 192), (160, 0), 0.1)
zone = torchtrack.ZoneCounter([(-99, 0), (999, 0), (-99, 999)], margin=0.05)
crossings = [crossing for result in results for crossing in line.update(result)]
assert line.counts == {"right": 2, "left": 1} and {crossing.direction for crossing in crossings} == {"right", "left"}
assert zone.update(middle) == [] and zone.occupancy == 3 and [visit.dwell for visit in zone.flush()] == [0, 0, 0]

image = cv2.VideoCapture("street/video.mp4").read()[1]
tracker = torchtrack.Tracker(10, latency=0.5, tracker="imm", device="cpu", seed=1)
for step in range(12):
    live = tracker.update(image, np.array([[100 + step, 50, 140 + step, 150, 0.9]]), time=step / 10)
assert live.ids.tolist() == [1] and len(tracker.finished()) + len(tracker.flush()) == 12
try:
    tracker.update(image, "boxes")
except torchtrack.InputError as error:
    assert isinstance(error, ValueError)
else:
    raise AssertionError("bad detections were taken")

with torchtrack.CameraGroup(["street"], detections="gt/gt.txt") as group:
    group.remove(group.add("street", "gone"))
    group.add("street", name="other", tracker="occlusion")
    assert {result.camera for result in group} == {"street", "other"}
    group.stop()
stats = group.stats()["street"]
assert (stats.state, stats.error, stats.frames, stats.length, stats.people) == ("finished", None, 30, 30, 3)
assert min(stats.fps, stats.detection_rate) > 0 <= stats.delay and stats.dropped == stats.reconnects == 0

hog = torchtrack.HOGDescriptor((64, 128), device="cpu")
hog.setSVMDetector(torchtrack.HOGDescriptor.getDefaultPeopleDetector())
assert len(hog.compute(image[:128, :64])) == hog.getDescriptorSize() == 3780
assert len(hog.detect(image, -9)[0]) > len(hog.detectMultiScale(image, winStride=(8, 8), scale=1.2)[0])

command("--version")
command(
    "track street --out a.csv --video a.mp4 --crops clips --crop-part head --report report --boxes body --blur -q "
    "--detector hog --detect-hz 2 --tracker mcmc --latency 1 --fps 10 --seed 3 --device cpu --batch 2"
)
command("track street street --out many --format jsonl --detections gt/gt.txt --detect-budget 5 --skip-finished")
command("track street --out b.txt --preset benfold-reid --detections gt/gt.txt --detect-every 3")
command("eval street a.csv --json")
command("learn street --detections gt/gt.txt --proposals 5 --out learned.toml")
command("track street --config learned.toml --detections gt/gt.txt --out c.txt")
