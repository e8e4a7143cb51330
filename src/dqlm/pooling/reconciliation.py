"""Reconcile a panel's forecasts with the forecast of its total.

The total's own history is far less noisy than its series', so its forecast is evidence about the
term c that all their normal scores share. Given c, the total's mean is m(c) = Σ E[Q_i(c + e_i)].
On the scale m⁻¹, the two forecasts of the total are combined as Bates and Granger's (1969) are,
and c takes the mean and variance that this implies. Every series moves with it, so paths still add.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.solve import Engine
from dqlm.forecasting.batch import known_mean
from dqlm.forecasting.distribution import (
    FINE,
    SampledDistribution,
    normal_scores,
)
from dqlm.model import fit_forecaster
from dqlm.pooling.dependence import MOST_SHARED, Dependence
from dqlm.results.forecast import Prediction, future_window
from dqlm.series import Series, levels
from dqlm.spec.automatic import Automatic
from dqlm.spec.components import Regression, Seasonal, Structure, Term
from dqlm.spec.holidays import Holidays
from dqlm.spec.model_spec import ModelSpec, excluded_steps

_GRID = np.linspace(-4, 4, 41)
"""Values of c."""
_ZERO = len(_GRID) // 2
_DECILES = normal_scores([0.1, 0.5, 0.9])
_CORRELATION = 0.25
"""That of the two forecasts' errors."""


def conditional_moments(forecast: Prediction, dependence: Dependence) -> Floats:
    """(steps, grid + 1): a series' mean at each c, and then its variance at c = 0. Both add up."""
    table, rows = forecast.support.restrict(forecast.distribution.quantiles(FINE)), []
    shares = dependence.shares_at(np.arange(1, forecast.steps + 1))[0]
    for values, share in zip(table, shares, strict=True):
        weights = np.exp((FINE - _GRID[:, None]) ** 2 / (2 * share - 2)) * np.gradient(FINE)
        weights /= weights.sum(axis=1, keepdims=True)
        means = weights @ values
        rows.append([*means, weights[_ZERO] @ (values - means[_ZERO]) ** 2])
    return np.array(rows)


def forecast_of_total(spec: ModelSpec, members: Sequence[Series], horizon: int) -> Prediction:
    """By the automatic model, with the members' holidays and mean regressors.

    They end at one time. Where some have no value, the others stand for them by their sizes.
    """
    longest = max(members, key=len)
    steps = len(longest)

    def stacked(rows: Iterable[Floats], ahead: int = 0) -> Floats:
        table = np.full((len(members), steps + ahead), np.nan)
        for row, series, values in zip(table, members, rows, strict=True):
            values = values[: len(series) + ahead]
            row[steps - len(series) :][: len(values)] = values
        return table

    y = stacked(np.where(excluded_steps(spec, each), np.nan, each.values) for each in members)
    sizes = known_mean(np.abs(y))[:, 0] + 1e-100
    share = sizes @ (y == y) / sizes.sum()
    total = np.nansum(y, axis=0) / np.where(share < 0.5, np.nan, share.round(12))
    means = {}
    for name in longest.columns:
        x = stacked((np.append(s.column(name), s.future.get(name, ())) for s in members), horizon)
        mean = sizes @ np.nan_to_num(x) / np.maximum(sizes @ (x == x), 1e-100)
        if (x == x).any(axis=0).all() and not levels.is_category(x) and np.ptp(mean[:steps]):
            means[name] = mean

    stated = list(spec.components or ())
    terms: list[Term] = [term for term in stated if isinstance(term, Automatic)] or [Automatic()]
    terms += [term for term in stated if isinstance(term, Holidays | Seasonal)]
    terms += [Regression()] * bool(means)
    past = Series(total, longest.calendar, columns={name: x[:steps] for name, x in means.items()})
    forecaster = fit_forecaster(ModelSpec(Structure(tuple(terms))), past, Engine("ep"))[0]
    future = {name: x[steps:] for name, x in means.items()} or None
    window = future_window(past.calendar, steps, horizon, forecaster.columns, future)
    return Prediction.of(forecaster, window)


class CommonTerm(NamedTuple):
    """At each step ahead, c's mean, and its variance before and after reconciling."""

    mean: Floats
    before: Floats
    variance: Floats

    @classmethod
    def of(cls, moments: Floats, total: Prediction, dependence: Dependence) -> "CommonTerm":
        """`moments` is the sum of the `conditional_moments` of the total's series."""
        m, shared = moments[:, :-1], dependence.shares_at(np.arange(1, len(moments) + 1))[0]
        slope = np.gradient(m, _GRID, axis=1)[:, _ZERO]
        summed = shared + moments[:, -1] / np.maximum(slope**2, 1e-100)
        deciles = total.distribution.quantiles(_DECILES)[: len(m)]
        deciles += total.support.is_discrete * (_DECILES / 5 - 0.5)  # Counts tie.
        low, gap, high = np.array([*map(np.interp, deciles, m, [_GRID] * len(m))]).T
        s0, s1, rho = np.sqrt(summed) + 1e-9, (high - low) / np.ptp(_DECILES), _CORRELATION
        ratio = s1.cumsum() / s0.cumsum()
        w = np.clip((1 - rho * ratio) / (1 + ratio**2 - 2 * rho * ratio), 0, 1)
        combined = (w * s1) ** 2 + ((1 - w) * s0) ** 2 + w * (1 - w) * (2 * rho * s0 * s1 + gap**2)
        # The rest of a change belongs to the series' own terms, which a few large ones may decide.
        common = shared / s0**2
        return cls(common * w * gap, shared, np.maximum(shared + common * (combined - summed), 0))

    @property
    def scale(self) -> Floats:
        """The sd of a series' whole score."""
        return np.sqrt(1 - self.before + self.variance)

    def unmoved(self) -> "CommonTerm":
        """For series that keep their own quantiles: c's mean is then an error that they share."""
        share = np.minimum(self.variance + self.mean**2, MOST_SHARED)
        return CommonTerm(0 * self.mean, share, share)

    def dependence(self, before: Dependence) -> Dependence:
        h = np.arange(1, len(self.mean) + 1)
        # The groups' terms and the series' own keep their proportions.
        common = self.variance / self.scale**2
        shares = before.shares_at(h)
        shares = np.vstack([common, shares[1:] * (1 - common) / (1 - shares[0])])
        variances = np.interp(h, before.knots, before.variances)
        return Dependence(h, shares, variances, before.noise)

    def reconciled(self, forecast: Prediction) -> Prediction:
        if isinstance(own := forecast.distribution, SampledDistribution):
            return forecast
        quantiles = _Moved(own.quantiles(FINE), self.mean, self.scale)
        return replace(forecast, distribution=replace(own, quantiles=quantiles))


@dataclass(frozen=True)
class _Moved:
    table: Floats
    mean: Floats
    scale: Floats

    def __call__(self, z: Floats) -> Floats:
        scores = self.mean[:, None] + self.scale[:, None] * z
        return np.array(
            [np.interp(x, FINE, row) for x, row in zip(scores, self.table, strict=True)]
        )
