"""Cut the table out of a file's cells, leaving titles, comments, totals and footers behind."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dqlm.arrays import Bools, Ints
from dqlm.errors import InputError
from dqlm.files.cells import as_text, is_total, is_value, look
from dqlm.files.header import Top, find_top
from dqlm.files.sheet import SAMPLE_ROWS, Column, Sheet
from dqlm.series.wording import counted, listed, quoted

HEAD_ROWS = 5000
"""The table must start within these rows."""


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
    names, columns = [header[i] or f"column{i + 1}" for i in used], [body.columns[i] for i in used]
    return replace(body, names=names, columns=columns, blank_lines=blank_lines).noted(*notes)


def _padded(header: list[str], sheet: Sheet) -> list[str]:
    return (header + [""] * len(sheet.columns))[: len(sheet.columns)]


def _top(cells: Sheet, named: tuple[str, ...]) -> Top:
    for count in (SAMPLE_ROWS, HEAD_ROWS):
        rows = [list(row) for row in zip(*(c[:count] for c in cells.columns), strict=True)]
        rows = [[""] * len(r) if r[0].strip() == "#" and not any(r[1:]) else r for r in rows]
        if top := find_top(rows, named):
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
    keep, blank_lines = np.arange(len(body)) < end, []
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
        elif not any(look(cell) == "number" for cell in cells):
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
        width, header = widths[top.header], head.row(top.header)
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
