"""A series, one value a calendar year."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dqlm.arrays import Floats, Ints
from dqlm.errors import InputError
from dqlm.series import Calendar, Series
from dqlm.series.grid import Frequency, Grid
from dqlm.series.stamps import Style

_TO_MIDWEEK = {0: 3, 5: -3, 6: 3}
"""Days to the middle of a week dated by its first Monday or Sunday, or its last Saturday."""


class Yearly(NamedTuple):
    series: Series
    first: int
    incomplete: dict[int, str]
    """Each year that is left out, with how much of it there is."""


def years_of(calendar: Calendar, start: int, stop: int) -> Ints:
    times: Any = calendar.times(start, stop)
    if calendar.style.kind == "year":
        return np.asarray(times, dtype=np.int64)
    if calendar.grid.step == Frequency("day", 7):
        # A week belongs to the year that holds most of it, as epidemiological and ISO weeks do.
        times = times.start_time if isinstance(times, pd.PeriodIndex) else times
        times = times + pd.Timedelta(days=_TO_MIDWEEK.get(times[0].weekday(), 0))
    return np.asarray(times.year, dtype=np.int64)


def up_to(series: Series, until: int | None) -> Series:
    if until is None:
        return series
    return series.head(int((years_of(series.calendar, 0, len(series)) <= until).sum()))


def by_year(series: Series, aggregate: str, until: int | None) -> Yearly:
    """Values are summed or averaged over complete years. Other columns are averaged."""
    per_year = series.calendar.steps_per_year
    if per_year is None:
        raise InputError(
            "Targets need dates or years, and these steps are only numbered. "
            "Index the series by time, or name the time column (--time)."
        )
    lead = int(1.1 * per_year) + 1  # Over a year at each end shows how many steps those years have.
    stop = len(series) + max(map(len, series.future.values()), default=0) + lead
    years = years_of(series.calendar, -lead, stop)

    def grouped(values: Floats) -> Any:
        return pd.Series(values).reindex(range(-lead, stop)).groupby(years)

    values = grouped(series.values)
    known, steps = values.count(), values.size()
    totals = values.agg(aggregate).where(known == steps).loc[:until].dropna()
    if len(totals) < 3:
        limit = "" if until is None else f" up to {until}"
        raise InputError(
            f"Targets need at least 3 complete years{limit}, and there are {len(totals)}. "
            "A year with a missing value is not complete."
        )
    first, last = int(totals.index[0]), int(totals.index[-1])
    columns, future = {}, {}
    for name, column in series.columns.items():
        whole = np.concatenate([column, series.future.get(name, ())])
        means = grouped(whole).mean().reindex(range(first, years[-1] + 1))
        columns[name] = means.loc[:last].to_numpy(copy=True)
        future[name] = means.loc[last + 1 : means.last_valid_index()].to_numpy(float, copy=True)
    yearly = Series(
        totals.reindex(range(first, last + 1)).to_numpy(copy=True),
        Calendar(Grid(Frequency("number"), first), Style("year")),
        series.name,
        columns,
        future=future,
        unusable=series.unusable,
    )
    spanned = np.unique(years[lead : lead + len(series)]).tolist()
    incomplete = {
        year: f"{known[year]:,} of {steps[year]:,} values"
        for year in spanned
        if known[year] < steps[year] and (until is None or year <= until)
    }
    return Yearly(yearly, first, incomplete)
