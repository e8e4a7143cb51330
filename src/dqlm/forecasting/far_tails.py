"""The automatic forecast's far tails, from more of the history than the calibrator reads.

Each tail is written as an upper one, in the user's units. In order:

1. Beyond 0.9 it leans to the shape of the standardised one-step errors' tail.
2. If the values have come near their record on separate occasions, it stays below the same quantile
   of their block maxima. So a load that stops at 100% is not forecast beyond it.
3. If high values have come at random, the spread is steady, and the forecast says no more than the
   *climate*, the law of all the values, it takes the climate's tail, which owes nothing to an
   estimated centre.
4. On a bent scale it is no heavier than the prior, `heaviest_tail`.

The first three are `pareto.top_quantiles` of the tuned steps.
"""

from functools import cached_property
from itertools import product

import numpy as np
from scipy.special import logit

from dqlm import pareto
from dqlm.arrays import Floats, Ints, median
from dqlm.engines.serial import lagged_sums
from dqlm.forecasting.batch import known_mean, sample_quantiles
from dqlm.forecasting.distribution import CHANCES, heaviest_tail
from dqlm.forecasting.evidence import Judge
from dqlm.forecasting.experts.protocol import LEVELS, MEDIAN, discounted
from dqlm.forecasting.track_record import ORIGINS
from dqlm.forecasting.wrappers.scale import Scale

_TENTH, _TWENTIETH, _HUNDREDTH, _LAST = np.searchsorted(-CHANCES, [-0.1, -0.05, -0.01, -0.002])
_USUAL = pareto.excess_at(-logit(CHANCES), 0.1)
"""The tail of a short series."""
_LEARNED = np.array([0.3, 0.6, 0.8, 0.9])
_FADING = np.array([1.0, 1.0, 1.0, 0.15])
"""At each level beyond 0.9, the errors' weight against the calibrator's, and the power of the
horizon by which it falls. A sum of errors is nearer the normal, and last of all in its tail."""
_HALF_LIVES = np.array([8.0, 50.0])
_FEWEST = 160
"""Fewer values say little more of a tail than the calibrator knows already."""
_PICKED = np.r_[1, MEDIAN - 2 : MEDIAN + 3, -2]
"""The forecast's levels that are set beside the values' own."""
_ALIKE = 0.25
"""The mean distance of the quantiles from 0.2 to 0.8, over the values' mean deviation, up to which
a forecast is the climate. At twice that the climate has no weight."""
_USUAL_WIDENING = 0.08
"""Where regressors change the width by more than this share, the past values begin not to apply."""
_SPREAD_MEMORY = 0.93
"""About RiskMetrics' discount of past squared returns."""
_CYCLE = 6.0
"""The standard errors by which an autocorrelation stands out among those at every lag."""
_BLOCKS = 32
_PILED = 0.3
_OCCASIONS = 4
"""The highest quarter of the block maxima must lie within this share of the way from the record to
the median, and make so many separate runs."""


