"""Columns that describe a panel's series rather than their steps, such as a name or a region."""

from collections.abc import Sequence
from typing import Any

from dqlm.errors import InputError
from dqlm.files.options import ID_NAMES, Options, as_names
from dqlm.files.records import read_ids, read_texts
from dqlm.files.sources import open_sheet
from dqlm.series.spellings import plain
from dqlm.series.wording import option


def read_labels(
    source: Any, columns: Sequence[str], id: Any, sheet: str | None, encoding: str | None
) -> dict[str, tuple[str, ...]]:
    """Each id's text in each column: that of its last row which has one, or else ""."""
    options = Options(id=as_names(id), regressors=tuple(columns), sheet=sheet, encoding=encoding)
    table = open_sheet(source, options)
    usual = [n for n, name in enumerate(table.names) if plain(name) in ID_NAMES]
    ids = read_ids(table, table.find_all(options.id) or table.matches("unique_id")[:1] or usual[:1])
    if ids is None:
        raise InputError(f"To go by {columns[0]!r}, name the ids, as in {option('id', 'item')}.")
    found: dict[str, list[str]] = {id: [""] * len(columns) for id in ids.labels}
    for n, name in enumerate(columns):
        codes, texts = read_texts(table, table.find(name))
        known = codes != (texts.index("") if "" in texts else -1)
        last = dict(zip(ids.codes[known].tolist(), codes[known].tolist(), strict=True))
        for code, label in last.items():
            found[ids.labels[code]][n] = texts[label]
    return {id: tuple(own) for id, own in found.items()}
