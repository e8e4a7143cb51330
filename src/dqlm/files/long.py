"""Tables with a row for each time: one series, a long panel, or a column for each series."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from dqlm.errors import InputError
from dqlm.files.cells import is_total
from dqlm.files.numbers import NumberReader, Numbers
from dqlm.files.options import ID_NAMES, Options
from dqlm.files.records import Ids, Records, joined, read_ids
from dqlm.files.sheet import Sheet
from dqlm.files.time_columns import choose_time, read_sound_times
from dqlm.series.inference import distinct
from dqlm.series.spellings import plain
from dqlm.series.stamps import Stamps
from dqlm.series.times import sounds_like_time
from dqlm.series.wording import listed, option, quoted

_VALUE_NAMES = ("y", "value", "valor", "obs_value", "observed", "observation")
_ROW_NUMBERS = re.compile(r"column1|unnamed: 0|#|index|row|id")


def read_long(sheet: Sheet, options: Options, reader: NumberReader) -> Records:
    if not options.value and options.usual_value in set(sheet.names) - set(options.named):
        options = replace(options, value=(str(options.usual_value),))
    every = options.value == ("*",)
    values = [] if every else sheet.find_all(options.value)
    regressors = {name: sheet.find(name) for name in options.regressors}
    keys = sheet.find_all(options.id) or sheet.matches("unique_id")[:1]
    taken = {*keys, *regressors.values()}
    times = choose_time(sheet, options, taken | {*values}, value_taken=bool(values))
    likely = keys or [i for i, name in enumerate(sheet.names) if plain(name) in ID_NAMES]
    sheet, stamps, sound, faults = read_sound_times(sheet, times, options, likely)
    taken |= {*times}
    if not keys and not options.rules.combine:
        keys = _implied_id(sheet.take(sound) if faults else sheet, stamps, taken | {*values})
    if faults and not keys:
        raise InputError(faults[min(faults)])
    if faults:  # Their series are never built, so a neighbour's time can hold the place.
        stamps = stamps.take(np.searchsorted(sound, np.arange(len(sheet))).clip(max=len(sound) - 1))
    values = values or _choose_values(sheet, taken | {*keys}, every)
    if clash := {*values} & {*times, *keys}:
        name = quoted(sheet.names[clash.pop()])
        raise InputError(f"Column {name} cannot be the value as well as the time or the id.")
    ids = read_ids(sheet, keys)
    ids = ids and ids.blaming(faults)
    columns = {
        name: reader.read_regressor(sheet.columns[i], name) for name, i in regressors.items()
    }
    origin = _named(sheet, values) + (f" by {_named(sheet, times)}" if times else " in row order")
    origin += f" ({stamps.note})" if stamps.note else ""
    origin += f" for each {_named(sheet, keys)}" if keys else ""
    numbers = [reader.read(sheet.columns[i], sheet.names[i]) for i in values]
    names = [sheet.names[i] for i in values]
    if len(values) == 1:
        return Records(names[0], stamps, numbers[0], sheet.where, origin, ids, columns, sheet.notes)
    if len(set(names)) < len(names):
        sheet.find(max(names, key=names.count))  # Raises the error for a repeated name.
    rows = np.tile(np.arange(len(sheet)), len(values))
    return Records(
        "value",
        stamps.take(rows),
        Numbers.stacked(numbers),
        lambda record: sheet.where(rows[record]),
        origin,
        _column_ids(names, ids, len(sheet)),
        {name: Numbers.stacked([column] * len(values)) for name, column in columns.items()},
        sheet.notes,
        wide=True,
    )


def _column_ids(names: list[str], ids: Ids | None, length: int) -> Ids:
    which = np.repeat(np.arange(len(names)), length)
    if ids is None:
        return Ids(names, which)
    labels = joined([(label, name) for label in ids.labels for name in names])
    count = len(names)
    faults = {code * count + n: text for code, text in ids.faults.items() for n in range(count)}
    return Ids(labels, np.tile(ids.codes, count) * count + which, faults=faults)


def _named(sheet: Sheet, columns: list[int]) -> str:
    return listed((quoted(sheet.names[i]) for i in columns), len(columns), most=4)


def _choose_values(sheet: Sheet, taken: set[int], every: bool) -> list[int]:
    free = [i for i in range(len(sheet.names)) if i not in taken]
    numeric = [i for i in free if sheet.looks(i) == "number"]
    if every and numeric:
        return [i for i in numeric if not is_total(sheet.names[i])] or numeric
    named = [i for i in free if plain(sheet.names[i]) in _VALUE_NAMES]
    if len(named) == 1:
        return named
    candidates = [i for i in numeric if not _is_label(sheet, i)] or numeric
    if len(candidates) == 1 or (not candidates and len(free) == 1):
        return candidates or free
    if not candidates:
        raise InputError(
            f"No column of numbers is left to be the value. The columns are "
            f"{listed(map(quoted, sheet.names), most=30)}. Name it with --value."
        )
    names = [sheet.names[i] for i in candidates]
    raise InputError(
        f"Several columns could be the value: {listed(map(quoted, names), most=30)}. Choose one, "
        f"as in {option('value', names[0])}, or take each as a series with "
        f"{option('value', '*')}."
    )


def _is_label(sheet: Sheet, column: int) -> bool:
    """Numbers that measure nothing: a station's code, row numbers, a year, or sizes like 4K."""
    name = plain(sheet.names[column])
    cells = pd.Index(sheet.columns[column])
    if re.fullmatch(r"year|month|week|day|quarter|ano|mes|se|semana|epiweek", name):
        return True
    if _ROW_NUMBERS.fullmatch(name) and sheet.sample(column)[0] in ("0", "1") and cells.is_unique:
        return True
    if all(cell[-1:].isalpha() for cell in sheet.sample(column)):
        return True
    code = re.search(r"(^|[_ ])(id|no|code|cod|cd|station|site)($|[_ ])", name)
    return bool(code) and cells.nunique() == 1


def _implied_id(sheet: Sheet, stamps: Stamps, taken: set[int]) -> list[int]:
    """Where times repeat, look for the column that tells the series apart."""
    ticks = stamps.wall if stamps.utc is None else stamps.utc
    repeats = len(ticks) - len(distinct(ticks))
    if repeats < 0.2 * len(ticks) or not repeats:
        return []
    times = pd.factorize(ticks)[0]
    found = []
    for column in range(min(len(sheet.names), 100)):
        if column not in taken and not sounds_like_time(sheet.names[column]):
            codes, cells = pd.factorize(sheet.columns[column])
            if 2 * len(cells) <= len(ticks) and pd.Index(times * len(cells) + codes).is_unique:
                found.append(column)
    obvious = [i for i in found if plain(sheet.names[i]) in ID_NAMES]
    if obvious or not found:
        return obvious[:1]
    names = [sheet.names[i] for i in found]
    raise InputError(
        f"Times are repeated, so the table seems to hold several series, told apart by "
        f"{' or '.join(map(quoted, names[:4]))}. Read each with {option('id', names[0])}, "
        "or add them up with --combine sum."
    )
