"""The input options that every command shares."""

from collections.abc import Iterable
from contextvars import ContextVar
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, BinaryIO, Literal

from cyclopts import Parameter

if TYPE_CHECKING:
    from dqlm.files import Table
    from dqlm.files.options import Options


def column_list(text: str | None) -> tuple[str, ...]:
    return tuple(dict.fromkeys(text.split(","))) if text else ()


@Parameter(name="*", group="Input", negative=())
@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    time: str | None = None
    """The column of times, or several, as in year,month. 'none' takes the rows in order."""
    value: str | None = None
    """The column of values. Several (a,b), or '*' for all, are a series each."""
    id: str | None = None
    """The column, or columns, that tell a panel's series apart."""
    future: Path | None = None
    """A file with the regressors' future values, or with whole columns, such as populations."""
    sheet: str | None = None
    """The sheet of a workbook, or the file in a zip."""
    encoding: str | None = None
    """The encoding of text that is neither Unicode nor Windows-1252, such as cp1250."""
    missing: Annotated[
        tuple[str, ...],
        Parameter(allow_leading_hyphen=True, consume_multiple=False, show_default=False),
    ] = ()
    """A code that means a missing value, such as -999. Repeat it for several."""
    decimal: Annotated[Literal[".", ","] | None, Parameter(show_choices=False)] = None
    """The decimal mark, '.' or ','."""
    dates: str | None = None
    """How times are written: dmy, mdy, ymd, iso-week, epi-week, excel, unix, number, or a
    pattern such as %d%m%Y."""
    step: str | None = None
    """The step, such as day, weekday, month or 15min. A coarser one resamples, with --combine."""
    gaps: Literal["missing", "zero", "hold", "skip"] = "missing"
    """What a step with no row means. hold keeps the last value, for a table of changes."""
    combine: Literal["sum", "mean", "median", "min", "max", "first", "last"] | None = None
    """How to merge rows that share a step. It implies --snap."""
    snap: Annotated[bool, Parameter(show_default=False)] = False
    """Move times that are off the grid to the nearest step."""

    def checked(self, columns: Iterable[str], usual_value: str | None = None) -> "Options":
        from dqlm.files.options import checked_options  # Importing pandas here keeps --help quick.

        given = {name: value for name, value in asdict(self).items() if name != "future"}
        return replace(checked_options(**given, regressors=columns), usual_value=usual_value)

    def load(
        self, file: str | BinaryIO, columns: Iterable[str] = (), usual_value: str | None = None
    ) -> "Table":
        """Read a file, or standard input for "-", keeping these regressor or exposure columns."""
        from dqlm.files.reader import read_table

        return read_table(file, self.future, self.checked(columns, usual_value))


READING: ContextVar[ReadOptions] = ContextVar("READING", default=ReadOptions())  # noqa: B039
"""Those of the running command, for the options that name a file, such as --holidays."""
