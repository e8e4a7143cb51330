"""Forecasts as the hubverse's model-output table, and the stricter form that FluSight takes.

FluSight's rules are in hub-config/tasks.json and the READMEs of cdcepi/FluSight-forecast-hub.
"""

import re
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd

from dqlm.errors import InputError
from dqlm.series import Calendar, Series
from dqlm.series.grid import Frequency
from dqlm.series.wording import option, quoted
from dqlm.spec import checks

HUB_QUANTILES = (0.01, 0.025, *(round(0.05 * n, 2) for n in range(1, 20)), 0.975, 0.99)
"""The 23 levels that forecast hubs ask for."""
WEEK = timedelta(days=7)
_SATURDAY = 5
_ADMISSIONS = "wk inc flu hosp"
_VISITS = "wk inc flu prop ed visits"
_OTHER_TARGETS = {
    "wk flu hosp rate change": "the chances of five categories",
    "peak week inc flu hosp": "the chance of each week",
    "peak inc flu hosp": "the season's highest week",
}
_LOCATIONS = {"US", "72", *(f"{n:02}" for n in range(1, 57) if n not in (3, 7, 14, 43, 52))}
"""The country, Puerto Rico, and the FIPS codes of the states and the District of Columbia."""
_FLUSIGHT_HORIZONS = range(-1, 4)


@dataclass(frozen=True)
class HubFormat:
    """The options of `Forecast.to_hub`, checked."""

    is_flusight: bool
    target: str | None
    reference_date: date | None
    first_horizon: int

    @classmethod
    def of(cls, hub: Any, target: str | None, reference: Any, first: int | None) -> "HubFormat":
        checks.one_of(hub, "hub", (None, "flusight"))
        day = None if reference is None else _checked_date(reference)
        if hub is None:
            first = checks.whole(1 if first is None else first, "first_horizon", -1000, most=1000)
            return cls(False, target, day, first)
        if first is not None:
            raise InputError(
                "FluSight's horizons count weeks from the reference date. Leave out the first "
                "horizon, and give the reference date if it is not the usual one."
            )
        if day is not None and day.weekday() != _SATURDAY:
            raise InputError(f"FluSight's reference date is a Saturday, but {day} is a {day:%A}.")
        if target in _OTHER_TARGETS:
            raise InputError(
                f"FluSight's {target!r} is {_OTHER_TARGETS[target]}, not each week's quantiles. "
                f"The target can be {_ADMISSIONS!r} or {_VISITS!r}."
            )
        return cls(True, target or _ADMISSIONS, day, 0)

    def table(self, frame: pd.DataFrame, name: str, location: Any) -> pd.DataFrame:
        """A long forecast under the hub's names. `location` is one for all rows, or a column."""
        reference = frame["origin"] if self.reference_date is None else self.reference_date
        table = pd.DataFrame(
            {
                "reference_date": reference,
                "target": self.target or name,
                "horizon": frame["horizon"] + (self.first_horizon - 1),
                "target_end_date": frame["time"],
                **({} if location is None else {"location": location}),
                "output_type": "quantile",
                "output_type_id": frame["quantile"],
                "value": frame["value"],
            }
        )
        return self._for_flusight(table) if self.is_flusight else table

    def _for_flusight(self, table: pd.DataFrame) -> pd.DataFrame:
        """The types are those of the hub's schema, in which levels are text and values doubles."""
        ends = _saturdays(pd.Index(table["target_end_date"]))
        reference = self.reference_date or ends[0].date()
        values = table["value"].clip(0, 1 if self.target == _VISITS else None)
        return table.assign(
            reference_date=reference,
            horizon=((ends - pd.Timestamp(reference)).days // 7).astype("int32"),
            target_end_date=ends.date,
            location=table["location"].map(_fips),
            output_type_id=table["output_type_id"].map("{:g}".format),
            value=values.round() if self.target == _ADMISSIONS else values,
        )

    def check(
        self, calendar: Calendar, steps: range, location: Any, history: Series | None
    ) -> list[str]:
        """Refuse what cannot be written for FluSight, and warn of what it would not accept."""
        if not self.is_flusight:
            return []
        first, last = week_end(calendar, steps[0]), week_end(calendar, steps[-1])
        if location is None:
            raise InputError(f"FluSight needs a location, as in {option('location', 'US')}.")
        warnings = []
        if _fips(location) not in _LOCATIONS:
            warnings.append(
                "FluSight takes US, and for the states, DC and Puerto Rico their FIPS codes, not "
                f"{quoted(location)}."
            )
        if self.target not in (_ADMISSIONS, _VISITS):
            warnings.append(
                f"FluSight's weekly targets are {_ADMISSIONS!r} and {_VISITS!r}, not "
                f"{quoted(self.target)}."
            )
        if self.target == _VISITS and history is not None and np.nanmax(history.values) > 1:
            raise InputError(
                f"{_VISITS!r} is a proportion, from 0 to 1, but the data reach "
                f"{np.nanmax(history.values):g}. If they are percentages, divide them by 100."
            )
        low, high = ((day - (self.reference_date or first)) // WEEK for day in (first, last))
        if low not in _FLUSIGHT_HORIZONS or high not in _FLUSIGHT_HORIZONS:
            warnings.append(f"FluSight takes horizons from -1 to 3, but these are {low} to {high}.")
        if self.target == _ADMISSIONS and history is not None and np.nansum(history.values % 1):
            warnings.append(
                f"The forecast was rounded, since {quoted(_ADMISSIONS)} is a count, but the data "
                "have fractions. If they are another target, name it with --target (target=)."
            )
        return warnings


def week_end(calendar: Calendar, position: int) -> date:
    """The Saturday that closes this step's epidemiological week."""
    if calendar.style.kind != "date" or calendar.grid.step != Frequency("day", 7):
        raise InputError(
            f"FluSight takes dated weeks, but the steps are {calendar.describe()}. "
            "Give totals for the weeks from Sunday to Saturday."
        )
    return _saturdays(calendar.times(position, position + 1))[0].date()


def _saturdays(times: pd.Index) -> pd.DatetimeIndex:
    """The first Saturday from each date on, or from the middle of each period."""
    if isinstance(times, pd.PeriodIndex):
        times = times.start_time + (times.end_time - times.start_time) / 2
    days = pd.DatetimeIndex(times).tz_localize(None).normalize()
    return days + pd.to_timedelta((_SATURDAY - days.day_of_week) % 7, "D")


def _fips(location: object) -> str:
    """Restore the zero that a column of numbers has lost."""
    return f"0{location}" if re.fullmatch(r"\d", str(location)) else str(location)


def _checked_date(value: Any) -> date:
    try:
        return date.fromisoformat(str(value)[:10])
    except ValueError:
        raise InputError(f"Write the reference date as YYYY-MM-DD, not {value!r}.") from None
