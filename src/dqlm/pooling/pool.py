"""A panel's shared model at one origin, and its forecasts of the panel's series."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.errors import InputError
from dqlm.pooling.averaging import PooledForecast, PooledQuantiles
from dqlm.pooling.dependence import Dependence
from dqlm.pooling.dynamics import Horizon, Index, Inputs, dot
from dqlm.pooling.factor import Factor
from dqlm.pooling.sample import Frame, Place, place_of
from dqlm.results.forecast import Prediction
from dqlm.series import Series
from dqlm.settings import Settings

_FEW = 8
"""The steps that stand for a season, in a panel that has no longer one."""
_JUDGED, _PRIOR_ERRORS = 100, 10


@dataclass(frozen=True)
class Pool:
    frame: Frame
    factor: Factor
    index: Index
    swing: float
    horizons: Horizon
    """Each array has a row for each of `dependence.knots`."""
    dependence: Dependence
    ids: tuple[str, ...]
    """The series that were learned from."""
    settings: Settings

    @property
    def correlations(self) -> Floats:
        """The mean between two series' errors, at those horizons."""
        return np.asarray(self.dependence.shares[0])

    def forecasts(self, many: Sequence[Series]) -> list[PooledForecast | None]:
        """None for a series on which the panel has no say. No forecast depends on the others."""
        read = {n: each for n, series in enumerate(many) if (each := self._read(series))}
        found = self._forecasts(*map(np.array, zip(*read.values(), strict=True))) if read else []
        by_place = dict(zip(read, found, strict=True))
        return [by_place.get(n) for n in range(len(many))]

    def _read(self, series: Series) -> tuple[Floats, Floats] | None:
        try:
            y, X = self.frame.values(series), self.frame.inputs(series)
        except InputError:  # Its own forecast fails too, and says why.
            return None
        is_empty = np.isnan(y + X[:, : len(y)].sum(axis=0)).all()
        return None if is_empty or (self.factor.power < 1 and (y < 0).any()) else (y, X)

    def _forecasts(self, y: Floats, X: Floats) -> list[PooledForecast]:
        inputs = Inputs(self.factor.decompose(y, X), self.index, self.swing)
        parts, steps = inputs.parts, self.frame.steps
        t, h = np.full(self.frame.horizon, steps - 1), np.arange(1, self.frame.horizon + 1)
        # After missing values, the errors are those of a longer horizon.
        reach = h + np.isfinite(parts.rest)[:, ::-1].argmax(axis=1, keepdims=True)
        beta, covariance = self._at(h, self.horizons.beta), self._at(h, self.horizons.covariance)
        x = inputs.rows(t, h, self.settings)[0]
        change = dot(x, beta)
        spread = dot(inputs.spread_rows(t, h, change)[0], self._at(reach, self.horizons.gamma))
        # β's error counts twice: it adds to a new error, and it made the fitted ones too small.
        doubt = 2 * dot(x, (covariance @ x[..., None])[..., 0])
        spread = np.sqrt((self._misfit(inputs) * spread) ** 2 + doubt)
        centre = inputs.level[:, -1:] + change + parts.known[:, steps:]
        records = np.nanmax(parts.rest + parts.known[:, :steps], axis=1)
        rows = zip(centre, spread, self._at(reach, self.horizons.d), records, strict=True)
        counts = (y == y).sum(axis=1)
        priors = zip(*self._prior(reach, counts[:, None]), counts.tolist(), strict=True)
        return [
            PooledForecast(PooledQuantiles(parts.scale.row(n), *row, self.settings), *prior)
            for n, (row, prior) in enumerate(zip(rows, priors, strict=True))
        ]

    def _misfit(self, inputs: Inputs) -> Floats:
        """The size of each series' latest errors two steps ahead, over their spread."""
        rest, steps = inputs.parts.rest, min(len(self.horizons.beta), 2)
        t = np.arange(self.frame.steps - steps)[-_JUDGED:]
        h, seen = np.full(len(t), steps), np.isfinite(rest[:, t] + rest[:, t + steps])
        change = dot(inputs.rows(t, h, self.settings)[0], self.horizons.beta[steps - 1])
        spread = dot(inputs.spread_rows(t, h, change)[0], self.horizons.gamma[steps - 1])
        sizes = np.abs(rest[:, t + steps] - inputs.level[:, t] - change)
        size, expected = (dot(np.where(seen, each, 0), 1.0) for each in (sizes, spread))
        count = seen.sum(axis=1)
        ratio = size / np.maximum(expected, 1e-100)
        return np.asarray((count * ratio + _PRIOR_ERRORS) / (count + _PRIOR_ERRORS))[:, None]

    def _prior(self, reach: Ints, counts: Ints) -> tuple[Floats, Floats]:
        """The odds on the pooled forecast before the widths are compared, and what is shared."""
        # Far ahead, series that merely drift alike share their errors too. So the next step counts.
        shared = self.correlations[0] * self._at(reach, self.correlations)
        odds = self.settings.pooled_odds + self.settings.pooled_common_odds * shared
        # A series that has not seen a whole season cannot know how wrong its own forecast is.
        odds *= 1 + (max([_FEW, *self.frame.periods]) / counts) ** 2
        return odds * np.minimum(self.dependence.knots[-1] / reach, 1.0) ** 2, shared

    def _at(self, h: Ints, rows: Floats) -> Floats:
        """Between the horizons that were learned, their rows are interpolated."""
        place = np.interp(h, self.dependence.knots, np.arange(len(rows)))
        low, high = rows[np.floor(place).astype(int)], rows[np.ceil(place).astype(int)]
        return np.asarray(
            low + (place % 1).reshape(h.shape + (1,) * (rows.ndim - 1)) * (high - low)
        )

    def describe(self) -> str:
        """What was shared, in plain words."""
        shared = ["how a series' recent moves carry on", "how large its errors are"]
        shared += [f"the season of {period:.0f} steps" for period in self.frame.periods]
        shared += [f"the effect of {name}" for name in dict(self.frame.columns)]
        shared += ["the holidays' effects"] * bool(self.frame.holidays)
        return (
            f"From {len(self.ids):,} series, the panel learned {', '.join(shared[:-1])} and "
            f"{shared[-1]}. About {self.correlations[0]:.0%} of the variance of a series' "
            "next error is common to all."
        )


Pools: TypeAlias = Mapping[Place, Pool]
"""By origin."""


def pooled_forecasts(pools: Pools, many: Sequence[Series]) -> list[PooledForecast | None]:
    """Each series' from its last step, by the pool at that origin if there is one."""
    ends = [None if each.calendar.kept else place_of(each.calendar, len(each)) for each in many]
    found: dict[int, PooledForecast | None] = {}
    for end, pool in pools.items():
        own = [n for n, each in enumerate(ends) if each == end]
        found.update(zip(own, pool.forecasts([many[n] for n in own]), strict=True))
    return [found.get(n) for n in range(len(many))]


def pooled(pools: Pools, series: Series, own: Prediction) -> Prediction:
    """The series' own forecast, from any origin, averaged with the pool's at that origin."""
    pool = None if series.calendar.kept else pools.get(place_of(own.calendar, own.start))
    found = pool and pool.forecasts([series])[0]
    return found.averaged(own) if found else own
