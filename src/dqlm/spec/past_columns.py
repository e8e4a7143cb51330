"""Columns that are not known in advance: the marks of censored values, and leading indicators."""

from collections.abc import Callable, Iterable

import numpy as np

from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.series import levels
from dqlm.series.flags import ANSWERS
from dqlm.series.wording import quoted


def marks(column: Floats, name: str) -> Floats:
    """1 where the column says yes, and 0 where it says no or nothing. A share, which merged
    rows have, says yes."""
    found = np.where((column > 0) & (column < 1), 1.0, np.nan_to_num(column))
    for value in np.unique(found[(found != 0) & (found != 1)]):
        text = levels.text(value)
        if text.lower() not in ANSWERS:
            raise InputError(
                f"{name!r} marks the censored values, so it holds true or false, yes or no, or 1 "
                f"or 0, not {quoted(text)}."
            )
        found[column == value] = ANSWERS[text.lower()]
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
