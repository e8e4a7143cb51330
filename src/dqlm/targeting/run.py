"""`targets`: check the goals, aggregate to years, fit, and forecast to the last target."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from dqlm.engines.solve import Engine
from dqlm.errors import InputError
from dqlm.model import Model, fit_forecaster
from dqlm.results.fit import Projection, results_of
from dqlm.results.forecast import make_forecast
from dqlm.series import Series, as_series
from dqlm.spec import checks
from dqlm.spec.automatic import Automatic
from dqlm.spec.compiler import gather
from dqlm.spec.components import Seasonal, Structure, Trend
from dqlm.spec.model_spec import has_numbers, has_priors, quantile_levels
from dqlm.targeting.result import Goals, Targets
from dqlm.targeting.years import Yearly, by_year

_END_TB = Goals(2015, {2020: 0.2, 2025: 0.5, 2030: 0.8, 2035: 0.9}, "WHO End TB targets")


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

    Parameters
    ----------
    y, X
        As for `Model.fit`, with dates or years. Incomplete years are left out.
    reductions
        Years and the share to cut by then, such as {2030: 0.5}. "end-tb" is the WHO's End TB
        path: 20%, 50%, 80% and 90% by 2020, 2025, 2030 and 2035, against 2015.
    base
        The year that reductions are measured from.
    model
        Fitted to the yearly values, without any seasons. Its `exposure` and `per` make rates.
        If it states no trend, it gets `Trend(2)` on the log scale: a steady percentage change.
        Probabilities then come from the automatic model on that scale.
    aggregate
        Whether a year is the sum of its values or their mean. Columns of X are averaged.
    until
        The last year to use, to see how things looked then.
    **settings
        `method`, `seed` and the other settings of `Model.fit`.
    """
    goals = _checked_goals(reductions, base)
    checks.one_of(aggregate, "aggregate", ("sum", "mean"))
    if not isinstance(model, Model | None):
        raise InputError(f"model must be a dqlm.Model, not {type(model).__name__}.")
    until = None if until is None else _checked_year(until, "until")
    yearly = by_year(as_series(y, X), aggregate, until)
    _check_base(yearly, goals.base)
    if yearly.incomplete:
        named = ", ".join(f"{year} ({how})" for year, how in yearly.incomplete.items())
        logging.getLogger("dqlm").info("Incomplete years are left out: %s.", named)
    stated, automatic = _for_years(model or Model(), yearly.series)
    fit = stated.fit(yearly.series, **settings)
    results = results_of(fit)
    horizon = max(max(goals.reductions) - int(fit.times[-1]), 2)
    if automatic is None:
        forecast = fit.forecast(horizon)
    else:  # A few years cannot settle how a trend moves, so probabilities average over the ways.
        forecaster = fit_forecaster(automatic, yearly.series, Engine("ep"))[0]
        series, history = yearly.series, results.observed
        forecast = make_forecast(forecaster, horizon, series.future, None, series.name, history)
    times, paths = results.project(horizon)
    # From the first two projected years, which a pulse in the last year does not touch.
    first, second = results.response.unscale(paths[results.index(0.5)].mean[:2])
    decline = float(1 - second / first) if first > 0 else np.nan
    projection = Projection(times, fit.quantiles, paths, results)
    return Targets(fit, forecast, tuple(yearly.incomplete), goals, projection, decline)


def _check_base(yearly: Yearly, base: int) -> None:
    values, row = yearly.series.values, base - yearly.first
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


def _for_years(model: Model, series: Series) -> tuple[Model, Model | None]:
    """The model to fit and, if the user left the trend open, the automatic one to forecast with."""
    stated = gather(model, series).terms
    terms = tuple(term for term in stated if not isinstance(term, Seasonal | Automatic))
    model = replace(model, quantiles=(*quantile_levels(model), 0.5))
    if terms and not any(isinstance(term, Automatic) for term in stated):
        return replace(model, components=Structure(terms)), None
    if model.transform is None and not has_numbers(model):
        lowest = np.nanmin(series.values)
        model = replace(model, transform="log" if lowest > 0 else "sqrt" if lowest == 0 else None)
    steady = replace(model, components=Structure((Trend(2), *terms)))
    automatic = Structure((Automatic(()), *terms))
    return steady, None if has_priors(model) else replace(model, components=automatic)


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
    name = Goals.name
    if isinstance(reductions, str) and reductions == "end-tb":
        name, reductions = _END_TB.name, _END_TB.reductions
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
    return Goals(base, dict(sorted(shares.items())), name)
