"""Observations in long form, whatever the table's shape was."""

import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from dqlm.arrays import Bools, Ints
from dqlm.errors import InputError
from dqlm.files.cells import as_text
from dqlm.files.numbers import NumberReader, Numbers
from dqlm.files.options import Options
from dqlm.files.sheet import Sheet
from dqlm.series.civil import DATE_STYLES
from dqlm.series.stamps import Stamps
from dqlm.series.wording import RowNamer, quoted


@dataclass(frozen=True, slots=True, eq=False)
class Ids:
    labels: list[str]
    codes: Ints
    """For each record, its place in `labels`."""
    columns: tuple[str, ...] = ()
    """The names of the columns that the ids came from."""
    faults: Mapping[int, str] = field(default_factory=dict)
    """Why some of the series cannot be read, by their place in `labels`."""

    def blaming(self, faults: Mapping[int, str]) -> "Ids":
        """With each faulty record's error laid on its series, the earliest in the file first."""
        found = {int(self.codes[row]): faults[row] for row in sorted(faults, reverse=True)}
        return replace(self, faults={**found, **self.faults})

    def rows(self) -> dict[str, Ints]:
        """The records of each id, in the order of the file."""
        order = np.argsort(self.codes, kind="stable")
        ends = np.cumsum(np.bincount(self.codes, minlength=len(self.labels))).tolist()
        starts = [0, *ends[:-1]]
        return {id: order[a:b] for id, a, b in zip(self.labels, starts, ends, strict=True)}


@dataclass(frozen=True, slots=True, eq=False)
class Records:
    name: str
    stamps: Stamps
    values: Numbers
    where: RowNamer
    """The place of a record in the file."""
    origin: str
    """Which columns were read, in words."""
    ids: Ids | None = None
    columns: Mapping[str, Numbers] = field(default_factory=dict)
    wide: bool = False
    """Whether the table has a cell for every time, so that an empty one stands for no row."""


def formats_used(records: Records, reader: NumberReader, options: Options) -> dict[str, str]:
    """The `decimal` and `dates` options, as stated or as the data showed them, if they did."""
    dates = [style for style, note in DATE_STYLES.items() if note == records.stamps.note]
    used = {"decimal": reader.mark, "dates": options.dates or next(iter(dates), None)}
    return {name: value for name, value in used.items() if value}


def _label(cell: object) -> str:
    if isinstance(cell, str) and cell.isascii() and cell.isalnum():
        return cell
    return unicodedata.normalize("NFC", " ".join(as_text(cell).split()))


def read_ids(sheet: Sheet, columns: list[int]) -> Ids | None:
    """Ids as text, so that leading zeros stay. Those of several columns are joined by "/".

    Rows with no id become a series that cannot be read, unless they are most of the table.
    """
    faults: dict[int, str] = {}
    ids, names = None, tuple(sheet.names[column] for column in columns)
    for column in columns:
        codes, cells = pd.factorize(sheet.columns[column], use_na_sentinel=False)
        texts = [_label(cell) for cell in cells.tolist()]
        if "" in texts:
            faults |= _blank_ids(sheet, column, np.array([not text for text in texts])[codes])
        if ids:
            count = len(texts)
            codes, pairs = pd.factorize(ids.codes * count + codes)
            texts = [f"{ids.labels[pair // count]}/{texts[pair % count]}" for pair in pairs]
        merged, labels = pd.factorize(np.array(texts, dtype=object))
        ids = Ids(labels.tolist(), merged[codes].astype(np.int64), names)
    return ids and ids.blaming(faults)


def _blank_ids(sheet: Sheet, column: int, blank: Bools) -> dict[int, str]:
    faults = {
        row: f"There is no id in {sheet.where(row)} of column {quoted(sheet.names[column])}. "
        "Fill it in or remove the row."
        for row in np.flatnonzero(blank).tolist()
    }
    if 2 * len(faults) >= len(sheet):
        raise InputError(next(iter(faults.values())))
    return faults
