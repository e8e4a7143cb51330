"""Choose among tables that stand one below another, with an empty line between them."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from dqlm.errors import InputError
from dqlm.files.cells import is_value, look
from dqlm.series.spellings import plain, split_clock, take_apart
from dqlm.series.times import sounds_like_time
from dqlm.series.wording import listed, option, quoted

BLOCK_ROWS = 12
"""A header is looked for in so many rows after an empty one."""
_PACKED = re.compile(r"(19|20)\d\d(\d\d){,2}")


class Choice(NamedTuple):
    start: int
    stop: int | None
    note: str


class _Table(NamedTuple):
    start: int
    names: list[str]
    period: object
    """The same for tables whose times are written alike. None if it has no times."""


def choose_table(
    blocks: Iterable[tuple[int, list[list[str]]]], named: Iterable[str]
) -> Choice | None:
    """The rows to read, or None for all. A block is a row's number from 0, and the rows from it on.

    Tables with one header and one kind of time are pages of one table.
    """
    tables: list[_Table] = []
    for start, rows in blocks:
        if (table := _table(start, rows)) and not (tables and tables[-1][1:] == table[1:]):
            tables.append(table)
    if len(tables) < 2:
        return None
    wanted = {plain(part) for name in named for part in (name, *name.split(","))}
    scores = [(len(wanted & {*map(plain, t.names)}), t.period is not None) for t in tables]
    first, *rivals = (t for t, score in zip(tables, scores, strict=True) if score == max(scores))
    if max(scores) == (0, False):
        return None
    if rival := next(
        (t for t in rivals if t.names != first.names or t.period == first.period), None
    ):
        own = [name for name in rival.names if name not in first.names]
        hint = (
            f"Name a column that only one has, as in {option('value', own[-1])}, or put"
            if own
            else "Put"
        )
        raise InputError(
            f"Line {rival.start + 1} starts a second table, of {listed(map(quoted, rival.names))}. "
            f"{hint} each table in a file of its own."
        )
    others = [
        f"{t.start + 1} ({listed(map(quoted, filter(None, t.names)))})"
        for t in tables
        if t != first
    ]
    stop = next((t.start for t in tables if t.start > first.start), None)
    which = "a second table, from line" if len(others) == 1 else "other tables, from lines"
    return Choice(first.start, stop, f"left out {which} {listed(others)}")


def _table(start: int, rows: list[list[str]]) -> _Table | None:
    """If the rows have names above at least two rows of numbers."""
    rows = rows[: next((n for n, row in enumerate(rows) if not "".join(row).strip()), None)]
    is_data = [any(map(is_value, row)) for row in rows]
    first = next((n for n in range(len(rows) - 1) if is_data[n] and is_data[n + 1]), 0)
    if not first:
        return None
    cells = [cell.strip() for cell in rows[first]]
    columns = [i for i, cell in enumerate(cells) if cell]
    above = ([*map(str.strip, row), *[""] * len(cells)] for row in rows[max(first - 2, 0) : first])
    headers = [row for row in above if all(look(row[i]) == "text" for i in columns[1:])]
    if not headers or len(columns) < 2:
        return None
    header = max(reversed(headers), key=lambda row: sounds_like_time(row[columns[0]]))
    periods = (_period(cells[i], header[i]) for i in columns[:-1])
    return _Table(start, [header[i] for i in columns], next(filter(None, periods), None))


def _period(cell: str, name: str) -> object:
    if _PACKED.fullmatch(cell):
        return len(cell)
    if look(cell) == "date" and (written := take_apart(split_clock(plain(cell))[0])):
        return written.form.replace("either", "ymd")
    return "count" if sounds_like_time(name) else None
