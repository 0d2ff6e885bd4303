"""How CPU kernels are compiled and spread over cores."""

import functools
import itertools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import torch

from . import ahead
from . import numba_internals as internals

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_OPTIONS |= internals.known(no_cfunc_wrapper=True)

internals.watch_compilation(ahead.start)


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function` with Numba: no GIL, cached on disk wherever there is a writable place."""
    try:
        compiled = numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # neither the package folder nor the user's cache folder is writable
        return numba.njit(**_OPTIONS, **options)(function)
    internals.load_quickly(compiled)
    internals.watch_helpers(compiled)
    return compiled


def flat(function: Callable[..., Any]) -> Any:
    """`jit` for a function that allocates nothing, and so can slice arrays without counting references."""
    return jit(function, **internals.known(_nrt=False))


def inline(function: Callable[..., Any]) -> Any:
    """Compile a `flat` helper into its callers."""
    helper = numba.njit(**_OPTIONS, **internals.known(forceinline=True, _nrt=False, no_cpython_wrapper=True))(function)
    internals.ignore_constants(helper)
    return helper


@functools.cache
def _pool(_process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchtrack-kernel")


def spread(task: Callable[[int], Any], count: int) -> None:
    """Run `task(0)` to `task(count - 1)` on `torch.get_num_threads()` threads, the caller's included.

    Numba's own thread pool would spin beside PyTorch's, and is not safe to enter from the detector
    thread and the host loop at once. These threads sleep when idle.
    """
    if count == 1:
        task(0)
        return
    tickets = itertools.count()

    def work() -> None:
        while (index := next(tickets)) < count:
            task(index)

    helpers = [_pool(os.getpid()).submit(work) for _ in range(min(torch.get_num_threads(), count) - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
