"""Split text into cells: find the separator, then let pandas or the csv module do the work."""

import csv
import io
import re
from itertools import islice

import numpy as np
import pandas as pd

from dqlm.errors import InputError
from dqlm.files.cells import is_value
from dqlm.files.sheet import SAMPLE_ROWS, Cells, check_shape

_SEPARATORS = ("\t", ";", "|", ",")
_NO_SEPARATOR = "\x1f"
_PREAMBLE = re.compile(r"(?:[ \t]*\n|(?:#|//|```)[^\n]*\n|\"?sep=.\"?[^\w\n]*\n)*+")
_HEAD_CHARACTERS = 1 << 16
_FEW_LINES = 2000


def split(text: str, decimal: str | None) -> Cells:
    preamble = _PREAMBLE.match(text)
    start = preamble.end() if preamble else 0
    head = _head(text, start)
    separator = _separator(head, decimal)
    if separator == " ":
        text, start = _trimmed(text, start)
        head = _head(text, start)
    text = _mute_comments(text, start, separator, head)
    count = text.count("\n") + (not text.endswith("\n"))
    check_shape(count, 1)
    quick = _with_pandas(text, separator, count) if count > _FEW_LINES else None
    return quick or _with_csv(text, separator)


def _trimmed(text: str, start: int) -> tuple[str, int]:
    """Aligned columns without their outer spaces, and with no space to make a field of a #."""
    opening, body = (
        "\n".join(" ".join(line.split()) for line in part.split("\n"))
        for part in (text[:start], text[start:])
    )
    opening = opening.replace("# ", "#")
    return opening + body, len(opening)


def _head(text: str, start: int) -> list[str]:
    """The first few whole lines after any comments."""
    end = text.find("\n", start + _HEAD_CHARACTERS)
    lines = text[start : end if end >= 0 else None].split("\n")
    return [line for line in lines if line.strip()][:SAMPLE_ROWS]


def _fields(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def _separator(head: list[str], decimal: str | None) -> str:
    """The separator that leaves most of the text as whole dates and numbers."""
    lines = [line for line in head if re.search(r"\d", line)][-40:]

    def splits(separator: str) -> bool:
        return 2 * sum(len(_fields(line, separator)) > 1 for line in lines) >= max(1, len(lines))

    def recognised(separator: str) -> int:
        cells = (cell for line in lines for cell in _fields(line, separator)[:30])
        return sum(len(cell) for cell in cells if is_value(cell))

    candidates = [separator for separator in _SEPARATORS if splits(separator)]
    if decimal == "," and head and _is_one_column(head):
        return _NO_SEPARATOR
    if candidates:
        return max(candidates, key=recognised)
    if splits(" ") and recognised(" ") > recognised(_NO_SEPARATOR):
        return " "
    return _NO_SEPARATOR


def _is_one_column(head: list[str]) -> bool:
    """Lines like 12,5 under at most one name."""
    numbers = [bool(re.fullmatch(r"-?[\d.]+(,\d+)?\s*", line)) for line in head]
    return (numbers[0] or "," not in head[0]) and sum(numbers[1:]) >= 0.75 * (len(head) - 1)


def _mute_comments(text: str, start: int, separator: str, head: list[str]) -> str:
    """Keep stray quotes and separators in opening comments from being taken for fields."""
    if not start or not head:
        return text
    width = max(len(_fields(line, separator)) for line in head)
    lines = text[:start].split("\n")[:-1]
    kept = len(lines)
    # A header or an id may start with #, and is then as wide as the rows below it.
    while kept and width > 1 and len(_fields(lines[kept - 1], separator)) == width:
        kept -= 1
    muted = ["#" if line.strip() else "" for line in lines[:kept]]
    return "\n".join([*muted, *lines[kept:], text[start:]])


def _with_pandas(text: str, separator: str, count: int) -> Cells | None:
    """The quick way, which works if each line is a row and the widest is near the top."""
    head = text[: text.find("\n", _HEAD_CHARACTERS)].split("\n", _FEW_LINES)
    widths = [len(_fields(line, separator)) for line in islice(head, _FEW_LINES)]
    check_shape(count, max(widths))
    try:
        frame = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=separator,
            header=None,
            names=range(max(widths)),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except ValueError:
        return None
    if len(frame) != count:
        return None
    return Cells(frame.to_numpy(), np.arange(1, count + 1), separator, widths)


def _with_csv(text: str, separator: str) -> Cells:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows, lines, line = [], [], 1
    try:
        for row in reader:
            if reader.line_num > line and _swallows_rows(row, separator):
                raise csv.Error
            rows.append(row)
            lines.append(line)
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"Line {line} opens a quotation mark that it does not close, or has a huge field. "
            "Correct the line."
        ) from None
    return Cells.from_rows(rows, lines, separator)


def _swallows_rows(row: list[str], separator: str) -> bool:
    """Whether a field of several lines is in truth rows of data after a stray quote."""
    inner = (line.split(separator) for cell in row for line in cell.split("\n")[1:])
    return any(sum(map(is_value, cells)) >= min(2, len(row)) for cells in inner)
