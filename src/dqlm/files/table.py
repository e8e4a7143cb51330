"""What `dqlm.read` returns."""

from collections.abc import Callable, Iterator, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property

import pandas as pd

from dqlm.arrays import Ints
from dqlm.errors import InputError
from dqlm.series import Series, levels
from dqlm.series.wording import listed, quoted


class Table(Mapping[str, Series]):
    """The series of a file by id, in the file's order. A file without ids has one.

    A panel's series are built when they are looked up. One that cannot be read raises
    `InputError` then, and stops no other.
    """

    def __init__(
        self,
        rows: Mapping[str, Ints],
        build: Callable[[str, Ints, int | None], Series],
        notes: tuple[str, ...],
        *,
        is_panel: bool,
        end: Callable[[], int | None] = lambda: None,
        formats: Mapping[str, str] | None = None,
    ) -> None:
        self._rows = rows
        self._build = build
        self._notes = notes
        self._is_panel = is_panel
        self._end = end  # The tick that each series runs on to, in zeros.
        self._formats = dict(formats or {})

    @property
    def notes(self) -> tuple[str, ...]:
        """A line or two that say what was read."""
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
        """The only series."""
        if len(self) > 1:
            raise InputError(
                f"The table holds {len(self):,} series ({listed(map(quoted, self), len(self))}), "
                f"but one is needed. In Python, choose it with table[{next(iter(self))!r}]."
            )
        return self[next(iter(self))]

    def attempts(self) -> Iterator[tuple[str, Series | InputError]]:
        """Each id with its series, or with the reason why it has none."""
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
        """Long form: id (for a panel), time, value and any regressors. Failures are left out."""
        found = {id: each for id, each in self.attempts() if isinstance(each, Series)}
        if not found:
            return pd.DataFrame(columns=["id", "time", "value"])
        frames = [self._frame(id, series) for id, series in found.items()]
        return pd.concat(frames, ignore_index=True)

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
    """The tick that each series runs on to, where gaps are zeros."""
    return table._end()


def ending_at(table: Table, end: int) -> Table:
    """The same table, as a part of a panel whose zeros run on to this tick."""
    other = copy(table)
    other._end = lambda: end
    return other


def formats_of(table: Table) -> dict[str, str]:
    """The `decimal` and `dates` options that read a later file as this one was read."""
    return table._formats
