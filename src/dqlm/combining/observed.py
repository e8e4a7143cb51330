"""The values that came true, and the calendar that they share with the forecasts."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from dqlm.combining.forecasts import steps_of
from dqlm.combining.sources import Given
from dqlm.combining.tables import (
    ID,
    OBSERVED,
    OUTPUT_TYPES,
    TIME,
    Rows,
    first_of,
    observed_column,
    stated,
)
from dqlm.errors import InputError
from dqlm.files import Table
from dqlm.files.options import Options
from dqlm.files.reader import read_table
from dqlm.files.side import SideTable, side_table
from dqlm.series import Calendar, Series, as_series
from dqlm.series.convert import index_times
from dqlm.series.inference import align, infer_step
from dqlm.series.names import matching
from dqlm.series.placing import Combine
from dqlm.series.wording import counted, listed, quoted

_TITLE = "the table of observed values"


def read_observed(
    source: Any, given: Given, options: Options
) -> tuple[Mapping[str, Series], list[str]]:
    """By id, which is empty for a lone series, and any warning. With no source, look beside the
    forecasts."""
    if source is None and given.table is not None:
        return _beside(given.table, given, options)
    source = _target_data(given) if source is None else source
    if source is None:
        return {}, []
    if isinstance(source, Table):
        return _by_id(source), []
    is_series = isinstance(source, pd.Series) and source.index.nlevels == 1
    is_table = isinstance(source, str | PathLike | Mapping | pd.Series) or np.ndim(source) != 1
    if is_series or isinstance(source, Series) or not is_table:
        return {"": as_series(source)}, []
    with side_table(source, options, title=_TITLE) as table:
        return _by_id(_read(table, given, options)), []


def _beside(
    table: SideTable, given: Given, options: Options
) -> tuple[Mapping[str, Series], list[str]]:
    """Each model's and origin's rows repeat a time's value, so they ought to agree."""
    table.sheet.find_all(options.value)  # Raises the error for one that is missing.
    if (column := observed_column(table, options)) is None:
        return {}, []

    def read(how: Combine) -> Table:
        rules = replace(options.rules, combine=how)
        return _read(table, given, replace(options, value=(column,), rules=rules))

    if options.rules.combine:
        return _by_id(read(options.rules.combine)), []
    return _by_id(read("last")), _disagreements(read("min"), read("max"))


def _disagreements(lowest: Table, highest: Table) -> list[str]:
    found = []
    for (id, low), (_, high) in zip(lowest.attempts(), highest.attempts(), strict=True):
        if isinstance(low, Series) and isinstance(high, Series):
            whose = f" of {quoted(id)}" if lowest.is_panel else ""
            differs = high.values - low.values > 1e-9 * np.abs(low.values)
            found += [
                f"{low.calendar.label(n)}{whose} ({low.values[n]:.10g} and {high.values[n]:.10g})"
                for n in np.flatnonzero(differs).tolist()
            ]
    if not found:
        return []
    return [
        f"The rows give different observed values for {listed(found)}, and the last of each is "
        "used. Correct them or, if they are of different series, add a column 'id'."
    ]


def _target_data(given: Given) -> Any:
    files = given.target_data
    if len(files) > 1 and not any(name in str(files[0]) for name in ("time-series", "oracle")):
        raise InputError(
            f"Any of {listed(file.name for file in files)} in {files[0].parent} could hold the "
            "observed values. Name one after the hub's folder."
        )
    return next(iter(files), None)


def _read(table: SideTable, given: Given, options: Options) -> Table:
    """As `dqlm.read` does, but the forecasts' columns and the hubs' are taken for granted."""

    def usual(named: Iterable[str], names: Iterable[str]) -> tuple[str, ...]:
        return tuple(named) or tuple(filter(None, [first_of(table, names)]))

    ids = stated(table, options.id) or stated(table, given.id_columns)
    ids = usual(ids, ID) if given.id_columns else ()
    is_theirs = given.table is not None and stated(given.table, options.time)
    times = usual(stated(table, options.time) if is_theirs else options.time, TIME)
    values = usual(options.value, ("value", *OBSERVED))
    rows = np.arange(len(table))
    for name, wanted in ("target", [str(given.target)]), ("output_type", [*OUTPUT_TYPES]):
        if table.has(name) and given.target is not None:
            rows = rows[pd.Index(table.texts(name)[rows]).isin(wanted)]
    if not len(rows):
        raise InputError(f"It has no values of the target {given.target!r}.")
    if times and (table.has("as_of") or table.has("output_type")):
        rows = _latest_versions(SideTable(table.sheet.take(rows), options), [*ids, *times], rows)
    sheet = None if given.table and given.table.sheet.is_chosen else options.sheet
    options = replace(options, id=ids, time=times, value=values, sheet=sheet)
    return read_table(table.sheet.take(rows), None, options)


