"""The cells of a spreadsheet."""

import io
import re
import zipfile

import numpy as np

from dqlm.errors import InputError
from dqlm.files.cells import as_text, is_value, look
from dqlm.files.frames import optional
from dqlm.files.framing import frame
from dqlm.files.options import Options
from dqlm.files.sheet import SAMPLE_ROWS, Sheet, check_shape, check_size
from dqlm.files.stacked import BLOCK_ROWS, choose_table
from dqlm.series.spellings import plain
from dqlm.series.wording import listed, option, quoted

_EXTENT = re.compile(rb'<dimension ref="[A-Z]+\d+:([A-Z]{1,3})(\d{1,7})"')


def read_workbook(data: bytes, options: Options) -> Sheet:
    """The sheet that was asked for, or the only one that has data, or has the named columns."""
    calamine = optional("python_calamine", "excel")
    try:
        _check_extent(data)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        is_stated = options.sheet and not options.is_side
        names = [_find(options.sheet, book.sheet_names)] if is_stated else book.sheet_names
        opened = (book.get_sheet_by_name(name, load_merged_cells=False) for name in names)
        sheets = {
            each.name: [[*map(as_text, row)] for row in each.to_python(skip_empty_area=False)]
            for each in opened
        }
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # A panic in the Rust reader is not an Exception.
        raise InputError(f"The workbook cannot be read ({error}). Save it as CSV.") from None
    name = _with_data(sheets, options)
    texts = np.array(sheets[name] or [[""]], dtype=object)
    check_shape(*texts.shape)
    lines = np.arange(len(texts)) + 1
    notes = (f"sheet {quoted(name)}",)
    cells = Sheet(
        [], list(texts.T), lines, notes=notes, noun="row", is_chosen=_is_named(name, options.sheet)
    )
    is_empty = (texts == "").all(axis=1)
    starts = np.flatnonzero(~is_empty & np.r_[True, is_empty[:-1]]).tolist()
    blocks = ((start, sheets[name][start : start + BLOCK_ROWS]) for start in starts)
    if found := choose_table(blocks, options.named):
        cells = cells.take(slice(found.start, found.stop)).noted(found.note)
    return frame(cells, options.named)


def _check_extent(data: bytes) -> None:
    """Refuse before the reader sets memory aside for every cell up to the farthest."""
    if not data.startswith(b"PK"):
        return
    archive = zipfile.ZipFile(io.BytesIO(data))
    check_size(sum(member.file_size for member in archive.infolist()))
    for name in archive.namelist():
        with archive.open(name) as member:
            if extent := _EXTENT.search(member.read(4096)):
                letters = enumerate(reversed(extent[1]))
                check_shape(int(extent[2]), sum((code - 64) * 26**i for i, code in letters))


def _is_named(name: str, sheet: str | None) -> bool:
    return sheet is not None and plain(name) == plain(sheet)


def _find(sheet: str | None, names: list[str]) -> str:
    for name in names:
        if _is_named(name, sheet):
            return name
    shown = listed(map(quoted, names), most=20)
    raise InputError(f"There is no sheet {sheet!r}. The sheets are {shown}.")


def _with_data(sheets: dict[str, list[list[str]]], options: Options) -> str:
    def merit(name: str) -> tuple[int, bool]:
        cells = {plain(cell) for row in sheets[name][:SAMPLE_ROWS] for cell in row}
        return len(cells & {*map(plain, options.named)}), _is_named(name, options.sheet)

    def has_data(rows: list[list[str]], values: int) -> bool:
        numeric = (row for row in rows[:SAMPLE_ROWS] if "number" in map(look, row))
        return sum(sum(map(is_value, row)) >= values for row in numeric) >= 2

    if not sheets:
        raise InputError("The workbook has no sheets.")
    for values in (2, 1):
        names = [name for name, rows in sheets.items() if has_data(rows, values)]
        names = [name for name in names if merit(name) == max(map(merit, names))]
        if len(names) > 1:
            remedy = f"Choose one, as in {option('sheet', names[0])}."
            raise InputError(
                f"Several sheets hold data: {listed(map(quoted, names), most=20)}. "
                + ("Save the one to read as a file of its own." if options.is_side else remedy)
            )
        if names:
            return names[0]
    return max(sheets, key=lambda name: len(sheets[name]))
