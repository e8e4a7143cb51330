"""Any column or index of times, as stamps."""

import re
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from dqlm.errors import InputError
from dqlm.series.civil import Hints, UnreadableTimeError, require
from dqlm.series.numeric_dates import from_numbers
from dqlm.series.spellings import plain
from dqlm.series.stamps import Stamps, from_datetimes, from_durations, from_periods, numbered
from dqlm.series.text_dates import from_texts
from dqlm.series.wording import RowNamer, option, quoted, row_number

_TIME_WORDS = re.compile(
    r"\b(date|datetime|time|timestamp|ds|period|periodo|year|month|quarter|week|epiweek|day"
    r"|fecha|datum|ano|anio|mes|trimestre|semana|dia|yearmonth|yearweek|epoch)\b"
    r"|^(t|ts|dt|se|yr|step|data)$|^data (de|da|do|ini)"
)


class BadTimeError(InputError):
    """One row's time cannot be read."""

    row = 0


def sounds_like_time(header: str) -> bool:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[_.]", " ", header)
    return bool(_TIME_WORDS.search(plain(spaced)))


def read_times(values: Any, hints: Hints, where: RowNamer = row_number) -> Stamps:
    """Read a pandas index or column, or an array; an error names the value that is no time."""
    try:
        return parse_times(values, hints)
    except UnreadableTimeError as error:
        value = np.asarray(values, dtype=object)[error.row]
        place = f"{where(error.row)}{f' of column {quoted(hints.header)}' if hints.header else ''}"
        if pd.isna(value) or not str(value).strip():
            bad = BadTimeError(f"There is no time in {place}. Fill it in or remove it.")
        else:
            bad = BadTimeError(
                f"{quoted(value)} in {place} is not a valid time, or is not written like the "
                f"others. Correct it, give the pattern, as in {option('dates', '%d/%m/%Y')}, "
                "or take the rows in order with --time none."
            )
        bad.row = error.row
        raise bad from None


def parse_times(values: Any, hints: Hints) -> Stamps:
    if isinstance(values, pd.RangeIndex) and hints.dates is None:
        return numbered(values.to_numpy())
    index = values if isinstance(values, pd.Index) else pd.Index(values, dtype=values.dtype)
    if isinstance(index, pd.CategoricalIndex):
        require(index.codes >= 0)
        used = index.remove_unused_categories()
        try:
            return parse_times(used.categories, hints).take(used.codes)
        except UnreadableTimeError as error:
            raise UnreadableTimeError(int((used.codes == error.row).argmax())) from None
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
    if pd.api.types.infer_dtype(objects) == "string":
        return from_texts(objects, hints)
    return _from_objects(objects, hints)


def _from_objects(objects: np.ndarray, hints: Hints) -> Stamps:
    if isinstance(objects[0], date | pd.Period):
        typed = pd.Index(objects.tolist())
        if isinstance(typed, pd.DatetimeIndex | pd.PeriodIndex):
            return parse_times(typed, hints)
    return from_texts(np.array([str(each) for each in objects], dtype=object), hints)
