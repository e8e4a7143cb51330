"""What a single cell looks like. These guesses find the table; they never produce its values."""

import re
from collections import Counter
from collections.abc import Iterable
from datetime import date, time, timedelta
from functools import lru_cache
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from dqlm.series.spellings import plain, split_clock, take_apart

Look: TypeAlias = Literal["blank", "number", "date", "text"]

MISSING_MARKERS = frozenset(
    [
        "na",
        "n/a",
        "n.a.",
        "n.a",
        "nan",
        "null",
        "none",
        "nil",
        "missing",
        "nd",
        "n/d",
        "n.d.",
        "s/d",
        "<na>",
        "nat",
        "\\n",
        "?",
        "-",
        "--",
        "---",
        ".",
        "..",
        "...",
        ":",
        "#n/a",
        "#n/d",
        "#na",
        "#div/0!",
        "#value!",
        "#valor!",
        "#ref!",
        "#num!",
        "#name?",
        "#null!",
    ]
) | {""}
CURRENCY = r"(?:r\$|us\$|[$€£¥₹])"
THREE_DECIMALS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")

_NUMBER = re.compile(
    rf"[-+(]?\s?{CURRENCY}?\s?[-+]?(\d+([.,' ’]\d{{3}}|,\d\d(?=,))*([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?"
    rf"\s?(%|{CURRENCY})?[-)]?"
)
_TOTAL = re.compile(
    r"(grand |sub-? ?)?(total(s|es)?|totais|sum|soma|suma|summe|average|avg|mean|media|promedio"
    r"|annual|anual)\b|all$"
)


@lru_cache(maxsize=4096)
def look(cell: str) -> Look:
    if len(cell) > 60:
        return "text" if cell.strip() else "blank"
    text = plain(cell)
    if text in MISSING_MARKERS:
        return "blank"
    if _NUMBER.fullmatch(text) and not re.fullmatch(r"\d\d?\.\d\d?\.\d\d(\d\d)?", text):
        return "number"
    return "date" if take_apart(split_clock(text)[0]) else "text"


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
