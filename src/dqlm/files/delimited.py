"""Delimited text: find the separator and the columns' types, and let pandas split the lines."""

import csv
import io
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from dqlm.errors import InputError
from dqlm.files.cells import THREE_DECIMALS, is_value
from dqlm.files.framing import HEAD_ROWS, Top, frame
from dqlm.files.options import ID_NAMES, Options
from dqlm.files.sheet import SAMPLE_ROWS, Sheet, check_shape
from dqlm.files.stacked import BLOCK_ROWS, choose_table
from dqlm.series.spellings import plain
from dqlm.series.times import ISO

_NO_SEPARATOR = "\x1f"
_PREAMBLE = re.compile(r'(?:[ \t]*\n|(?:#|"# |//|```)[^\n]*\n|"?sep=."?[^\w\n]*\n)*+')
_EMPTY_LINES = re.compile(r'\n(?:[,;|\t "]*+\n)++')
_BLOCK_BYTES = 1 << 16
_MISSING = ["", "NA", "NaN", "nan"]
_WHOLE = re.compile(r"-?(0|[1-9]\d{0,14})")
_DECIMAL = re.compile(r"-?(0|[1-9]\d*)(?:([.,])\d+)?([eE][-+]?\d+)?")
# Earlier versions are slow to read dates beside stated types, round decimals unless asked not to,
# and overrun their buffer where lines have fewer bytes than the table has columns.
_RECENT_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)

Types: TypeAlias = Mapping[int, str]
"""By column: "whole", "date", a decimal mark, or the "name" or numeric "code" of an id."""
_TEXT: Types = {}


def read_delimited(text: str, options: Options) -> Sheet:
    if (found := choose_table(_blocks(text, options.decimal), options.named)) is None:
        return _read_table(text, options, 0)
    part = "\n".join(text.split("\n")[found.start : found.stop])
    return _read_table(part, options, found.start).noted(found.note)


def _blocks(text: str, decimal: str | None) -> Iterator[tuple[int, list[list[str]]]]:
    """The first rows, and those after each empty line, with their first line's number from 0."""
    starts = [0, *(found.end() for found in _EMPTY_LINES.finditer(text))]
    line = 0
    for before, start, stop in zip([0, *starts], starts, [*starts[1:], len(text)], strict=False):
        line += text.count("\n", before, start)
        lines = text[start : min(stop, start + _BLOCK_BYTES)].strip("\n").split("\n")[:BLOCK_ROWS]
        if len(starts) > 1 and len(lines) > 2 and not is_value(re.split("[,;|\t]", lines[0])[0]):
            separator = find_separator(lines, decimal)
            rows = map(str.strip, lines) if separator == " " else lines
            yield line, [*csv.reader(rows, delimiter=separator, skipinitialspace=True)]


def _read_table(text: str, options: Options, above: int) -> Sheet:
    """`above` lines of the file come before the text.

    The head is read as text, to find the table. Below it, plain columns are read typed."""
    opening = found[0] if (found := _PREAMBLE.match(text)) else ""
    text = text[len(opening) :]
    sample = [line for line in _head(text).split("\n") if line.strip()][:SAMPLE_ROWS]
    separator = find_separator(sample, options.decimal)
    if separator == " ":
        opening, text, aligned = (
            "\n".join(" ".join(line.split()) for line in part.split("\n"))
            for part in (opening, text, "\n".join(sample))
        )
        opening, sample = opening.replace("# ", "#"), [aligned]
    text = (
        _bare_comments(opening, separator, max(field_counts("\n".join(sample), separator))) + text
    )
    widths = field_counts(start := _head(text), separator)
    head = tokenise(start, separator, max(widths))
    head = replace(head, lines=head.lines + above)

    def read_body(top: Top, names: list[str]) -> Sheet:
        body = head.take(slice(top.first_row, None))
        if len(start) == len(text) or not len(body):
            return body
        first = int(body.lines[0]) - above
        width = max(widths[top.header or top.first_row :])
        # With no times, a last NA is a step, and must not pass for an empty line.
        as_text = top.across or (top.untimed and not text.rstrip()[-1].isdigit())
        types = {} if as_text else _plain_types(body, names[:width], options)
        body = tokenise(text, separator, width, first, types)
        return replace(body, lines=body.lines + above)

    sheet = frame(head, options.named, widths, read_body)
    # A row of empty fields is a step with no values, but an empty line is not.
    lines = text.split("\n") if sheet.blank_lines else []
    return replace(
        sheet, blank_lines=[n for n in sheet.blank_lines if lines[n - above - 1].strip()]
    )


