"""How CPU kernels are compiled and spread over cores."""

import functools
import itertools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import torch


def jit(function: Callable[..., Any]) -> Any:
    """Compile `function` with Numba: no GIL, cached on disk wherever there is a writable place."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the package folder nor the user's cache folder is writable
        return numba.njit(**options)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small helper into its callers. It may not allocate: it counts no references."""
    return numba.njit(nogil=True, error_model="numpy", fastmath={"contract"}, forceinline=True, _nrt=False)(function)


@functools.cache
def _pool(_process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchtrack-kernel")


def spread(task: Callable[[int], Any], count: int) -> None:
    """Run `task(0)` to `task(count - 1)` on `torch.get_num_threads()` threads, the caller's included.

    Numba's own thread pool would spin beside PyTorch's, and is not safe to enter from the detector
    thread and the host loop at once. These threads sleep when idle.
    """
    tickets = itertools.count()

    def work() -> None:
        while (index := next(tickets)) < count:
            task(index)

    helpers = [_pool(os.getpid()).submit(work) for _ in range(min(torch.get_num_threads(), count) - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
