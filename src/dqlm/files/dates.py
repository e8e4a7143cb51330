"""A table of dates, such as a firm's own holidays."""

from pathlib import Path

import numpy as np

from dqlm.errors import InputError
from dqlm.files.options import Options
from dqlm.files.sheet import distinct_texts
from dqlm.files.sources import open_sheet
from dqlm.files.time_columns import choose_time, read_time


def read_dates(path: Path) -> dict[str, list[np.datetime64]]:
    """By the name in the first column that is not the date's. Without one, all are "holiday"."""
    options = Options()
    try:
        sheet = open_sheet(path, options)
        columns = choose_time(sheet, options, set(), value_taken=True)
        stamps = read_time(sheet, columns, options) if columns else None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if stamps is None or stamps.style.kind != "date":
        raise InputError(f"{path} has no column of dates.")
    others = [column for n, column in enumerate(sheet.columns) if n not in columns]
    codes, names = distinct_texts(others[0]) if others else (np.zeros(len(sheet), int), [""])
    found: dict[str, list[np.datetime64]] = {}
    for code, time in zip(codes, stamps.wall.view("M8[us]"), strict=True):
        found.setdefault(names[code].strip() or "holiday", []).append(time)
    return found
