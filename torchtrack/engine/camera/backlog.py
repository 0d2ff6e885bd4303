"""A camera's open frames: when they are to become final, and what can then be forgotten."""

from torchtrack_kernels.passes import each
from torchtrack_kernels.structs import Struct, struct

from ...config import Config
from ...core.table import drop_before
from ...core.window import frame_of
from ...motion.smoothing import Smoothing

EPSILON = 1e-6  # seconds of rounding, even after years
# Results become final in runs of this share of the latency: smoothing a run costs little more than a frame.
_CHUNK = 0.08
_REMOTE = 10  # frames; a scan this far ahead of a result matters too little to it to be worth a second read-back


@struct
class Backlog(Struct):
    """The frames of a smoothing `task`'s window that are not final."""

    task: Smoothing
    first_open: int  # the number of the first
    due: int  # how many are to become final now
    latency: float
    memory: float  # seconds that must stay in the window, beside its interval between scans

    def __init__(self, config: Config, task: Smoothing, memory: float) -> None:
        """`memory` is the tracker's."""
        self.task, self.latency = task, config.latency
        self.online = config.latency < config.output.live_coast
        self.memory = max(config.latency + config.output.max_gap, memory, config.flow.seconds) + 2

    @property
    def count(self) -> int:
        """How many frames are open."""
        return self.task.window.frames.end - self.first_open

    def needs_last_scan(self) -> bool:
        """Whether the labels of the last scan bear on the frames that are due."""
        window = self.task.window
        return window.scan_time - window.frame(self.first_open + self.due - 1)["time"] < _REMOTE / window.fps

    def choose(self) -> None:
        """Make the frames that are due the task."""
        start = self.first_open - self.task.window.frames.base
        self.task.choose(start, start + self.due, self.online)


@each
def count_due(own: Backlog) -> None:
    """Find how many frames are `due`, so that none waits for longer than the latency."""
    window = own.task.window
    count, own.due = window.frames.base + len(window.frames.rows) - own.first_open, 0
    if count and window.now + 1 / window.fps - frame_of(window, own.first_open)["time"] > own.latency + EPSILON:
        own.due, until = 1, window.now - own.latency * (1 - _CHUNK) + EPSILON
        while own.due < count and frame_of(window, own.first_open + own.due)["time"] < until:
            own.due += 1


@each
def close_due(own: Backlog) -> None:
    """Note that the frames that were due are final, and forget what nothing can need any more."""
    window = own.task.window
    own.first_open += own.due
    horizon = window.now - own.memory - window.interval
    drop_before(window.frames, horizon)
    drop_before(window.observations, horizon)
    drop_before(window.gates, horizon)
    drop_before(own.task.bundles, horizon)
