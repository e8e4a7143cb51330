"""A series that has no values yet is forecast as a draw from those like it.

    log(level_i) = μ + Σ_a u_a(label of i in attribute a) + e_i        u_a ~ N(0, v_a)

Its siblings share the attributes that count for most. Each is forecast with the new series'
regressors and moved to its expected level. Their mixture has the spread between them as its doubt.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.distribution import (
    FINE,
    PredictiveDistribution,
    even_scores,
)
from dqlm.forecasting.stock_outs import find_collapse
from dqlm.pooling.groups import FEWEST_MEMBERS, Groups
from dqlm.pooling.sample import Place, Sample, id_hash, place_of
from dqlm.results.prediction import Prediction
from dqlm.series import Series, levels
from dqlm.spec.model_spec import ModelSpec, exposure_divisor, role_columns
from dqlm.spec.response import Support

MOST_SIBLINGS = 16
_RECENT = 52
_ROUNDS = 20
_DRAWS = 1_000


class Sibling(NamedTuple):
    id: str
    series: Series
    factor: float
    """The new series' expected level, over its own."""


def _level(spec: ModelSpec, series: Series) -> float:
    divisor = exposure_divisor(spec, series)
    y = series.values if divisor is None else series.values / divisor
    y = y[y == y][-_RECENT:]
    return float(y.mean()) if (y >= 0).all() else np.nan


def _is_selling(series: Series) -> bool:
    y = series.values[series.values == series.values]
    return bool(y[-_RECENT:].any()) and not find_collapse(y, are_counts=not (y % 1).any())


def label_effects(y: Floats, codes: Sequence[Ints]) -> tuple[list[Floats], Floats]:
    """Each attribute's u and v, by EM with one attribute at a time."""
    counts = [np.bincount(each) for each in codes]
    effects = [np.zeros(len(each)) for each in counts]
    left = y - y.mean()
    variances = np.full(len(codes), noise := left.var() / (1 + len(codes)) + 1e-12)
    for _ in range(_ROUNDS):
        doubt = 0.0
        for a, (own, n) in enumerate(zip(codes, counts, strict=True)):
            left = left + effects[a][own]
            posterior = 1 / (n / noise + 1 / variances[a])
            effects[a] = posterior * np.bincount(own, left) / noise
            left = left - effects[a][own]
            variances[a] = (effects[a] ** 2 + posterior).mean()
            doubt += posterior[own].mean()
        noise = (left**2).mean() + doubt + 1e-12
    return effects, variances


class Kin:
    """The series that may be siblings: those that still sell at the panel's end."""

    def __init__(self, spec: ModelSpec, found: Sample, attributes: Groups, end: Place) -> None:
        self._attributes = attributes
        self._series = found
        ids = [id for id, each in found.items() if place_of(each.calendar, len(each)) == end]
        ids = [id for id in ids if _is_selling(found[id])] or ids
        self._ids = sorted(ids, key=id_hash)
        width = max(map(len, attributes.values()), default=0)
        self._labels = np.array(
            [attributes.get(id, [""] * width) for id in self._ids], dtype=str
        ).reshape(len(ids), width)
        self._effects: list[dict[str, float]] = [{}] * width
        self._weights = np.ones(width)
        sizes = np.array([_level(spec, found[id]) for id in self._ids])
        # A series that has negative values, or has sold nothing, has no level on the log scale.
        if width and (is_sized := sizes > 0).sum() > 1:
            texts = [np.unique(each, return_inverse=True) for each in self._labels[is_sized].T]
            effects, variances = label_effects(np.log(sizes[is_sized]), [own for _, own in texts])
            pairs = zip(texts, effects, strict=True)
            self._effects = [dict(zip(names, u, strict=True)) for (names, _), u in pairs]
            # An attribute that leaves the level alone may still settle the season.
            self._weights = 0.5 ** np.arange(width) / 4 + variances / variances.sum()

    def _factor(self, labels: Sequence[str], n: int) -> float:
        """For a label that no series has yet, a sibling keeps its own, so their spread stays."""
        triples = zip(self._effects, labels, self._labels[n], strict=True)
        moves = (u[new] - u.get(own, 0.0) for u, new, own in triples if new and new in u)
        return float(np.exp(sum(moves)))

    def siblings(self, id: str) -> list[Sibling]:
        """The most alike, and then the next most until there are enough."""
        if not self._ids:
            return []
        labels = self._attributes.get(id, ("",) * len(self._weights))
        likeness = ((self._labels == labels) & (self._labels != "")) @ self._weights
        order = np.argsort(-likeness, kind="stable")[:MOST_SIBLINGS]
        chosen = order[likeness[order] >= likeness[order[:FEWEST_MEMBERS][-1]]].tolist()
        ids = {n: self._ids[n] for n in chosen}
        return [Sibling(id, self._series[id], self._factor(labels, n)) for n, id in ids.items()]


