"""Find the header and the first row of data among titles, notes and units."""

import re
from typing import NamedTuple

from dqlm.files.cells import Look, is_value, look, usual_look
from dqlm.files.periods import period_columns, season_columns
from dqlm.series.spellings import plain
from dqlm.series.times import sounds_like_time

_UNIT = re.compile(r"[(\[].*[)\]]|%|\w{1,4}/\w{1,4}|\d+[sdn]|y{4}.*|.*y{4}|°.|-|units?|kg|mm")


class Top(NamedTuple):
    header: int | None
    first_row: int
    key: int
    """A column that holds a date or number in every row of data."""
    across: bool = False
    """Whether the header holds times."""
    untimed: bool = False
    """Whether the key is the only column of numbers, so that the order of rows may be the time."""


def find_top(rows: list[list[str]], named: tuple[str, ...]) -> Top | None:
    """Look at the first rows of a file. None means that they hold no numbers or dates."""
    looks = [[look(cell) for cell in row[:60]] for row in rows]
    data = [i for i, row in enumerate(looks) if "number" in row or "date" in row]
    if not data:
        return None
    body = [looks[i] for i in data[len(data) // 2 :]]
    kinds = [usual_look(column) for column in zip(*body, strict=True)]
    valued = [i for i, kind in enumerate(kinds) if kind in ("number", "date")]
    if not valued:
        return None
    key = kinds.index("date") if "date" in kinds else valued[0]
    anchor = _first_typical(looks, data, valued, key, kinds[key])
    for i in range(min(anchor + 1, len(rows) - 1)):
        if season_columns(rows[i]) or (period_columns(rows[i]) and _heads_numbers(rows, i)):
            return Top(i, next((row for row in data if row > i), i + 1), key, across=True)
    if kinds[key] == "number":
        key = _best_key(looks[anchor:], valued)
    header = _best_header(rows, anchor, key, kinds, named)
    untimed = len(valued) == 1 and kinds[key] == "number"
    if header is None:
        first = next(i for i in data if is_value(rows[i][key]) or i == anchor)
    elif untimed:
        first = header + 1 + bool(_UNIT.fullmatch(plain(rows[header + 1][key]).replace("n/a", "")))
    else:
        first = next(i for i in [*data, len(rows)] if i > header)
    return Top(header, first, key, untimed=untimed)


def _best_key(looks: list[list[Look]], valued: list[int]) -> int:
    return max(valued, key=lambda i: sum(row[i] == "number" for row in looks) >= len(looks) / 2)


def _first_typical(
    looks: list[list[Look]], data: list[int], valued: list[int], key: int, kind: Look
) -> int:
    """The first row that is surely data: nearly full, with no text where numbers belong."""

    def filled(row: int) -> int:
        return sum(looks[row][i] in ("number", "date") for i in valued)

    enough = min(2, len(valued))
    for row in data:
        clean = all(looks[row][i] != "text" for i in valued)
        alone = enough == 1 and row + 1 < len(looks) and looks[row + 1][key] == "text"
        if clean and looks[row][key] == kind and filled(row) >= enough and not alone:
            return row
    return next((row for row in data if looks[row][key] in ("number", "date")), data[0])


def _heads_numbers(rows: list[list[str]], i: int) -> bool:
    """Times in a header have numbers below them, and no dates down the side."""
    across = period_columns(rows[i])
    below = [row for row in rows[i + 1 : i + 6] if any(row)]
    if any(look(row[column]) == "date" for row in below for column in across[:5]):
        return False
    if look(rows[i][across[0]]) == "date":
        return True
    beside = (row[column] for row in below for column in range(across[0]))
    return not any(look(cell) == "date" for cell in beside)


def _best_header(
    rows: list[list[str]], anchor: int, key: int, kinds: list[Look], named: tuple[str, ...]
) -> int | None:
    used = [i for i, kind in enumerate(kinds) if kind != "blank" and (i != key or len(kinds) == 1)]
    used = used or [key]
    wanted = {plain(name) for name in named}

    def merit(row: int) -> tuple[bool, bool, bool, bool, int, int]:
        cells = [plain(cell) for cell in rows[row] if cell.strip()]
        units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells) >= len(cells) / 2
        return (
            not wanted.isdisjoint(cells),
            sounds_like_time(rows[row][key]),
            not any(is_value(word) for cell in cells for word in cell.split()),
            not (units or cells[0].endswith(":")),
            len(set(cells)),
            row,
        )

    candidates = [
        row
        for row in range(anchor)
        if not is_value(rows[row][key])
        and 2 * sum(_could_name(rows[row][i], alone=len(kinds) == 1) for i in used) >= len(used)
    ]
    # A header stands close above its data.
    return max((row for row in candidates if row >= candidates[-1] - 3), key=merit, default=None)


def _could_name(cell: str, *, alone: bool) -> bool:
    """NA may name a column, but on a line of its own it is a missing value."""
    return look(cell) != "blank" or (cell.strip().isalpha() and not alone)
