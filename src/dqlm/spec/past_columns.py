"""Columns that are not known in advance: the marks of censored values, and leading indicators."""

from collections.abc import Callable, Iterable

import numpy as np

from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.series import levels
from dqlm.series.wording import quoted

_WORDS = dict.fromkeys(("true", "t", "yes", "y", "x", "1"), 1.0)
_WORDS |= dict.fromkeys(("false", "f", "no", "n", "0"), 0.0)


def marks(column: Floats, name: str) -> Floats:
    """1 where the column says yes, and 0 where it says no or nothing."""
    found = np.nan_to_num(column)
    for value in np.unique(found[(found != 0) & (found != 1)]):
        text = levels.text(value)
        if text.lower() not in _WORDS:
            raise InputError(
                f"{name!r} marks the censored values, so it holds true or false, yes or no, or 1 "
                f"or 0, not {quoted(text)}."
            )
        found[column == value] = _WORDS[text.lower()]
    return found


def indicator(column: Floats, name: str) -> Floats:
    """With its last value in each gap, since interpolating would look ahead."""
    (seen,) = (column == column).nonzero()
    if not len(seen) or levels.is_category(column):
        raise InputError(f"The past regressor {name!r} needs numbers.")
    return column[seen[(np.searchsorted(seen, np.arange(len(column)), "right") - 1).clip(0)]]


def past_columns(
    censored: str | None, indicators: Iterable[str], column: Callable[[str], Floats]
) -> dict[str, Floats]:
    found = {name: indicator(column(name), name) for name in indicators}
    return found if censored is None else found | {censored: marks(column(censored), censored)}
