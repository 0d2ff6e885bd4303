"""Live sources: a thread that reads, reconnects and repairs time, behind a bounded queue."""

import atexit
import contextlib
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable

from ...core.errors import InputError
from ...core.redaction import redact
from ..frames.decoded import Pictures
from ..frames.nvdec import Declined
from ..frames.pictures import Frame
from .locations import is_webcam
from .source import DEFAULT_FPS, Source
from .streams import JUMP, Connection, open_stream, open_webcam, play

log = logging.getLogger("torchtrack")
MAX_WAIT = 1.0  # seconds that a frame may queue before it is dropped
BACK_OFF = (0.25, 30.0)  # first and longest pause between attempts
_DRIFT, _CLOCK_STEP = 0.01, 3.0  # seconds: that two clocks may part by in one, and at once
_FIRST_ATTEMPTS = 3
_READER = "torchtrack-reader"


class Clock:
    """Turns timestamps that may stall, wrap or restart into a time that only rises."""

    def __init__(self) -> None:
        self._time = 0.0
        self._stamp: float | None = None
        self._arrival: float | None = None

    def __call__(self, stamp: float | None, arrival: float, fps: float) -> float:
        if self._arrival is not None:
            waited = arrival - self._arrival
            if stamp is not None and self._stamp is None:  # RTSP's first frame has none, and comes with the second
                self._time += max(waited, 1 / fps)
            elif stamp is not None and self._stamp is not None and 1e-4 < stamp - self._stamp <= JUMP:
                self._time += stamp - self._stamp
            else:
                self._time += max(waited, 0.25 / fps)
        self._stamp = stamp
        self._arrival = arrival
        return self._time

    def restart(self) -> None:
        """Trust no step between the last timestamp and the next, as after reconnecting."""
        self._stamp = None


class WallClock:
    """Gives frames the UTC of their arrival, without the jitter of the network: it follows the earliest of them."""

    def __init__(self) -> None:
        self._origin = math.inf  # the UTC of the source's time 0
        self._time = 0.0
        self._last = -math.inf

    def __call__(self, seconds: float, arrival: float) -> float:
        """The UTC of a frame of the source's time `seconds` that arrived at this time of the monotonic clock."""
        origin = time.time() - (time.monotonic() - arrival) - seconds
        late = origin - self._origin > _CLOCK_STEP  # the machine's clock has been set, or the source has stalled
        self._origin = origin if late else min(origin, self._origin + _DRIFT * (seconds - self._time))
        self._time = seconds
        self._last = max(self._origin + seconds, self._last + 1e-3)
        return self._last


class LiveSource:
    """A stream, a webcam, or a file played at its own speed."""

    def __init__(
        self,
        spec: object,
        name: str,
        fps: float | None,
        gpu: int | None,
        patient: bool,
        wake: Callable[[], None],
        file: Source | None = None,
    ) -> None:
        """A `patient` source keeps trying even if it has never connected. `wake` is called with each frame.

        `file` is the source already opened, if it is no stream.
        """
        self._spec = spec
        self._name = name
        self._given_fps = fps
        self._gpu = gpu
        self._pictures = Pictures(name, gpu)
        self._patient = patient
        self._wake = wake
        self._file = file
        self.pixels = file.pixels if file else True
        self.fps = self._file.fps if self._file else fps or DEFAULT_FPS
        self.size = self._file.size if self._file else None
        self.folder = self._file.folder if self._file else None
        self.finite = self._file is not None
        self.dropped = self.reconnects = 0
        self.error: Exception | None = None
        self._clock = Clock()
        self._count = 0
        self._queue: deque[tuple[float, Frame]] = deque()
        self._lock = threading.Lock()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name=_READER, daemon=True)

    @property
    def waiting(self) -> int:
        """The number of frames in the queue."""
        return len(self._queue)

    @property
    def ended(self) -> bool:
        """Whether every frame that there will be has been taken."""
        return self._thread.ident is not None and not self._thread.is_alive() and not self._queue

    def poll(self) -> tuple[float, Frame] | None:
        """The oldest waiting frame and when it arrived. Reading starts with the first call."""
        if self._thread.ident is None:
            self._thread.start()
        with self._lock:
            return self._queue.popleft() if self._queue else None

    def close(self) -> None:
        """Returns at once. A read that has stalled ends by its own time-out."""
        self._stop.set()
        if self._file and self._thread.ident is None:
            self._file.close()

    def _run(self) -> None:
        failures = 0
        while not self._stop.is_set():
            before, cause = self._count, "the stream ended"
            try:
                try:
                    self._read(self._connect(software=False))
                except Declined:
                    self._read(self._connect(software=True))
                if self.finite or self._stop.is_set():
                    return
            except Exception as error:
                cause = redact(getattr(error, "strerror", None) or error)
            failures = 1 if self._count > before else failures + 1
            hopeless = not (self._count or self._patient) and failures >= _FIRST_ATTEMPTS
            if hopeless or self._file or (self.finite and self._count):
                self.error = InputError(f"cannot read {redact(self._spec)}: {cause}")
                return
            pause = min(BACK_OFF[0] * 2 ** min(failures - 1, 16), BACK_OFF[1])
            if (self._count or self._patient) and not self._stop.is_set():
                log.warning("%s: %s; reconnecting in %g s", self._name, cause, pause)
            self._clock.restart()
            self._stop.wait(pause)

    def _connect(self, software: bool) -> Connection:
        if self._file:
            return play(self._file)
        if is_webcam(self._spec):
            return open_webcam(self._spec, self._given_fps)
        return open_stream(str(self._spec), self._given_fps, self._gpu, self._pictures, software)

    def _read(self, connection: Connection) -> None:
        self.fps = connection.fps
        self.finite = connection.finite
        due = 0.0
        last = None
        with contextlib.closing(connection.frames) as frames:
            for count, frame in enumerate(frames):
                stamp = None if math.isnan(frame.time) else frame.time
                if not count:
                    due = time.monotonic()
                    self.reconnects += self._count > 0
                elif connection.pace:
                    step = -1.0 if stamp is None or last is None else stamp - last
                    due += step if 0 <= step <= connection.pace else 1 / self.fps
                if self._stop.wait(max(due - time.monotonic(), 0)):
                    return
                now = time.monotonic()
                last = stamp
                self._push(
                    now, frame if self._file else Frame(self._count, self._clock(stamp, now, self.fps), frame.picture)
                )
                self._count += 1

    def _push(self, now: float, frame: Frame) -> None:
        with self._lock:
            self._queue.append((now, frame))
            while now - self._queue[0][0] > MAX_WAIT or len(self._queue) > 2 * MAX_WAIT * self.fps + 2:
                self._queue.popleft()
                self.dropped += 1
        self._wake()


@atexit.register
def _let_readers_end() -> None:
    """Give closed sources a moment to leave FFmpeg and to hang up, before the interpreter is torn down."""
    deadline = time.monotonic() + 0.5
    for thread in threading.enumerate():
        if thread.name == _READER:
            thread.join(max(deadline - time.monotonic(), 0))
