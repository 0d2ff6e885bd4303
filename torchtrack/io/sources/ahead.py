"""Reading a source on a thread, so that its decoder keeps working while the host loop does."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
FRAMES_AHEAD = 4  # more are no faster


class ReadAhead(Iterator[T]):
    """The same frames, and the same error in its turn. `close` it before the source."""

    def __init__(self, frames: Iterator[T]) -> None:
        self._frames = frames
        self._reader = ThreadPoolExecutor(1, thread_name_prefix="torchtrack-read-ahead")
        self._coming = deque(self._reader.submit(next, frames) for _ in range(FRAMES_AHEAD))

    def __next__(self) -> T:
        self._coming.append(self._reader.submit(next, self._frames))
        return self._coming.popleft().result()

    def close(self) -> None:
        """Wait for the frame that is being read, and read no more."""
        self._reader.shutdown(cancel_futures=True)
