"""Live sources: a thread that reads, reconnects and repairs time, behind a bounded queue."""

import logging
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path

from ..errors import InputError
from ..limits import check_frame
from .files import open_path
from .locations import is_url, is_webcam, redact
from .pictures import ArrayPicture, DecodedPicture, Frame, Picture
from .source import DEFAULT_FPS

log = logging.getLogger("torchtrack")
MAX_WAIT = 1.0  # seconds that a frame may queue before it is dropped
STALL = 5.0  # seconds of silence that count as a lost connection
BACK_OFF = (0.25, 30.0)  # first and longest pause between attempts
_FIRST_ATTEMPTS = 3
_JUMP = 2.0  # a longer step between timestamps is not believed


class Clock:
    """Turns timestamps that may stall, wrap or restart into a time that only rises."""

    def __init__(self) -> None:
        self._time = self._stamp = 0.0
        self._arrival: float | None = None

    def __call__(self, stamp: float | None, arrival: float, fps: float) -> float:
        if self._arrival is not None:
            step = -1.0 if stamp is None else stamp - self._stamp
            self._time += step if 1e-4 < step <= _JUMP else max(arrival - self._arrival, 0.25 / fps)
        self._stamp, self._arrival = float("nan") if stamp is None else stamp, arrival
        return self._time

    def restart(self) -> None:
        self._stamp = float("nan")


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
    ) -> None:
        """A `patient` source keeps trying even if it has never connected. `wake` is called with each frame."""
        self._spec, self._name, self._given_fps, self._gpu, self._patient, self._wake = (
            spec,
            name,
            fps,
            gpu,
            patient,
            wake,
        )
        self._file = None if is_url(spec) or is_webcam(spec) else open_path(Path(str(spec)), fps, gpu)
        self.fps = self._file.fps if self._file else fps or DEFAULT_FPS
        self.size = self._file.size if self._file else None
        self.folder = self._file.folder if self._file else None
        self.dropped = self.reconnects = 0
        self.error: Exception | None = None
        self._queue: deque[tuple[float, Frame]] = deque()
        self._lock, self._stop, self.finite = threading.Lock(), threading.Event(), self._file is not None
        self._thread = threading.Thread(target=self._run, name="torchtrack-reader", daemon=True)

    @property
    def ended(self) -> bool:
        return self._thread.ident is not None and not self._thread.is_alive() and not self._queue

    def poll(self) -> tuple[float, Frame] | None:
        """The oldest waiting frame and when it arrived. Reading starts with the first call."""
        if self._thread.ident is None:
            self._thread.start()
        with self._lock:
            return self._queue.popleft() if self._queue else None

    def close(self) -> None:
        self._stop.set()
        if self._thread.ident is not None:
            self._thread.join(0.5)  # a stalled read ends by its own time-out
        elif self._file:
            self._file.close()

    def _run(self) -> None:
        clock, index, failures = Clock(), 0, 0
        while not self._stop.is_set():
            started, cause = None, "the stream ended"
            try:
                for stamp, picture in self._connect():
                    if started is None:
                        started, failures = time.monotonic() - (stamp or 0.0), 0
                        self.reconnects += index > 0
                    if self._stop.wait(max(started + (stamp or 0.0) - time.monotonic(), 0) if self.finite else 0):
                        return
                    now = time.monotonic()
                    self._push(now, Frame(index, clock(stamp, now, self.fps), picture))
                    index += 1
                if self.finite:
                    return
            except Exception as error:
                cause = redact(getattr(error, "strerror", None) or error)
                if self._file or (not index and not self._patient and failures + 1 >= _FIRST_ATTEMPTS):
                    self.error = InputError(f"cannot read {redact(self._spec)}: {cause}")
                    return
            pause = min(BACK_OFF[0] * 2 ** min(failures, 16), BACK_OFF[1])
            if index or self._patient:
                log.warning("%s: %s; reconnecting in %g s", self._name, cause, pause)
            failures += 1
            clock.restart()
            self._stop.wait(pause)

    def _push(self, now: float, frame: Frame) -> None:
        with self._lock:
            self._queue.append((now, frame))
            while now - self._queue[0][0] > MAX_WAIT or len(self._queue) > 2 * MAX_WAIT * self.fps + 2:
                self._queue.popleft()
                self.dropped += 1
        self._wake()

    def _connect(self) -> Iterator[tuple[float | None, Picture | None]]:
        if self._file:
            try:
                yield from ((frame.time, frame.picture) for frame in self._file.frames())
            finally:
                self._file.close()
        elif is_webcam(self._spec):
            yield from self._webcam()
        else:
            yield from self._stream()

    def _stream(self) -> Iterator[tuple[float | None, Picture]]:
        from .video import deinterlaced, frame_rate, open_video

        options = {"rtsp_transport": "tcp", "analyzeduration": "1000000"}
        container, stream = open_video(str(self._spec), self._gpu, timeout=STALL, options=options)
        with container:
            self.fps = self._given_fps or frame_rate(container, stream) or DEFAULT_FPS
            self.finite = bool(container.duration)  # a file on a web server
            timed = not self._given_fps and container.format.name not in ("mpjpeg", "mjpeg")  # their stamps are made up
            for count, frame in enumerate(deinterlaced(container.decode(stream))):
                check_frame(frame.height, frame.width)
                yield frame.time if timed else count / self.fps if self.finite else None, DecodedPicture(frame)

    def _webcam(self) -> Iterator[tuple[None, Picture]]:
        import cv2

        device = int(str(self._spec).removeprefix("/dev/video"))
        if sys.platform == "linux" and not Path(f"/dev/video{device}").exists():
            raise InputError("there is no such webcam")
        capture = cv2.VideoCapture(device)
        try:
            self.fps = self._given_fps or max(capture.get(cv2.CAP_PROP_FPS), 0) or DEFAULT_FPS
            while (image := capture.read()[1]) is not None:
                yield None, ArrayPicture(image)
            raise InputError("the webcam gives no frames")
        finally:
            capture.release()
