"""An answer that is still being worked out, on the device or on a detector's thread."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Generic, TypeVar

T = TypeVar("T")
U = TypeVar("U")


class Deferred(Generic[T]):
    """Nothing makes the host wait until someone asks for the `result`, which is then kept."""

    _value: T

    def __init__(self, read: Callable[[], T] | None, job: Future[Any] | None = None) -> None:
        """`read` waits for the answer and returns it. `job` is the other thread's work that it waits for, if any."""
        self._read: Callable[[], T] | None = read
        self._job = job

    @staticmethod
    def of(value: U) -> "Deferred[U]":
        """An answer that is already here."""
        made: Deferred[U] = Deferred(None)
        made._value = value
        return made

    def then(self, function: Callable[[T], U]) -> "Deferred[U]":
        """The answer that `function` makes of this one."""
        return Deferred(lambda: function(self.result()), self._job)

    def done(self) -> bool:
        """Whether no other thread is still at work on it."""
        return self._job is None or self._job.done()

    def wait(self) -> None:
        """Wait until it is `done`, whether or not the work fails."""
        if self._job:
            self._job.exception()

    def result(self) -> T:
        """Wait for the answer, and return it or raise its error."""
        if self._read:
            self._value, self._read = self._read(), None
        return self._value
