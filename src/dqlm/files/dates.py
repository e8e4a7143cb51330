"""A table of dates, such as a firm's own holidays."""

import re
from os import PathLike

import numpy as np

from dqlm.errors import InputError
from dqlm.files.options import Options
from dqlm.files.records import read_texts
from dqlm.files.sheet import Sheet
from dqlm.files.side import side_table
from dqlm.series.grid import DAY
from dqlm.series.spellings import WEEKDAY, month_number, plain
from dqlm.series.wording import listed, quoted

_NAME = re.compile(
    r"(is|holiday|event)?[ _]?(name|holiday|event|description|nome|nombre|nom|feriado|feiertag)"
)
_LAST_DAY = re.compile(r"(end|to|until|last)([ _]?(date|day))?")
_ORDINARY = ("0", "false", "no")


def read_dates(path: str | PathLike[str], options: Options) -> dict[str, list[np.datetime64]]:
    """The days of each name. Without a column of names, all are "holiday"."""
    with side_table(path, options) as table:
        ends = [name for name in table.sheet.names if _LAST_DAY.fullmatch(plain(name))]
        stamps = table.times(besides=ends)
        if stamps is None or stamps.style.kind != "date":
            raise InputError("It has no column of dates.")
        firsts = stamps.wall // DAY
        lasts = ((ends and table.times(ends[0])) or stamps).wall // DAY
        if (lasts < firsts).any():
            raise InputError(
                f"{table.sheet.where(int(np.argmax(lasts < firsts)))} ends before it starts."
            )
        labels = _labels(table.sheet, table.time_columns(ends))
    # A file with a row for every day marks the ordinary ones with a blank.
    is_calendar = len(np.unique(firsts)) == np.ptp(firsts) + 1 and any(labels)
    found: dict[str, list[np.datetime64]] = {}
    spellings: dict[str, str] = {}
    for label, first, last in zip(labels, firsts, lasts, strict=True):
        if plain(label) not in _ORDINARY and (label or not is_calendar):
            name = "holiday" if plain(label) in ("", "1", "true", "yes") else label
            name = spellings.setdefault(plain(name).rstrip("."), name)
            found.setdefault(name, []).extend(np.arange(first, last + 1).astype("M8[D]"))
    return found


def _labels(sheet: Sheet, times: list[int]) -> list[str]:
    """From the column that is headed as names, or the only one whose words tell the days apart."""
    texts = {i: read_texts(sheet, i) for i in range(len(sheet.names)) if i not in times}
    words = [i for i in texts if sheet.looks(i) == "text" and not _is_part_of_date(texts[i][1])]
    headed = [i for i in texts if _NAME.fullmatch(plain(sheet.names[i]))]
    varied = [i for i in words if len(texts[i][1]) > 1]
    flags = [i for i in texts if set(texts[i][1]) == {"0", "1"} and len(texts) == 1]
    found = [i for i in headed if i in varied][:1] or headed[:1] or varied or words[-1:] or flags
    if len(found) > 1:
        raise InputError(
            f"The holidays' names could be in {listed(quoted(sheet.names[i]) for i in found)}. "
            "Head their column 'name'."
        )
    codes, labels = texts[found[0]] if found else (np.zeros(len(sheet), dtype=np.int64), [""])
    return [labels[code] for code in codes]


def _is_part_of_date(texts: list[str]) -> bool:
    words = [plain(text).rstrip(".") for text in texts if text]
    return all(map(WEEKDAY.fullmatch, words)) or all(map(month_number, words))
