"""Kernels compile, and load from their cache, on a Numba that has lost the internals which we use."""

import os
import subprocess
import sys

import pytest

from torchtrack_kernels import numba_internals

PROGRAM = """
import numba.core.caching, numba.core.codegen, numba.core.cpu, numba.core.event, numba.core.runtime
import numpy as np

names = [(numba.core.caching, "FunctionCache"), (numba.core.codegen, "CPUCodeLibrary"), (numba.core.runtime, "rtsys"),
         (numba.core.cpu, "CPUTargetOptions"), (numba.core.event, "register")]
gone = [(module, name, vars(module).pop(name)) for module, name in names]
from torchtrack_kernels.jit import flat, inline
for module, name, value in gone:  # this Numba needs them itself
    setattr(module, name, value)

@inline
def scaled(value, factor):
    return value * factor

@flat
def total(values):
    return scaled(values[0], 2) + scaled(values[1], 3)

print(total(np.array([1.0, 10.0])), sum(total.stats.cache_hits.values()))
"""


@pytest.mark.slow
def test_stock_numba_compiles_and_caches(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    said = [subprocess.check_output([sys.executable, tmp_path / "program.py"], env=environment) for _ in range(2)]
    assert [own.split() for own in said] == [[b"32.0", b"0"], [b"32.0", b"1"]]


def test_an_option_that_numba_lacks_is_left_out():
    assert numba_internals.known(forceinline=True, no_such_option=True) == {"forceinline": True}


def test_a_quick_load_that_fails_is_left_to_numba(monkeypatch):
    class Cache:
        def load_overload(self, signature, context):
            return "stock"

    monkeypatch.setattr(numba_internals, "_FunctionCache", Cache)
    monkeypatch.setattr(numba_internals, "_runtime", None)
    compiled = type("Compiled", (), {"_cache": Cache()})
    numba_internals.load_quickly(compiled)
    assert compiled._cache.load_overload((), None) == "stock"
