"""Reports, from a line list, counts by both dates, or snapshots in a table or a folder."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dqlm.arrays import Bools, Floats, Ints
from dqlm.errors import InputError
from dqlm.files.cells import MISSING
from dqlm.files.folders import is_folder
from dqlm.files.options import Options
from dqlm.files.reader import read_table
from dqlm.files.records import read_ids
from dqlm.files.sheet import Sheet, distinct_texts
from dqlm.files.side import side_table
from dqlm.files.time_columns import read_time
from dqlm.series import Series
from dqlm.series.calendar import ticks_at
from dqlm.series.grid import DAY
from dqlm.series.names import spellings
from dqlm.series.spellings import plain
from dqlm.series.stamps import Stamps, Style, settled
from dqlm.series.wording import RowNamer, counted, listed, quoted

_DATED_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)(?!\d)")
_REPORT_NAMES = re.compile(r"report|notif|as.?of|issue|release|version|origin|receiv|entry")
_COUNT_NAMES = ("count", "counts", "cases", "casos", "n", "value", "y", "observation")
_NO_ID = "(blank)"


@dataclass(frozen=True)
class Reports:
    """A row for each case, count or published value. Dates are midnights."""

    name: str
    ids: list[str] | None
    strata: Ints
    times: Stamps
    reported: Ints
    values: Floats
    are_snapshots: bool
    """Whether a value is the whole count as it then stood, and not an addition to it."""
    rows: Ints
    where: RowNamer
    """The place of one of `rows` in the source."""
    notes: tuple[str, ...] = ()
    left_out: tuple[tuple[str, Ints, Floats], ...] = ()
    """Each reason, with its rows and their values."""

    def take(self, kept: Bools) -> "Reports":
        arrays = {
            name: getattr(self, name)[kept] for name in ("strata", "reported", "values", "rows")
        }
        return replace(self, times=self.times.take(kept), **arrays)

    def without_empty_strata(self) -> "Reports":
        used, strata = np.unique(self.strata, return_inverse=True)
        return replace(self, ids=self.ids and [self.ids[n] for n in used], strata=strata)

    def without(self, unusable: Bools, reason: str) -> "Reports":
        if not unusable.any():
            return self
        if unusable.all():
            raise InputError(f"Every row {reason}. Check --time and --reported (time=, reported=).")
        entry = reason, self.rows[unusable], self.values[unusable]
        return replace(self.take(~unusable), left_out=(*self.left_out, entry))


def read_reports(source: Any, reported: str | None, snapshots: bool, options: Options) -> Reports:
    if is_folder(source):
        if reported:
            raise InputError("A snapshot's date is in its file's name, so leave out --reported.")
        return _from_folder(Path(source).expanduser(), options)
    if len(options.value) > 1:
        raise InputError("A nowcast takes one column of counts. Tell strata apart with --id.")
    with side_table(source, options, [*options.value, *filter(None, [reported])]) as table:
        sheet = table.sheet
        columns = _date_columns(sheet, reported, options)
        (times, no_time), (reports, no_report) = (_dates(sheet, each, options) for each in columns)
        if times.style.is_numeric != reports.style.is_numeric:
            raise InputError("The events and their reports must both have dates, or both numbers.")
        ids = read_ids(sheet, sheet.find_all(options.id))
        found = Reports(
            options.value[0] if options.value else "cases",
            [label or _NO_ID for label in ids.labels] if ids else None,
            ids.codes if ids else np.zeros(len(sheet), dtype=np.int64),
            times,
            reports.wall,
            table.numbers(options.value[0]) if options.value else np.ones(len(sheet)),
            snapshots,
            np.arange(len(sheet)),
            sheet.where,
        )
        event, report = (listed(quoted(sheet.names[n]) for n in each) for each in columns)
        if not options.value:
            _check_is_line_list(sheet, found)
            found = _with_spellings_merged(found)
        what = f"column {quoted(found.name)}" if options.value else counted(len(sheet), "case")
        notes = f"Read {what} by {event}, as reported on {report}.", *_sentence(table.notes)
        found = replace(found, notes=(*notes, *found.notes)).without(no_time, f"has no {event}")
        found = found.without(no_report[found.rows], f"has no {report}")
        if not snapshots:
            found = found.without(np.isnan(found.values), f"has no {quoted(found.name)}")
        _check_kind(found)
    return found


def _sentence(details: list[str]) -> list[str]:
    text = "; ".join(details)
    return [f"{text[0].upper()}{text[1:]}."] if text else []


def _date_columns(sheet: Sheet, reported: str | None, options: Options) -> list[list[int]]:
    """The event's and the report's. One that is not named must be the only choice."""
    event = sheet.find_all(options.time)
    report = sheet.find_all([reported]) if reported else []
    taken = {*event, *report, *sheet.find_all([*options.id, *options.value])}
    dated = [n for n in range(len(sheet.names)) if n not in taken and sheet.looks(n) == "date"]
    if not report:
        named = [n for n in dated if _REPORT_NAMES.search(plain(sheet.names[n]))]
        report = named or (dated if event else [])
    event = event or [n for n in dated if n not in report]
    choices = listed((quoted(sheet.names[n]) for n in dated), most=10) or "none"
    if not (len(report) == 1 or reported) or not (len(event) == 1 or options.time):
        raise InputError(
            "Name the column that dates each event with --time, and that which dates its report "
            f"with --reported (time=, reported=). The unnamed columns of dates are {choices}."
        )
    if event == report:
        raise InputError("--time and --reported name one column. A nowcast needs two dates.")
    return [event, report]


def _dates(sheet: Sheet, columns: list[int], options: Options) -> tuple[Stamps, Bools]:
    """Each row's date, and which rows have none."""
    declared = {plain(code) for code in options.missing}
    is_blank = np.zeros(len(sheet), dtype=bool)
    for column in columns:
        codes, texts = distinct_texts(sheet.columns[column])
        blanks = [plain(text) in declared or MISSING.fullmatch(plain(text)) for text in texts]
        is_blank |= np.array(blanks, dtype=bool)[codes]
    if is_blank.all():
        raise InputError(f"Column {quoted(sheet.names[columns[0]])} is empty.")
    stamps = read_time(sheet.take(np.flatnonzero(~is_blank)), columns, options)
    return _in_days(stamps).take((np.cumsum(~is_blank) - 1).clip(0)), is_blank


