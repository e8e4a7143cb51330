"""Read a pipe as its lines arrive, with the parsing that a whole file gets."""

import io
import os
import re
import stat
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from dqlm.arrays import Bools
from dqlm.errors import InputError
from dqlm.files.cells import is_value
from dqlm.files.delimited import field_counts, find_separator, tokenise
from dqlm.files.frames import from_json
from dqlm.files.long import read_long
from dqlm.files.numbers import NumberReader
from dqlm.files.options import ID_NAMES, Options
from dqlm.files.records import Records, formats_used, last_rows_of
from dqlm.files.sheet import Sheet
from dqlm.files.sources import decode
from dqlm.files.time_columns import choose_time
from dqlm.series.mistyped import LastRow
from dqlm.series.spellings import plain
from dqlm.series.wording import quoted

_CHUNK = 1 << 16
_LONGEST_LINE = 1 << 20
_CONTEXT = 4
_NOT_LINES = re.compile(rb"\x1f\x8b|PK\x03\x04|PAR1|\xd0\xcf|\xff\xfe|\xfe\xff|\s*\[")
Line = tuple[int, str]


def is_pipe(file: str) -> bool:
    """Whether more may come after what can be read now."""
    with suppress(OSError, ValueError, AttributeError):
        mode = (os.fstat(sys.stdin.fileno()) if file == "-" else os.stat(file)).st_mode
        return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)
    return False


@dataclass(frozen=True)
class PipeChunk:
    records: Records
    fresh: Bools
    """Which records are new. The rest were read before, and are there as context."""
    timed: bool
    formats: dict[str, str]
    """As `formats_of` gives for a table."""
    last_rows: tuple[LastRow, ...]


