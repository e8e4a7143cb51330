"""How far the filter's kernel is from the core's arithmetic limit, on x86.

    python benchmarks/arithmetic.py

The limit is the step's vector instructions at the rate that this core sustains on independent
multiply-adds, with divisions and roots at their own measured rate. It assumes that loads, stores
and loops are free and that no instruction waits for another, which one recursion cannot reach.
"""

import re

import numba
import numpy as np
from speed import least_times, series, table

import dqlm
from dqlm.engines import filter as filtering
from dqlm.engines.space import Problem, StateSpace
from dqlm.kernels.batch import VECTOR
from dqlm.kernels.compiler import OPTIONS
from dqlm.kernels.lanes import numbers
from dqlm.kernels.laplace import AsymmetricLaplace, tilt

ROUNDS, STEPS = 2_000_000, 20_000


@numba.njit(**OPTIONS)
def multiply_add(packed):
    x = numbers(packed)
    a, b, c, d, e, f, g, h, i, j, k = (
        x[0],
        x[1],
        x[2],
        x[3],
        x[4],
        x[5],
        x[6],
        x[7],
        x[8],
        x[9],
        x[10],
    )
    for _ in range(ROUNDS):
        a, b, c, d, e = a * k + k, b * k + k, c * k + k, d * k + k, e * k + k
        f, g, h, i, j = f * k + k, g * k + k, h * k + k, i * k + k, j * k + k
    x[0] = a + b + c + d + e + f + g + h + i + j


@numba.njit(**OPTIONS)
def divide(packed):
    x = numbers(packed)
    a, b, c, d, e, k = x[0], x[1], x[2], x[3], x[4], x[5]
    for _ in range(ROUNDS):
        a, b, c, d, e = k / a, k / b, k / c, k / d, k / e
    x[0] = a + b + c + d + e


@numba.njit(**OPTIONS)
def update(packed):
    x = numbers(packed)
    x[0], x[1], x[2], x[3] = tilt(x[0], x[1], x[2], x[3])


def operands():
    return VECTOR.pack(np.linspace(0.1, 0.6, 11)[None])


def main():
    fast, slow = least_times(lambda: multiply_add(operands()), lambda: divide(operands()))
    fast, slow = 1e9 * fast / ROUNDS / 10, 1e9 * slow / ROUNDS / 5
    update(operands())
    assembly = update.inspect_asm(update.signatures[0])
    registers = 8 // (8 if "zmm" in assembly else 4 if "ymm" in assembly else 2)
    quick = len(re.findall(r"\bv?(?:fn?m(?:add|sub)\d+|add|sub|mul|min|max)pd\b", assembly))
    divisions = len(re.findall(r"\bv?(?:div|sqrt)pd\b", assembly))
    rows, y = [], series(STEPS)
    for p in (4, 14, 54):
        model = dqlm.Model(
            dqlm.Trend(2) + dqlm.Seasonal(100, p // 2 - 1), 0.5, evolution=1, scale=1
        )
        system = model.fit(y, method="filter")._results.system
        space = StateSpace.of(system, 1e-4 * np.eye(p)[None])
        problem = Problem(
            space, y[None], AsymmetricLaplace(np.linspace(0.1, 0.9, 8)), np.ones((1, 1))
        )
        (seconds,) = least_times(lambda problem=problem: filtering.run(problem, record=False))
        # Gm, GCG', W, RF with half of F zero, f and q, and the update.
        algebra = 2 * p + 2 * p * (p + 2) + p + p * p // 2 + 2 * p + 2 * p + p * (p + 1) // 2
        limit = (algebra + quick / registers) * fast + divisions / registers * slow
        measured = 1e9 * seconds / STEPS
        rows.append([str(p), f"{measured:.0f}", f"{limit:.0f}", f"{limit / measured:.0%}"])
    table("A step of eight lanes", ["p", "Measured, ns", "Limit, ns", "Share of the limit"], rows)


if __name__ == "__main__":
    main()
