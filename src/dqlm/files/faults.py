"""In a panel, a row whose time cannot be read costs only the series that it belongs to."""

import numpy as np
import pandas as pd

from dqlm.arrays import Ints
from dqlm.errors import InputError
from dqlm.files.options import Options
from dqlm.files.sheet import Sheet
from dqlm.files.time_columns import read_time
from dqlm.series.stamps import Stamps
from dqlm.series.times import BadTimeError

_MOST_SPELLINGS = 25
"""With more kinds of bad time than this, it is the column that was misunderstood."""


def read_sound_times(
    sheet: Sheet, columns: list[int], options: Options
) -> tuple[Stamps, Ints, dict[int, str]]:
    """The times that can be read, their rows, and the error for each of the other rows."""
    rows, rest = np.arange(len(sheet)), sheet
    faults: dict[int, str] = {}
    errors: list[BadTimeError] = []
    while len(errors) <= _MOST_SPELLINGS and 2 * len(rows) > len(sheet):
        try:
            stamps = read_time(rest, columns, options)
        except BadTimeError as error:
            errors.append(error)
            alike = np.all([_like(rest, column, error.row) for column in columns], axis=0)
            first, message = rest.where(error.row), str(error)
            for row in rows[alike].tolist():
                faults[row] = message.replace(first, sheet.where(row), 1)
            rows = rows[~alike]
            rest = sheet.take(rows)
        else:
            # Dropping dates of the other order would settle day against month by chance.
            if stamps.note and any(
                _is_time(sheet, r, columns, options) for r in list(faults)[:100]
            ):
                break
            return stamps, rows, faults
    raise errors[0]


def _like(sheet: Sheet, column: int, row: int) -> np.ndarray:
    codes = pd.factorize(sheet.columns[column], use_na_sentinel=False)[0]
    return codes == codes[row]


def _is_time(sheet: Sheet, row: int, columns: list[int], options: Options) -> bool:
    try:
        read_time(sheet.take(np.array([row])), columns, options)
    except InputError as error:
        return not isinstance(error, BadTimeError)
    return True
