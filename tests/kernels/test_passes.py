"""Structs, the passes over them, and how those are compiled."""

import copy
import gc
import os
import subprocess
import sys
from typing import Annotated

import numpy as np
import pytest
from numpy import ndarray as Array

from torchtrack_kernels.passes import each
from torchtrack_kernels.structs import Stretch, Struct, struct


@struct
class Total(Struct):
    value: float


@struct
class Camera(Struct):
    steps: int
    failing: bool
    pairs: Annotated[Array, np.float32, 0, 2]
    recent: Annotated[Stretch, int, 0]
    own: Total

    def __init__(self, pairs):
        self.pairs, self.own, recent = np.array(pairs, np.float32), Total(), Stretch()
        recent.place(np.arange(10))
        self.recent = recent


@each
def advance(camera: Camera) -> None:
    if camera.failing:
        raise ValueError("this camera fails")
    camera.steps += 1
    camera.recent.start, camera.recent.stop = camera.steps, camera.steps + 2
    for n in range(len(camera.pairs)):
        camera.pairs[n, 1] += camera.recent.rows[-1]
        camera.own.value += camera.pairs[n, 0]


@each
def gather(camera: Camera, shared: Total) -> None:
    shared.value = 10 * shared.value + camera.own.value


def test_python_and_passes_see_the_same_attributes():
    cameras, shared = [Camera([[1, 0], [2, 0]]), Camera([[4, 5]])], Total()
    gc.collect()
    (advance + gather)(cameras, shared)
    advance(cameras[1:])
    assert shared.value == 34
    assert [own.pairs.tolist() for own in cameras] == [[[1, 2], [2, 2]], [[4, 10]]]
    assert [own.recent.rows.tolist() for own in cameras] == [[1, 2], [2, 3]]


def test_a_copy_shares_no_memory():
    camera = Camera([[1, 0]])
    advance([camera])
    advance([other := copy.deepcopy(camera)])
    assert [(own.steps, own.own.value, own.pairs[0, 1]) for own in (camera, other)] == [(1, 1, 2), (2, 2, 5)]


def test_an_error_in_a_pass_is_raised():
    camera = Camera([[1, 0]])
    camera.failing = True
    with pytest.raises(ValueError, match="this camera fails"):
        advance([camera])


@pytest.mark.parametrize(
    "wrong", [np.zeros((3, 2)), np.zeros((3, 3), "f4"), np.zeros(2, "f4"), np.zeros((2, 3), "f4").T, [[1.0, 2.0]]]
)
def test_an_array_that_a_pass_would_misread_is_refused(wrong):
    camera = Camera([[1, 0]])
    with pytest.raises(TypeError, match="pairs must be"):
        camera.pairs = wrong
    assert camera.pairs.tolist() == [[1, 0]]


HELPERS = """
from torchtrack_kernels.jit import inline
FACTOR = {}

@inline
def scaled(value):
    return value * FACTOR
"""
PASSES = """
from helpers import scaled
from torchtrack_kernels.passes import each
from torchtrack_kernels.structs import Struct, struct

@struct
class Count(Struct):
    value: int

@each
def first(count: Count) -> None:
    count.value += 1

@each
def second(count: Count) -> None:
    count.value = scaled(count.value)
"""
PROGRAM = """
import sys, torch
from own_passes import Count, first, second
from torchtrack_kernels import ahead

torch.set_num_threads(int(sys.argv[1]))
ahead.expect(second)
ahead.start()
codes = [helper.wait() for helper in ahead._helpers]
(first + second)([count := Count()])
print(count.value, codes, [sum(own.functions[0].stats.cache_hits.values()) for own in (first, second)])
"""


@pytest.mark.slow
def test_a_helper_compiles_what_is_expected_and_an_edit_makes_that_stale(tmp_path):
    def run(factor, threads):
        (tmp_path / "helpers.py").write_text(HELPERS.format(factor))
        command = [sys.executable, "-B", tmp_path / "program.py", str(threads)]
        settings = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
        return subprocess.check_output(command, env=os.environ | settings, text=True).strip()

    (tmp_path / "own_passes.py").write_text(PASSES)
    (tmp_path / "program.py").write_text(PROGRAM)
    assert run(2, threads=2) == "2 [0] [0, 1]"
    assert run(3, threads=1) == "3 [] [1, 0]"
