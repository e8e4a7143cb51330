"""What `dqlm.read` returns."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from dqlm.arrays import Ints
from dqlm.errors import InputError
from dqlm.files.labels import read_keys, read_labels, with_keys
from dqlm.files.sheet import Sheet
from dqlm.series import Series, levels
from dqlm.series.wording import listed, quoted


class Origin(NamedTuple):
    """What a table was read from."""

    sheet: Sheet
    future: Sheet | None
    id: tuple[str, ...]
    times: Ints | None
    """Each row's, in a long table."""
    formats: dict[str, str]


class Table(Mapping[str, Series]):
    """The series of a file, as a mapping from id to `Series`, in the file's order.

    A file without ids has one series. Ids are text, also where the column held numbers.

    A panel's series are built when they are looked up. One that cannot be read raises
    `InputError` then, and stops no other.
    """

    def __init__(
        self,
        rows: Mapping[str, Ints],
        build: Callable[[str, Ints, int | None], Series],
        notes: tuple[str, ...],
        origin: Origin,
        *,
        is_panel: bool,
        end: Callable[[], int | None] = lambda: None,
        upcoming: Callable[[], dict[str, Series]] = dict,
    ) -> None:
        self._rows = rows
        self._build = build
        self._notes = notes
        self._is_panel = is_panel
        self._end = end  # The tick that each series runs on to, where gaps are filled.
        self._origin = origin
        self._upcoming = upcoming

    @property
    def notes(self) -> tuple[str, ...]:
        """A line or two that say what was read, and what was skipped or assumed."""
        return self._notes

    @property
    def is_panel(self) -> bool:
        """Whether the series have ids, even if there is only one."""
        return self._is_panel

    def __getitem__(self, id: str) -> Series:
        return self._build(id, self._rows[id], self._end())

    def __contains__(self, id: object) -> bool:
        return id in self._rows

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"<Table: {' '.join(self._notes)}>"

    def single(self) -> Series:
        """Give the only series.

        Raises:
            InputError: If the table holds several.
        """
        if len(self) > 1:
            raise InputError(
                f"The table holds {len(self):,} series ({listed(map(quoted, self), len(self))}), "
                f"but one is needed. In Python, choose it with table[{next(iter(self))!r}]."
            )
        return self[next(iter(self))]

    def attempts(self) -> Iterator[tuple[str, Series | InputError]]:
        """Go through the ids, each with its series or the error that says why it has none."""
        for id in self:
            try:
                result: Series | InputError = self[id]
            except InputError as error:
                result = error
            yield id, result

    @cached_property
    def failures(self) -> Mapping[str, str]:
        """The reason for each id whose series cannot be read."""
        return {id: str(each) for id, each in self.attempts() if isinstance(each, InputError)}

    def to_frame(self) -> pd.DataFrame:
        """Give the series that can be read, as one long table.

        Returns:
            The columns `id` (for a panel), `time`, `value` and any regressors.
        """
        found = {id: each for id, each in self.attempts() if isinstance(each, Series)}
        if not found:
            return pd.DataFrame(columns=["id", "time", "value"])
        frames = [self._frame(id, series) for id, series in found.items()]
        return with_keys(pd.concat(frames, ignore_index=True), keys_of(self))

    def _frame(self, id: str, series: Series) -> pd.DataFrame:
        own = {"time": series.calendar.times(0, len(series)), "value": series.values}
        first = {"id": id, **own} if self._is_panel else own
        others = {
            f"{n}_" if n in first else n: levels.decoded(x) for n, x in series.columns.items()
        }
        return pd.DataFrame({**first, **others})


def renamed(table: Table, name: str) -> Table:
    """The same table, with another name for its values."""
    other = copy(table)
    other._build = lambda *which: replace(table._build(*which), name=name)
    return other


def end_of(table: Table) -> int | None:
    """The tick that each series runs on to, where gaps are filled."""
    return table._end()


def ending_at(table: Table, end: int) -> Table:
    """The same table, as a part of a panel whose gaps are filled to this tick."""
    other = copy(table)
    other._end = lambda: end
    return other


def formats_of(table: Table) -> dict[str, str]:
    """The `decimal` and `dates` options that read a later file as this one was read."""
    return table._origin.formats


def upcoming(table: Table) -> dict[str, Series]:
    """The ids that have rows, here or in the future table, but no value yet beyond a few zeros.

    Each runs from its first row to its last, with its regressors on those steps.
    """
    return table._upcoming()


def _sheets(table: Table, columns: Sequence[str]) -> list[Sheet]:
    """The future table, if it has the ids and these columns, and then the main one."""
    main, future, id, *_ = table._origin
    has_all = future is not None and id and all(map(future.matches, [*id, *columns]))
    return [future, main] if future is not None and has_all else [main]


def labels_in(table: Table, columns: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """Each id's text in these columns."""
    origin = table._origin
    *others, main = (
        read_labels(each, columns, origin.id, origin.times if each is origin.sheet else None)
        for each in _sheets(table, columns)
    )
    labels = main | {id: own for found in others for id, own in found.items() if id not in main}
    # A lone series has its column's name.
    return labels if table.is_panel else dict(zip(table, labels.values(), strict=False))


def keys_of(table: Table) -> pd.DataFrame | None:
    """By id, the columns that the ids were joined from, if there are several."""
    if not table.is_panel or len(table._origin.id) < 2:
        return None
    keys = pd.concat([read_keys(sheet, table._origin.id) for sheet in _sheets(table, ())[::-1]])
    return keys[~keys.index.duplicated()]
