"""How CPU kernels are compiled and spread over cores."""

import contextlib
import functools
import itertools
import logging
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import torch
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


class _Notice(event.Listener):
    """Says once that the long pause is compilation."""

    said = False

    def on_start(self, started: event.Event) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("torchtrack"):
            self.said = True
            logging.getLogger("torchtrack").warning(
                "compiling CPU kernels; this takes a minute or so, and only the first time"
            )

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())


class _QuickCache(FunctionCache):
    """Loads machine code without first importing all of Numba's compiler, which takes longer than the loading."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with contextlib.suppress(OSError):
            return self._load_overload(signature, context)


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """Compile `function` with Numba: no GIL, cached on disk wherever there is a writable place."""
    try:
        compiled: Any = numba.njit(cache=True, **_OPTIONS, **options)(function)
        if type(getattr(compiled, "_cache", None)) is FunctionCache and hasattr(FunctionCache, "_load_overload"):
            compiled._cache.__class__ = _QuickCache
        return compiled
    except RuntimeError:  # neither the package folder nor the user's cache folder is writable
        return numba.njit(**_OPTIONS, **options)(function)


def flat(function: Callable[..., Any]) -> Any:
    """`jit` for a function that allocates nothing, and so can slice arrays without counting references."""
    return jit(function, _nrt=False)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a `flat` helper into its callers."""
    options: dict[str, Any] = _OPTIONS | {
        "forceinline": True,
        "_nrt": False,
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
    }
    return numba.njit(**options)(function)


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
