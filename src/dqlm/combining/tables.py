"""A table of forecasts: long, a hub's, or with a column for each model as StatsForecast has."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dqlm.arrays import Floats, Ints
from dqlm.errors import InputError
from dqlm.files.options import ID_NAMES, Options
from dqlm.files.sheet import Sheet
from dqlm.files.side import SideTable
from dqlm.series.stamps import Stamps
from dqlm.series.wording import RowNamer, listed, quoted

MODEL = ("model", "model_id")
ID = ("unique_id", *ID_NAMES, "location")
ORIGIN = ("origin", "cutoff", "reference_date", "origin_date", "forecast_date")
TIME = ("time", "ds", "target_end_date", "target_date", "date")
OBSERVED = ("y", "observed", "actual", "actuals", "observation", "oracle_value")
_LEVEL = ("quantile", "output_type_id")
_LABELS = ("horizon", "target", "output_type", "location_name", "index", "column1", "unnamed: 0")
OUTPUT_TYPES = ("quantile", "median", "mean")
_INTERVAL = re.compile(r"(.+)-(lo|hi)-(\d+\.?\d*)")
_QUANTILE = re.compile(r"(?:(.+)[-_ ])?(?:q?(0\.\d+)|p(\d\d?(?:\.\d+)?)|median)", re.IGNORECASE)
UNNAMED = "forecast"


@dataclass(frozen=True, eq=False)
class Rows:
    """A number in each row, as it was given."""

    models: "pd.Categorical[str]"
    ids: "pd.Categorical[str]"
    origins: Stamps | None
    times: Stamps | None
    horizons: Floats | None
    levels: Floats
    """NaN for a point forecast."""
    values: Floats
    lines: Ints
    """Each one's row of the table."""
    where: RowNamer
    id_columns: tuple[str, ...]
    target: str | None = None
    is_hub: bool = False
    unused: tuple[str, ...] = ()
    """The table's other columns."""

    def of(self, id: str) -> "Rows":
        (rows,) = np.asarray(self.ids == id).nonzero()
        names = "models", "ids", "origins", "times", "horizons", "levels", "values", "lines"
        columns = {name: getattr(self, name) for name in names}
        return replace(self, **{n: x.take(rows) for n, x in columns.items() if x is not None})


def first_of(table: SideTable, names: Iterable[str]) -> str | None:
    return next(filter(table.has, names), None)


def stated(table: SideTable, names: Iterable[str]) -> tuple[str, ...]:
    """The columns that an option names, if this table has them. Another table may be meant."""
    parts = tuple(part for name in names for part in name.split(","))
    return parts if all(map(table.has, parts)) else ()


def observed_column(table: SideTable, options: Options) -> str | None:
    return first_of(table, (*(name for name in options.value if name != "value"), *OBSERVED))


def read_rows(
    table: SideTable, options: Options, model: str | None = None, file: str = ""
) -> Iterator[Rows]:
    """Those of each target. `model` and `file` are for a hub's file, which does not name itself."""
    if not table.has("output_type"):
        yield _rows(table, options, model, file, None)
        return
    for target, rows in _usable(table):
        yield _rows(SideTable(table.sheet.take(rows), options), options, model, file, target)


def _usable(table: SideTable) -> Iterator[tuple[str, Ints]]:
    """A hub's rows for each target: a model's quantiles, or else its medians, or else its means."""
    kinds = pd.Index(OUTPUT_TYPES).get_indexer(pd.Index(table.texts("output_type")))
    names = [first_of(table, each) for each in (["target"], MODEL, TIME)]
    target, model, time = (table.texts(name) if name else "all" for name in names)
    rows = pd.DataFrame({"kind": kinds, "target": target, "model": model, "time": time})
    rows = rows[(kinds >= 0) & ~rows["time"].isin(["", "NA", "NaT"])]  # A season's peak has none.
    rows = rows[rows["kind"] == rows.groupby(["target", "model"])["kind"].transform("min")]
    for name, part in rows.groupby("target", sort=False):
        yield str(name) if names[0] else "", part.index.to_numpy()


