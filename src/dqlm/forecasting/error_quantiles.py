"""The quantile regression of the candidates' one-step errors: its inputs, prior and state.

`kernels.quantile_regression` has the equations.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dqlm.arrays import Bools, Floats
from dqlm.forecasting.distribution import normal_levels, student
from dqlm.kernels import quantile_regression as kernel
from dqlm.settings import Settings, kernel_constants
from dqlm.spec.components import Seasonal
from dqlm.spec.layout import Layout

GRID = np.linspace(-3.0, 3.0, 13)
"""The normal scores of the levels that are learned."""
_MATCHED = 1.5


def prior_quantiles(z: Floats, settings: Settings) -> Floats:
    """A Student-t's, scaled to be `prior_scale` times the normal's at z = 1.5."""
    df = settings.prior_df
    return student(z, df) * (settings.prior_scale * _MATCHED / student(np.array(_MATCHED), df))


@lru_cache(maxsize=4)
def quantile_prior(settings: Settings) -> kernel.Prior:
    """σ_τ = τ(1 − τ)/f(d_τ), which makes a quantile's posterior variance its sampling variance."""
    tau, step = normal_levels(GRID), 1e-4
    slope = (prior_quantiles(GRID + step, settings) - prior_quantiles(GRID, settings)) / step
    sigma = tau * (1 - tau) * slope * math.sqrt(2 * math.pi) * np.exp(GRID**2 / 2)
    recent = np.array([settings.recent_powers, settings.recent_discounts], dtype=np.float64)
    return kernel.Prior(tau, sigma, prior_quantiles(GRID, settings), *recent)


def shrunk_quantiles(own: Floats, count: float, settings: Settings) -> Floats:
    """From the quantiles on `GRID` of `count` errors over their mean size, towards the prior's.

    A level's quantile is as well known as the number of errors beyond it.
    """
    prior = quantile_prior(settings)
    beyond = count * np.minimum(prior.tau, 1 - prior.tau)
    return np.sort(own + (1.15 * prior.d - own) / (1 + beyond / settings.lag_shape_count))


def interpolate(Q: Floats, z: Floats, settings: Settings) -> Floats:
    """From quantiles on `GRID` to those at z: linear in the prior's, and parallel to it beyond."""
    knots, at = quantile_prior(settings).d, prior_quantiles(z, settings)
    inside = np.minimum(np.maximum(at, knots[0]), knots[-1])
    left = np.minimum(np.searchsorted(knots, inside, "right"), len(knots) - 1) - 1
    share = (inside - knots[left]) / (knots[left + 1] - knots[left])
    return Q[:, left] * (1 - share) + Q[:, left + 1] * share + (at - inside)


@dataclass(frozen=True)
class ErrorQuantiles:
    frequencies: Floats
    """Those of the seasonal inputs, in cycles a step."""
    moments: Floats
    squares: Floats
    spread: Floats
    quantiles: Floats
    """These four are `kernels.quantile_regression.State`."""

    @classmethod
    def at_prior(
        cls, layout: Layout, settings: Settings, others: tuple[int, ...] = ()
    ) -> "ErrorQuantiles":
        """`others` are the periods of seasons that were taken out of the candidates' values."""
        periods = [p.component.period for p in layout.parts if isinstance(p.component, Seasonal)]
        periods += others
        counts = [min(int(period // 2), settings.spread_harmonics) for period in periods]
        frequencies = [n / p for p, k in zip(periods, counts, strict=True) for n in range(1, k + 1)]
        inputs = 1 + len(layout.columns)
        size = 2 * (inputs + len(frequencies))
        return cls(
            np.array(frequencies),
            np.zeros((4, inputs)),
            np.ones(len(settings.recent_powers)),
            np.zeros((4, size)),
            np.zeros((len(GRID), 4, size)),
        )

    def advance(
        self,
        u: Floats,
        weights: Floats,
        inputs: Floats,
        first: int,
        settings: Settings,
        stuck: Bools | None = None,
    ) -> tuple["ErrorQuantiles", Floats, Floats]:
        """Take in the errors u, which start at step `first`. `inputs` has the predicted level and
        the regressors. Also return each step's spread, and its quantiles on `GRID` over that."""
        X, waves = np.ones((len(u), self.spread.shape[1])), len(self.frequencies)
        if waves:
            angles = np.arange(first, first + len(u))[:, None] * (2 * np.pi * self.frequencies)
            X[:, -2 * waves : -waves], X[:, -waves:] = np.cos(angles), np.sin(angles)
            X[:, -2 * waves :] *= math.sqrt(2)
        arrays = self.moments, self.squares, self.spread, self.quantiles
        state = kernel.State(*(array.copy() for array in arrays))
        s, Q = np.empty(len(u)), np.empty((len(u), len(GRID)))
        constants = kernel_constants(kernel.Constants, settings)
        stuck = np.zeros(len(u), dtype=bool) if stuck is None else stuck
        kernel.regress(
            u, weights, stuck, inputs, X, quantile_prior(settings), constants, state, s, Q
        )
        Q.sort(axis=1)
        return ErrorQuantiles(self.frequencies, *state), s, Q