def _in_days(stamps: Stamps) -> Stamps:
    if stamps.style.is_numeric:
        return stamps
    if stamps.style.kind != "date":
        raise InputError("A nowcast needs dates, or the numbers of days or weeks.")
    style = replace(stamps.style, zone=None)
    return Stamps(settled(stamps.wall) // DAY * DAY, style, precision=stamps.precision)


def _check_is_line_list(sheet: Sheet, reports: Reports) -> None:
    """Counts that were read as one case a row would give a plausible and wrong result."""
    names = [n for n, name in enumerate(sheet.names) if plain(name) in _COUNT_NAMES]
    for column in (n for n in names if sheet.looks(n) == "number"):
        is_numbering = pd.Index(sheet.columns[column]).is_unique and len(sheet) > 30
        if set(sheet.sample(column)) != {"1"} and not is_numbering:
            raise InputError(
                f"With no --value a row is one case, but {quoted(sheet.names[column])} seems to "
                "hold counts. Name it with --value (value=), or remove it."
            )
    if reports.are_snapshots:
        raise InputError("Snapshots need their column of counts. Name it with --value (value=).")


def _with_spellings_merged(reports: Reports) -> Reports:
    """A line list is typed by hand, so North and NORTH are one stratum, under the commoner name."""
    if not (ids := reports.ids):
        return reports
    sizes = np.bincount(reports.strata, minlength=len(ids)).tolist()
    usual = {id: own[0] for own in spellings(dict(zip(ids, sizes, strict=True))) for id in own}
    if not (others := [quoted(id) for id in ids if id != usual[id]]):
        return reports
    codes, merged = pd.factorize(np.array([usual[id] for id in ids], dtype=object))
    note = f"Took {listed(others)} as other spellings of commoner ids."
    return replace(reports, ids=merged.tolist(), strata=codes[reports.strata], notes=(note,))


def _check_kind(reports: Reports) -> None:
    """Snapshots give each old time again in every release, mostly unchanged. Running totals end
    where they are highest, and level off, whereas late reports dwindle."""
    order = np.lexsort((reports.reported, reports.times.wall, reports.strata))
    times = reports.times.wall[order]
    values = reports.values[order]
    is_same = (np.diff(times) == 0) & (np.diff(reports.strata[order]) == 0)
    if reports.are_snapshots:
        if (twice := is_same & (np.diff(reports.reported[order]) == 0)).any():
            first, second = map(reports.where, reports.rows[order][twice.argmax() :][:2])
            raise InputError(
                f"One snapshot has two values for one time, in {first} and {second}. "
                "If they are different strata, name their column with --id (id=)."
            )
        return
    unchanged = is_same & (np.diff(values) == 0) & (values[1:] > 1)
    latest = np.unique(reports.times.wall[reports.reported == reports.reported.max()])
    is_whole = len(latest) > 0.8 * len(np.unique(times))
    starts = np.flatnonzero(np.append(True, ~is_same))
    ends = np.append(starts[1:], len(values)) - 1
    highest = np.maximum.reduceat(values, starts)
    is_level = np.minimum(values[ends], values[ends - 1]) >= 0.9 * highest
    is_level = is_level[(ends - starts > 1) & (highest > 2)]
    if (unchanged.sum() > 0.5 * (values > 1).sum() and is_whole) or (
        is_level.sum() > max(0.5 * len(is_level), 4)
    ):
        raise InputError(
            "Each release seems to repeat the earlier counts, so adding them up would be wrong. "
            "If each value is the whole count so far, add --snapshots (snapshots=True)."
        )


def _from_folder(folder: Path, options: Options) -> Reports:
    """Each file is read as `dqlm.read` would, and is dated by its name or its subfolder's."""
    files: dict[int, Path] = {}
    skipped = []
    for file in sorted(filter(Path.is_file, folder.rglob("*"))):
        name = file.relative_to(folder)
        if any(part.startswith((".", "~$")) for part in name.parts):
            continue
        if (day := _day_in(str(name))) is None:
            skipped.append(quoted(name))
        elif files.setdefault(day, file) != file:
            raise InputError(f"{files[day]} and {file} have one date. Keep the later snapshot.")
    if not files:
        raise InputError(
            f"No file in {folder} has a date in its name. Name each snapshot by the day on which "
            "it was taken, as in cases-2024-03-18.csv."
        )
    parts: list[tuple[str, int, Series]] = []
    is_panel = False
    for day, file in files.items():
        try:
            table = read_table(file, None, options)
            parts += [(id if table.is_panel else "", day, table[id]) for id in table]
        except InputError as error:
            raise InputError(f"In {file}: {error}") from None
        is_panel |= table.is_panel
    ids, days, series = zip(*parts, strict=True)
    sizes = [len(each) for each in series]
    strata, labels = pd.factorize(np.array(ids))
    times = np.concatenate([ticks_at(each.calendar, np.arange(len(each))) for each in series])
    reported = np.repeat(days, sizes)
    if any(each.calendar.style.kind != "date" for each in series):
        raise InputError(f"The snapshots in {folder} need a column of dates.")
    notes = [f"Read {counted(len(files), 'snapshot')} from {folder}."]
    notes += [f"Skipped files with no date in their names: {listed(skipped)}."] * bool(skipped)
    return Reports(
        series[-1].name,
        [label or _NO_ID for label in labels] if is_panel else None,
        np.repeat(strata, sizes),
        _in_days(Stamps(times, Style(period=series[-1].calendar.style.period))),
        reported,
        np.concatenate([each.values for each in series]),
        True,
        np.arange(len(times)),
        lambda row: f"{Stamps(times).label(row)} in {files[int(reported[row])].name}",
        tuple(notes),
    )


def _day_in(name: str) -> int | None:
    for parts in reversed(_DATED_NAME.findall(name)):
        day = pd.to_datetime("-".join(parts), format="%Y-%m-%d", errors="coerce")
        if not pd.isna(day):
            return int(np.datetime64(day, "us").astype(np.int64))
    return None
