"""Find the table among a file's cells, leaving titles, comments, totals and footers behind."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dqlm.arrays import Bools, Ints
from dqlm.errors import InputError
from dqlm.files.cells import (
    Look,
    as_text,
    is_total,
    is_value,
    look,
    period_columns,
    season_columns,
    usual_look,
)
from dqlm.files.sheet import SAMPLE_ROWS, Column, Sheet
from dqlm.series.spellings import plain
from dqlm.series.times import sounds_like_time
from dqlm.series.wording import counted, listed, quoted

HEAD_ROWS = 5000
"""The table must start within these rows."""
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


def frame(
    cells: Sheet,
    named: tuple[str, ...],
    widths: Sequence[int] = (),
    read_body: Callable[[Top, list[str]], Sheet] | None = None,
) -> Sheet:
    """`widths` are the rows' counts of fields. If `cells` is only the head, `read_body` goes on."""
    top = _top(cells, named)
    header = [] if top.header is None else [" ".join(n.split()) for n in cells.row(top.header)]
    names = [name or f"column{i + 1}" for i, name in enumerate(_padded(header, cells))]
    body = read_body(top, names) if read_body else cells.take(slice(top.first_row, None))
    header = _padded(header, body)
    keep, blank_lines = _data_rows(body, top, header)
    if not keep.any():
        raise InputError("The table has a header but no rows of data.")
    above = [row for row in range(min(top.first_row, len(cells))) if row != top.header]
    left = [(cells, row) for row in above] + [(body, row) for row in np.flatnonzero(~keep).tolist()]
    lines = [str(part.lines[row]) for part, row in left if _any_filled(part.row(row))]
    notes = ["no header"] * (top.header is None)
    if lines:
        notes.append(f"skipped {counted(len(lines), 'line')} with no data ({listed(lines)})")
    body = body if keep.all() else body.take(np.flatnonzero(keep))
    if widths:
        rows = np.flatnonzero(keep[: len(widths) - top.first_row]) + top.first_row
        notes += _check_widths(cells, body, top, widths, rows)
    if header[0].startswith("#"):
        header[0] = header[0].lstrip("# ") or "#"
    used = [i for i, name in enumerate(header) if name or _any_filled(body.columns[i])]
    names = [header[i] or f"column{i + 1}" for i in used]
    columns = [body.columns[i] for i in used]
    after_gaps = (np.flatnonzero(np.diff(used) > 1) + 1).tolist()
    body = replace(body, names=names, columns=columns, after_gaps=after_gaps)
    return replace(body, blank_lines=blank_lines).noted(*notes)


def _padded(header: list[str], sheet: Sheet) -> list[str]:
    return (header + [""] * len(sheet.columns))[: len(sheet.columns)]


def _top(cells: Sheet, named: tuple[str, ...]) -> Top:
    for count in (SAMPLE_ROWS, HEAD_ROWS):
        rows = [list(row) for row in zip(*(c[:count] for c in cells.columns), strict=True)]
        rows = [[""] * len(r) if r[0].strip() == "#" and not any(r[1:]) else r for r in rows]
        if top := _find_top(rows, named):
            return top
    first = next((cell.strip() for row in rows for cell in row if cell.strip()), None)
    if first is None:
        raise InputError("The file is empty.")
    raise InputError(f"The file has no rows with numbers in them. It starts with {quoted(first)}.")


def _any_filled(cells: Iterable[object]) -> bool:
    return any(as_text(cell).strip() for cell in cells)


def _data_rows(body: Sheet, top: Top, header: list[str]) -> tuple[Bools, list[int]]:
    """Which rows are data, and the lines of those others that only lack their numbers."""
    end = len(body)
    while end and _is_footer(body.row(end - 1), top):
        end -= 1
    keep = np.arange(len(body)) < end
    blank_lines = []
    for row in _suspects(body.columns[top.key][:end]).tolist():
        cells = [" ".join(cell.split()) for cell in body.row(row)]
        if top.untimed:
            # With no times, dropping an empty line or a word would shift the later steps.
            keep[row] = not re.match(r"#( |$)", cells[0])
        elif top.across:
            keep[row] = any(cells)
        elif cells[top.key] and cells[top.key] == header[top.key] and cells != header:
            raise InputError(
                f"Line {body.lines[row]} starts a second table, with other columns. "
                "Put each table in a file of its own."
            )
        elif _is_aside(cells, header):
            keep[row] = False
        elif not any(map(is_value, cells)):
            keep[row] = False
            blank_lines.append(int(body.lines[row]))
    return keep, blank_lines


def _suspects(keys: Column) -> Ints:
    """Rows whose key is neither a date nor a number. Most are cleared by their first letter."""
    if keys.dtype.kind != "O":
        return np.flatnonzero(pd.isna(keys))
    initials = np.asarray(keys).astype("U1").view(np.uint32)
    rows = np.flatnonzero((initials < ord("0")) | (initials > ord("9")))
    codes, spellings = pd.factorize(keys[rows])
    return rows[np.array([not is_value(spelling) for spelling in spellings], dtype=bool)[codes]]


