"""Standard output for a reader who may be slow, or may leave."""

import contextlib
import io
import logging
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable

log = logging.getLogger("torchtrack")
MOST = 8_000_000  # characters that wait for the reader; events may take as many again
_LAST_WAIT = 5.0  # seconds that a reader may take nothing once the run has been stopped


class Pipe:
    """Writes whole lines from a thread of its own. `on_close` is called if the reader leaves.

    Until it is closed, all else that is printed goes to standard error: by C libraries and child processes too.
    """

    def __init__(self, on_close: Callable[[], None]) -> None:
        self._stream = sys.stdout
        self._diversion = contextlib.ExitStack()
        self._descriptor = self._divert()
        self._on_close = on_close
        self._lines: deque[str] = deque()
        self._size = 0
        self._changed = threading.Condition()
        self._dropping = self._ending = False
        self.closed = False
        self.error: OSError | None = None  # other than the reader's leaving
        self._thread = threading.Thread(target=self._run, name="torchtrack-pipe", daemon=True)
        self._thread.start()

    def _divert(self) -> int | None:
        """Return a private descriptor for the reader, if standard output has one."""
        self._diversion.enter_context(contextlib.redirect_stdout(sys.stderr))
        try:
            shared, errors = self._stream.fileno(), sys.stderr.fileno()
        except io.UnsupportedOperation:
            return None
        self._stream.flush()
        private = os.dup(shared)
        os.dup2(errors, shared)
        self._diversion.callback(os.dup2, private, shared)
        return private

    @property
    def full(self) -> bool:
        """Whether files should wait for the reader."""
        return self._size > MOST and not self.closed

    def put(self, line: str, worth: int) -> None:
        """Queue a line. It is dropped if over `worth` times the usual limit is waiting; with a worth of 0, never."""
        with self._changed:
            if self.closed:
                return
            if worth and self._size > worth * MOST:
                if not self._dropping:
                    log.warning("standard output is not being read; dropping live cameras' lines until it is")
                self._dropping = True
                return
            self._dropping &= self._size > 0
            self._lines.append(line)
            self._size += len(line)
            self._changed.notify()

    def close(self, hurried: Callable[[], bool]) -> None:
        """Wait for the reader to take the rest; once the run is `hurried`, only for as long as it is taking some."""
        with self._changed:
            self._ending = True
            self._changed.notify()
        size, since = self._size, time.monotonic()
        while self._thread.is_alive() and not (hurried() and time.monotonic() - since > _LAST_WAIT):
            self._thread.join(0.1)
            if self._size != size:
                size, since = self._size, time.monotonic()
        self._diversion.close()
        if self._descriptor is not None and not self._thread.is_alive():
            os.close(self._descriptor)

    def _run(self) -> None:
        try:
            while True:
                with self._changed:
                    self._changed.wait_for(lambda: self._lines or self._ending)
                    if not self._lines:
                        return
                    line = self._lines.popleft()
                self._write(line)
                with self._changed:
                    self._size -= len(line)
        except OSError as error:
            self.error = None if isinstance(error, ConnectionError) else error
            self.closed = True
            self._on_close()

    def _write(self, line: str) -> None:
        if self._descriptor is None:
            self._stream.write(line)
            return
        # Past Python's buffer, whose lock a stuck write would hold until the interpreter's exit.
        data = memoryview(line.encode(errors="replace"))
        while data:
            data = data[os.write(self._descriptor, data) :]
