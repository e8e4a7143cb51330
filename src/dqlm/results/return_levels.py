"""Return levels and return periods, in the user's units and years."""

from typing import Any

import numpy as np
import pandas as pd

from dqlm.arrays import Floats
from dqlm.engines.extremes import Extremes, fit_extremes
from dqlm.errors import InputError
from dqlm.results.fit_results import FitResults
from dqlm.results.frames import checked_level, long_frame
from dqlm.results.text import figure
from dqlm.spec import checks, transforms
from dqlm.spec.interventions import Step
from dqlm.spec.model_spec import quantile_levels

USUAL_YEARS = (2, 5, 10, 25, 50, 100)
_LONGEST = 1e6


def _record(fit: FitResults, y: Floats, step: int) -> tuple[int, int]:
    """Its first and last steps. A stated `Step`, such as a dam, starts another climate."""
    seen = np.flatnonzero(y == y)
    terms = fit.model.components or ()
    starts = sorted(fit.series.calendar.position(t.at) for t in terms if isinstance(t, Step))
    eras = np.searchsorted(starts, seen, "right")
    if not len(own := seen[eras == np.searchsorted(starts, step, "right")]):
        raise InputError("A Step parts that date from every value, so no peak tells of it.")
    return int(own[0]), int(own[-1])


def extremes_of(fit: FitResults, at: Any) -> tuple[Extremes, str]:
    """At that date, or at the last value. Also return the date's label."""
    calendar = fit.series.calendar
    response = fit.response
    if not (per_year := calendar.steps_per_year):
        raise InputError("Return periods are in years, so the series needs dates.")
    if max(quantile_levels(fit.asked)) < 0.5:
        raise InputError(
            "Return levels are those of high values, but this model has only low quantiles. For "
            "droughts or other lows, fit the values with their signs reversed."
        )
    y = np.where(np.isnan(response.values), np.nan, response.observed)
    step = int(np.flatnonzero(y == y)[-1]) if at is None else calendar.position(at)
    first, last = _record(fit, y, step)
    if (length := last + 1 - first) < per_year - 1:
        raise InputError(
            "Return levels need a record of at least a year, so that it has every season. This "
            f"one runs from {calendar.label(first)} to {calendar.label(last)}."
        )
    if not first - 2 * length <= step <= last + 2 * length:
        raise InputError(
            f"{calendar.label(step)} lies over twice the record's length outside it "
            f"({calendar.label(first)} to {calendar.label(last)}). No trend can be carried so far."
        )
    # The fit's own choice of transform suits its one-step errors, which says little of a trend.
    scales = [transforms.resolve(fit.asked.transform)]
    if fit.asked.transform is None and np.nanmin(y) > 0:
        scales.append(transforms.resolve("log"))
    found = fit_extremes(y[first : last + 1], per_year, scales, step - first)
    return found, calendar.label(step)


def _numbers(values: Any, what: str) -> Floats:
    found = np.atleast_1d(checks.array(values, what))
    if found.ndim > 1:
        raise InputError(f"{what} must be a number or a list of numbers.")
    return found


def checked_years(years: Any) -> Floats:
    found = _numbers(years, "years")
    if not ((found > 0) & (found <= _LONGEST)).all():
        raise InputError("A return period is a number of years above 0, and at most a million.")
    return found


def _bands(draws: Floats, level: float) -> dict[str, Floats]:
    """They are draws themselves, so a level and its period are each other's inverse."""
    half = checked_level(level) / 2
    found = np.quantile(draws, [0.5, 0.5 - half, 0.5 + half], axis=0, method="nearest")
    return dict(zip(("estimate", "lower", "upper"), found, strict=True))


def levels_frame(fit: FitResults, extremes: Extremes, years: Any, level: float) -> pd.DataFrame:
    years = checked_years(years)
    support = fit.response.support
    if years.min() < extremes.shortest:
        raise InputError(
            f"A level that comes every {years.min():g} years is no extreme of this series. The "
            f"shortest period that its peaks show is {extremes.shortest:.2g} years."
        )
    draws = extremes.return_levels(years).clip(support.lower, support.upper)
    return long_frame({"years": years}, _bands(draws, level))


def return_levels(fit: FitResults, years: Any, at: Any, level: float) -> pd.DataFrame:
    return levels_frame(fit, extremes_of(fit, at)[0], years, level)


def return_period(fit: FitResults, value: Any, at: Any, level: float) -> pd.DataFrame:
    values = _numbers(value, "value")
    extremes, _ = extremes_of(fit, at)
    if values.min() < extremes.levels[-1]:
        raise InputError(
            f"{figure(values.min())} is no extreme of this series. Its lowest peak, "
            f"{figure(extremes.levels[-1])}, is passed every {extremes.shortest:.2g} years."
        )
    draws = np.where(values < fit.response.support.upper, extremes.return_periods(values), np.inf)
    return long_frame({"value": values}, _bands(draws, level))
