"""The long-run trend of each quantile, or of the range between two, in the user's units."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dqlm.arrays import Floats
from dqlm.engines.long_run import linear_trends
from dqlm.engines.marginal import Gaussian
from dqlm.errors import InputError
from dqlm.results.fit_results import FitResults
from dqlm.results.frames import checked_level, long_frame
from dqlm.results.text import figure
from dqlm.series import Calendar, Series
from dqlm.series.wording import listed, percent
from dqlm.spec import checks, transforms
from dqlm.spec.compiler import gather
from dqlm.spec.components import Seasonal
from dqlm.spec.model_spec import ModelSpec

_FEWEST = 12
USUAL_RANGE = (0.1, 0.9)
_CLEAR = 0.975
"""The probability at which the 95% band leaves out zero."""


def trend_unit(fit: FitResults) -> str:
    """What the trend is in, such as "change of log flow a year"."""
    transform = transforms.resolve(fit.asked.transform)
    scale = "" if transform.is_identity else f", on the {transform.name} scale"
    return f"change {_period(fit.series.calendar)}{scale}"


def _period(calendar: Calendar) -> str:
    return "a year" if calendar.steps_per_year else "a step"


def _slopes(
    values: Floats, calendar: Calendar, model: ModelSpec, taus: Floats, weights: Floats
) -> Gaussian:
    """Sums of the quantiles' changes a year, with each row of weights. Left-out values are NaN."""
    steps = np.flatnonzero(~np.isnan(values))
    if len(steps) < _FEWEST:
        raise InputError(
            f"A long-run trend needs at least {_FEWEST} values, but has {len(steps)}. The series "
            f"runs from {calendar.label(0)} to {calendar.label(len(values) - 1)}."
        )
    y = values[steps[0] : steps[-1] + 1] - np.median(values[steps])
    unit = float(np.nanmean(np.abs(y))) or 1.0
    seasons = [term.period for term in model.components or () if isinstance(term, Seasonal)]
    periods = {round(period, 1): period for period in (*calendar.periods[-1:], *seasons)}
    trends = linear_trends(y / unit, sorted(periods.values(), reverse=True), taus)
    return trends.combined(unit * (calendar.steps_per_year or 1) * weights)


def _fitted(fit: FitResults) -> Floats:
    return np.where(np.isnan(fit.response.values), np.nan, fit.response.continuous)


def _range_weights(between: Any) -> tuple[Floats, Floats]:
    """The median is fitted too, for the errors' autocorrelation."""
    pair = list(between) if isinstance(between, tuple | list | np.ndarray) else []
    if len(pair) != 2 or list(checks.quantiles(pair)) != [round(tau, 10) for tau in pair]:
        raise InputError(
            f"between takes a lower and a higher quantile, such as (0.1, 0.9), not {between!r}."
        )
    taus = np.union1d(pair, 0.5)
    return taus, 1.0 * (taus == pair[1])[None] - (taus == pair[0])


def check_between(between: Any, table: str) -> None:
    """Refuse a mistake before anything is fitted."""
    if between is not None:
        _range_weights(between)
        if table != "long-run-trend":
            raise InputError(
                "between belongs to the table long-run-trend (--table long-run-trend)."
            )


def long_run_trend(
    fit: FitResults, start: Any, end: Any, level: float, between: Any = None
) -> pd.DataFrame:
    calendar = fit.series.calendar
    steps = np.arange(len(fit.series))
    first = 0 if start is None else calendar.span(start, start)[0]
    stop = len(steps) if end is None else calendar.span(end, end)[1]
    # A transform that was chosen from the data would change what the trend means, unasked.
    values = transforms.resolve(fit.asked.transform).forward(_fitted(fit))
    values = np.where((steps >= first) & (steps < stop), values, np.nan)
    if between is not None:
        change = _slopes(values, calendar, fit.model, *_range_weights(between))
        return pd.DataFrame({"low": between[0], "high": between[1]} | _columns(change, level))
    taus = np.union1d(fit.quantiles, 0.5)
    count = len(fit.quantiles)
    rows = 1.0 * (np.array(fit.quantiles)[:, None] == taus)
    both = _slopes(values, calendar, fit.model, taus, np.vstack([rows, rows - (taus == 0.5)]))
    columns = _columns(both[:count], level)
    excess = both[count:]
    least, most = excess.band(level)
    columns |= {"excess": excess.mean, "excess_lower": least, "excess_upper": most}
    return long_frame({"quantile": fit.quantiles}, columns)


def _columns(change: Gaussian, level: float) -> dict[str, Floats]:
    lower, upper = change.band(checked_level(level))
    return {"estimate": change.mean, "lower": lower, "upper": upper, "probability": change.positive}


class RangeTrend(NamedTuple):
    """The change of `USUAL_RANGE` in the data's own units, which is what sentences speak of."""

    estimate: float
    lower: float
    upper: float
    probability: float
    period: str

    @classmethod
    def of(cls, model: ModelSpec, series: Series) -> "RangeTrend | None":
        """It needs no fit. None if the values are too few to expect some beyond each end."""
        inputs = gather(model, series)
        values = np.where(inputs.excluded, np.nan, inputs.continuous)
        seen = inputs.observed[~np.isnan(values)]
        if len(seen) < 2 / USUAL_RANGE[0] or not np.ptp(np.quantile(seen, USUAL_RANGE)):
            return None
        change = _slopes(values, series.calendar, model, *_range_weights(USUAL_RANGE))
        numbers = {name: column.item() for name, column in _columns(change, 0.95).items()}
        return cls(**numbers, period=_period(series.calendar))

    @property
    def verdict(self) -> str:
        if max(self.probability, 1 - self.probability) < _CLEAR:
            return "not clearly changing"
        return "rising" if self.estimate > 0 else "falling"

    def __str__(self) -> str:
        low, high = map(percent, USUAL_RANGE)
        way = "widened" if self.estimate > 0 else "narrowed"
        chance = f"{min(max(self.probability, 1 - self.probability), 0.99):.0%}"
        return (
            f"The variability is {self.verdict}. Over the whole series, the range from the {low} "
            f"to the {high} quantile has {way} by {figure(abs(self.estimate))} {self.period} "
            f"(95% interval of the change: {figure(self.lower)} to {figure(self.upper)}). The "
            f"chance that it has truly {way} is {'at least ' * (chance == '99%')}{chance}."
        )


def panel_variability(verdicts: Mapping[str, str]) -> str:
    """A sentence or two, from the verdict of each series that has one."""
    low, high = map(percent, USUAL_RANGE)
    found = []
    for way in ("falling", "rising"):
        names = [f"“{name}”" for name, verdict in verdicts.items() if verdict == way]
        found.append(
            f"{way} in {len(names):,} ({listed(names, most=5)})" if names else f"{way} in none"
        )
    return (
        f"Of {len(verdicts):,} series, the variability is clearly {found[0]}, and {found[1]}. That "
        f"is the long-run trend of the range from the {low} to the {high} quantile. Chance alone "
        "would put about 1 series in 40 on each side."
    )
