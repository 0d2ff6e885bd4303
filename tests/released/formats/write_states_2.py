"""Writes states of version 2, from those of release 2e2739e. It is run once, in this folder."""

from pathlib import Path

from tests.released.test_states import CASES, DOOR, HALL, RELEASE
from tests.support import FPS, TRACKERS
from torchtrack import LineCounter, Tracker, ZoneCounter
from torchtrack.io.formats.state_files import read_state, write_state

names = [*(f"{name}-boxes" for name in TRACKERS), "joined-pixels"]
owners = {name: Tracker(FPS, **CASES[name]["options"]) for name in names}
for name, owner in (owners | {"line": LineCounter(*DOOR), "zone": ZoneCounter(HALL)}).items():
    owner.load_state_dict(read_state(RELEASE / f"{name}.npz"))
    write_state(Path(f"{name}-2.npz"), owner.state_dict())
