"""Writes a file of each format or version that is newer than `964a5f5/`. It is run once, in this folder."""

import dataclasses
from pathlib import Path

from torchtrack.io.state_files import write_state
from torchtrack.io.writers import ResultFile
from torchtrack.jobs.resuming import Ledger, SceneFile

from tests.released.test_formats import STOP, TRUTH, counters
from tests.support import FPS, TRACKERS, street
from torchtrack import Tracker, config
from torchtrack.analytics.tally import Tally

for name in TRACKERS:
    tracker = Tracker(FPS, tracker=name, latency=0.3)
    for people in TRUTH[:STOP]:
        tracker.update(None, people[:, 1:])
    write_state(Path(f"{name}-1.npz"), tracker.state_dict())

tracker = Tracker(FPS, detector="hog", flow={"seconds": 0.2})
for frame in street((64, 96), 1.0, 1)[0]:
    tracker.update(frame)
tracker.flush()
write_state(Path("pixels-1.npz"), tracker.state_dict())
scene = SceneFile(Path("scene-1.npz"), tracker._pipeline, tracker._settings, (64, 96), tracker._engine.device.torch)
scene.end()
scene.close(True)

tracker = Tracker(FPS)
results = [tracker.update(None, people[:, 1:]) for people in TRUTH[:STOP]]
line, zone = counters()
tally = Tally(config.load(lines=[{"name": "door", "points": [[160, 192], [160, 0]]}]).lines, ())
live = [tally, Ledger(Path("stream-1.json"), tally), ResultFile(Path("results-4.jsonl"))]
files = [ResultFile(Path(f"results-3.{suffix}"), classes=True) for suffix in ("csv", "jsonl")]
for result in results:
    line.update(result)
    zone.update(result)
    for sink in files + live:
        sink.write(dataclasses.replace(result, utc=1.8e9 + result.time) if sink in live else result, None)
for sink in files + live:
    sink.end()
    sink.close(True)
write_state(Path("line-1.npz"), line.state_dict())
write_state(Path("zone-1.npz"), zone.state_dict())
