"""The lane kernels are vector code throughout, and call nothing."""

import platform
import re

import numba
import numpy as np
import pytest

from dqlm.kernels.batch import VECTOR
from dqlm.kernels.compiler import OPTIONS
from dqlm.kernels.lanes import numbers
from dqlm.kernels.laplace import tilt


@pytest.mark.skipif(platform.machine() != "x86_64", reason="It reads x86 assembly.")
def test_the_exact_update_with_its_mills_ratio_and_exponential_is_packed():
    @numba.njit(**OPTIONS)
    def update(packed):
        x = numbers(packed)
        x[0], x[1], x[2], x[3] = tilt(x[0], x[1], x[2], x[3])

    update(VECTOR.pack(np.array([[0.3, 1.0, 0.2, 0.5]])))
    assembly = update.inspect_asm(update.signatures[0])
    arithmetic = re.findall(r"\bv?(?:fn?m(?:add|sub)\d+|add|sub|mul|div|sqrt)([ps])d\b", assembly)
    assert arithmetic.count("p") > 100
    assert arithmetic.count("s") == 0
    assert not re.search(r"\$(exp|log|erfc)\b|NRT_MemInfo_alloc", assembly)
