"""Columns that describe a panel's series rather than their steps, such as a name or a region."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dqlm.arrays import Ints
from dqlm.errors import InputError
from dqlm.files.options import ID_NAMES
from dqlm.files.records import Ids, read_ids, read_texts
from dqlm.files.sheet import Sheet
from dqlm.series.spellings import plain
from dqlm.series.wording import option


def _ids(sheet: Sheet, id: Sequence[str]) -> Ids | None:
    usual = [n for n, name in enumerate(sheet.names) if plain(name) in ID_NAMES]
    return read_ids(sheet, sheet.find_all(id) or sheet.matches("unique_id")[:1] or usual[:1])


def read_labels(
    sheet: Sheet, columns: Sequence[str], id: Sequence[str], times: Ints | None = None
) -> dict[str, tuple[str, ...]]:
    """Each id's text in each column: that of its latest row which has one, or else ""."""
    if (ids := _ids(sheet, id)) is None:
        raise InputError(f"To go by {columns[0]!r}, name the ids, as in {option('id', 'item')}.")
    found: dict[str, list[str]] = {id: [""] * len(columns) for id in ids.labels}
    for n, name in enumerate(columns):
        codes, texts = read_texts(sheet, sheet.find(name))
        known = np.flatnonzero(codes != (texts.index("") if "" in texts else -1))
        if times is not None and len(times) == len(codes):
            known = known[times[known].argsort(kind="stable")]
        last = dict(zip(ids.codes[known].tolist(), codes[known].tolist(), strict=True))
        for code, label in last.items():
            found[ids.labels[code]][n] = texts[label]
    return {id: tuple(own) for id, own in found.items()}


def read_keys(sheet: Sheet, id: Sequence[str]) -> pd.DataFrame:
    """By id, the columns that it was joined from, with the types that a merge needs."""
    ids = _ids(sheet, id)
    assert ids is not None
    rows = np.unique(ids.codes, return_index=True)[1]
    columns = {name: _typed(sheet.columns[sheet.find(name)][rows], sheet) for name in ids.columns}
    return pd.DataFrame(columns, index=ids.labels)


def _typed(cells: Any, sheet: Sheet) -> Any:
    """A file's whole numbers are numbers, as pandas reads them, unless they have leading zeros."""
    column = pd.Series(cells)
    is_written = cells.dtype.kind == "O" and not sheet.is_typed
    if is_written and column.str.fullmatch(r"\s*(0|-?[1-9]\d{0,17})?\s*").all():
        return pd.array([int(cell) if cell.strip() else None for cell in cells], dtype="Int64")
    return column.convert_dtypes().array


def with_keys(frame: pd.DataFrame, keys: pd.DataFrame | None) -> pd.DataFrame:
    """Add them, in place, after `id` and any `name`. A hub's table has no id, and fixed columns."""
    if keys is not None and "id" in frame:
        own = keys.reindex(frame["id"].astype(str))
        after = 1 + ("name" in frame)
        for n, name in enumerate(keys.columns):
            frame.insert(after + n, f"{name}_" if name in frame else name, own[name].array)
    return frame
