"""Where forecasts come from: one table, or a hubverse folder as it lies."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dqlm.combining.tables import Rows, read_rows
from dqlm.errors import InputError
from dqlm.files.folders import is_folder
from dqlm.files.options import Options
from dqlm.files.side import SideTable, side_table
from dqlm.series.wording import counted, listed, quoted

_TABLES = (".csv", ".parquet", ".gz", ".zip", ".tsv", ".arrow")
_TARGET_DATA = ("time-series.*", "time-series/**/*.*", "oracle-output.*", "oracle-output/**/*.*")


@dataclass(frozen=True, eq=False)
class Given:
    """Forecasts as they were read, before they are put on a calendar."""

    parts: list[Rows]
    target: str | None
    table: SideTable | None = None
    """Unless it was a folder. It may hold the observed values too."""
    target_data: list[Path] = field(default_factory=list)
    """A hub's files that may hold the observed values, the likeliest first."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def id_columns(self) -> tuple[str, ...]:
        return Counter(part.id_columns for part in self.parts).most_common(1)[0][0]


def read_forecasts(source: Any, options: Options, target: str | None = None) -> Given:
    """`target` chooses among a hub's. Left out, it is the one with the most forecasts."""
    if is_folder(source):
        return _read_hub(Path(source).expanduser(), options, target)
    with side_table(source, options, title="the table of forecasts") as table:
        parts, target, notes = _one_target([*read_rows(table, options)], target)
        if unused := parts[0].unused:
            notes.append(f"not using {listed(map(quoted, unused))}")
        return Given(parts, target, table, [], [*table.notes, *notes], _undated(table, parts[0]))


def _undated(table: SideTable, rows: Rows) -> list[str]:
    """A second column of dates may be the origin, and one step ahead would then look ahead."""
    if rows.origins is not None or rows.horizons is not None:
        return []
    return [
        f"Each forecast is taken to be one step ahead. If {quoted(name)} says when it was made, "
        "name that column 'origin'."
        for name in rows.unused
        if table.sheet.looks(table.sheet.find(name)) == "date"
    ]


def _read_hub(folder: Path, options: Options, target: str | None) -> Given:
    outputs = folder / "model-output" if (folder / "model-output").is_dir() else folder
    files = _tables(outputs, "*/*")
    if not files:
        raise InputError(
            f"The folder {folder} has no forecasts. A hub keeps them in files such as "
            "model-output/MODEL/DATE-MODEL.csv."
        )
    parts, warnings = list[Rows](), list[str]()
    for file in files:
        try:
            with side_table(file, options) as table:
                parts += read_rows(table, options, file.parent.name, file.name)
        except InputError as error:
            warnings.append(f"A file of model {quoted(file.parent.name)} was left out. {error}")
    if warnings and not parts:
        raise InputError(warnings[0])
    parts, target, notes = _one_target(parts, target)
    data = outputs.resolve().parent / "target-data"
    found = [file for name in _TARGET_DATA for file in _tables(data, name)[::-1]]
    notes.insert(0, f"read {counted(len(files) - len(warnings), 'file')} in {outputs}")
    return Given(parts, target, None, found or _tables(data, "*"), notes, warnings)


def _tables(folder: Path, pattern: str) -> list[Path]:
    found = [file for file in sorted(folder.glob(pattern)) if file.suffix.lower() in _TABLES]
    return [file for file in found if "." not in (file.name[0], file.parent.name[0])]


def _one_target(parts: list[Rows], target: str | None) -> tuple[list[Rows], str | None, list[str]]:
    sizes = Counter[str | None]()
    for part in parts:
        sizes[part.target] += len(part.values)
    if not sizes:
        raise InputError("No forecast has a date and the output type quantile, median or mean.")
    names = [name for name in sizes if name is not None]
    if target is not None and names and target not in names:
        raise InputError(f"There is no target {target!r}, only {listed(map(repr, names), most=9)}.")
    if target is not None and not names:
        return parts, target, []
    chosen = target or sizes.most_common(1)[0][0]
    notes = []
    if target is None and (others := [repr(name) for name in names if name != chosen]):
        notes.append(f"the target is {chosen!r}, and --target chooses {listed(others)}")
    return [part for part in parts if part.target == chosen], chosen, notes
