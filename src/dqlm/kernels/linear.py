"""Small linear algebra on a sparse G and a symmetric C.

Kernels keep up only the lower triangle of a symmetric matrix. `mirror` restores the rest.
"""

from typing import Any, NamedTuple

from dqlm.kernels.compiler import inlined, pasted
from dqlm.kernels.lanes import Number, Numbers


class Pattern(NamedTuple):
    """Where a sparse matrix's values sit. The values end with a zero, for absent entries.

    Row i has the entries starts[i] to starts[i + 1], at least one. If the matrix is made of blocks
    no larger than 2 × 2, as trends, harmonics and regressions are, `pairs` lists them as well.
    """

    starts: Any
    columns: Any
    places: Any
    pairs: Any
    """(0 or n, 7): two states (a lone one twice), the places of the block's four entries, and
    whether it differs from the identity."""


@pasted
def at(values: Numbers, t: int) -> Numbers:
    """Row t, or the only row."""
    return values[min(t, len(values) - 1)]


@inlined
def dot(x: Numbers, y: Numbers) -> Number:
    total = x[0] * y[0]
    for i in range(1, len(x)):
        total += x[i] * y[i]
    return total


@inlined
def copy(source: Numbers, target: Numbers) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@inlined
def clear(target: Numbers) -> None:
    for i in range(len(target)):
        target[i] = 0.0


@inlined
def mirror(C: Numbers) -> None:
    for i in range(len(C)):
        for j in range(i):
            C[j, i] = C[i, j]


@inlined
def multiply(C: Numbers, x: Numbers, product: Numbers) -> None:
    """product ← Cx."""
    for i in range(len(x)):
        x_i = x[i]
        total = C[i, i] * x_i
        for j in range(i):
            total += C[i, j] * x[j]
            product[j] += C[i, j] * x_i
        product[i] = total


@inlined
def transform(pattern: Pattern, G: Numbers, x: Numbers, spare: Numbers) -> None:
    """x ← Gx."""
    pairs = pattern.pairs
    for n in range(len(pairs)):
        first, second = x[pairs[n, 0]], x[pairs[n, 1]]
        x[pairs[n, 0]] = G[pairs[n, 2]] * first + G[pairs[n, 3]] * second
        x[pairs[n, 1]] = G[pairs[n, 4]] * first + G[pairs[n, 5]] * second
    if len(pairs) == 0:
        copy(x, spare)
        for i in range(len(x)):
            total = 0.0
            for n in range(pattern.starts[i], pattern.starts[i + 1]):
                total += G[pattern.places[n]] * spare[pattern.columns[n]]
            x[i] = total


@inlined
def _sandwich_pairs(pairs: Any, G: Numbers, C: Numbers) -> None:
    """Each 2 × 2 block of C is loaded once, turned from both sides, and stored."""
    for row in range(len(pairs)):
        i, j, moves = pairs[row, 0], pairs[row, 1], pairs[row, 6]
        a = G[pairs[row, 2]]
        b = G[pairs[row, 3]]
        c = G[pairs[row, 4]]
        d = G[pairs[row, 5]]
        C[i, j] = C[j, i]
        for column in range(row + 1):
            if moves | pairs[column, 6]:
                u, v = pairs[column, 0], pairs[column, 1]
                iu, iv = a * C[i, u] + b * C[j, u], a * C[i, v] + b * C[j, v]
                ju, jv = c * C[i, u] + d * C[j, u], c * C[i, v] + d * C[j, v]
                e, f = G[pairs[column, 2]], G[pairs[column, 3]]
                g, h = G[pairs[column, 4]], G[pairs[column, 5]]
                C[i, u], C[i, v] = iu * e + iv * f, iu * g + iv * h
                C[j, u], C[j, v] = ju * e + jv * f, ju * g + jv * h


@inlined
def _sandwich_rows(pattern: Pattern, G: Numbers, C: Numbers, GC: Numbers) -> None:
    starts, columns, places, _ = pattern
    mirror(C)
    for i in range(len(C)):
        for j in range(len(C)):
            total = 0.0
            for n in range(starts[i], starts[i + 1]):
                total += G[places[n]] * C[columns[n], j]
            GC[i, j] = total
    for i in range(len(C)):
        for j in range(i + 1):
            total = 0.0
            for n in range(starts[i], starts[i + 1]):
                total += G[places[n]] * GC[j, columns[n]]
            C[i, j] = total


@inlined
def sandwich(pattern: Pattern, G: Numbers, C: Numbers, spare: Numbers) -> None:
    """C ← GCG'."""
    if len(pattern.pairs):
        _sandwich_pairs(pattern.pairs, G, C)
    else:
        _sandwich_rows(pattern, G, C, spare)
