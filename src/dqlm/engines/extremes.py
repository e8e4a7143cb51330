"""Return levels, from the peaks over a threshold.

At a time x, from −1 to 1 over the record, events pass the threshold u(x) at the yearly rate
λ exp(ax), and their excess is generalised Pareto with scale σ exp(bx) and shape ξ. The N-year level
is passed at the rate 1/N. It is a quantile of the climate, so no fitted path enters it.

The posterior averages over a trend and none. Once one is clear, the threshold follows it, so that
every decade has its share of the peaks (Northrop and Jonathan, Environmetrics 22, 2011).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp, softmax

from dqlm import pareto
from dqlm.arrays import Floats, Ints
from dqlm.engines.peaks import Peaks, find_peaks
from dqlm.errors import InputError
from dqlm.spec.transforms import Transform

_PEAKS_A_YEAR = 3
"""Fewer waste data, and more reach down to values that are no tail. Hydrologists take 2 to 5."""
_USUAL_PEAKS = (30, 1_000)
"""So many are sought in any record. More than the second would only cost time."""
_FEWEST_PEAKS = 8
_TREND_ODDS = 0.5
"""A trend widens the band at the record's ends, so it starts as the less likely."""
_RATE_SD = 0.7
_SCALE_SD = 0.3
"""The prior sds of a and b, given a trend. Once it is clear, b may be twice as large."""
_GRID = np.linspace(-4, 4, 49)
"""In prior sds."""
_CLEAR = 0.9
"""The probability of a trend past which the threshold follows it."""
_KENDALL = 2.8
"""In standard deviations. Six rising years pass it."""
_STRAY = 4.0
"""In mean changes from one year to the next. Highs so far off a line show a break, not a trend."""
_DRAWS = 10_000
_RANKS = 40
"""Of the lower peaks, which give the levels under the threshold."""


@dataclass(frozen=True)
class Line:
    """A straight trend on the scale of a transform."""

    transform: Transform
    slope: float = 0.0

    def carried(self, y: Floats, x: Floats | float) -> Floats:
        """From the middle of the record to x."""
        return (
            self.transform.inverse(self.transform.forward(y) + self.slope * x) if self.slope else y
        )


@dataclass(frozen=True)
class Extremes:
    """Posterior draws at one date. Arrays are (draws, 1), unless they say otherwise."""

    levels: Floats
    """(ranks,): the threshold, and then some lower peaks."""
    log_rates: Floats
    """(draws, ranks): at which each is passed in a year."""
    scale: Floats
    shape: Floats
    peaks: Floats
    """The record's, as they would be at this date, in falling order."""
    years: float
    """Those that were watched."""
    trend: float
    """Its posterior probability."""

    @property
    def shortest(self) -> float:
        """The return period of the lowest peak."""
        return float(np.exp(-np.median(self.log_rates[:, -1])))

    def return_levels(self, years: Floats) -> Floats:
        """(draws, years)."""
        depths = self.log_rates[:, :1] + np.log(years)
        found = self.levels[0] + self.scale * pareto.excess_at(depths, self.shape)
        for n in np.flatnonzero((depths < 0).any(axis=1)):
            lower = np.interp(-np.log(years), self.log_rates[n], self.levels)
            found[n] = np.where(depths[n] < 0, lower, found[n])
        return found

    def return_periods(self, values: Floats) -> Floats:
        """(draws, values). One past an end point is infinite."""
        ranks = np.arange(len(self.levels))
        places = np.interp(-values, -self.levels, ranks)
        rates = self.log_rates @ (1 - np.abs(ranks[:, None] - places)).clip(0)
        depths = pareto.depth_of((values - self.levels[0]).clip(0) / self.scale, self.shape)
        return np.asarray(np.exp(np.where(depths < 690, depths, np.inf) - rates))


