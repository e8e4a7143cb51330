"""What a cell or a header looks like. These guesses find the table, and produce no values."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import date, time, timedelta
from functools import lru_cache
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from dqlm.series.spellings import month_number, plain, split_clock, take_apart

Look: TypeAlias = Literal["blank", "number", "date", "text"]

MISSING = re.compile(
    r"|na|n/[ad]|n\.a\.?|nan|null|none|nil|missing|nd|n\.d\.|s/d|<na>|nat|\\n|[?:]|-{1,3}|\.{1,3}"
    r"|#[^\W\d]/?[^\W\d]|#[¡¿]?[\w/]+[!?]|#getting_data|err:5\d\d"  # Spreadsheets, in any language
)
MAGNITUDES = {"k": 1e3, "K": 1e3, "M": 1e6, "mn": 1e6, "B": 1e9, "bn": 1e9}
CURRENCY = r"(?:r\$|us\$|[$€£¥₹])"
THREE_DECIMALS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")

# A small m may be metres, 300 K is a temperature, and 3 dec is a date.
_SUFFIX = re.compile(
    r"(?<=[\d:%])(?:[KB]|\s?(?:[kM]|mn|bn|[*#†‡]+|[(\[][a-zA-Z]{1,3}[)\]]|[epr])"
    r"|\s(?!feb|de[cz]|sep)(?:[bcdefnprsuz]{1,3}|[EPR]))\s*$"
)
_NUMBER = re.compile(
    rf"[-+(]?\s?{CURRENCY}?\s?[-+]?(\d+([.,' ’]\d{{3}}|,\d\d(?=,))*([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?"
    rf"\s?(%|{CURRENCY})?[-)]?"
)
_TOTAL = re.compile(
    r"(grand |sub-? ?)?(total(s|es)?|totais|sum|soma|suma|summe|average|avg|mean|media|promedio"
    r"|annual|anual)\b|all$"
)
_YEAR_OR_PACKED = re.compile(r"(1[6-9]|2[01])\d\d((\d\d){1,2})?")
_QUARTER = re.compile(r"(?:q|t|qtr|quarter|trim|trimestre)\.? ?([1-4])|([1-4])o? ?(?:q|t|trim\w*)")


def split_suffix(cell: str) -> tuple[str, str]:
    """A number's plain text, and the magnitude (8.5K) or the footnote flag (520 p) after it."""
    found = _SUFFIX.search(cell)
    return (plain(cell[: found.start()]), found[0].strip()) if found else (plain(cell), "")


@lru_cache(maxsize=4096)
def look(cell: str) -> Look:
    if len(cell) > 60:
        return "text" if cell.strip() else "blank"
    text = split_suffix(cell)[0]
    if MISSING.fullmatch(text):
        return "blank"
    if _NUMBER.fullmatch(text) and not re.fullmatch(r"\d\d?\.\d\d?\.\d\d(\d\d)?", text):
        return "number"
    return "date" if take_apart(split_clock(plain(cell))[0]) else "text"


def usual_look(looks: Iterable[Look]) -> Look:
    """What most of the filled cells are. A tie goes to dates, and then to numbers."""
    counts = Counter(looks)
    order: list[Look] = ["date", "number", "text"]
    usual = max(order, key=lambda kind: counts[kind])
    return usual if counts[usual] else "blank"


def is_value(cell: str) -> bool:
    return look(cell) in ("number", "date")


def is_total(cell: str) -> bool:
    return bool(_TOTAL.match(plain(cell)))


def as_text(cell: object) -> str:
    """A typed cell, spelled so that it can be read in only one way."""
    if isinstance(cell, str):
        return cell
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return ""
    if isinstance(cell, bool | np.bool_):
        return str(int(cell))
    if isinstance(cell, date | time | timedelta):
        return str(cell)
    text = str(cell).removesuffix(".0")
    return "" if text == "nan" else text + "0" if THREE_DECIMALS.fullmatch(text) else text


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
