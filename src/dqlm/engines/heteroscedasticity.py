"""How the noise's size varies with the regressors and events: h_t = 1 + (x_t − x̄)'γ.

If y is a line plus h times noise, the τ quantile's coefficients are the median's plus d_τ γ, where
d_τ is the noise's quantile. All the residuals tell of γ, so through it the quantiles share.
"""

import math
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.engines.horseshoe import prior_variances
from dqlm.spec.components import Transfer, is_shrunk
from dqlm.spec.holidays import Holidays
from dqlm.spec.interventions import Step
from dqlm.spec.system import System

_LEAST = 0.15
"""A line can fall below zero, so h stops here."""
_FEWEST = 4
"""The steps of an event, and without it, that can tell its spread from its effect."""


@dataclass(frozen=True)
class SpreadSlopes:
    states: Ints
    """The coefficients whose regressors vary."""
    centres: Floats
    units: Floats
    """γ is the effect of so much of each regressor."""
    mean: Floats
    variance: Floats

    def sizes(self, system: System) -> Floats:
        """h at each step."""
        F = inputs_of(system)[0]
        return np.maximum(1 + (F[:, self.states] - self.centres) @ (self.mean / self.units), _LEAST)

    def select(self, index: Ints) -> "SpreadSlopes":
        arrays = self.centres, self.units, self.mean, self.variance
        return SpreadSlopes(self.states[index], *(values[index] for values in arrays))


def _decayed(x: Floats, decay: float) -> list[float]:
    return [*accumulate(x.tolist(), lambda effect, new: decay * effect + new)]


def inputs_of(system: System) -> tuple[Floats, Ints]:
    """Each state's input at each step, and the states of the effects that may change the size.

    The input is F, but a Transfer's gain has the effect that a gain of 1 would have.
    """
    F = system.design.F
    states = system.regressors.tolist()
    for part in system.layout.parts:
        own = np.arange(system.size)[part.states]
        if is_shrunk(part.component) or not (np.diag(system.C0)[own] > 0).any():
            continue
        if isinstance(part.component, Step | Holidays):
            on = np.count_nonzero(F[:, own], axis=0)
            states += own[np.minimum(on, len(F) - on) >= _FEWEST].tolist()
        elif isinstance(part.component, Transfer):
            rows, columns, values = system.design.G
            decay, x = (values[:, (rows == own[0]) & (columns == n)][:, 0] for n in own)
            F = np.array(np.broadcast_to(F, (len(x), system.size)))
            F[:, own[1]] = _decayed(x, float(decay[0]))
            states.append(own[1])
    return F, np.sort(np.array(states, np.int64))


def regressor_units(X: Floats) -> Floats:
    """Each column's sd, or a fifth of its range if that is more, as for a rare event's."""
    peak = np.maximum(np.abs(X).max(axis=0), 1e-300)
    return np.asarray(np.maximum(peak * (X / peak).std(axis=0), np.ptp(X, axis=0) / 5))


def fit_slopes(F: Floats, states: Ints, residuals: Floats) -> SpreadSlopes | None:
    """Regress the residuals' sizes on some columns of F, by weighted least squares.

    γ has a horseshoe prior, so regressors that leave the size alone add next to no noise.
    """
    seen = ~np.isnan(residuals)
    if not len(states) or len(F) == 1 or not (sizes := np.abs(residuals[seen])).any():
        return None
    states = states[np.ptp(F[seen][:, states], axis=0) > 0]
    if not len(states):
        return None
    X = F[seen][:, states]
    sizes = sizes / sizes.mean()
    centres = X.mean(axis=0)
    units = regressor_units(X)
    X, h = (X - centres) / units, np.ones(len(X))
    for _ in range(4):
        weights = 1 / (h * h * max(float(np.var(sizes / h)), 0.3))
        centred = X - weights @ X / weights.sum()
        precision = (centred.T * weights) @ centred
        shift = (weights * sizes) @ centred
        prior = prior_variances(precision, shift, 1 / math.sqrt(len(X)))
        covariance = np.linalg.inv(precision + np.diag(1 / prior))
        mean = covariance @ shift
        h = np.maximum(1 + X @ mean, 2 * _LEAST)
    return SpreadSlopes(states, centres, units, mean, np.diag(covariance).copy())
