"""How a panel's errors move together, and joint paths that do so too.

Each series keeps its own quantiles. Its normal score is a sum of independent terms: one for the
whole panel, one for each of its groups, and its own. Its own has its forecast's dependence across
steps, and a shared one is a random walk plus noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.batch import known_mean
from dqlm.forecasting.distribution import (
    FEWEST_EVEN,
    FINE,
    SampledDistribution,
    even_scores,
    in_order_of,
)
from dqlm.forecasting.pipeline import Pipeline
from dqlm.pooling.sample import id_hash
from dqlm.results.prediction import Prediction

MOST_SHARED = 0.98


@dataclass(frozen=True, eq=False)
class Dependence:
    knots: Ints
    shares: Floats
    """(1 + grouping columns, knots): each term's share of the variance at those horizons."""
    variances: Floats
    """Of the errors at those horizons, over the first's."""
    noise: float
    """The part of that which later steps do not share."""

    def shares_at(self, h: Ints) -> Floats:
        return np.array([np.interp(h, self.knots, row) for row in self.shares])

    def term(self, rng: np.random.Generator, count: int, steps: int) -> Floats:
        variances = np.interp(np.arange(1, steps + 1), self.knots, self.variances)
        walked = np.maximum.accumulate(np.maximum(variances - self.noise, 0))
        walk, noise = rng.standard_normal((2, count, steps))
        walk = (walk * np.sqrt(np.diff(walked, prepend=0))).cumsum(axis=1)
        return np.asarray((walk + self.noise**0.5 * noise) / np.sqrt(walked + self.noise))

    def paths(
        self, forecast: Prediction, rows: slice, steps: int, names: Sequence[str], count: int,
        seed: int, by_step: bool = False,
    ) -> Floats:  # fmt: skip
        """(count, rows) for those steps of the forecast, which are the last of the panel's `steps`.

        `names` are the series' id and then its groups. Series that are given one seed and a common
        group share its term. `by_step` saves time where the dependence across steps is not needed.
        """
        rng = _stream(seed, 1, names[0])
        if by_step and not isinstance(forecast.distribution, SampledDistribution):
            z = _shared_term(self, seed, "own", count, forecast.steps)[rng.permutation(count), rows]
        else:
            z = forecast.distribution.scores(count, rng)[:, rows]
        h = np.arange(1, steps + 1)[-z.shape[1] :]
        shares = self.shares_at(h)
        z *= np.sqrt(1 - shares.sum(axis=0))
        for name, share in zip(["", *names[1:]], shares, strict=True):
            z += _shared_term(self, seed, name, count, steps)[:, h - 1] * np.sqrt(share)
        table = forecast.distribution.quantiles(FINE)[rows]
        values = [np.interp(own, FINE, row) for own, row in zip(z.T, table, strict=True)]
        return forecast.support.restrict(np.column_stack(values))


def independent(columns: int) -> Dependence:
    return Dependence(np.ones(1, np.int64), np.zeros((1 + columns, 1)), np.ones(1), 0.5)


def _stream(seed: int, kind: int, name: str) -> np.random.Generator:
    return np.random.default_rng([seed, kind, id_hash(name)])


@lru_cache(maxsize=16)
def _shared_term(dependence: Dependence, seed: int, name: str, count: int, steps: int) -> Floats:
    """Its sampling error would not average out over series, so its scores are evenly spread."""
    term = dependence.term(_stream(seed, 0, name), count, steps)
    return in_order_of(term, even_scores(count)) if count >= FEWEST_EVEN else term


class Residuals(NamedTuple):
    """(series, origins). Both are zero where there is no error."""

    standardised: Floats
    spread: Floats
    """In the user's units."""


def _residuals(errors: Floats, spread: Floats) -> Residuals:
    """Centred, and over no less than the series' mean error. The spread of one that is mostly zero
    is tiny, and would make much of the slight errors that all its zeros share."""
    seen = errors == errors
    errors = errors - known_mean(errors)
    size = known_mean(np.abs(errors))
    spread = np.maximum(spread / known_mean(spread), 1) * size + 1e-100
    return Residuals(np.where(seen, errors / spread, 0), np.where(seen, spread, 0))


def _correlation(residuals: Residuals, codes: Ints) -> float:
    """The mean over pairs of series that share a code, weighted as in a total's variance."""
    scores, weights = residuals
    sums = np.zeros((2, codes.max() + 1, weights.shape[1]))
    square = (weights**2 * scores**2).sum() / ((weights**2).sum() + 1e-300) + 1e-100
    for total, terms in zip(sums, (weights * scores, weights), strict=True):
        np.add.at(total, codes, terms)
    pairs = (sums[1] ** 2).sum() - (weights**2).sum()
    products = (sums[0] ** 2).sum() - (weights**2 * scores**2).sum()
    return float(products / (pairs * square)) if pairs > 1e-9 * (weights**2).sum() else 0.0


def measure_dependence(judged: Pipeline, labels: Sequence[tuple[str, ...]]) -> Dependence:
    """From the past errors of a sample's series."""
    working, knots = judged.past_errors
    scale = judged.tuning.scale
    # All series miss their first season together, which says nothing of later errors.
    working = working[:, working.shape[1] // 3 :]
    origins = np.arange(judged.working.tuned)[-working.shape[1] :]
    errors = []
    for n, horizon in enumerate(knots.tolist()):
        targets = np.minimum(origins + horizon, origins[-1])
        z = judged.working.z[:, targets] + judged.effects[:, targets]
        predicted = scale.inverse(z - working[..., n])
        spread = judged.judge.predictors.volatility[:, origins, 1] / scale.slope(predicted)
        errors.append(_residuals(scale.inverse(z) - predicted, spread))
    codings = [np.zeros(len(working), np.int64)]
    codings += [np.unique(each, return_inverse=True)[1] for each in zip(*labels, strict=True)]
    shares = np.array([[_correlation(each, codes) for each in errors] for codes in codings])
    shares[0] = shares[0].clip(0, MOST_SHARED)
    shares[1:] = np.maximum(shares[1:] - shares[0], 0)
    shares[1:] *= np.minimum((MOST_SHARED - shares[0]) / (shares[1:].sum(axis=0) + 1e-9), 1)

    sizes = np.array(
        [each.spread.sum() / (np.count_nonzero(each.spread) + 1e-9) + 1e-100 for each in errors]
    )
    variances = (sizes / sizes[0]) ** 2
    shared = 0.5
    if len(errors) > 1:
        first = errors[0].standardised
        second = errors[1].standardised
        shared = (first * second).sum() / ((second**2).sum() + 1e-100) * variances[1] ** 0.5
    return Dependence(knots, shares, variances, float(np.clip(1 - shared, 0.01, 1)))
