"""The form that AL, GAL and NGAL share once their location is taken out."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Bools, Floats, Ints

# Values evaluated at once. It bounds the memory of a quadrature, whatever the size of the input.
BATCH = 1024


class Law(NamedTuple):
    """The law of G₁/alpha − G₂/beta + N(0, normal_variance), with G₁, G₂ ~ Gamma(shape, 1)."""

    alpha: Floats
    beta: Floats
    shape: Floats
    normal_variance: Floats

    def cumulant(self, order: int) -> Floats:
        gammas = self.alpha**-order + (-self.beta) ** -order
        normal = self.normal_variance * (order == 2)
        return self.shape * float(math.factorial(order - 1)) * gammas + normal

    def mirrored(self, where: Bools) -> "Law":
        """The law of −X where `where` holds, and of X elsewhere."""
        return self._replace(
            alpha=np.where(where, self.beta, self.alpha),
            beta=np.where(where, self.alpha, self.beta),
        )

    def take(self, rows: Bools | Ints) -> "Law":
        return Law(*(parameter[rows] for parameter in self))

    def evaluate(
        self,
        function: Callable[["Law", Floats], Floats],
        x: Floats,
        *,
        at_infinity: float,
        batch: int = BATCH,
    ) -> Floats:
        """Broadcast, then call `function` on flat batches of finite x and valid parameters."""
        x, *parameters = np.broadcast_arrays(x, *self)
        result = np.empty(x.shape)
        for start in range(0, x.size, batch):
            rows = slice(start, start + batch)
            points = x.flat[rows]
            law = Law(*(parameter.flat[rows] for parameter in parameters))
            valid = np.isfinite(law).all(axis=0) & (law.normal_variance >= 0)
            valid &= (law.alpha > 0) & (law.beta > 0) & (law.shape > 0)
            values = np.where(valid & np.isinf(points), at_infinity, np.nan)
            valid &= np.isfinite(points)
            if valid.any():
                values[valid] = function(law.take(valid), points[valid])
            result.flat[rows] = values
        return result


def gamma_rates(drift: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """The alpha and beta for which (1 − t/alpha)(1 + t/beta) = 1 − drift·t − variance·t²/2."""
    # The smaller root comes from the roots' product, as the quadratic formula would cancel.
    total = np.hypot(drift, np.sqrt(2 * variance)) + np.abs(drift)
    slow = 2 / total
    fast = total / variance
    return np.where(drift > 0, slow, fast), np.where(drift > 0, fast, slow)
