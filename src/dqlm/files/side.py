"""A table that is not a series, such as holidays, future values or a list of cases.

It is found and read as the main table is, with the same options, a column at a time.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.files.numbers import NumberReader, Numbers
from dqlm.files.options import Options
from dqlm.files.records import Ids, read_ids, read_texts
from dqlm.files.sheet import Sheet, Texts
from dqlm.files.sources import open_sheet
from dqlm.files.time_columns import choose_time, read_time
from dqlm.series.stamps import Stamps


@contextmanager
def side_table(
    source: Any, options: Options, named: Iterable[str] = (), title: str | None = None
) -> Iterator["SideTable"]:
    """Open whatever `dqlm.read` takes. An error in the block says which table it is about.

    The `named` columns help to find the header, and the table among several.
    """
    if isinstance(source, str | PathLike) and str(source) != "-":
        title = f"{title} ({source})" if title else str(source)
    try:
        wanted = replace(options, value=(), regressors=tuple(named), is_side=True)
        yield SideTable(open_sheet(source, wanted), options)
    except InputError as error:
        raise InputError(f"In {title}: {error}" if title else str(error)) from None


class SideTable:
    """Names match in any case. A cell that cannot be read is an error that gives its line."""

    def __init__(self, sheet: Sheet, options: Options) -> None:
        self.sheet = sheet
        self._options = options
        self._reader = NumberReader(sheet, options)

    def __len__(self) -> int:
        return len(self.sheet)

    @property
    def notes(self) -> list[str]:
        """What was skipped or assumed, in the columns that have been read."""
        return [*self.sheet.notes, *self._reader.notes]

    def has(self, name: str) -> bool:
        return bool(self.sheet.matches(name))

    def numbers(self, name: str) -> Floats:
        column = self.sheet.columns[self.sheet.find(name)]
        return self._checked(self._reader.read(column, name), name)

    def regressor(self, name: str) -> Floats:
        """Numbers, or the codes of a category."""
        column = self.sheet.columns[self.sheet.find(name)]
        return self._checked(self._reader.read_regressor(column, name), name)

    def _checked(self, numbers: Numbers, name: str) -> Floats:
        numbers.check(np.arange(len(self)), self.sheet.where, name)
        return numbers.values

    def texts(self, name: str) -> Texts:
        codes, texts = read_texts(self.sheet, self.sheet.find(name))
        return np.array(texts, dtype=object)[codes]

    def ids(self, names: Sequence[str]) -> Ids:
        """Spelled as those of the main table are."""
        ids = read_ids(self.sheet, self.sheet.find_all(names))
        assert ids is not None
        if ids.faults:
            raise InputError(next(iter(ids.faults.values())))
        return ids

    def time_columns(self, besides: Iterable[str] = ()) -> list[int]:
        """Those that the options name, if it has them. Otherwise they are looked for."""
        options = self._options
        parts = [part for name in options.time for part in (name, *name.split(","))]
        stated = options.time if "none" in parts or any(map(self.has, parts)) else ()
        taken = {column for name in besides for column in self.sheet.matches(name)}
        return choose_time(self.sheet, replace(options, time=stated), taken, value_taken=True)

    def times(self, name: str | None = None, besides: Iterable[str] = ()) -> Stamps | None:
        """Those of a named column or, left out, the table's own, if it has any."""
        columns = self.sheet.find_all([name]) if name else self.time_columns(besides)
        return read_time(self.sheet, columns, self._options) if columns else None
