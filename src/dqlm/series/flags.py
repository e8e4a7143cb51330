"""Columns that say yes or no, in numbers or in words."""

import numpy as np

from dqlm.arrays import Floats
from dqlm.series import levels

ANSWERS = dict.fromkeys(("true", "t", "yes", "y", "x", "1"), True)
ANSWERS |= dict.fromkeys(("false", "f", "no", "n", "0"), False)


def yes_and_no(column: Floats) -> tuple[float, float] | None:
    """Its values for each, where no may be a blank. None if it is not such a column."""
    values = np.unique(column)  # NaNs count as one.
    if len(values) > 3:
        return None
    answers = {value: ANSWERS.get(levels.text(value).lower()) for value in values[values == values]}
    found = {answer: value for value, answer in answers.items()}
    if None in found or not (False in found or np.isnan(values).any()):
        return None
    return found.get(True, np.nan), found.get(False, np.nan)
