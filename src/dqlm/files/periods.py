"""Recognise times that run across a header."""

import re
from collections.abc import Sequence

import numpy as np

from dqlm.files.cells import look, split_suffix
from dqlm.series.spellings import month_number, plain

_YEAR_OR_PACKED = re.compile(r"(1[6-9]|2[01])\d\d((\d\d){1,2})?")
_QUARTER = re.compile(r"(?:q|t|qtr|quarter|trim|trimestre)\.? ?([1-4])|([1-4])o? ?(?:q|t|trim\w*)")


def period_text(name: str) -> str:
    """A header as a time, without a footnote flag or what R, Stata and the World Bank add."""
    text = re.sub(r"^(?:[xXyY]|YR)(?=\d{4})| ?\[YR\d{4}\]$", "", name.strip())
    return split_suffix(text)[0] if look(text) == "number" else text


def period_columns(names: Sequence[str]) -> list[int]:
    """The columns named after times, if there are enough of them to make a series."""
    texts = [period_text(name) for name in names]
    dates = [i for i, text in enumerate(texts) if look(text) == "date"]
    if len(dates) >= 3:
        return dates
    packed = [i for i, text in enumerate(texts) if _YEAR_OR_PACKED.fullmatch(text)]
    numbers = sum(look(text) == "number" for text in texts)
    if len(packed) < max(3, numbers) or any(look(text) == "date" for text in texts):
        return []
    gaps = np.diff([int(texts[i]) for i in packed])
    ordered = (gaps > 0).all() or (gaps < 0).all()
    return packed if ordered and np.median(np.abs(gaps)) in (1, 2, 3, 5, 7, 10) else []


def first_month(text: str) -> int | None:
    """The month that a month's or a quarter's name starts with."""
    quarter = _QUARTER.fullmatch(plain(text))
    return 3 * int(quarter[1] or quarter[2]) - 2 if quarter else month_number(text)


def season_columns(names: Sequence[str]) -> dict[int, int]:
    """The month of each column, if columns are named after months or quarters."""
    months = {i: month for i, name in enumerate(names) if (month := first_month(name))}
    return months if len(set(months.values())) == len(months) >= 4 else {}
