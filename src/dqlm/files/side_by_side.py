"""Choose among tables that stand side by side, each with times of its own."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from dqlm.errors import InputError
from dqlm.files.options import Options
from dqlm.files.sheet import Sheet, distinct_texts
from dqlm.series.times import sounds_like_time
from dqlm.series.wording import listed, option, quoted


def own_table(sheet: Sheet, options: Options) -> Sheet:
    """The table that has the named columns. The next starts after an empty column, or where the
    first one's name comes again."""
    names = sheet.names
    edges = [i for i in range(2, len(names) - 1) if i in sheet.after_gaps or names[i] == names[0]]
    starts = [i for i in edges if _is_time(sheet, i)]
    if not (starts and _is_time(sheet, 0)) or all(_are_alike(sheet, 0, i) for i in starts):
        return sheet
    tables = [
        replace(sheet, names=names[start:stop], columns=sheet.columns[start:stop], after_gaps=())
        for start, stop in pairwise([0, *starts, len(names)])
    ]
    named = [n for name in options.named for n in (name, *name.split(",")) if sheet.matches(n)]
    found = [table for table in tables if all(map(table.matches, named))]
    if len(found) == 1:
        texts = map(distinct_texts, found[0].columns)
        rows = np.flatnonzero(np.any([(cells != "")[codes] for codes, cells in texts], axis=0))
        return found[0].take(rows).noted("left out the columns of a table beside this one")
    if options.time:
        return sheet
    raise InputError(
        f"A second table starts at column {quoted(names[starts[0]])}, with other times. Name "
        f"columns that only one of them has, as in {option('value', tables[1].names[-1])}, or put "
        f"each table in a file of its own. The columns are {listed(map(quoted, names), most=30)}."
    )


def _is_time(sheet: Sheet, column: int) -> bool:
    return sheet.looks(column) == "date" or sounds_like_time(sheet.names[column])


def _are_alike(sheet: Sheet, one: int, other: int) -> bool:
    return sheet.sample(one) == sheet.sample(other)