def _rows(
    table: SideTable, options: Options, model: str | None, file: str, target: str | None
) -> Rows:
    sheet = table.sheet
    is_hub = target is not None
    model_column, origin, level = (first_of(table, names) for names in (MODEL, ORIGIN, _LEVEL))
    known = [model_column, origin, level, observed_column(table, options), *_LABELS]
    times = _time_columns(table, options, [*filter(None, known), "value", *options.id])
    keys = [*filter(None, known), *times]
    ids = stated(table, options.id) or tuple(filter(None, [first_of(table, ID)]))
    if is_hub and not options.id:
        ids = tuple(_others(sheet, [*keys, "value"]))
    elif options.id and not ids:
        sheet.find_all(options.id)  # Raises the error for one that is missing.
    columns = ["value"] if table.has("value") else _others(sheet, [*keys, *ids], numbers=True)
    if not columns:
        raise InputError(
            "There is no column of forecasts. Name it 'value', or give one for each model. The "
            f"columns are {listed(map(quoted, sheet.names), most=30)}."
        )

    count = len(table)
    lines = np.tile(np.arange(count), len(columns))
    names, levels = zip(*map(_meaning, columns), strict=True)
    models = pd.Categorical([model or name or UNNAMED for name in names]).repeat(count)
    if model_column and not model:
        if len(set(names)) > 1:
            raise InputError(
                f"Any of {listed(map(quoted, columns))} could be the forecast. Name it 'value'."
            )
        if (is_blank := table.texts(model_column) == "").any():
            place = sheet.where(int(is_blank.argmax()))
            raise InputError(f"There is no model in {place}. Fill it in or remove the row.")
        models = _labels(table, (model_column,))[lines]
    every_level = np.repeat(levels, count)
    if level:
        every_level = np.where(np.isnan(every_level), table.numbers(level)[lines], every_level)
    stamps = [table.times(name) if name else None for name in (origin, ",".join(times))]
    origins, due = (None if each is None else each.take(lines) for each in stamps)
    horizons = table.numbers("horizon")[lines] if table.has("horizon") else None
    if due is None and (origins is None or horizons is None):
        raise InputError("There is no column of the times that are forecast. Name it 'time'.")
    return Rows(
        models=models,
        ids=_labels(table, ids)[lines],
        origins=origins,
        times=due,
        horizons=horizons,
        levels=every_level,
        values=np.concatenate([_values(table, name, options) for name in columns]),
        lines=lines,
        where=partial(_place, sheet.noun, sheet.lines, file),
        id_columns=ids,
        target=target or None,
        is_hub=is_hub,
        unused=tuple(_others(sheet, [*keys, *ids, *columns])),
    )


def _values(table: SideTable, name: str, options: Options) -> Floats:
    """Infinities are kept, since a model that has diverged must not stop the others."""
    with suppress(InputError):
        return table.numbers(name)
    cells = pd.Series(table.sheet.columns[table.sheet.find(name)])
    values = pd.to_numeric(cells, errors="coerce").to_numpy(np.float64, copy=True)
    (rest,) = (~np.isinf(values)).nonzero()
    values[rest] = SideTable(table.sheet.take(rest), options).numbers(name)
    return values


def _time_columns(table: SideTable, options: Options, besides: list[str]) -> tuple[str, ...]:
    if found := stated(table, options.time) or tuple(filter(None, [first_of(table, TIME)])):
        return found
    if table.has("horizon") and first_of(table, ORIGIN):
        return ()
    return tuple(table.sheet.names[n] for n in table.time_columns(besides))


def _others(sheet: Sheet, taken: list[str], numbers: bool = False) -> list[str]:
    known = {column for name in taken for column in sheet.matches(name)}
    free = [n for n in range(len(sheet.names)) if n not in known]
    return [sheet.names[n] for n in free if not numbers or sheet.looks(n) == "number"]


def _meaning(column: str) -> tuple[str | None, float]:
    """The model and the level that a name states, as in ETS-lo-80, q0.1 or 'vendor p90'."""
    if found := _INTERVAL.fullmatch(column):
        return found[1], 0.5 + float(found[3]) / 200 * (1 if found[2] == "hi" else -1)
    if found := _QUANTILE.fullmatch(column):
        return found[1], float(found[2]) if found[2] else float(found[3] or 50) / 100
    return None if column.lower() in ("value", UNNAMED) else column, np.nan


def _labels(table: SideTable, columns: tuple[str, ...]) -> "pd.Categorical[str]":
    if not columns:
        return pd.Categorical([""]).repeat(len(table))
    ids = table.ids(columns)
    codes: Any = ids.codes
    return pd.Categorical.from_codes(codes, pd.Index(ids.labels))


def _place(noun: str, lines: Ints, file: str, row: int) -> str:
    return f"{noun} {lines[row]}" + f" of {file}" * bool(file)
