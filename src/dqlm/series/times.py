"""Any column or index of times, as stamps."""

import re
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from dqlm.series.civil import Hints, UnreadableTimeError, for_rows, require
from dqlm.series.numeric_dates import from_numbers
from dqlm.series.spellings import plain
from dqlm.series.stamps import Stamps, from_datetimes, from_durations, from_periods, numbered
from dqlm.series.text_dates import from_texts
from dqlm.series.wording import RowNamer, quoted, row_number

_TIME_WORDS = re.compile(
    r"\b(date|datetime|time|timestamp|ds|period|periodo|year|month|quarter|week|epiweek|day"
    r"|fecha|datum|ano|anio|mes|trimestre|semana|dia|yearmonth|yearweek|epoch|yyyy|jahr|monat)\b"
    r"|^(t|ts|dt|se|yr|step|data)$|^data (de|da|do|ini)"
)


def sounds_like_time(header: str) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[_.]", " ", header)
    return bool(_TIME_WORDS.search(plain(spaced)))


def read_times(
    values: Any, hints: Hints, where: RowNamer = row_number, shown: RowNamer | None = None
) -> Stamps:
    """Read an index, column or array. An error quotes the bad value, or its text from `shown`."""
    try:
        return parse_times(values, hints)
    except UnreadableTimeError as error:
        row = int(error.bad.argmax())
        value = shown(row) if shown else np.asarray(values, dtype=object)[row]
        place = f"{where(row)}{f' of column {quoted(hints.header)}' if hints.header else ''}"
        message = f"{quoted(value)} in {place} {error.reason}"
        if pd.isna(value) or not str(value).strip():
            message = f"There is no time in {place}. Fill it in or remove it."
        raise UnreadableTimeError(message, error.bad, error.reason) from None


def parse_times(values: Any, hints: Hints) -> Stamps:
    if isinstance(values, pd.RangeIndex) and hints.dates is None:
        return numbered(values.to_numpy())
    index = values if isinstance(values, pd.Index) else pd.Index(values, dtype=values.dtype)
    if isinstance(index, pd.CategoricalIndex):
        require(index.codes >= 0)
        used = index.remove_unused_categories()
        with for_rows(used.codes):
            return parse_times(used.categories, hints).take(used.codes)
    if not len(index):
        return numbered(np.zeros(0, dtype=np.int64))
    require(np.asarray(index.notna()))
    if isinstance(index, pd.DatetimeIndex):
        return from_datetimes(index)
    if isinstance(index, pd.PeriodIndex):
        return from_periods(index)
    if isinstance(index, pd.TimedeltaIndex):
        return from_durations(index)
    if index.dtype.kind in "iuf" and "%" not in (hints.dates or ""):
        return from_numbers(index.to_numpy(dtype=np.float64), hints)
    objects = index.to_numpy(dtype=object)
    if isinstance(objects[0], date | pd.Period):
        typed = pd.Index(objects.tolist())
        if isinstance(typed, pd.DatetimeIndex | pd.PeriodIndex):
            return parse_times(typed, hints)
    is_text = pd.api.types.infer_dtype(objects) == "string"
    return from_texts(objects if is_text else np.array([*map(str, objects)], dtype=object), hints)
