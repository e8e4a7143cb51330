"""A panel's shared model at one origin, and a series' forecast given it.

The pooled forecast is averaged with the series' own, each weighted by its precision. So a new or
noisy series leans on the panel, and one that the panel does not describe keeps its own forecast.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.errors import InputError
from dqlm.forecasting.distribution import PredictiveDistribution, SampledDistribution
from dqlm.forecasting.error_quantiles import interpolate
from dqlm.forecasting.explanation import Parts, Ranges
from dqlm.pooling.dependence import Dependence, Groups, measure_dependence
from dqlm.pooling.dynamics import Horizon, Index, Inputs, fit_horizon
from dqlm.pooling.factor import Factor, Scale
from dqlm.pooling.sample import Frame, Place, Sample, commonest_ends, place_of
from dqlm.pooling.summaries import changes, known_mean
from dqlm.results.forecast import Prediction
from dqlm.series import Series
from dqlm.settings import Settings
from dqlm.spec.model_spec import ModelSpec

_LEAST_SERIES = 3
_MOST_ROWS = 40_000
"""Of a horizon's regression. They come from the first series of the sample."""
_KNOTS = np.array([1, 2, 3, 4, 6, 9, 13, 20, 30, 45, 70, 110, 170, 260, 400])
"""The horizons that are learned. Between them the coefficients are interpolated."""
_FEW, _MOST_ENDS = 8, 3
_JUDGED, _PRIOR_ERRORS = 100, 10
_UNRULY = 6.0
"""A series is not learned from if its changes are this many times the upper quartile's."""
_NON_NEGATIVE = 0.9
_DECILES = np.array([-1.28, 1.28])


