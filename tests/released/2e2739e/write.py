"""Writes this folder's files from synthetic input. It is run once, with release 2e2739e, in this folder.

`cases.json` says how each tracker was made, and what it gave after the frame at which its state was saved.
"""

import json
from pathlib import Path

import cv2
import torch
from torchtrack.io.state_files import write_state
from torchtrack.jobs.resuming import Ledger, SceneFile

from torchtrack import LineCounter, Tracker, ZoneCounter, config
from torchtrack.analytics.tally import Tally
from torchtrack.io.synthetic import Street

FPS, STOP = 10, 22
SIZE = (128, 224)
NOISY, TRUTH = zip(*Street(SIZE, FPS, 4, 3, 1).frames(), strict=True)
FRAMES = [cv2.medianBlur(frame, 5) // 32 * 32 for frame in NOISY]  # these compress well
GROUND = {"image": [[0, 126], [224, 126], [170, 60], [50, 60]], "ground": [[0, 0], [5, 0], [5, 9], [0, 9]]}
TRACKERS = ["mcmc", "tracklets", "imm", "mht", "occlusion"]
SHORT = {"latency": 0.5, "flow": {"seconds": 0.4}}  # keeps the files small
CASES = {
    **{f"{name}-boxes": {"tracker": name, "latency": 0.5} for name in TRACKERS},
    **{f"{name}-pixels": {"tracker": name, **SHORT} for name in TRACKERS},
    "hog-pixels": {"detector": "hog", "detect_every": 3, "calibration": GROUND, **SHORT},
    "dense-pixels": {"detector": "hog", "detect_every": 3, "tracker": "tracklets", **SHORT},
    "joined-pixels": {"detector": "hog+background", "detect_budget": 5, **SHORT},
    "idle-pixels": {"detector": "hog+background", "tracker": "imm", "latency": 0.5},  # never runs its detector
    "published-boxes": {"preset": "benfold-reid", "ignore": [{"name": "it's", "points": [[0, 0], [9, 0], [0, 9]]}]},
}


def update(tracker, name, n):
    """The person of the first row is hidden for a second around the save, and so is lost in it."""
    people = TRUTH[n][int(STOP - 8 <= n < STOP + 2) :, 1:]
    given = None if "detector" in CASES[name] or n % 2 else people
    given = people if name.startswith("idle") else given
    return tracker.update(FRAMES[n] if name.endswith("pixels") else None, given)


cases = {}
for name, options in CASES.items():
    tracker = Tracker(FPS, **options)
    for n in range(STOP):
        update(tracker, name, n)
    write_state(Path(f"{name}.npz"), tracker.state_dict())
    if name == "imm-boxes":
        torch.save(tracker.state_dict(), "imm-boxes.pt")
    for n in range(STOP, len(FRAMES)):
        update(tracker, name, n)
    results = tracker.flush()
    cases[name] = {"options": options, "ids": [result.ids.tolist() for result in results]}
    cases[name]["boxes"] = [result.boxes.double().round(decimals=1).tolist() for result in results]
    if name == "hog-pixels":
        scene = SceneFile(Path("stream.npz"), tracker._pipeline, tracker._settings, SIZE, torch.device("cpu"))
        scene.end()
        scene.close(True)

tracker = Tracker(FPS)
results = [tracker.update(None, people[:, 1:]) for people in TRUTH]
door, hall = [[112, 128], [112, 0]], [[60, 0], [160, 0], [160, 128], [60, 128]]
for name, counter in {"line": LineCounter(*door), "zone": ZoneCounter(hall)}.items():
    for result in results[:STOP]:
        counter.update(result)
    write_state(Path(f"{name}.npz"), counter.state_dict())
    cases[name] = [vars(event) for result in results[STOP:] for event in counter.update(result)]
settings = config.load(lines=[{"name": "door", "points": door}], zones=[{"name": "hall", "points": hall}])
tally = Tally(settings.lines, settings.zones)
ledger = Ledger(Path("stream.json"), tally)
for result in results:
    tally.write(result, None)
    ledger.write(result, None)
ledger.end()
Path("cases.json").write_text(json.dumps(cases, separators=(",", ":")) + "\n")