class Pipe:
    """Delimited text or JSON Lines, with one row a line. `report` hears of each bad line."""

    def __init__(self, stream: Any, options: Options, report: Callable[[str], None]) -> None:
        self._stream = stream
        self._report = report
        # Repeated times are for the tracker to report, so they must not suggest an id.
        self._options = replace(options, rules=replace(options.rules, combine="last"))
        self._header: list[str] | None = None
        self._header_line: str | None = None
        self._separator = ","
        self._context: list[Line] = []
        self._raw: list[bytes] | None = []

    def open(self) -> Iterator[PipeChunk] | io.BytesIO:
        """The batches; or everything, if it has to be read as a whole file.

        That is so if it is packed, has titles or a wide shape, or runs from the newest row down.
        """
        groups = self._groups()
        start = self._stream.peek(4)
        is_text = not (_NOT_LINES.match(start) or (self._options.encoding and b"\0" in start[:4]))
        try:
            lines = next(filter(None, map(self._rows, groups)), []) if is_text else []
            first = [self._read(lines[:1])] if lines else []
            first += self._batches(lines[1:], check_order=True)
            if first:
                self._raw = None
                return chain(first, (b for g in groups for b in self._batches(self._rows(g))))
        except InputError as error:
            self._report(f"The pipe cannot be read line by line, so its end is awaited. {error}")
        return io.BytesIO(b"".join(self._raw or ()) + self._stream.read())

    def _groups(self) -> Iterator[list[Line]]:
        """All the whole lines that have arrived. It waits only if there is none."""
        number = 1
        rest = b""
        while True:
            chunk = self._stream.read1(_CHUNK)
            if self._raw is not None:
                self._raw.append(chunk)
            *whole, rest = (rest + (chunk or b"\n")).split(b"\n")
            if len(rest) > _LONGEST_LINE:
                raise InputError(f"Line {number + len(whole)} has no end. Is this a table?")
            texts = (decode(line.replace(b"\0", b"?"), self._options.encoding)[0] for line in whole)
            yield [(n, text.strip("\n")) for n, text in enumerate(texts, start=number)]
            number += len(whole)
            if not chunk:
                return

    def _rows(self, lines: list[Line]) -> list[Line]:
        """Without comments and the header. A blank line is a missing value in a lone column."""
        rows: list[Line] = []
        for number, text in lines:
            started = bool(self._context or rows)
            lone = started and self._header is not None and len(self._header) == 1
            if text.startswith(("# ", "//")) or text in ("#", self._header_line):
                continue
            if not text.strip() and (not lone or number == lines[-1][0]):
                continue
            if not started and self._header is None and not text.lstrip().startswith("{"):
                if self._header_line is None and not any(map(is_value, re.split("[,;|\t ]", text))):
                    self._header_line = text
                    continue
                self._learn_columns(text)
            rows.append((number, text))
        return rows

    def _learn_columns(self, row: str) -> None:
        self._separator = separator = find_separator([row], self._options.decimal)
        width = field_counts((self._header_line or row).strip(" "), separator)[0]
        names = tokenise((self._header_line or "").strip(" "), separator, width).row(0)
        self._header = [" ".join(name.split()) or f"column{n + 1}" for n, name in enumerate(names)]

    def _batches(self, lines: list[Line], check_order: bool = False) -> list[PipeChunk]:
        """A bad line costs only itself: halve the lines until it stands alone."""
        if not lines:
            return []
        try:
            batch = self._read(lines)
        except InputError as error:
            if len(lines) == 1:
                self._report(f"Left out line {lines[0][0]}. {error}")
                return []
            half = len(lines) // 2
            return self._batches(lines[:half], check_order) + self._batches(lines[half:])
        moves = np.diff(batch.records.stamps.wall)
        if check_order and (moves < 0).sum() > max((moves > 0).sum(), 2):
            raise InputError("The newest row comes first.")
        return [batch]

    def _sheet(self, lines: list[Line]) -> Sheet:
        numbers = np.array([number for number, _ in lines])
        if self._header is None:
            try:
                return replace(from_json("\n".join(text for _, text in lines)), lines=numbers)
            except InputError:
                raise InputError(f"{quoted(lines[-1][1])} is not a JSON object.") from None
        width = len(self._header)
        texts = [text.strip(" ") or '""' for _, text in lines]
        cells = tokenise("\n".join(texts), self._separator, width)
        if len(cells) != len(lines):
            raise InputError("It has a line break inside it.")
        for row, text in enumerate(texts):
            count = field_counts(text, self._separator)[0]
            if count < width or any(column[row] for column in cells.columns[width:]):
                raise InputError(f"It has {count} fields, but {width} are expected.")
        return Sheet(self._header, cells.columns[:width], numbers, self._separator)

    def _read(self, lines: list[Line]) -> PipeChunk:
        """Earlier lines go first, so that dates and decimals are read as they were in those."""
        sheet = self._sheet([*self._context, *lines])
        options = self._options if self._context else _settled(sheet, self._options)
        reader = NumberReader(sheet, options)
        records = read_long(sheet, options, reader)
        if not self._context:
            self._options = options if records.wide else replace(options, value=(records.name,))
        if records.notes:
            raise InputError(f"The period of {quoted(lines[-1][1])} is not on the calendar.")
        places = np.arange(len(records.stamps)) % len(sheet) - len(self._context)
        fresh = places >= 0
        last_rows = tuple(last_rows_of(records, places >= -1).values())
        for numbers in (records.values, *records.columns.values()):
            for row in np.flatnonzero(np.isnan(numbers.values) & fresh):
                try:
                    numbers.check(np.array([row]), records.where)
                except InputError as error:
                    if not self._context:  # More likely a row of units than a bad value
                        raise
                    self._report(f"{error} It is taken as missing.")
            if not records.ids:
                numbers.check(np.flatnonzero(~np.isnan(numbers.values)), records.where)
        self._context = [*self._context, *lines][:1] + [*self._context, *lines][1:][-_CONTEXT:]
        timed = options.time != ("none",)
        return PipeChunk(records, fresh, timed, formats_used(records, reader, options), last_rows)


def _settled(sheet: Sheet, options: Options) -> Options:
    """Name the columns of time and id, so that no later line changes the choice."""
    ids = [name for name in sheet.names if plain(name) in ("unique_id", *ID_NAMES[1:])]
    options = replace(options, id=options.id or tuple(ids[:1]))
    values = () if options.value == ("*",) else options.value
    taken = set(sheet.find_all([*values, *options.id, *options.regressors]))
    times = choose_time(sheet, options, taken, value_taken=bool(values))
    if not times and not options.time and len(sheet.names) - len(taken) > (not values):
        times = [min(set(range(len(sheet.names))) - taken)] * (sheet.names[0] == "column1")
    return replace(options, time=tuple(sheet.names[column] for column in times) or ("none",))