@dataclass(frozen=True)
class Pool:
    frame: Frame
    factor: Factor
    index: Index
    swing: float
    horizons: Horizon
    """Each array has a row for each of the first `_KNOTS`."""
    dependence: Dependence
    series: int
    """How many were learned from."""
    settings: Settings

    def forecast(self, series: Series, own: Prediction) -> Prediction:
        """The series' own forecast from this origin, improved if the panel has a say on it."""
        y, X = self.frame.values(series)[None], self.frame.inputs(series)[None]
        unlike = np.isnan(y).all() or (self.factor.power < 1 and (y < 0).any())
        if unlike or isinstance(own.distribution, SampledDistribution):
            return own
        inputs = Inputs(self.factor.decompose(y, X), self.index, self.swing)
        if np.isnan(inputs.parts.rest).all():
            return own
        t, h = np.full(own.steps, self.frame.steps - 1), np.arange(1, own.steps + 1)
        # After missing values, the errors are those of a longer horizon.
        reach = h + t - np.flatnonzero(inputs.parts.rest[0] == inputs.parts.rest[0])[-1]
        beta, covariance, gamma, d = self._at(h)[:2] + self._at(reach)[2:]
        x = inputs.rows(t, h, self.settings)[0][0]
        change = (x * beta).sum(axis=1)
        spread = (inputs.spread_rows(t, h, change[None])[0][0] * gamma).sum(axis=1)
        # β's error counts twice: it adds to a new error, and it made the fitted ones too small.
        doubt = 2 * np.einsum("hi,hij,hj->h", x, covariance, x)
        spread = np.sqrt((self._misfit(inputs) * spread) ** 2 + doubt)
        centre = inputs.level[0, -1] + change + inputs.parts.known[0, self.frame.steps - 1 + h]
        record = float(np.nanmax(inputs.parts.rest + inputs.parts.known[:, : self.frame.steps]))
        pooled = _Quantiles(
            inputs.parts.scale, centre, spread, d, record, own.support.is_discrete, self.settings
        )

        odds = self._odds(pooled, own, reach, int((y == y).sum()))
        average = _Average(own.distribution, pooled, np.nan_to_num(odds / (1 + odds)))
        distribution = PredictiveDistribution(average, own.distribution.copula, parts=average.parts)
        return replace(own, distribution=distribution)

    def _misfit(self, inputs: Inputs) -> float:
        """The size of the series' latest errors two steps ahead, over their spread."""
        rest, steps = inputs.parts.rest[0], min(len(self.horizons.beta), 2)
        (t,) = np.isfinite(rest[:-steps] + rest[steps:]).nonzero()
        t, h = t[-_JUDGED:], np.full(len(t[-_JUDGED:]), steps)
        change = inputs.rows(t, h, self.settings)[0] @ self.horizons.beta[steps - 1]
        spread = inputs.spread_rows(t, h, change)[0][0] @ self.horizons.gamma[steps - 1]
        sizes = np.abs(rest[t + h] - inputs.level[0, t] - change[0])
        prior = _PRIOR_ERRORS * spread.mean() if len(t) else 1.0
        return float((sizes.sum() + prior) / (spread.sum() + prior))

    def _odds(self, pooled: "_Quantiles", own: Prediction, reach: Ints, count: int) -> Floats:
        """On the pooled forecast at each step."""
        settings, tie, widths = self.settings, own.support.is_discrete / 4, []
        for quantiles in own.distribution.quantiles, pooled:
            # On the user's scale the lower forecast would be the narrower. Counts tie.
            ends = quantiles(_DECILES) + tie * np.sign(_DECILES)
            ends = pooled.scale.forward(ends if self.factor.power == 1 else np.maximum(ends, 0))
            widths.append(np.diff(ends)[:, 0].cumsum() + 1e-100)
        shared = self.dependence.shares_at(reach)[0]
        prior = settings.pooled_odds + settings.pooled_common_odds * shared**2
        # A series that has not seen a whole season cannot know how wrong its own forecast is.
        prior *= 1 + (max([_FEW, *self.frame.periods]) / count) ** 2
        learned = np.minimum(_KNOTS[len(self.horizons.beta) - 1] / reach, 1.0) ** 2
        # Where errors are shared, the narrower of two like forecasts is as often overconfident.
        gap = np.clip(np.log(widths[0] / widths[1]), -14, 14)
        gap *= gap**2 / (gap**2 + shared**2 + 1e-12)
        return np.asarray(prior * learned * np.exp(settings.pooled_sharpness * gap))

    def describe(self) -> str:
        """What was shared, in plain words."""
        shared = ["how a series' recent moves carry on", "how large its errors are"]
        shared += [f"the season of {period:.0f} steps" for period in self.frame.periods]
        shared += [f"the effect of {name}" for name in dict(self.frame.columns)]
        shared += ["the holidays' effects"] * bool(self.frame.holidays)
        return (
            f"From {self.series:,} series, the panel learned {', '.join(shared[:-1])} and "
            f"{shared[-1]}. About {self.dependence.shares[0, 0]:.0%} of the variance of a series' "
            "next error is common to all."
        )

    def _at(self, h: Ints) -> tuple[Floats, ...]:
        knots = _KNOTS[: len(self.horizons.beta)]
        place = np.interp(h, knots, np.arange(len(knots)))
        low, high, share = np.floor(place).astype(int), np.ceil(place).astype(int), place % 1
        return tuple(a[low] + (share * (a[high] - a[low]).T).T for a in self.horizons)


@dataclass(frozen=True)
class _Quantiles:
    scale: Scale
    centre: Floats
    spread: Floats
    d: Floats
    record: float
    is_discrete: bool
    settings: Settings

    def __call__(self, z: Floats) -> Floats:
        working = self.centre[:, None] + self.spread[:, None] * interpolate(
            self.d, z, self.settings
        )
        # Errors stop growing with the level beyond both the record and the forecast.
        inside = np.minimum(working, np.maximum(self.centre, self.record)[:, None])
        values = self.scale.inverse(inside)
        values += (working - inside) / self.scale.slope(values)
        return values + self.is_discrete / 2  # The middle of a count's jitter


