"""How a panel's errors move together, and joint paths that do so too.

Each series keeps its own quantiles. Its normal score is a sum of independent terms: one for the
whole panel, one for each of its groups, and its own. Its own has its forecast's dependence across
steps, and a shared one is a random walk plus noise.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.distribution import FEWEST_EVEN, FINE, even_scores, in_order_of
from dqlm.pooling.dynamics import Residuals
from dqlm.pooling.sample import id_hash
from dqlm.pooling.summaries import known_mean
from dqlm.results.forecast import Prediction

Groups: TypeAlias = Mapping[str, tuple[str, ...]]
"""For each id, its label in each grouping column."""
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
        self, forecast: Prediction, id: str, groups: Sequence[str], count: int, seed: int
    ) -> Floats:
        """(count, steps). Series that are given one seed and a common group share its term."""
        h, names = np.arange(1, forecast.steps + 1), ["", *groups]
        shares = self.shares_at(h)
        z = forecast.distribution.scores(count, _stream(seed, 1, id))
        z *= np.sqrt(1 - shares.sum(axis=0))
        for name, share in zip(names, shares, strict=True):
            z += _shared_term(self, seed, name, count, len(h)) * np.sqrt(share)
        table = forecast.distribution.quantiles(FINE)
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


def _standardised(residuals: Residuals) -> Residuals:
    """Centred, and over no less than the series' mean error. The spread of one that is mostly zero
    is tiny, and would make much of the slight errors that all its zeros share."""
    seen, errors = residuals.spread > 0, residuals.standardised * residuals.spread
    errors = np.where(seen, errors, np.nan)
    errors -= known_mean(errors)
    spread = np.maximum(residuals.spread, known_mean(np.abs(errors)))
    return Residuals(np.where(seen, errors / (spread + ~seen), 0), np.where(seen, spread, 0))


def _correlation(residuals: Residuals, codes: Ints) -> float:
    """The mean over pairs of series that share a code, weighted as in a total's variance."""
    scores, weights = residuals
    sums = np.zeros((2, codes.max() + 1, weights.shape[1]))
    square = (weights**2 * scores**2).sum() / (weights**2).sum()
    for total, terms in zip(sums, (weights * scores, weights), strict=True):
        np.add.at(total, codes, terms)
    pairs = (sums[1] ** 2).sum() - (weights**2).sum()
    products = (sums[0] ** 2).sum() - (weights**2 * scores**2).sum()
    return float(products / (pairs * square)) if pairs > 1e-9 * (weights**2).sum() else 0.0


def measure_dependence(
    residuals: Sequence[Residuals], knots: Ints, labels: Sequence[tuple[str, ...]]
) -> Dependence:
    """From the pooled regression's errors at each of the horizons `knots`."""
    codings = [np.zeros(len(residuals[0].spread), np.int64)]
    codings += [np.unique(each, return_inverse=True)[1] for each in zip(*labels, strict=True)]
    errors = [_standardised(each) for each in residuals]
    shares = np.array([[_correlation(each, codes) for each in errors] for codes in codings])
    shares[0] = shares[0].clip(0, MOST_SHARED)
    shares[1:] = np.maximum(shares[1:] - shares[0], 0)
    shares[1:] *= np.minimum((MOST_SHARED - shares[0]) / (shares[1:].sum(axis=0) + 1e-9), 1)

    sizes = np.array([np.median(each.spread[each.spread > 0]) for each in residuals])
    variances, shared = (sizes / sizes[0]) ** 2, 0.5
    if len(errors) > 1:
        first, second = errors[0].standardised[:, :-1], errors[1].standardised
        shared = (first * second).sum() / ((second**2).sum() + 1e-100) * variances[1] ** 0.5
    return Dependence(knots, shares, variances, float(np.clip(1 - shared, 0.01, 1)))
