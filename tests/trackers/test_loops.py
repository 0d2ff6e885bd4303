"""The passes' small algorithms, against NumPy's and Python's."""

import numba
import numpy as np

from torchtrack.core import loops

RANDOM = np.random.default_rng(0)


def test_nth_is_the_sorted_value():
    nth = numba.njit(lambda values, count, rank: loops.nth(values, count, rank))
    for count in RANDOM.integers(1, 30, 200):
        values, rank = RANDOM.integers(0, 8, 30).astype(float), RANDOM.integers(count)
        assert nth(values.copy(), count, rank) == np.sort(values[:count])[rank]


def test_a_hash_table_gives_each_key_one_slot():
    keys = np.r_[RANDOM.integers(0, 2**62, 20), 64 * np.arange(12)]  # the last all begin at one slot
    table = np.full(loops.table_size.py_func(len(keys)), loops.VACANT)
    for key in [*keys, *keys]:
        table[loops.slot_of.py_func(table, key)] = key
    assert sorted(table[table != loops.VACANT]) == sorted(keys)


def test_solve_agrees_with_lapack():
    root, right = RANDOM.normal(size=(2, 4, 6))
    system = np.c_[root @ root.T, right]
    loops.solve.py_func(system)
    np.testing.assert_allclose(system, np.c_[np.eye(4), np.linalg.solve(root @ root.T, right)], atol=1e-10)
