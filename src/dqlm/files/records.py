"""Observations in long form, whatever the table's shape was."""

import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from dqlm.arrays import Bools, Ints
from dqlm.errors import InputError, warn
from dqlm.files.cells import as_text
from dqlm.files.numbers import NumberReader, Numbers
from dqlm.files.options import Options
from dqlm.files.sheet import Sheet
from dqlm.series.civil import DATE_STYLES
from dqlm.series.mistyped import LastRow, find_last_rows
from dqlm.series.names import spellings
from dqlm.series.stamps import Stamps
from dqlm.series.wording import RowNamer, listed, quoted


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
        return {id: order[a:b] for id, a, b in zip(self.labels, [0, *ends], ends, strict=False)}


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
    notes: tuple[str, ...] = ()
    wide: bool = False
    """Whether the table has a cell for every time, so that an empty one stands for no row."""


def last_rows_of(records: Records, among: Bools | None = None) -> dict[int, LastRow]:
    """By record. In a wide table one time is written once, so its cells do not bear it out."""
    stamps = records.stamps
    observed = ~np.isnan(records.values.values)
    if among is None and not records.wide:
        return find_last_rows(stamps, observed, records.where)
    rows = np.arange(len(stamps)) if among is None else np.flatnonzero(among)
    if records.wide:
        rows = rows[np.argsort(~observed[rows], kind="stable")]
        rows = rows[~pd.Index(stamps.wall[rows]).duplicated()]
    found = find_last_rows(stamps.take(rows), observed[rows], lambda n: records.where(int(rows[n])))
    return {int(rows[n]): last for n, last in found.items()}


def warn_of_split_ids(records: Records) -> None:
    """Ids that are spelled alike and share no time are probably one series.

    They are not joined, since codes may differ only by case or by a leading zero.
    """
    assert records.ids is not None
    alike = [ids for ids in spellings(dict.fromkeys(records.ids.labels, 1)) if len(ids) > 1]
    rows = records.ids.rows() if alike else {}

    def is_split(ids: list[str]) -> bool:
        times = [np.unique(records.stamps.wall[rows[id]]) for id in ids]
        return pd.Index(np.concatenate(times)).is_unique

    if split := [" and ".join(map(quoted, ids)) for ids in alike if is_split(ids)]:
        warn(
            f"These ids look alike and share no time, but are read as separate series: "
            f"{listed(split)}. If they are one, spell it in one way."
        )


def formats_used(records: Records, reader: NumberReader, options: Options) -> dict[str, str]:
    """The `decimal` and `dates` options, as stated or as the data showed them, if they did."""
    dates = [style for style, note in DATE_STYLES.items() if note == records.stamps.note]
    used = {"decimal": reader.mark, "dates": options.dates or next(iter(dates), None)}
    return {name: value for name, value in used.items() if value}


def _label(cell: object) -> str:
    if isinstance(cell, str) and cell.isascii() and cell.isalnum():
        return cell
    return unicodedata.normalize("NFC", " ".join(as_text(cell).split()))


def read_texts(sheet: Sheet, column: int) -> tuple[Ints, list[str]]:
    """Each row's place among the column's distinct texts, and those texts."""
    own, cells = pd.factorize(sheet.columns[column], use_na_sentinel=False)
    merged, texts = pd.factorize(np.array([*map(_label, cells.tolist())], dtype=object))
    return merged[own], texts.tolist()


def read_ids(sheet: Sheet, columns: Sequence[int]) -> Ids | None:
    """Ids as text, so that leading zeros stay. Those of several columns are joined by "/".

    Rows with no id become a series that cannot be read, unless they are most of the table.
    """
    if not columns:
        return None
    codes = np.zeros(0, dtype=np.int64)
    keys = list[tuple[str, ...]]()
    for column in columns:
        own, texts = read_texts(sheet, column)
        if keys:
            codes, pairs = pd.factorize(codes * len(texts) + own)
            keys = [(*keys[pair // len(texts)], texts[pair % len(texts)]) for pair in pairs]
        else:
            codes = own
            keys = list(zip(texts))
    names = tuple(sheet.names[column] for column in columns)
    none = ("",) * len(names)
    blank = np.flatnonzero(codes == keys.index(none)) if none in keys else codes[:0]
    faults = {}
    if len(blank):
        place = f"{sheet.where(blank[0])} of column {quoted(names[0])}"
        faults[blank[0]] = f"There is no id in {place}. Fill it in or remove the row."
        if 2 * len(blank) >= len(sheet):
            raise InputError(faults[blank[0]])
    return Ids(joined(keys) if names[1:] else texts, codes, names).blaming(faults)


def joined(keys: list[tuple[str, ...]]) -> list[str]:
    """A label for each key. Where two would be the same, each part is put in quotes."""
    labels = ["/".join(filter(None, key)) for key in keys]
    counts = Counter(labels)
    pairs = zip(labels, keys, strict=True)
    return [label if counts[label] == 1 else "/".join(map(repr, key)) for label, key in pairs]
