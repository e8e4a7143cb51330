"""Forecasts on a calendar, one in each row. Those that make no sense are left out, and named."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from dqlm.arrays import Bools, Floats, Ints
from dqlm.combining.tables import Rows
from dqlm.errors import InputError
from dqlm.forecasting.calibrator import interpolate
from dqlm.series import Calendar
from dqlm.series.calendar import locate_ticks, ticks_at, ticks_of
from dqlm.series.grid import DAY, Frequency
from dqlm.series.stamps import Stamps
from dqlm.series.wording import listed, quoted

KEYS = ["model", "id", "origin", "time"]
_LARGEST = 1e100
_MONDAY = 4
"""In days since 1970. A week that is dated on another day may end on it."""
_LEFT_OUT = "It was left out."


@dataclass(frozen=True, eq=False)
class Forecasts:
    keys: pd.DataFrame
    """`KEYS`, with times as positions; `tick`, the origin as it was written; and `place`, the row
    that it came from, which is empty if it was saved earlier."""
    values: pd.DataFrame
    """A column for each level, in order, and NaN where it is not given. A point is a median."""

    @classmethod
    def joined(cls, parts: Sequence["Forecasts"]) -> "Forecasts":
        keys = pd.concat([part.keys for part in parts], ignore_index=True)
        values = pd.concat([part.values for part in parts], ignore_index=True)
        return cls(keys, values.dropna(axis=1, how="all").sort_index(axis=1))

    def take(self, rows: Ints | Bools) -> "Forecasts":
        return Forecasts(*(x.iloc[rows].reset_index(drop=True) for x in (self.keys, self.values)))

    @property
    def levels(self) -> Floats:
        return self.values.columns.to_numpy(dtype=np.float64)


def at_levels(values: Floats, given: Floats, wanted: Floats) -> tuple[Floats, Floats]:
    """From rows of quantiles with gaps to full ones. A row with one number gets it at every level.
    Also return that number's level, which is NaN for the other rows."""
    tables = np.empty((len(values), len(wanted)))
    single_levels = np.full(len(values), np.nan)
    is_given = values == values
    packed = np.ascontiguousarray(np.packbits(is_given, axis=1))
    patterns = packed.view(f"V{packed.shape[1]}")[:, 0]
    for first in np.unique(patterns, return_index=True)[1]:
        rows, columns = patterns == patterns[first], is_given[first]
        if columns.sum() == 1:
            tables[rows] = values[rows][:, columns]
            single_levels[rows] = given[columns]
        else:
            tables[rows] = interpolate(values[rows][:, columns], ndtri(wanted), given[columns])
    return tables, single_levels


class Faults:
    """One message for each model and kind of fault, with its first row and the count of others."""

    def __init__(self) -> None:
        self._found: dict[tuple[str, str], tuple[str, int]] = {}

    def add(self, model: str, fault: str, place: str, count: int = 1) -> None:
        first, before = self._found.get((model, fault), (place, 0))
        self._found[model, fault] = first, before + count

    def add_rows(self, rows: Rows, which: Ints, fault: str) -> None:
        codes, firsts, counts = np.unique(
            rows.models.codes[which], return_index=True, return_counts=True
        )
        for code, first, count in zip(codes, which[firsts], counts.tolist(), strict=True):
            self.add(rows.models.categories[code], fault, rows.where(rows.lines[first]), count)

    @property
    def messages(self) -> list[str]:
        return [
            f"Model {quoted(model)}, {place}{f' and {count - 1:,} more' * (count > 1)}: {fault}"
            for (model, fault), (place, count) in self._found.items()
        ]


def place_forecasts(parts: Sequence[Rows], calendar: Calendar, faults: Faults) -> Forecasts:
    every = Forecasts.joined([_place(rows, calendar, faults) for rows in parts])
    if every.keys.empty:
        cause = next(iter(faults.messages), "Every value is empty.").removesuffix(_LEFT_OUT)
        raise InputError(f"No forecast can be used. {cause}".strip())
    is_repeat = every.keys.duplicated(KEYS, keep="last").to_numpy()
    for model, places in every.keys["place"][is_repeat].groupby(every.keys["model"]):
        fault = f"a later file has the same forecast. {_LEFT_OUT}"
        faults.add(str(model), fault, places.iloc[0], len(places))
    return every.take(~is_repeat)


