"""A table between the file and the series: columns of cells, and the line of each row."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dqlm.arrays import Ints
from dqlm.errors import InputError
from dqlm.files.cells import Look, as_text, look, usual_look
from dqlm.series import limits
from dqlm.series.spellings import plain
from dqlm.series.wording import no_such_column, quoted

Texts: TypeAlias = NDArray[np.object_]
Column: TypeAlias = "NDArray[Any] | pd.Index[Any]"
"""An array of texts, an array of numbers, or an index of times."""

SAMPLE_ROWS = 200


def check_size(size: int) -> None:
    if size > limits.MAX_BYTES:
        raise InputError(f"The data take over {limits.MAX_BYTES:,} bytes unpacked. Split the file.")


def check_shape(rows: int, columns: int) -> None:
    for count, limit, noun in (
        (rows, limits.MAX_ROWS, "rows"),
        (columns, limits.MAX_COLUMNS, "columns"),
        (rows * columns, limits.MAX_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(f"The table has {count:,} {noun}; the limit is {limit:,}. Split it.")


def distinct_texts(column: Column) -> tuple[Ints, Texts]:
    """Each row's place among the column's distinct cells, and those as trimmed text."""
    codes, cells = pd.factorize(column, use_na_sentinel=False)
    return codes, np.array([as_text(cell).strip() for cell in cells.tolist()], dtype=object)


@dataclass(frozen=True, slots=True, eq=False)
class Sheet:
    names: list[str]
    """Empty until the header has been found among the rows."""
    columns: list[Column]
    lines: Ints
    delimiter: str | None = None
    notes: tuple[str, ...] = ()
    noun: str = "line"
    decimal: str | None = None
    """The decimal mark of the columns that are numbers already, if they came from text."""
    blank_lines: Sequence[int] = ()
    """Lines left out for having no number. Where rows are taken in order, each is a step."""
    is_typed: bool = False
    """Whether text was text in the source, as in a frame, and not just what a file is made of."""
    is_chosen: bool = False
    """Whether the option `sheet` picked it."""
    after_gaps: Sequence[int] = ()
    """Columns that had an empty one to their left."""

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, row: int) -> str:
        return f"{self.noun} {self.lines[row]}"

    def row(self, row: int) -> list[str]:
        return [as_text(column[row]) for column in self.columns]

    def noted(self, *notes: str) -> "Sheet":
        return replace(self, notes=(*self.notes, *notes))

    def take(self, rows: Ints | slice) -> "Sheet":
        columns = [column[rows] for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows])

    def sample(self, column: int) -> list[str]:
        """Cells from all along a column."""
        rows = np.linspace(0, len(self) - 1, min(len(self), SAMPLE_ROWS)).astype(np.int64)
        return [as_text(cell) for cell in self.columns[column][rows]]

    def looks(self, column: int) -> Look:
        """What most of a column's filled cells are."""
        cells = self.columns[column]
        if isinstance(cells, pd.Index):
            return "date"
        if cells.dtype.kind != "O":
            return "number" if np.isfinite(cells).any() else "blank"
        usual = usual_look(map(look, self.sample(column)))
        return usual_look(map(look, pd.unique(cells)[:50])) if usual == "blank" else usual

    def find(self, name: str) -> int:
        """The column of this name, or failing that, of this name in another case or accenting."""
        found = self.matches(name)
        if not found:
            raise InputError(no_such_column(name, self.names))
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are named {quoted(name)}. Rename all but one.")
        return found[0]

    def find_all(self, names: Sequence[str]) -> list[int]:
        """Like `find`, where a name may also be several names joined by commas."""
        split = (name.split(",") if not self.matches(name) else [name] for name in names)
        return [self.find(part) for parts in split for part in parts]

    def matches(self, name: str) -> list[int]:
        exact = [i for i, each in enumerate(self.names) if each == name]
        return exact or [i for i, each in enumerate(self.names) if plain(each) == plain(name)]