class _Posterior:
    """On grids of a and b, which are independent given the threshold."""

    def __init__(self, y: Floats, x: Floats, per_year: float, line: Line) -> None:
        level = line.carried(y, -x)
        years = np.count_nonzero(y == y) / per_year
        wanted = min(max(round(_PEAKS_A_YEAR * years), _USUAL_PEAKS[0]), _USUAL_PEAKS[1])
        # Only the top eighth of the values is a tail, but a short record must make do.
        count = int(years * per_year)
        wanted = min(wanted, max(count // 8, min(_USUAL_PEAKS[0], count // 2)))
        self.peaks: Peaks = find_peaks(level, per_year, max(wanted, 1))
        self.heights = level[self.peaks.steps]
        if len(self.heights) > _FEWEST_PEAKS:
            wanted = min(wanted, len(self.heights) - 1)
            self.threshold, above = pareto.excesses(self.heights, wanted)
        if len(self.heights) <= _FEWEST_PEAKS or len(above) < _FEWEST_PEAKS:
            raise InputError(
                f"Return levels need at least {_FEWEST_PEAKS} separate peaks of their own heights "
                "in the upper half of the values, and this record has fewer. Use a longer one."
            )
        self.line = line
        self.count = len(above)
        steps = self.peaks.steps[: self.count]
        self.when = x[steps]
        self.excess = y[steps] - line.carried(np.full(self.count, self.threshold), self.when)

        self.a = _RATE_SD * _GRID
        self.b = _SCALE_SD * _GRID * (2 if line.slope else 1)
        shares, edges = np.histogram(x, 200, weights=self.peaks.exposure)
        self.watched = np.exp(np.outer(self.a, edges[1:] + edges[:-1]) / 2) @ shares
        self.tail = pareto.Posterior.of(self.excess / np.exp(np.outer(self.b, self.when)), None, 2)
        likelihoods = np.array([
            self.a * self.when.sum() - self.count * np.log(self.watched),
            self.tail.evidence - self.b * self.when.sum(),
        ])  # fmt: skip
        self.logs = likelihoods - _GRID**2 / 2 - logsumexp(-(_GRID**2) / 2)
        log_odds = logsumexp(self.logs, axis=1).sum() - likelihoods[:, len(_GRID) // 2].sum()
        self.trend = 1.0 if line.slope else float(expit(log_odds + np.log(_TREND_ODDS)))

    def at(self, x: float, steps: int) -> Extremes:
        """`steps` is the number of values."""
        rng = np.random.default_rng(0)
        none = np.eye(len(_GRID))[len(_GRID) // 2]
        moves = np.arange(_DRAWS) < self.trend * _DRAWS
        a, b = np.zeros((2, _DRAWS), np.int64)
        point = b.copy()
        for rows, weights in (moves, softmax(self.logs, axis=1)), (~moves, np.array([none, none])):
            count = int(rows.sum())
            a[rows] = rng.permutation(_resampled(weights[0], count))
            joint = _resampled((weights[1][:, None] * self.tail.weight).ravel(), count)
            b[rows], point[rows] = np.divmod(joint, self.tail.weight.shape[1])

        # The shares of all steps above the ranked peaks are sums of Dirichlet spacings.
        ranks = np.unique(np.geomspace(self.count + 1, len(self.heights), _RANKS).round()).astype(
            int
        )
        spacings = np.diff([0, self.count + 0.5, *ranks, steps + 1])
        shares = rng.dirichlet(spacings, _DRAWS).cumsum(axis=1)[:, :-1]
        log_rates = np.log(shares * steps / self.watched[a, None]) + self.a[a, None] * x
        levels = self.line.carried(np.append(self.threshold, self.heights[ranks - 1]), x)
        scale = self.tail.scale[b, point] * np.exp(self.b[b] * x)
        shape = self.tail.shape[b, point]

        stretch = np.exp(self.b[b].mean() * (x - self.when))
        peaks = -np.sort(-levels[0] - self.excess * stretch)
        years = self.count / np.exp(np.median(log_rates[:, 0]))
        return Extremes(levels, log_rates, scale[:, None], shape[:, None], peaks, years, self.trend)


def _resampled(weights: Floats, count: int) -> Ints:
    """Evenly, which leaves less noise than random draws."""
    return np.searchsorted(
        weights.cumsum() / weights.sum(), (np.arange(count) + 0.5) / max(count, 1)
    )


class _Highs(NamedTuple):
    """The level of the threshold, roughly, in each well-watched year."""

    x: Floats
    y: Floats

    @classmethod
    def of(cls, y: Floats, x: Floats, per_year: float) -> "_Highs":
        edges = np.arange(len(y), -1, -max(per_year, 1, len(y) / 400 // per_year * per_year))
        years = [slice(*pair) for pair in pairwise(edges[::-1].astype(int))] or [slice(None)]
        seen = np.array([np.count_nonzero(y[year] == y[year]) for year in years])
        years = [year for year, n in zip(years, seen, strict=True) if n > 0.75 * seen.max()]
        share = min(4 * _PEAKS_A_YEAR / per_year, 1 / 8)
        return cls(*np.array([(x[t].mean(), np.nanquantile(y[t], 1 - share)) for t in years]).T)

    def _slopes(self, y: Floats) -> Floats:
        first, second = np.triu_indices(len(y), 1)
        return np.asarray((y[second] - y[first]) / (self.x[second] - self.x[first]))

    @property
    def has_trend(self) -> bool:
        """By Mann and Kendall's test. A steep trend makes one long event, so peaks cannot tell."""
        n = len(self.x)
        variance = n * (n - 1) * (2 * n + 5) / 18
        return bool(np.sign(self._slopes(self.y)).sum() ** 2 > _KENDALL**2 * variance)

    def line(self, transform: Transform) -> Line:
        """Theil and Sen's."""
        slopes = self._slopes(transform.forward(self.y))
        return Line(transform, float(np.median(slopes)) if len(self.x) > 2 else 0.0)

    def stray_from(self, line: Line) -> bool:
        """Whether a quarter of them lie far from it, or the last two far to one side."""
        if len(self.x) < 6:
            return False
        errors = line.transform.forward(self.y) - line.slope * self.x
        rounding = 1e-9 * np.abs(errors).max()
        errors -= np.median(errors)
        far = max(errors[-2:].min(), -errors[-2:].max(), np.quantile(np.abs(errors), 0.75))
        changes = np.diff(errors)
        usual = np.sort(np.abs(changes - np.median(changes)))[:-1].mean()  # Less a break
        return bool(far > _STRAY * usual + rounding)


def fit_extremes(y: Floats, per_year: float, scales: Sequence[Transform], step: int) -> Extremes:
    """At that step, which may lie outside the record. y has a value at its first and last steps.

    A trend is straight on the first of `scales` that suits the yearly highs.
    """
    x = np.linspace(-1, 1, len(y))
    count = int(np.count_nonzero(y == y))
    highs = _Highs.of(y, x, per_year)
    flat = Line(scales[0])
    fitted = None if highs.has_trend or highs.stray_from(flat) else _Posterior(y, x, per_year, flat)
    if fitted is None or fitted.trend > _CLEAR:
        lines = [line for line in map(highs.line, scales) if not highs.stray_from(line)]
        if not lines:
            raise InputError(
                "The years' high values keep to no one level or steady trend, so the whole "
                "record does not give today's return levels. State a Step where the "
                "change came (--step-at DATE), or exclude the years that are unlike today."
            )
        fitted = _Posterior(y, x, per_year, lines[0])
    return fitted.at(2 * step / (len(y) - 1) - 1, count)
