"""Compile on the idle cores what a first run is going to need.

Numba compiles one function at a time in a process. So helper processes fill its cache on disk, starting with what is
needed last, while the run compiles what it needs first. Nothing waits for a helper, so one that fails costs only time.
"""

import atexit
import contextlib
import os
import subprocess
import sys
from typing import Any

import numba
import torch

_MOST_HELPERS = 3  # each imports torch, which takes as long as the longest function does to compile
_HELPER = """
import pkgutil, sys
for name in sys.argv[1:]:
    pkgutil.resolve_name(name).compile()
"""
_expected: dict[Any, bool] = {}  # compiled functions, the last needed first, and whether each is yet to be handed out
_helpers: list[subprocess.Popen[bytes]] = []


def expect(*passes: Any) -> None:
    """Say that these passes will be run, in this order, and before any that are expected already."""
    for function in reversed([function for own in passes for function in own.functions]):
        _expected.setdefault(function, True)


def start() -> None:
    """Hand the expected passes to helpers. It is called when something proves not to be in the cache."""
    due = [function for function, new in [*_expected.items()] if new]
    _expected.update(dict.fromkeys(due, False))
    names = [f"{own.__module__}:{own.__name__}" for own in due if not own.overloads and own.stats.cache_path]
    count = 0 if getattr(sys, "frozen", False) else min(torch.get_num_threads() - 1, _MOST_HELPERS, len(names))
    settings = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "NUMBA_CACHE_DIR": vars(numba.config)["CACHE_DIR"]}
    quiet: Any = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    for first in range(count):
        with contextlib.suppress(OSError):
            command = [sys.executable, "-P", "-c", _HELPER, *names[first::count]]
            _helpers.append(subprocess.Popen(command, env=os.environ | settings, **quiet))


@atexit.register
def _stop() -> None:
    for helper in _helpers:
        helper.kill()
        helper.wait()
