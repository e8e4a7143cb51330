"""Each series as its regressors' effects, a multiple of the panel's index, and a rest of its own.

    z_it = a_i + x_it'β_i + λ_i I_t + d_it        β_i ~ N(β̄, diag(τ²))        λ_i ~ N(1, ω²)

z is the fourth root of the values over its own mean, so that series of any size move alike. In a
panel that has negative values, z is the values over their usual change.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats
from dqlm.pooling.hierarchy import Hierarchy
from dqlm.pooling.summaries import changes, discounted, known_mean, lagged
from dqlm.series.profiles import column_medians

_WILD = 3.0
"""No value counts as further from the rest than this many times the range of the rest."""
_EFFECT_LEVEL = 10.0
"""The half-life, in steps, of the level that effects are measured from."""
_PRIOR_COUNT = 4.0
_LEAST_LOADING_VARIANCE = 0.02


class Scale(NamedTuple):
    """z = (y + shift)^power/unit. The arrays have a row for each series."""

    power: float
    shift: Floats
    unit: Floats

    @classmethod
    def of(cls, y: Floats, power: float, usual_change: float = 1e-100) -> "Scale":
        """`usual_change` stands in for that of a series which has shown none."""
        if power == 1:
            own = known_mean(changes(y))
            return cls(power, np.zeros((len(y), 1)), np.where(own > 0, own, usual_change))
        whole = ~(np.floor(y) < y).any(axis=1, keepdims=True)
        shift = np.where(whole, 0.5, known_mean(y) / 100)
        return cls(power, shift, known_mean((y + shift) ** power) + 1e-100)

    def row(self, n: int) -> "Scale":
        return Scale(self.power, self.shift[n], self.unit[n])

    def forward(self, y: Floats) -> Floats:
        return np.asarray((y + self.shift) ** self.power / self.unit)

    def inverse(self, z: Floats) -> Floats:
        if self.power == 1:
            return z * self.unit
        return np.maximum(np.maximum(z * self.unit, 0) ** (1 / self.power) - self.shift, 0)

    def slope(self, y: Floats) -> Floats:
        """That of `forward`."""
        return np.asarray(self.power * (y + self.shift) ** (self.power - 1) / self.unit)


class Decomposition(NamedTuple):
    """In units of the panel's usual change."""

    scale: Scale
    known: Floats
    """(series, T + horizon): a + x'β."""
    loading: Floats  # (series, 1)
    rest: Floats
    """(series, T): λI + d."""


def _tamed(y: Floats) -> Floats:
    ordered, counts = np.sort(y, axis=1), (y == y).sum(axis=1, keepdims=True)
    trim = (counts > 8) * (1 + counts // 100)
    low, high = (np.take_along_axis(ordered, n, 1) for n in (trim, counts - 1 - trim))
    reach = _WILD * (high - low) + np.maximum(np.abs(high), 1)
    return np.clip(y, low - reach, high + reach)


@dataclass(frozen=True)
class Factor:
    """What a panel's series have in common, up to an origin."""

    power: float
    unit: float
    usual_change: float
    """The median series', in the user's units."""
    input_units: Floats
    effects: Hierarchy
    index: Floats  # (1, T)
    loading_variance: float
    long_run: float
    """The variance of a sum of d, over what it would be if d had no serial correlation."""

    @classmethod
    def of(cls, y: Floats, X: Floats, power: float) -> "Factor":
        """y is (series, T), and X is (series, inputs, T + horizon)."""
        y, past = _tamed(y), X[..., : y.shape[1]]
        z = Scale.of(y, power).forward(y)
        sizes = known_mean(changes(z))
        unit = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
        spreads = np.sqrt(known_mean((past - known_mean(past)) ** 2))[..., 0]
        units = column_medians(np.where(spreads > 0, spreads, np.nan))
        none = Hierarchy(np.zeros(len(units)), np.ones(len(units)))
        change = float(np.median(known_mean(changes(y)))) + 1e-100
        factor = cls(power, unit, change, np.nan_to_num(units, nan=np.inf), none, z[:1], 0.0, 1.0)
        if len(units):
            effects = Hierarchy.of_regressions(factor._sums(z / unit, X), vague=3.0)
            factor = replace(factor, effects=effects)

        r = z / unit - factor._effects(z / unit, X)[:, : y.shape[1]]
        # A noisy series says less about the index, and a wild one all but nothing.
        weights = (r == r) / np.maximum(sizes / unit, 1.0) ** 2
        totals, own = weights.sum(axis=0), known_mean(r)
        for _ in range(4):
            index = (weights * np.nan_to_num(r - own)).sum(axis=0) / np.where(
                totals, totals, np.nan
            )
            own = known_mean(r - index)
        index = np.where(totals, index, np.nan_to_num(discounted(index, 1.5)))[None]

        slopes, variances, rest = _loadings(r, index)
        square = known_mean(rest**2) + 1e-12
        rho = np.clip(np.median(known_mean(rest * lagged(rest, 1)) / square), 0, 0.9)
        long_run = float((1 + rho) / (1 - rho))
        between = np.median((slopes - 1) ** 2) / 0.45 - long_run * np.median(variances)
        variance = max(float(between), _LEAST_LOADING_VARIANCE)
        return replace(factor, index=index, loading_variance=variance, long_run=long_run)

    def _sums(self, z: Floats, X: Floats) -> Floats:
        """Each series' sums of products of errors from a slow level, over its noise's variance."""
        rows = np.concatenate([X[..., : z.shape[1]] / self.input_units[:, None], z[:, None]], 1)
        rows = np.where(np.isnan(rows).any(axis=1, keepdims=True), np.nan, rows)
        rows = rows - lagged(discounted(rows, _EFFECT_LEVEL), 1)
        count, rows = (rows[:, -1] == rows[:, -1]).sum(axis=1), np.nan_to_num(rows)
        noise = ((rows[:, -1] ** 2).sum(axis=1) + _PRIOR_COUNT) / (count + _PRIOR_COUNT)
        return np.asarray(rows @ rows.swapaxes(1, 2) / noise[:, None, None])

    def _effects(self, z: Floats, X: Floats) -> Floats:
        if not X.shape[1]:
            return np.zeros((len(z), X.shape[2]))
        beta = self.effects.coefficients(self._sums(z, X)) / self.input_units
        return np.asarray((beta[..., None] * X).sum(axis=1))

    def decompose(self, y: Floats, X: Floats) -> Decomposition:
        y = _tamed(y)
        scale = Scale.of(y, self.power, self.usual_change)
        scale = scale._replace(unit=scale.unit * self.unit)
        z = scale.forward(y)
        effects = self._effects(z, X)
        r = z - effects[:, : y.shape[1]]
        slopes, variances, _ = _loadings(r, self.index)
        trust = self.loading_variance / (self.loading_variance + self.long_run * variances)
        loading = 1 + trust * (slopes - 1)
        level = known_mean(r - loading * self.index)
        return Decomposition(scale, level + effects, loading, r - level)


def _loadings(r: Floats, index: Floats) -> tuple[Floats, Floats, Floats]:
    """Each series' least-squares slope on the index, that slope's variance, and what is left."""
    x, r = np.where(r == r, index, np.nan), r - known_mean(r)
    x, counts = x - known_mean(x), (r == r).sum(axis=1, keepdims=True)
    square = known_mean(x * x) + 1e-12
    slopes = known_mean(x * r) / square
    rest = r - slopes * x
    noise = (counts * known_mean(rest**2) + _PRIOR_COUNT) / (counts + _PRIOR_COUNT)
    return slopes, noise / (square * np.maximum(counts, 1)), rest