@dataclass(frozen=True)
class _Average:
    own: PredictiveDistribution
    pooled: _Quantiles
    weights: Floats

    def __call__(self, z: Floats) -> Floats:
        own = self.own.quantiles(z)
        return own + self.weights[:, None] * np.nan_to_num(self.pooled(z) - own)

    def parts(self, ranges: Ranges) -> Parts:
        moved = self(np.zeros(1)) - self.own.quantiles(np.zeros(1))
        return (self.own.parts(ranges) if self.own.parts else {}) | {"panel": moved[:, 0]}


def learn_pool(
    spec: ModelSpec, sample: Sample, end: Place, horizon: int, settings: Settings,
    groups: Groups | None = None, before: Pool | None = None,
) -> Pool | None:  # fmt: skip
    """From the sample's values before `end`. None if they are too few.

    Given the pool of an origin shortly `before`, its regressions are kept.
    """
    starts = {id: place_of(series.calendar, 0) for id, series in sample.items()}
    sample = {id: sample[id] for id, (step, n) in starts.items() if step == end[0] and n < end[1]}
    if len(sample) < _LEAST_SERIES:
        return None
    frame = Frame.of(spec, sample, end, horizon)
    rows = {id: y for id, series in sample.items() if (y := _values(frame, series)) is not None}
    signed = {id for id, y in rows.items() if (y < 0).any()}
    power = 1.0 if len(signed) > (1 - _NON_NEGATIVE) * len(rows) else settings.pooled_power
    ids = [id for id in rows if power == 1 or id not in signed]
    if len(ids) < _LEAST_SERIES:
        return None
    y = np.array([rows[id] for id in ids])
    sizes = known_mean(changes(Scale.of(y, power).forward(y)))[:, 0]
    orderly = sizes <= _UNRULY * np.quantile(sizes, 0.75, method="lower")
    y, ids = y[orderly], [*compress(ids, orderly)]
    X = np.array([frame.inputs(sample[id]) for id in ids])
    factor = Factor.of(y, X, power)
    index = Index(factor.index, frame.periods)
    if before and (before.frame.periods, before.factor.power) == (frame.periods, power):
        return replace(before, frame=frame, factor=factor, index=index, series=len(ids))

    used = max(_MOST_ROWS // frame.steps, 60)
    parts = factor.decompose(y[:used], X[:used])
    known = parts.rest[parts.rest == parts.rest]
    swing = 1.25 * float(np.abs(known).mean()) + 1e-3 if len(known) else 1.0
    inputs, fits = Inputs(parts, index, swing), []
    for steps in _KNOTS[: np.searchsorted(_KNOTS, max(horizon, 2)) + 1].tolist():
        if (fit := fit_horizon(inputs, steps, settings)) is None:
            break
        fits.append(fit)
    if not fits:
        return None
    horizons, residuals = zip(*fits, strict=True)
    labels = [groups.get(id, ()) for id in ids[:used]] if groups else []
    dependence = measure_dependence(residuals, _KNOTS[: len(fits)], labels)
    stacked = Horizon(*map(np.array, zip(*horizons, strict=True)))
    return Pool(frame, factor, index, swing, stacked, dependence, len(ids), settings)


def learn_pools(
    spec: ModelSpec, sample: Sample, horizon: int, settings: Settings, groups: Groups | None = None
) -> dict[Place, Pool]:
    """One for each of the commonest origins, so that no series learns from after its own."""
    ends = commonest_ends(sample, _MOST_ENDS)
    pools = {end: learn_pool(spec, sample, end, horizon, settings, groups) for end in ends}
    return {end: pool for end, pool in pools.items() if pool is not None}


def _values(frame: Frame, series: Series) -> Floats | None:
    """None for a series that has no movement to learn from, or whose own forecast will fail."""
    try:
        y = frame.values(series)
    except InputError:
        return None
    return y if np.fmin.reduce(y) < np.fmax.reduce(y) else None


def pooled(pools: Mapping[Place, Pool], series: Series, own: Prediction) -> Prediction:
    """By the pool at the forecast's origin, if there is one."""
    pool = None if series.calendar.kept else pools.get(place_of(own.calendar, own.start))
    return own if pool is None or own.steps > pool.frame.horizon else pool.forecast(series, own)
