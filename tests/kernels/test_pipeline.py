"""With fewer of Numba's passes, kernels still mean what they do in Python."""

import numba
import numpy as np
import pytest

from dqlm.kernels import compiler
from dqlm.kernels.compiler import inlined, kernel


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(compiler.numba.config, "CACHE_DIR", str(tmp_path))


@inlined
def ends(row, back):
    return row[0], row[-back]


def index(cube, places, result):
    for i in range(len(cube)):
        plane = cube[-1 - i]
        for j in range(plane.shape[0]):
            result[i, j, 0], result[i, j, 1] = ends(plane[j], 1)
            result[i, j, -1] = cube[i, places[j], -2] + plane.size + ends(cube[i, j][1:], 2)[0]


@pytest.mark.parametrize("order", ["C", "F"])
def test_indexing_agrees_with_numpy(order):
    cube = np.arange(24.0).reshape(2, 3, 4).copy(order)
    places = np.array([2, 0, 1], dtype=np.uint32)
    expected, found = np.zeros((2, 2, 3, 3))
    index(cube, places, expected)
    kernel(index)(cube, places, found)
    np.testing.assert_array_equal(found, expected)


def set_in_a_branch(x):
    total = 0.0
    for i in range(len(x)):
        if x[i] > 0:
            last = x[i]
        total += last
    return total


def test_a_variable_that_is_set_in_one_branch_keeps_its_value():
    assert kernel(set_in_a_branch)(np.array([1.0, -1.0, 4.0, -1.0])) == 10


def allocate(n):
    return np.zeros(n)[0]


def test_an_allocation_does_not_compile():
    with pytest.raises(numba.core.errors.NumbaError):
        kernel(allocate)(3)
