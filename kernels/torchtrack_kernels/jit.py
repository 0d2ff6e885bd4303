"""How CPU kernels are compiled and spread over cores."""

import contextlib
import functools
import gc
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
from numba.core.codegen import CPUCodeLibrary
from numba.core.runtime import rtsys

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}


class _Compiling(event.Listener):
    """Says once that the long pause is compilation, and shortens it. Numba's lock is held from start to end."""

    def __init__(self) -> None:
        self._said = False
        self._depth = 0
        self._undo = contextlib.ExitStack()

    def on_start(self, started: event.Event) -> None:
        if not (self._depth or started.data["dispatcher"].py_func.__module__.startswith("torchtrack")):
            return
        self._depth += 1
        if self._depth > 1:
            return
        if not self._said:
            self._said = True
            logging.getLogger("torchtrack").warning("compiling CPU kernels; only the first run does this")
        if gc.isenabled():  # the compiler makes millions of objects, and each collection walks PyTorch's too
            gc.disable()
            self._undo.callback(gc.enable)
        if passes := getattr(CPUCodeLibrary, "_optimize_functions", None):  # the module's passes repeat them
            CPUCodeLibrary._optimize_functions = _set_layout  # type: ignore[method-assign,assignment]
            self._undo.callback(setattr, CPUCodeLibrary, "_optimize_functions", passes)

    def on_end(self, ended: event.Event) -> None:
        self._depth = max(self._depth - 1, 0)
        if not self._depth:
            self._undo.close()


def _set_layout(library: Any, module: Any) -> None:
    module.data_layout = str(library.codegen.target_data)


event.register("numba:compile", _Compiling())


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
    options: dict[str, Any] = _OPTIONS | {"forceinline": True, "_nrt": False, "no_cpython_wrapper": True}
    helper: Any = numba.njit(**options)(function)
    template = helper.get_call_template
    # Numba would compile it again for each constant that it is called with. Inlining folds those in any case.
    helper.get_call_template = lambda kinds, named: template(tuple(map(numba.types.unliteral, kinds)), named)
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