def _head(text: str) -> str:
    return found[0] if (found := re.match(rf"(?:.*+\n?){{,{HEAD_ROWS}}}+", text)) else ""


def field_counts(text: str, separator: str) -> list[int]:
    """How many separators each row has outside quotes, plus one."""
    quoted = rf'(?m)(?:^|(?<=[{separator}])) *+"(?:[^"]++|"")*+"'
    return [row.count(separator) + 1 for row in re.sub(quoted, "", text).split("\n")]


def find_separator(head: list[str], decimal: str | None) -> str:
    """The separator that leaves most of the text as whole dates and numbers."""
    lines = [line for line in head if re.search(r"\d", line)][-40:]

    def splits(separator: str) -> bool:
        count = sum(field_counts(line, separator)[0] > 1 for line in lines)
        return 2 * count >= max(1, len(lines))

    def recognised(separator: str) -> int:
        cells = (cell.strip(' "') for line in lines for cell in line.split(separator)[:30])
        return sum(len(cell) for cell in cells if is_value(cell))

    if decimal == "," and head and _is_one_column(head):
        return _NO_SEPARATOR
    candidates = list(filter(splits, "\t;|,")) or [_NO_SEPARATOR, *filter(splits, " ")]
    return max(candidates, key=recognised)


def _is_one_column(head: list[str]) -> bool:
    """Lines like 12,5 under at most one name."""
    numbers = [bool(re.fullmatch(r"-?[\d.]+(,\d+)?\s*", line)) for line in head]
    return (numbers[0] or "," not in head[0]) and sum(numbers[1:]) >= 0.75 * (len(head) - 1)


def _bare_comments(opening: str, separator: str, width: int) -> str:
    """Opening comments as a bare #, so that their quotes and separators make no fields."""
    lines = opening.split("\n")[:-1]
    kept = len(lines)
    # A header or an id may start with #, and is then as wide as the rows below it.
    while kept and width > 1 and field_counts(lines[kept - 1], separator) == [width]:
        kept -= 1
    return "\n".join([*("#" * bool(line.strip()) for line in lines[:kept]), *lines[kept:], ""])


def _plain_types(body: Sheet, names: list[str], options: Options) -> Types:
    """The columns whose first rows can be read in only one way."""
    ids = {*ID_NAMES, "unique_id", *(plain(n) for id in options.id for n in (id, *id.split(",")))}
    types = {}
    mark = options.decimal
    for i, name in enumerate(names):
        cells = set(body.columns[i][:SAMPLE_ROWS]) - set(_MISSING)
        if plain(name) in ids:
            types[i] = "code" if any(_DECIMAL.match(cell) for cell in cells) else "name"
        if not cells or i in types or "%" in (options.dates or ""):
            continue
        decimals = [found for cell in cells if (found := _DECIMAL.fullmatch(cell))]
        marks = {d[2] for d in decimals if options.decimal or not THREE_DECIMALS.fullmatch(d[0])}
        if all(map(_WHOLE.fullmatch, cells)):
            types[i] = "whole"
        elif len(decimals) == len(cells) and len(marks := marks - {None}) == 1:
            if (mark := mark or min(marks)) in marks:
                types[i] = mark
        elif _RECENT_PANDAS and all(map(ISO.fullmatch, cells)):
            types[i] = "date"
    return types


