"""Writes states of version 6, from those of release 2e2739e. It is run once, in this folder."""

from pathlib import Path

from tests.released.test_states import CASES, RELEASE
from tests.support import FPS
from torchtrack import Tracker
from torchtrack.io.formats.state_files import read_state, write_state

for name in ("mcmc-boxes", "joined-pixels"):
    tracker = Tracker(FPS, **CASES[name]["options"])
    tracker.load_state_dict(read_state(RELEASE / f"{name}.npz"))
    write_state(Path(f"{name}-6.npz"), tracker.state_dict())