def _place(rows: Rows, calendar: Calendar, faults: Faults) -> Forecasts:
    origins, times, ticks, is_on_step = _steps(rows, calendar)
    is_usable = rows.values == rows.values

    def refuse(is_wrong: Bools, fault: str) -> None:
        faults.add_rows(rows, np.flatnonzero(is_wrong & is_usable), f"{fault} {_LEFT_OUT}")
        is_usable[is_wrong] = False

    refuse(np.abs(rows.values) > _LARGEST, "its value is infinite, or nearly so.")
    steps = f"{calendar.describe()}, such as {calendar.label(0)}"
    refuse(~is_on_step, f"its time is none of the observed steps, which are {steps}.")
    refuse(
        times - origins < _least_horizon(rows, times - origins), "it is dated before its origin."
    )
    refuse(
        (rows.levels <= 0) | (rows.levels >= 1),
        "its quantile is not between 0 and 1, as 0.9 is for 90%.",
    )
    (usable,) = is_usable.nonzero()
    keys = pd.DataFrame({"model": rows.models, "id": rows.ids, "origin": origins, "time": times})
    keys = keys.assign(tick=ticks).iloc[usable]
    groups = keys.groupby(KEYS, observed=True, sort=False)
    # Of a forecast that was revised within a step, the last version stands.
    is_latest = (keys["tick"] == groups["tick"].transform("max")).to_numpy()
    usable = usable[is_latest]
    which = groups.ngroup().to_numpy()[is_latest]
    firsts = np.unique(which, return_index=True)[1]

    values = _spread(rows, usable, which, faults)
    keys = keys[is_latest].iloc[firsts].astype({"model": str, "id": str})
    keys["place"] = [*map(rows.where, rows.lines[usable[firsts]].tolist())]
    return Forecasts(keys, values).take(values.notna().any(axis=1).to_numpy())


def _steps(rows: Rows, calendar: Calendar) -> tuple[Ints, Ints, Ints, Bools]:
    """Each row's origin and time, the origin's tick, and whether its time is that of a step."""
    stated = np.ones(len(rows.values)) if rows.horizons is None else rows.horizons
    ahead = np.nan_to_num(stated).astype(np.int64)
    is_on_step = ahead == stated
    if rows.times is not None:
        times, is_held = steps_of(calendar, rows.times)
        if rows.origins is None:
            return times - ahead, times, ticks_at(calendar, times - ahead), is_on_step & is_held
    assert rows.origins is not None
    ticks = ticks_of(calendar, rows.origins)
    origins, is_open = locate_ticks(calendar, ticks)
    origins = origins - (~is_open & (ticks_at(calendar, origins) > ticks))
    grid = calendar.grid
    is_from_mondays = grid.step == Frequency("day", 7) and grid.origin % 7 == _MONDAY
    if grid.step.unit == "month" or is_from_mondays:  # One that is under way is not known.
        is_last_day = grid.holding(ticks + DAY) > grid.holding(ticks)
        is_later = ticks // DAY != ticks_at(calendar, origins) // DAY
        origins = origins - (is_later & ~is_last_day)
    if rows.times is None:
        return origins, origins + ahead, ticks, is_on_step
    return origins, times, ticks, is_held


def steps_of(calendar: Calendar, stamps: Stamps) -> tuple[Ints, Bools]:
    """Their positions, and whether each is a step's own time. Any of its days names a month."""
    ticks = ticks_of(calendar, stamps)
    positions, is_held = locate_ticks(calendar, ticks)
    unit = DAY if calendar.grid.step.unit in ("day", "weekday") else 1
    is_exact = ticks // unit == ticks_at(calendar, positions) // unit
    return positions, is_held & (is_exact | (calendar.grid.step.unit == "month"))


def _least_horizon(rows: Rows, horizons: Ints) -> Floats | int:
    """An origin is the last step that was seen. But a hub's horizon may be 0 or less, and a table
    may name most of its origins after their first forecast."""
    if rows.is_hub and rows.horizons is not None:
        return np.fmin(rows.horizons, 0)
    ahead = horizons[horizons >= 0]
    is_usual = 2 * np.count_nonzero(ahead == 0) > np.count_nonzero(ahead == 1)
    return 0 if is_usual else 1


def _spread(rows: Rows, usable: Ints, which: Ints, faults: Faults) -> pd.DataFrame:
    """A row for each forecast, given `which` forecast each usable row belongs to."""
    given = np.nan_to_num(rows.levels[usable], nan=1.0).round(10)
    levels = np.union1d(given, [0.5, 1.0])
    columns = levels.searchsorted(given)
    numbers = rows.values[usable]
    values = np.full((which.max(initial=-1) + 1, len(levels)), np.nan)
    is_repeat = pd.Index(which * len(levels) + columns).duplicated()
    values[which[~is_repeat], columns[~is_repeat]] = numbers[~is_repeat]

    differs = is_repeat & (values[which, columns] != numbers)
    faults.add_rows(rows, usable[is_repeat & ~differs], "it is a duplicate row, and counts once.")
    hint = "" if rows.id_columns else " To tell series apart, give a column 'id'."
    if rows.unused:
        hint = (
            f" If {listed(map(quoted, rows.unused))} can tell them apart, name that column model, "
            "id, origin or quantile."
        )
    fault = f"it is a duplicate row, with another value.{hint} {_LEFT_OUT}"
    faults.add_rows(rows, usable[differs], fault)
    values[which[differs]] = np.nan

    is_crossed = values < np.fmax.accumulate(values, axis=1)
    fault = "its quantiles cross. They were put in order."
    faults.add_rows(rows, usable[is_crossed[which, columns] & (given < 1)], fault)
    values, points, middle = values[:, :-1], values[:, -1], levels.searchsorted(0.5)
    values[:, middle] = np.where(np.isnan(values[:, middle]), points, values[:, middle])
    ordered = np.sort(values)
    values[values == values] = ordered[ordered == ordered]
    return pd.DataFrame(values, columns=levels[:-1])