def _latest_versions(table: SideTable, keys: list[str], rows: Any) -> Any:
    frame = pd.DataFrame({name: table.texts(name) for name in keys}, index=rows)
    if table.has("as_of") and (versions := table.times("as_of")) is not None:
        frame = frame.iloc[versions.wall.argsort(kind="stable")]
    return np.sort(frame.index[~frame.duplicated(keep="last")])


def _by_id(table: Table) -> Mapping[str, Series]:
    return table if table.is_panel else {"": table.single()}


def series_for(
    ids: Sequence[str], observed: Mapping[str, Series]
) -> tuple[dict[str, Series], list[str]]:
    """Each id's, and warnings about those that have none."""
    if len(ids) == len(observed) == 1 and "" in (*ids, *observed):
        return {ids[0]: next(iter(observed.values()))}, []
    if observed and ("" in ids) != ("" in observed):
        names = ["forecasts", "observed values"][:: -1 if "" in ids else 1]
        raise InputError(
            f"The {names[0]} are of several series, so the {names[1]} need an 'id' too."
        )
    theirs, ours = matching(observed), matching(ids)
    found = dict[str, Series]()
    warnings = list[str]()
    for id in ids:
        own = theirs(id)
        try:
            found |= {} if own is None or ours(own) != id else {id: observed[own]}
        except InputError as error:
            warnings.append(f"The observed values of {quoted(id)} were left out. {error}")
    if observed and not found:
        others = f"Theirs are {listed(map(quoted, observed))}."
        cause = next(iter(warnings), f"Its ids are {listed(map(quoted, ids))}. {others}")
        raise InputError(f"No series of the forecasts has observed values. {cause}")
    if observed and len(lacking := [id for id in ids if id not in found]) > len(warnings):
        count = counted(len(lacking), "id")
        warnings.append(
            f"There are no observed values for {count}: {listed(map(quoted, lacking))}."
        )
    return found, warnings


def shared_calendar(observed: Iterable[Series], parts: Sequence[Rows]) -> Calendar:
    """That of the longest series. One or two values show no step, but the forecasts may."""
    longest = max(observed, key=lambda series: np.isfinite(series.values).sum(), default=None)
    if longest is not None and np.isfinite(longest.values).sum() > 2:
        return longest.calendar
    rows = max(parts, key=lambda part: len(part.values))
    stamps = rows.times or rows.origins
    assert stamps is not None
    if rows.origins is not None and len(np.unique(stamps.wall)) == 1:
        stamps = replace(stamps, wall=np.append(stamps.wall, rows.origins.wall), utc=None)
    grid = align(stamps, infer_step(stamps))
    first = grid.holding(stamps.ticks(grid.step, utc=grid.utc)).min()
    return Calendar(grid.shifted(int(first)), stamps.style)


def on_calendar(observed: Mapping[str, Series], calendar: Calendar) -> pd.DataFrame:
    """id, time as a position, and value."""
    frames = [pd.DataFrame({"id": pd.Series(dtype=str), "time": 0, "value": 0.0})]
    for id, series in observed.items():
        (seen,) = np.isfinite(series.values).nonzero()
        times = seen
        if series.calendar != calendar and len(seen):
            stamps = index_times(series.calendar.times(0, len(series))).take(seen)
            times, is_on_step = steps_of(calendar, stamps)
            if not (is_on_step.all() and np.diff(times).all()):
                raise InputError(
                    f"The observed values{f' of {quoted(id)}' * bool(id)} are not on the steps of "
                    f"the others, which are {calendar.describe()}, such as {calendar.label(0)}."
                )
        frames.append(pd.DataFrame({"id": id, "time": times, "value": series.values[seen]}))
    return pd.concat(frames, ignore_index=True)
