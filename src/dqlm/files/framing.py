"""Cut the table out of a file's cells, leaving titles, comments, totals and footers behind."""

import re

import numpy as np
import pandas as pd

from dqlm.arrays import Ints
from dqlm.errors import InputError
from dqlm.files.cells import is_total, is_value, look
from dqlm.files.header import Top, find_top
from dqlm.files.sheet import SAMPLE_ROWS, Cells, Sheet, Texts
from dqlm.series.wording import counted, listed, quoted


def frame(cells: Cells, named: tuple[str, ...]) -> Sheet:
    texts = cells.texts
    top = _top(texts, named)
    header = [""] * texts.shape[1] if top.header is None else texts[top.header].tolist()
    names = [" ".join(name.split()) for name in header]
    rows = _data_rows(cells, top, header)
    if not len(rows):
        raise InputError("The table has a header but no rows of data.")
    _check_widths(cells, top, rows)
    whole = len(rows) == rows[-1] - rows[0] + 1
    body = texts[rows[0] : rows[-1] + 1] if whole else texts[rows]
    if names[0].startswith("#"):
        names[0] = names[0].lstrip("# ") or "#"
    used = [i for i, name in enumerate(names) if name or _any_filled(body[:, i])]
    return Sheet(
        [names[i] or f"column{i + 1}" for i in used],
        [body[:, i] for i in used],
        cells.lines[rows],
        cells.delimiter,
        _skipped(cells, top, rows),
        "line" if cells.delimiter else "row",
    )


def _top(texts: Texts, named: tuple[str, ...]) -> Top:
    for count in (SAMPLE_ROWS, 25 * SAMPLE_ROWS):
        rows = [[""] * len(row) if _is_comment(row) else row for row in texts[:count].tolist()]
        if top := find_top(rows, named):
            return top
    first = next((cell for row in rows for cell in row if cell.strip()), None)
    if first is None:
        raise InputError("The file is empty.")
    raise InputError(f"The file has no rows with numbers in them. It starts with {quoted(first)}.")


def _is_comment(cells: list[str]) -> bool:
    return cells[:1] == ["#"] and not any(cells[1:])


def _any_filled(column: Texts) -> bool:
    return any(map(str.strip, column))


def _data_rows(table: Cells, top: Top, header: list[str]) -> Ints:
    texts = table.texts
    keep = np.arange(len(texts)) >= top.first_row
    tail = _tail(texts, top)
    keep[tail:] = False
    for row in _suspects(texts[:tail, top.key], top.first_row):
        cells = texts[row].tolist()
        if top.untimed:
            # With no times, dropping an empty line or a word would shift the later steps.
            keep[row] = not re.match(r"#( |$)", cells[0])
        elif top.across:
            keep[row] = any(map(str.strip, cells))
        elif _is_other_header(cells, top.key, header):
            raise InputError(
                f"Line {table.lines[row]} starts a second table, with other columns. "
                "Put each table in a file of its own."
            )
        else:
            keep[row] = not _is_aside(cells, header)
    return np.flatnonzero(keep)


def _suspects(keys: Texts, start: int) -> list[int]:
    """Rows whose key is neither a date nor a number. Most are cleared by their first letter."""
    initials = keys[start:].astype("U1").view(np.uint32)
    rows = np.flatnonzero((initials < ord("0")) | (initials > ord("9"))) + start
    codes, spellings = pd.factorize(keys[rows])
    odd = np.array([not is_value(spelling) for spelling in spellings], dtype=bool)
    return [int(row) for row in rows[odd[codes]]]


def _is_other_header(cells: list[str], key: int, header: list[str]) -> bool:
    names = [cell.strip() for cell in cells]
    same_key = names[key] and names[key] == header[key].strip()
    return bool(same_key) and names != [name.strip() for name in header]


def _is_aside(cells: list[str], header: list[str]) -> bool:
    """An empty row, a comment, a heading, a total or a repeat of the header."""
    labels = [cell.strip() for cell in cells if look(cell) == "text"]
    if not any(look(cell) == "number" for cell in cells) or cells == header:
        return True
    comment = cells[0].startswith("# ") or (labels and labels[0].endswith(":"))
    return bool(comment or any(map(is_total, labels)))


def _tail(texts: Texts, top: Top) -> int:
    """Where the footer starts."""
    end = len(texts)
    while end > top.first_row and _is_footer(texts[end - 1].tolist(), top):
        end -= 1
    return end


def _is_footer(cells: list[str], top: Top) -> bool:
    labelled = cells[0].strip().endswith(":") and look(cells[0]) == "text"
    if labelled or (top.untimed and any(map(is_total, cells))):
        return True
    key = cells[top.key].strip()
    stands_for_value = top.untimed and (key.isalnum() or (key and look(key) == "blank"))
    return not (stands_for_value or any(map(is_value, cells)))


def _check_widths(cells: Cells, top: Top, rows: Ints) -> None:
    """More fields than names: an unquoted 1,234 or 12,5 has probably been cut in two."""
    if not len(cells.widths) or rows[0] >= len(cells.widths):
        return
    above = top.first_row - 1
    if top.header is None and above >= 0 and _is_cut_name(cells, above):
        width = 1
    elif top.header is None:
        width = int(np.median([cells.widths[row] for row in rows[rows < len(cells.widths)]]))
    else:
        width = cells.widths[top.header]
        # A separator at the end of every line adds no column.
        while width > 1 and not cells.texts[top.header, width - 1].strip():
            width -= 1
    for column in cells.texts.T[width:]:
        for row in rows[column[rows] != ""]:
            numbers_only = top.header is not None and width < cells.widths[top.header]
            if column[row].strip() and (not numbers_only or look(column[row]) == "number"):
                raise InputError(
                    f"Line {cells.lines[row]} has more fields than the {width} that are expected: "
                    f"{quoted(column[row])} is left over. Name that column, or put quotes around "
                    f"values that contain {cells.delimiter!r}. For one column with decimal "
                    "commas, pass --decimal ','."
                )


def _is_cut_name(cells: Cells, row: int) -> bool:
    """One name above rows like 12,5: a column with decimal commas, and not a title."""
    below = cells.texts[row + 1 : row + 20]
    pairs = cells.delimiter == "," and below.shape[1] == 2 and cells.widths[row] == 1
    named = (
        pairs
        and look(cells.texts[row, 0]) == "text"
        and cells.texts[row, 0] != "#"
        and " " not in cells.texts[row, 0]
    )
    return named and all(re.fullmatch(r"-?[\d.]+,\d*", ",".join(pair)) for pair in below)


def _skipped(cells: Cells, top: Top, rows: Ints) -> tuple[str, ...]:
    left = np.ones(len(cells.texts), dtype=bool)
    left[rows] = False
    if top.header is not None:
        left[top.header] = False
    lines = [str(cells.lines[row]) for row in np.flatnonzero(left) if _any_filled(cells.texts[row])]
    notes = ("no header",) if top.header is None else ()
    if not lines:
        return notes
    return (*notes, f"skipped {counted(len(lines), 'line')} with no data ({listed(lines)})")