def tokenise(text: str, separator: str, width: int, first: int = 1, types: Types = _TEXT) -> Sheet:
    """Split the lines from number `first` on. A column that is not all of its type stays text."""
    text = text if text[-2:-1] != "\n" == text[-1:] else text.rstrip("\n") + "\n"
    data = text.encode()
    count = int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n"))) - first + 1
    check_shape(count, width)
    if not _RECENT_PANDAS and min(map(len, data.splitlines())) < width:
        data = b"".join(line.ljust(width) + b"\n" for line in data.splitlines())
    source = io.BytesIO(data)
    for _ in range(first - 1):
        source.readline()
    mark = next((kind for kind in types.values() if kind in ".,"), None)
    typed = {i: kind for i, kind in types.items() if kind not in ("name", "code")}
    # A stated type and the skipping of spaces each slow pandas down by a third.
    stated = [i for i in range(width) if types.get(i) in (None, "code")]
    spaced = not (types and _RECENT_PANDAS) or f"{separator} " in _head(text) or '"' in text
    settings: dict[str, Any] = {
        "dtype": {i: str if i in types else object for i in stated} or None,
        "na_values": dict.fromkeys(typed, _MISSING),
        "parse_dates": [i for i, kind in typed.items() if kind == "date"],
        **({} if _RECENT_PANDAS else {"float_precision": "round_trip"}),
    }
    try:
        with warnings.catch_warnings(action="ignore"):  # Of mixed types, which are checked below
            table = pd.read_csv(
                source,
                sep=separator,
                names=range(width),
                skip_blank_lines=False,
                skipinitialspace=spaced,
                keep_default_na=False,
                date_format="ISO8601",
                decimal=mark or ".",
                **settings,
            )
    except pd.errors.ParserError as error:
        if wider := re.search(r"saw (\d+)", str(error)):
            width = max(int(wider[1]), width * 5 // 4)
        elif "EOF inside string" in str(error):
            text = text.rstrip("\n") + '"'
        else:
            raise InputError(f"The text cannot be split into columns ({error}).") from None
        return tokenise(text, separator, width, first, types)
    held = {i: k for i, k in types.items() if _is_of(table[i], k, text, mark or ".")}
    # pandas makes an index of the first line's surplus fields.
    surplus = 0 if isinstance(table.index, pd.RangeIndex) else table.index.nlevels
    if held != types or surplus:
        return tokenise(text, separator, width + surplus, first, held)
    columns: list[Any] = [
        pd.Index(c) if c.dtype.kind == "M" else c.values for _, c in table.items()
    ]
    sheet = Sheet([], columns, first + np.arange(len(table)), separator, decimal=mark)
    return sheet if len(table) == count else _with_line_breaks(sheet)


def _is_of(column: "pd.Series[Any]", kind: str, text: str, mark: str) -> bool:
    """A 1.230 or 1.000 below whole numbers may be thousands, which only its text can show."""
    if kind in ("name", "code"):
        return pd.api.types.is_string_dtype(column)
    if kind == "whole" and column.dtype.kind == "f":
        return not ((np.floor(column) < column).any() or f"{mark}000" in text)
    return column.dtype.kind in ("M" if kind == "date" else "if")


def _with_line_breaks(sheet: Sheet) -> Sheet:
    """Count the lines inside quoted cells, unless they are rows of data after a stray quote."""
    texts = [column for column in sheet.columns if column.dtype.kind == "O"]
    breaks = np.array([sum(cell.count("\n") for cell in row) for row in zip(*texts, strict=True)])
    lines = sheet.lines + (np.cumsum(breaks) - breaks if texts else 0)
    for row in np.flatnonzero(breaks).tolist():
        inner = (line.split(sheet.delimiter) for c in sheet.row(row) for line in c.split("\n")[1:])
        if any(sum(map(is_value, fields)) >= min(2, len(sheet.columns)) for fields in inner):
            raise InputError(
                f"Line {lines[row]} opens a quotation mark that it does not close. Correct it."
            )
    return replace(sheet, lines=lines)
