"""The long-run trend of each quantile, in the user's units."""

from typing import Any

import numpy as np
import pandas as pd

from dqlm.engines.long_run import linear_trends
from dqlm.errors import InputError
from dqlm.results.fit_results import FitResults
from dqlm.results.frames import checked_level, long_frame
from dqlm.spec import transforms
from dqlm.spec.components import Seasonal

_FEWEST = 12


def trend_unit(fit: FitResults) -> str:
    """What the trend is in, such as "change of log flow a year"."""
    transform = transforms.resolve(fit.asked.transform)
    scale = "" if transform.is_identity else f", on the {transform.name} scale"
    return f"change {'a year' if fit.series.calendar.steps_per_year else 'a step'}{scale}"


def long_run_trend(fit: FitResults, start: Any, end: Any, level: float) -> pd.DataFrame:
    calendar, response = fit.series.calendar, fit.response
    first = 0 if start is None else calendar.span(start, start)[0]
    stop = len(fit.series) if end is None else calendar.span(end, end)[1]
    steps = np.flatnonzero(~np.isnan(response.values))
    steps = steps[(steps >= first) & (steps < stop)]
    if len(steps) < _FEWEST:
        raise InputError(
            f"A long-run trend needs at least {_FEWEST} values, but has {len(steps)}. The series "
            f"runs from {calendar.label(0)} to {calendar.label(len(fit.series) - 1)}."
        )
    # A transform that was chosen from the data would change what the trend means, unasked.
    transform = transforms.resolve(fit.asked.transform)
    values, y = transform.forward(response.continuous[steps]), np.full(np.ptp(steps) + 1, np.nan)
    unit = float(np.abs(values - np.median(values)).mean()) or 1.0
    y[steps - steps[0]] = (values - np.median(values)) / unit
    seasons = [term.period for term in fit.model.components or () if isinstance(term, Seasonal)]
    periods = {round(period, 1): period for period in (*calendar.periods[-1:], *seasons)}
    taus = np.union1d(fit.quantiles, 0.5)
    trends = linear_trends(y, sorted(periods.values(), reverse=True), taus)

    rows = unit * (calendar.steps_per_year or 1) * (np.array(fit.quantiles)[:, None] == taus)
    own = trends.combined(rows)
    excess = trends.combined(rows - rows.max() * (taus == 0.5))
    (lower, upper), (least, most) = own.band(checked_level(level)), excess.band(level)
    columns = {"estimate": own.mean, "lower": lower, "upper": upper, "probability": own.positive}
    columns |= {"excess": excess.mean, "excess_lower": least, "excess_upper": most}
    return long_frame({"quantile": fit.quantiles}, columns)
