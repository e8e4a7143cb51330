"""Phrases shared by notes and error messages."""

from collections.abc import Callable, Iterable
from difflib import get_close_matches
from itertools import islice
from typing import TypeAlias

RowNamer: TypeAlias = Callable[[int], str]
"""Says where the i-th value came from, such as "line 12"."""
UNNAMED = ("y", "value")
"""What values are called when the input does not say."""


def row_number(row: int) -> str:
    return f"row {row + 1}"


def option(name: str, value: str | None = None) -> str:
    """A reader option, spelled for both the command line and Python."""
    if value is None:
        return f"--{name} ({name}=True in dqlm.read)"
    typed = value if value.replace("-", "").replace("_", "").isalnum() else f"'{value}'"
    return f'--{name} {typed} ({name}="{value}" in dqlm.read)'


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def percent(level: float) -> str:
    """A stated level or share, with all of its digits."""
    return f"{100 * level:.10g}%"


def quoted(text: object) -> str:
    """Text from a file, cut short and with control characters escaped."""
    shown = str(text)
    return repr(shown if len(shown) <= 40 else shown[:37] + "...")


def listed(items: Iterable[str], total: int | None = None, most: int = 3) -> str:
    """The first few items, and how many more there are."""
    if total is None:
        items = list(items)
        total = len(items)
    shown = ", ".join(islice(items, most))
    return shown if total <= most else f"{shown} and {total - most:,} more"


def no_such_column(name: str, names: Iterable[str]) -> str:
    names = list(names)
    if not names:
        return f"There is no column {name!r}: no columns were given."
    close = get_close_matches(name, names[:1000], n=1)
    guess = f" Did you mean {close[0]!r}?" if close else ""
    shown = listed(map(quoted, names), most=30)
    return f"There is no column {name!r}.{guess} The columns are {shown}."
