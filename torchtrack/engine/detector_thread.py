"""Detection beside the host loop: a thread, and on a GPU a stream, for each detector."""

import contextlib
import os
import threading
import weakref
from collections.abc import Callable
from concurrent import futures
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import torch

from ..core.runtime.deferred import Deferred, T
from ..core.runtime.device import Device, on_stream


class DetectorThread:
    """Runs jobs in order, on a CUDA stream of its own if there is a GPU."""

    def __init__(self, device: torch.device, wake: Callable[[], None]) -> None:
        """`wake` is called after each job."""
        self._device = Device(device)
        self._wake = wake
        self._start()
        _THREADS.add(self)
        self._stream = self._device.runtime.Stream(device) if self._device.cuda else None

    def _start(self) -> None:
        self._pool = ThreadPoolExecutor(1, thread_name_prefix="torchtrack-detector")
        self._last: Future[Any] | None = None  # jobs run in order

    def submit(self, job: Callable[[Device], T]) -> Deferred[T]:
        """Queue a job, which is called with this thread's `Device`."""
        if self._stream:  # the frames may have been made on the caller's stream
            self._stream.wait_stream(self._device.current_stream())
        self._last = self._pool.submit(self._run, job)
        self._last.add_done_callback(lambda _: self._wake())
        return Deferred(self._last.result, self._last)

    def _run(self, job: Callable[[Device], T]) -> T:
        with on_stream(self._device.torch, self._stream) if self._stream else contextlib.nullcontext():
            return job(self._device)

    def run_here(self, work: Callable[[], T]) -> T:
        """Do work in the caller's thread but on this one's stream, which then owns the tensors that it makes."""
        value = self._run(lambda _: work())
        if self._stream:
            self._device.current_stream().wait_stream(self._stream)
        return value

    def close(self) -> None:
        """Drop the jobs that have not started, without waiting for the one that has."""
        self._pool.shutdown(wait=False, cancel_futures=True)


def _before_fork() -> None:
    """Let jobs end, since no thread in the child would end them."""
    if not threading.current_thread().name.startswith("torchtrack-detector"):
        futures.wait([job for thread in list(_THREADS) if (job := thread._last) and not job.cancelled()], _FORK_WAIT)


def _after_fork() -> None:
    for thread in _THREADS:
        thread._start()


_THREADS: weakref.WeakSet[DetectorThread] = weakref.WeakSet()
_FORK_WAIT = 30.0  # seconds
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork)
