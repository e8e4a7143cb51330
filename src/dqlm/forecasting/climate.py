"""The climate of a series that keeps to a range: its quantiles by season, whatever came before.

A stated model's forecast gives way to it where the filters know no more than it does:

- A `Trend` takes a river for a random walk, which in a month could reach anything. The doubt about
  its state is then as wide as the climate.
- A calibrated level always wanders a little, which blurs a hard edge of the noise, such as a floor.
  The climate keeps the edge, and holds for as long as it predicts the tails clearly better.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logit, ndtr, ndtri

from dqlm import pareto
from dqlm.arrays import Floats, Ints
from dqlm.engines import serial
from dqlm.forecasting.calibrator import interpolate
from dqlm.forecasting.distribution import TABLED
from dqlm.scores import pinball

_FEWEST = 100
LATEST = 40_000
"""Older values would cost time and add next to nothing."""
_EXCURSIONS = 20
"""The values, over their long-run variance ratio, that show a range. A random walk has about 5."""
_HARMONICS = 3
_VALUES_A_PHASE = 1_000
_MOST_PHASES = 12
_GIVING_WAY = (0.85, 1.35)
"""The state's sd, over the climate's, from which it has weight and at which it has all. In an
autoregression, the present has then lost a third and two thirds of its effect."""
_BEYOND = 5
"""The tails are compared where so many values lie beyond, but between 0.001 and 0.01."""
_PRICE = 0.002
"""What the climate must gain at each step, in log likelihood. Only at an edge does it gain more."""
_CLEAR_LEAD = (3.0, 5.0)
"""The lead from which the climate has weight, and at which it has all. Normal noise reaches
the first in about one series in twenty."""
_LONGEST_LEAD = 12.0
"""A lead stops here, so that a level which starts to move soon undoes it."""


def _waves(steps: Ints, periods: Sequence[float]) -> Floats:
    cycles = [n / p for p in periods for n in range(1, min(int(p // 2), _HARMONICS) + 1)]
    angles = 2 * np.pi * np.outer(steps, cycles)
    return np.column_stack([np.ones(len(steps)), np.cos(angles), np.sin(angles)])


@dataclass(frozen=True)
class Climate:
    """In working units. Steps are counted from the next one."""

    periods: tuple[float, ...]
    coefficients: Floats
    """Of the seasons' mean."""
    tables: Floats
    """(phases, `TABLED`): the quantiles about that mean, by equal parts of the longest season."""
    sd: float
    usual: tuple[float, float]
    """The values have reached each of these on several separate occasions."""
    passed: int = 0
    """The steps since it was fitted."""
    tail: float = 0.01
    """The chance beyond each quantile at which it is set against the filters."""
    lead: float = 0.0
    """The log likelihood by which it has predicted the tails better than the filters."""

    @classmethod
    def of(cls, y: Floats, periods: Sequence[float]) -> "Climate | None":
        y = y[-LATEST:]
        periods = tuple(periods)
        steps = np.arange(-len(y), 0)
        seen = y == y
        if seen.sum() < max([_FEWEST, *(3 * period for period in periods)]):
            return None
        X = _waves(steps, periods)
        inside = np.clip(y[seen], *np.quantile(y[seen], [0.005, 0.995]))
        coefficients = np.linalg.lstsq(X[seen], inside, rcond=1e-6)[0]
        left = y - X @ coefficients
        sd = float((inside - X[seen] @ coefficients).std())
        ratio = 1 + 2 * serial.autocorrelation(left).sum()
        if sd < 1e-9 or seen.sum() < _EXCURSIONS * ratio:
            return None
        period = max(periods, default=1)
        count = max(min(int(seen.sum()) // _VALUES_A_PHASE, _MOST_PHASES, int(period)), 1)
        phases = np.round(steps / period * count) % count
        samples = (left[(phases == n) & seen] for n in range(count))
        tables = [pareto.quantiles(s if len(s) >= _FEWEST else left, TABLED) for s in samples]
        blocks = np.array_split(y[seen], 32)
        usual = sorted(b.min() for b in blocks)[3], sorted(b.max() for b in blocks)[-4]
        tail = float(np.clip(_BEYOND * count / seen.sum(), 0.001, 0.01))
        return cls(periods, coefficients, np.array(tables), sd, usual, tail=tail)

    @property
    def tail_scores(self) -> Floats:
        return ndtri(np.array([self.tail, 1 - self.tail]))

    def at_level(self, value: float) -> "Climate | None":
        """After a shift to this level, which may refute it."""
        return self if self.usual[0] <= value <= self.usual[1] else None

    def _tables(self, steps: Ints) -> Floats:
        steps = steps + self.passed
        count = len(self.tables)
        phase, share = np.divmod(steps / max(self.periods, default=1) * count, 1)
        before, after = (self.tables[(phase.astype(int) + n) % count] for n in (0, 1))
        mean = _waves(steps, self.periods) @ self.coefficients
        return np.asarray(mean[:, None] + before + share[:, None] * (after - before))

    def leads(self, y: Floats, tails: Floats, first: int = 0) -> Floats:
        """The lead before each value, and after the last. y starts at the step `first`, and `tails`
        are the filters' one-step quantiles at `tail_scores`, (steps, 2).

        The likelihood is the asymmetric Laplace at its calibrated σ, which is dQ/d logit τ.
        """
        own = interpolate(self._tables(first + np.arange(len(y))), self.tail_scores)
        taus = ndtr(self.tail_scores)
        near = self.tail * np.array([0.5, 2])
        around = np.append(near, 1 - near[::-1])
        slopes = np.diff(interpolate(self.tables, ndtri(around))) / np.diff(logit(around))
        sigma = np.maximum(slopes.mean(axis=0)[::2], 1e-3 * self.sd)
        gains = (pinball(y[:, None], tails, taus) - pinball(y[:, None], own, taus)) / sigma
        sums = np.nancumsum(np.append(self.lead, gains.sum(axis=1) - _PRICE))
        return np.asarray(sums - np.maximum.accumulate(sums - _LONGEST_LEAD).clip(0))

    def blended(
        self, quantiles: Floats, z: Floats, state_sd: Floats, lead: Floats | float
    ) -> Floats:
        """A forecast's quantiles at the normal scores z, (steps, z), once they have given way."""
        weights = np.interp(state_sd / self.sd, _GIVING_WAY, (0, 1))
        weights = np.maximum(weights, np.interp(lead, _CLEAR_LEAD, (0, 1)))
        steps = np.flatnonzero(weights)
        quantiles = quantiles.copy()
        own = interpolate(self._tables(steps), z)
        quantiles[steps] += weights[steps, None] * (own - quantiles[steps])
        return quantiles
