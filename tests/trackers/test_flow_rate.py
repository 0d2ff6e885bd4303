"""Flow skips frames where motion allows."""

import numpy as np
import pytest

from tests.support import scores, street
from torchtrack import Tracker
from torchtrack.motion.flow import follow


@pytest.mark.parametrize(
    ("fps", "shake", "options", "share"), [(30, 0, {}, 0.5), (30, 0, {"rate": 30}, 1), (15, 0, {}, 1), (30, 3, {}, 1)]
)
def test_the_share_of_frames_that_get_a_pyramid(monkeypatch, fps, shake, options, share):
    frames, truth = street((192, 320), 4.0, 3, fps=fps)
    built, real = [], follow.build_pyramids_into
    monkeypatch.setattr(follow, "build_pyramids_into", lambda *own: built.append(len(own[1])) or real(*own))
    tracker, shown = Tracker(fps, flow=options, device="cpu"), []
    for n, (frame, people) in enumerate(zip(frames, truth, strict=True)):
        down = shake * abs(n % 10 - 5)
        shown.append(people + np.array([0, 0, down, 0, down]))
        tracker.update(np.roll(frame, down, 0), None if n % 10 else shown[-1][:, 1:])
    assert scores(tracker.flush(), shown)["MOTA"] > 85
    assert sum(built) / len(frames) == pytest.approx(share, abs=0.05)