class FarTails:
    def __init__(self, z: Floats, effects: Floats, judge: Judge, scale: Scale) -> None:
        """z is the values less their effects, (series, steps), with wild ones as they were."""
        self._z = z[:, : judge.ensemble.working.tuned]
        self._judge = judge
        self._scale = scale
        self._values = scale.inverse(z + effects)
        self._effects = effects
        self._counts = (self._z == self._z).sum(axis=1)
        self._known: dict[tuple[str, int, int], Floats] = {}

    def _top(self, name: str, sample: Floats, n: int, sign: int) -> Floats:
        if (name, n, sign) not in self._known:
            self._known[name, n, sign] = pareto.top_quantiles(sign * sample, CHANCES)
        return self._known[name, n, sign]

    def _reshaped(self, table: Floats, horizons: Ints) -> Floats:
        """With the errors' shape beyond 0.9."""
        weights = _LEARNED / horizons[:, None] ** _FADING
        for n, sign in product(np.flatnonzero(self._counts > ORIGINS).tolist(), (-1, 1)):
            own = self._errors(n, sign)
            other = self._errors(n, -sign)
            if own is None or self._recur(n, sign):
                continue
            side = table[n, :, MEDIAN::sign]
            distances = np.abs(side[:, _TENTH:] - side[:, :1])
            size = distances[:, :1] / (own[_TENTH] - own[0])
            if other is not None:  # The calibrator leans to symmetry, which shortens a long side.
                width = np.abs(side[:, [_TENTH]] - table[n][:, [MEDIAN - sign * _TENTH]])
                size = np.maximum(size, width / (own[_TENTH] + other[_TENTH]))
            # Up to 0.99 the calibrator sees today's skew, and errs only by being too narrow.
            near = distances[:, 1:-1]
            learned = np.maximum(size * (own[_TENTH + 1 : _HUNDREDTH + 1] - own[0]), near)
            near = np.maximum.accumulate(_between(near, learned, weights[:, :-1]), axis=1)
            learned = size * (own[_LAST] - own[_HUNDREDTH])
            last = near[:, -1:] + _between(np.diff(distances[:, -2:]), learned, weights[:, -1:])
            side[:, _TENTH + 1 :] = side[:, :1] + sign * np.hstack([near, last])
        return table

    def extended(
        self, table: Floats, origins: Ints, horizons: Ints, effects: Floats, widening: Floats
    ) -> Floats:
        """From (series, steps, `LEVELS`) to `TABLED`.

        `effects` are those at the steps. `widening` is the factor by which regressors or a stated
        doubt have changed each width, which the past values cannot know of.
        """
        table = self._reshaped(table, horizons)
        is_usual = (2 - np.abs(widening - 1) / _USUAL_WIDENING).clip(0, 1)
        weights = is_usual * self._climate_weights(table, effects)
        for n in np.flatnonzero(weights.any(axis=1)).tolist():
            weights[n] *= _have_one_size(self._z[n])
        sides = []
        is_long = self._counts >= _FEWEST
        for sign in (-1, 1):
            own = self._continued(sign * table[..., MEDIAN::sign], sign)
            for n in np.flatnonzero(is_long | weights.any(axis=1)).tolist():
                weight = weights[n] * (weights[n].any() and _come_at_random(sign * self._z[n]))
                if (limited := is_usual[n] * (weight < 1) * is_long[n]).any():
                    own[n] += limited[:, None] * (self._bounded(own[n], n, sign, origins) - own[n])
                if weight.any():
                    climate = self._climate(n, sign, effects[n])
                    far = own[n, :, _TWENTIETH + 1 :]
                    far += weight[:, None] * (climate[:, _TWENTIETH + 1 :] - far)
            sides.append(sign * own)
        lower, upper = sides
        upper = np.where(self._scale.power[..., None] < 1, self._plausible(upper, origins), upper)
        return np.sort(np.concatenate([lower[..., :0:-1], upper], axis=2))

    def _plausible(self, upper: Floats, origins: Ints) -> Floats:
        record = np.fmax.accumulate(self._values, axis=1)[:, origins]
        size = np.fmax(np.fmax(record, self._scale.size), upper[..., 0])
        return np.minimum(upper, size[..., None] * heaviest_tail(CHANCES))

    @cached_property
    def _standardised(self) -> Floats:
        """In the user's units. A leap from zero is vast on a log scale, and from a high level the
        same leap would be absurd."""
        steps = self._z.shape[1]
        ensemble = self._judge.ensemble
        forecasts = (ensemble.working.z - ensemble.filters.errors)[:, :steps]
        errors = self._values[:, :steps] - self._scale.inverse(forecasts + self._effects[:, :steps])
        sizes = discounted(np.abs(errors), _HALF_LIVES)[:, : steps - 1].mean(axis=2)
        sizes = np.maximum(sizes, known_mean(np.abs(errors)))  # A calm spell inflates none.
        return np.asarray(errors[:, 1:] / np.where(sizes > 0, sizes, np.nan))

    def _errors(self, n: int, sign: int) -> Floats | None:
        """The standardised one-step errors' quantiles, if they outnumber the calibrator's."""
        if self._counts[n] <= ORIGINS:
            return None
        found = self._top("errors", self._standardised[n], n, sign)
        return found if np.diff(found[: _LAST + 1]).min() > 1e-6 else None

    def _recur(self, n: int, sign: int) -> bool:
        """Whether the large errors come in a cycle, which other experts than the filters see."""
        if ("cycle", n, sign) not in self._known:
            self._known["cycle", n, sign] = _rank_correlations(sign * self._standardised[n], 0.1)
        scores = self._known["cycle", n, sign]
        return bool(scores.max() > max(_CYCLE, 2 * scores[0]))

    def _continued(self, side: Floats, sign: int) -> Floats:
        """The levels past 0.99 that `LEVELS` lacks."""
        shape = np.tile(_USUAL, (len(side), 1, 1))
        for n in np.flatnonzero(self._counts > ORIGINS).tolist():
            if (own := self._errors(n, sign)) is not None:
                shape[n] = own
        shape = shape[..., _HUNDREDTH + 1 :] - shape[..., [_HUNDREDTH]]
        shape /= shape[..., [_LAST - _HUNDREDTH - 1]]
        far = side[..., -2:-1] + np.diff(side[..., -2:]) * shape
        return np.concatenate([side[..., :-1], far], axis=2)

    def _climate_weights(self, table: Floats, effects: Floats) -> Floats:
        """A short series' climate counts only where two of its values lie well past a 0.99
        quantile. One may be a mistake. The second largest of n is passed with chance 2/(n + 1)."""
        counts = self._counts[:, None]
        levels = np.tile(LEVELS[_PICKED], (len(counts), 1))
        levels[:, 0] = np.minimum(1.5 / np.maximum(self._counts, 1), 0.5)
        levels[:, -1] = 1 - levels[:, 0]
        usual = sample_quantiles(self._z, levels)
        deviation = known_mean(np.abs(self._z - usual[:, [len(_PICKED) // 2]]))
        own = self._scale.forward(table[..., _PICKED].reshape(len(table), -1))
        gaps = own.reshape(*effects.shape, -1) - effects[..., None] - usual[:, None]
        is_refuted = np.maximum(gaps[..., 0], -gaps[..., -1]) > _ALIKE * deviation
        is_needed = (counts >= _FEWEST) | is_refuted
        weights = 2 - np.abs(gaps[..., 1:-1]).mean(axis=2) / (_ALIKE * deviation + 1e-9)
        return np.asarray(np.nan_to_num(weights).clip(0, 1) * (is_needed & (deviation > 0)))

    def _climate(self, n: int, sign: int, effects: Floats) -> Floats:
        """It is fitted in the user's units, since a tail of logs may have no mean in those."""
        scale = self._scale.row(n)
        plain = sign * self._top("climate", scale.inverse(self._z[[n]])[0], n, sign)
        return sign * scale.inverse(scale.forward(plain[None])[None] + effects[:, None])[0]

    def _bounded(self, side: Floats, n: int, sign: int, origins: Ints) -> Floats:
        tuned = self._values[n, : self._z.shape[1]]
        tuned = sign * tuned[tuned == tuned]
        maxima = np.maximum.reduceat(tuned, np.arange(_BLOCKS) * len(tuned) // _BLOCKS)
        is_high = maxima > np.sort(maxima)[-_BLOCKS // 4 - 1] - 1e-9 * np.ptp(tuned)
        if is_high[0] + (is_high[1:] > is_high[:-1]).sum() < _OCCASIONS:
            return side
        record = maxima.max()
        if record - maxima[is_high].min() > _PILED * (record - np.median(tuned)):
            return side
        bound = np.maximum(self._top("maxima", sign * maxima, n, sign), record)
        # A later record, or a 0.8 quantile beyond this one, soon refutes the bound.
        latest = np.fmax(np.fmax.accumulate(sign * self._values[n])[origins], side[:, 2])
        return np.minimum(side, bound + 10 * (latest - record).clip(0)[:, None])


def _between(first: Floats, second: Floats, weights: Floats) -> Floats:
    """Their geometric mean, with these weights on the second."""
    return np.asarray(first ** (1 - weights) * second**weights)


def _rank_correlations(values: Floats, top: float) -> Floats:
    """The autocorrelations from lag 1, in standard errors, of how deep each value lies in the
    highest share `top` of them."""
    seen = np.sort(values[values == values])
    shares = 1 - np.searchsorted(seen, values - 1e-9) / len(seen)
    depths = np.where(values == values, np.log(top / shares.clip(1e-9)).clip(0), np.nan)
    sums = lagged_sums(np.nan_to_num(depths - np.nanmean(depths)))
    return np.asarray(sums[1:] / (sums[0] + 1e-9) * len(seen) ** 0.5)


def _come_at_random(values: Floats) -> bool:
    """Whether the highest tenth neither cluster, drift nor recur."""
    scores = _rank_correlations(values, 0.1)
    count = np.count_nonzero(values == values)
    runs = [scores[:lags].sum() / lags**0.5 for lags in (1, 12, count // 8)]
    return bool(max(runs) < 4 and scores.max() < _CYCLE)


def _have_one_size(values: Floats) -> bool:
    """By a score test against a spread that moves, as that of returns does."""
    scores = _rank_correlations(np.abs(values - median(values[values == values])), 1.0)
    weights = _SPREAD_MEMORY ** np.arange(len(scores))
    return bool(scores @ weights < 3 * np.linalg.norm(weights))
