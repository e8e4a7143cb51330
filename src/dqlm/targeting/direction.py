"""Which way the yearly values have gone, lately and in the long run, and which years stand out."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

_RECENT = 8
"""The most years that count as recent. With fewer than twice as many, it is the later half."""
_UNUSUAL = 3.5
"""The robust standard deviations past which a year's change is a disruption."""
_LEAST = 0.05
"""A smaller change is none, however smooth the other years."""


class Direction(NamedTuple):
    """The least-squares change a year, as a share, with its 95% interval."""

    first: int
    last: int
    change: float
    lower: float
    upper: float

    @classmethod
    def of(cls, logs: "pd.Series[float]") -> "Direction":
        x, y = logs.index.to_numpy(float), logs.to_numpy()
        x, y = x - x.mean(), y - y.mean()
        slope = x @ y / (x @ x)
        e = y - slope * x
        # Residuals that come in runs are worth fewer independent years.
        rho = min(max(e[1:] @ e[:-1] / (e @ e or 1.0), 0.0), 0.8)
        variance = e @ e / (len(e) - 2) / (x @ x) * (1 + rho) / (1 - rho)
        half = stdtrit(len(e) - 2, 0.975) * math.sqrt(variance)
        return cls(logs.index[0], logs.index[-1], *np.expm1([slope, slope - half, slope + half]))

    def __str__(self) -> str:
        way = "rise" if self.change > 0 else "fall"
        text = f"a {way} of {abs(self.change):.1%} a year" if abs(self.change) >= 5e-4 else "flat"
        doubt = ", which could be chance" * bool(self.lower < 0 < self.upper and text != "flat")
        interval = f"95% interval {self.lower:+.1%} to {self.upper:+.1%}"
        return f"from {self.first} to {self.last}, is {text}{doubt} ({interval})"


def directions(values: "pd.Series[float]") -> list[str]:
    """Sentences on the years that have a value above zero."""
    logs = values[values > 0].map(math.log)
    if len(logs) < 3:
        return []
    if len(logs) < 6:
        return [f"The trend, {Direction.of(logs)}."]
    recent = Direction.of(logs.iloc[-min(_RECENT, len(logs) // 2 + 1) :])
    return [f"The recent trend, {recent}.", f"The long-run trend, {Direction.of(logs)}."]


def disruption(values: "pd.Series[float]") -> list[str]:
    """A sentence on the first of the changes that stand out, in the latest spell of them."""
    changes = values.where(values > 0).map(math.log).diff().dropna()
    if len(changes) < 7:
        return []
    excess = changes - changes.median()
    usual = excess.abs().median()
    years = excess.index[excess.abs() > max(_UNUSUAL * usual / 0.6745, _LEAST)]
    if not len(years):
        return []
    year = int(years[years > years[-1] - 4][0])  # The way back may stand out too.
    change = math.expm1(changes[year])
    text = (
        f"{year} breaks the pattern, with a {'rise' if change > 0 else 'fall'} of "
        f"{abs(change):.0%}, where a year's change is usually within {usual:.1%} of the trend."
    )
    left = excess.loc[year : year + 3].cumsum() / excess[year]
    back = left.index[left < 0.25]
    last = int(back[0]) - 1 if len(back) else year
    if not len(back) and year < changes.index[-1]:
        return [f"{text} If it is a one-off step, as of a definition, state it (--step-at {year})."]
    period = f"{year}..{last}" if last > year else str(year)
    return [f"{text} If it was a passing disruption, leave it out (--exclude {period})."]