def _is_aside(cells: list[str], header: list[str]) -> bool:
    """A comment, a total, a labelled figure or a repeat of the header."""
    labels = [cell for cell in cells if look(cell) == "text"]
    comment = re.match(r"#( |$)", cells[0]) or (labels and labels[0].endswith(":"))
    return bool(comment or any(map(is_total, labels))) or (any(cells) and cells == header)


def _is_footer(cells: list[str], top: Top) -> bool:
    labelled = cells[0].strip().endswith(":") and look(cells[0]) == "text"
    if labelled or (top.untimed and any(map(is_total, cells))):
        return True
    key = cells[top.key].strip()
    stands_for_value = top.untimed and (key.isalnum() or (key and look(key) == "blank"))
    return not (stands_for_value or any(map(is_value, cells)))


def _check_widths(
    head: Sheet, body: Sheet, top: Top, widths: Sequence[int], rows: Ints
) -> list[str]:
    """Refuse more fields than names: an unquoted 1,234 or 12,5 has probably been cut in two.

    A remark after the last number cannot have been cut from one, and gets only a note.
    """
    if top.header is not None:
        width = widths[top.header]
        header = head.row(top.header)
        # A separator at the end of every line adds no column.
        while width > 1 and not header[width - 1].strip():
            width -= 1
    elif top.first_row and widths[top.first_row - 1] == 1 and _is_cut_name(head, top.first_row - 1):
        width = 1
    else:
        width = int(np.median([widths[row] for row in rows] or len(body.columns)))
    remarks: list[str] = []
    for column in body.columns[width:]:
        filled = column != "" if column.dtype.kind == "O" else pd.notna(column)
        for row in np.flatnonzero(filled).tolist():
            cell = as_text(column[row]).strip()
            unnamed = top.header is not None and width < widths[top.header]
            if not cell or (unnamed and look(cell) != "number"):
                continue
            is_remark = look(cell) == "text" and not re.match(r"\W*\d", cell)
            if not (is_remark and (remarks or body.looks(width - 1) == "number")):
                raise InputError(
                    f"Line {body.lines[row]} has more fields than the {width} that are expected: "
                    f"{quoted(cell)} is left over. Name that column, or put quotes around "
                    f"values that contain {body.delimiter!r}. For one column with decimal "
                    "commas, pass --decimal ','."
                )
            remarks.append(f"{quoted(cell)} in {body.where(row)}")
    return [f"ignored after the last column: {listed(remarks)}"] if remarks else []


def _is_cut_name(head: Sheet, row: int) -> bool:
    """One name above rows like 12,5: a column with decimal commas, and not a title."""
    name = head.row(row)[0].strip()
    below = (",".join(head.row(i)).strip() for i in range(row + 1, min(row + 20, len(head))))
    named = head.delimiter == "," and look(name) == "text" and name != "#" and " " not in name
    return named and all(re.fullmatch(r"-?[\d.]+,\d*", line) for line in below)


def _find_top(rows: list[list[str]], named: tuple[str, ...]) -> Top | None:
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
        below = looks[anchor:]
        key = max(valued, key=lambda i: sum(row[i] == "number" for row in below) >= len(below) / 2)
    header = _best_header(rows, anchor, key, kinds, named)
    untimed = len(valued) == 1 and kinds[key] == "number"
    if header is None:
        first = next(i for i in data if is_value(rows[i][key]) or i == anchor)
    elif untimed:
        first = header + 1 + bool(_UNIT.fullmatch(plain(rows[header + 1][key]).replace("n/a", "")))
    else:
        first = next(i for i in [*data, len(rows)] if i > header)
    return Top(header, first, key, untimed=untimed)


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
    rows: list[list[str]],
    anchor: int,
    key: int,
    kinds: list[Look],
    named: Sequence[str],
) -> int | None:
    """The row that best names the columns. A title may have more parts, and the times no name."""
    used = [i for i, kind in enumerate(kinds) if kind != "blank" and (i != key or len(kinds) == 1)]
    used = used or [key]
    wanted = {plain(name) for name in named}

    def merit(row: int) -> tuple[int, ...]:
        cells = [plain(cell) for cell in rows[row] if cell.strip()]
        units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells) >= len(cells) / 2
        return (
            not wanted.isdisjoint(cells),
            all(map(_any_filled, rows[row : candidates[-1]])),
            sounds_like_time(" ".join(rows[row][key].split()[:2])),
            not any(is_value(word) for cell in cells for word in cell.split()),
            not (units or cells[0].endswith(":")),
            min(len(set(cells)) + (not rows[row][key].strip()), len(used) + 1),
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