def at_origin(rows: Series, end: Place, horizon: int) -> tuple[Series, int] | None:
    """The new series as one missing value at the panel's end, and the steps ahead that come before
    its first row. None if it has no row after that end, and no zero at it."""
    step, first = place_of(rows.calendar, 0)
    start = end[1] - first
    if step != end[0] or start >= len(rows) + (rows.values[-1] == 0):
        return None
    steps = np.arange(start, len(rows)).clip(0)[: horizon + max(-start, 0)]
    future = {name: x[steps] for name, x in rows.columns.items()}
    columns = {name: np.full(1, np.nan) for name in future}
    calendar = rows.calendar.shifted(start - 1)
    return Series(np.full(1, np.nan), calendar, rows.name, columns, future=future), max(-start, 0)


def standing_in(spec: ModelSpec, sibling: Series, new: Series) -> Series:
    """The sibling, with the new series' regressors ahead, kept within its own range.

    One that lies wholly outside, as a dearer product's price does, counts relative to its median.
    """
    future = {}
    for name, x in new.future.items():
        past = sibling.columns.get(name, x)
        past = past[past == past]
        if name not in role_columns(spec) and len(past) and not levels.is_category(past):
            low = past.min()
            high = past.max()
            seen = x[x == x]
            if len(seen) and min(low, seen.min()) > 0 and (seen.min() > high or seen.max() < low):
                x = x * np.median(past) / np.median(seen)
            x = x.clip(low, high)
        future[name] = x
    return replace(sibling, future=future)


def mixture(
    forecasts: Sequence[Prediction], factors: Sequence[float], waiting: int
) -> tuple[PredictiveDistribution, Support]:
    """Of the siblings' forecasts. The first `waiting` steps are zero."""
    supports = [each.support for each in forecasts]
    counts = sum(each.counts for each in supports) > len(supports) / 2
    lower, upper = min(s.lower for s in supports), max(s.upper for s in supports)
    support = Support(counts, lower, upper, supports[0].rate)
    draws = [
        factor * each.support.restrict(each.distribution.quantiles(even_scores(_DRAWS)))
        for each, factor in zip(forecasts, factors, strict=True)
    ]
    ordered = np.sort(np.hstack(draws))
    z = even_scores(ordered.shape[1])
    table = np.array([np.interp(FINE, z, row) for row in ordered])
    table[:waiting] = 0.0
    weights = ["siblings"], np.ones((len(table), 1))
    quantiles = partial(_read, table + support.is_discrete / 2)
    paths = partial(_mixed_paths, [each.distribution for each in forecasts], factors)
    return PredictiveDistribution(quantiles, paths, weights=weights), support


def _read(table: Floats, z: Floats) -> Floats:
    return np.array([np.interp(z, FINE, row) for row in table])


def _mixed_paths(
    distributions: Sequence[PredictiveDistribution], factors: Sequence[float], count: int,
    rng: np.random.Generator,
) -> Floats:  # fmt: skip
    """A path keeps to one sibling, so a doubt about the level does not average out in a total."""
    each = -(-count // len(factors))
    pairs = zip(distributions, factors, strict=True)
    return rng.permutation(np.vstack([f * own.paths(each, rng) for own, f in pairs]))[:count]
