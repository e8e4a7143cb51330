"""`targets`: check the goals, choose what to fit, and forecast to the last target."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from dqlm.errors import InputError
from dqlm.forecasting.starting import forecasts_automatically
from dqlm.model import Model
from dqlm.results.fit import results_of
from dqlm.series import Series, as_series
from dqlm.spec import checks
from dqlm.spec.automatic import Automatic
from dqlm.spec.compiler import gather
from dqlm.spec.components import Seasonal, Trend
from dqlm.spec.interventions import Pulse
from dqlm.spec.model_spec import has_numbers, quantile_levels
from dqlm.spec.terms import Structure
from dqlm.targeting.outlook import automatic_outlook, stated_outlook
from dqlm.targeting.result import COUNTS_NOTE, Goals, Targets
from dqlm.targeting.years import Yearly, by_year, up_to

_END_TB = Goals(2015, {2020: 0.2, 2025: 0.5, 2030: 0.8, 2035: 0.9}, "WHO End TB targets", True)
_MOST_STEPS = 2_500
"""The longest sample paths, which bounds the memory."""


def targets(
    y: Any,
    X: Any = None,
    *,
    reductions: Any = "end-tb",
    base: int | None = None,
    model: Model | None = None,
    aggregate: Literal["sum", "mean"] = "sum",
    until: int | None = None,
    **settings: Any,
) -> Targets:
    """The probability that a yearly total or rate falls to each of its targets.

    A year with any step missing has no observed value, and the base year must be complete. A week
    belongs to the year that holds most of it. One model gives the paths and the probabilities:

    | `model` states | The model | Fitted to |
    |---|---|---|
    | No trend | The automatic one, on logs | Quarters, months or weeks, summed by sample paths |
    | No trend, but a `Pulse`, a bound or an effect's size | The same | The yearly values |
    | No trend, but a prior or `joint=False` | `Trend(2)` | The yearly values |
    | A trend | That one, without its seasons | The yearly values |

    The yearly values are also fitted if the data are daily, have a zero, or would need over 2,500
    steps ahead. If a year is zero, the square root takes the place of the log.

    Args:
        y: As for `Model.fit`, with dates or years.
        X: Regressors and exposure, which are averaged over each year.
        reductions: Years and the share to cut by then, such as `{2030: 0.5}`. "end-tb" is the WHO's
            End TB path: 20%, 50%, 80% and 90% by 2020, 2025, 2030 and 2035, against 2015.
        base: The year that reductions are measured from.
        model: Its `exposure` and `per` make rates. Left out, `Model()`.
        aggregate: Whether a year is the sum of its values or, as for rates, their mean.
        until: The last year to use, to see how things looked then.
        **settings: `method`, `seed` and the other settings of `Model.fit`.
    """
    goals = _checked_goals(reductions, base)
    checks.one_of(aggregate, "aggregate", ("sum", "mean"))
    if not isinstance(model, Model | None):
        raise InputError(f"model must be a dqlm.Model, not {type(model).__name__}.")
    until = None if until is None else _checked_year(until, "until")
    series = as_series(y, X)
    yearly = by_year(series, aggregate, until)
    _check_base(yearly, goals.base)
    if yearly.incomplete:
        named = ", ".join(f"{year} ({how})" for year, how in yearly.incomplete.items())
        logging.getLogger("dqlm").info("Incomplete years are left out: %s.", named)
    model = model or Model()
    series = up_to(series, until)
    horizon = max(max(goals.reductions) - (yearly.first + len(yearly.series) - 1), 2)
    if _takes_every_step(model, series, horizon):
        fit = _with_defaults(model, series).fit(series, **settings)
    else:
        fit = _for_years(model, yearly.series).fit(yearly.series, **settings)
    if results_of(fit).choice is None:
        outlook = stated_outlook(fit, horizon)
    else:
        outlook = automatic_outlook(fit, yearly.series, horizon, aggregate)
    values = series.values[~np.isnan(series.values)]
    are_counts = aggregate == "sum" and model.exposure is None and not (values % 1).any()
    if is_stricter := goals.are_for_rates and are_counts:
        logging.getLogger("dqlm").info(COUNTS_NOTE)
    return Targets(tuple(yearly.incomplete), goals, outlook, is_stricter, (model, series))


def _check_base(yearly: Yearly, base: int) -> None:
    values = yearly.series.values
    row = base - yearly.first
    if base in yearly.incomplete:
        problem = f"is incomplete, with {yearly.incomplete[base]}"
    elif not 0 <= row < len(values) or np.isnan(values[row]):
        last = yearly.first + len(values) - 1
        problem = f"is not among the complete years, {yearly.first} to {last}"
    elif values[row] <= 0:
        problem = f"has the value {values[row]:g}, which cannot be cut by a share"
    else:
        return
    raise InputError(f"The base year, {base}, {problem}. Choose another with base= (--base).")


def _takes_every_step(model: Model, series: Series, years: int) -> bool:
    """Whether the model is automatic, and the data quarterly, monthly or weekly, with no zero.

    Stated sizes, bounds and pulses are those of a year, so with them the yearly values are fitted.
    """
    terms = gather(model, series).terms
    is_open = any(isinstance(term, Automatic) for term in terms) and forecasts_automatically(model)
    of_years = has_numbers(model) or model.bounds != (None, None)
    of_years = of_years or any(isinstance(term, Pulse) for term in terms)
    per_year = series.calendar.steps_per_year or 0
    suits = 1 < per_year < min(54, _MOST_STEPS / years) and np.nanmin(series.values) > 0
    return bool(is_open and suits and not of_years)


def _with_defaults(model: Model, series: Series) -> Model:
    """The median, and the log scale, on which a trend is a percentage change."""
    model = replace(model, quantiles=(*quantile_levels(model), 0.5))
    if model.transform is not None or has_numbers(model):
        return model
    lowest = np.nanmin(series.values)
    return replace(model, transform="log" if lowest > 0 else "sqrt" if lowest == 0 else None)


def _for_years(model: Model, series: Series) -> Model:
    stated = gather(model, series).terms
    terms = tuple(term for term in stated if not isinstance(term, Seasonal | Automatic))
    if terms and not any(isinstance(term, Automatic) for term in stated):
        return replace(model, components=Structure(terms), quantiles=(*quantile_levels(model), 0.5))
    trend = Automatic(()) if forecasts_automatically(model) else Trend(2)
    return replace(_with_defaults(model, series), components=Structure((trend, *terms)))


def _checked_year(value: Any, what: str) -> int:
    year = checks.whole(value, what)
    if year > 9999:
        raise InputError(f"{what} must be a year, such as 2030, not {year}.")
    return year


def _reduction(value: Any) -> float:
    share = checks.number(value, "A reduction")
    if not 0 <= share <= 1:
        hint = f" For {share:g}%, write {share / 100:g}." if 1 < share <= 100 else ""
        raise InputError(f"A reduction must lie from 0 to 1, not {share:g}.{hint}")
    return share


def _checked_goals(reductions: Any, base: Any) -> Goals:
    kind = Goals(0, {})
    if isinstance(reductions, str) and reductions == "end-tb":
        kind = _END_TB
        reductions = _END_TB.reductions
        base = _END_TB.base if base is None else base
    if not isinstance(reductions, Mapping) or not reductions:
        raise InputError(
            "reductions must be 'end-tb', or years with their shares, "
            f"such as {{2030: 0.5}}, not {reductions!r}."
        )
    if base is None:
        raise InputError("State the year that reductions are measured from: base= (--base).")
    base = _checked_year(base, "The base year")
    shares = {_checked_year(y, "A target's year"): _reduction(r) for y, r in reductions.items()}
    if min(shares) <= base:
        raise InputError(f"The target for {min(shares)} must come after the base year, {base}.")
    return replace(kind, base=base, reductions=dict(sorted(shares.items())))
