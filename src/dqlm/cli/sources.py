"""The file that a command reads."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Protocol

from cyclopts import Parameter

from dqlm.cli.console import tell
from dqlm.cli.reading import ReadOptions
from dqlm.errors import InputError

if TYPE_CHECKING:
    from dqlm.files import Table
    from dqlm.spec.model_spec import ModelSpec

File = Annotated[
    str,
    Parameter(
        help="A CSV, TSV, xlsx, Parquet or JSON Lines file; - for standard input; or a series "
        "that ships with dqlm: nile or uk-gas.",
        allow_leading_hyphen=True,
    ),
]


class Destination(Protocol):
    def check(self, inputs: Iterable[str | Path | None]) -> None:
        """Refuse a bad destination before any long work."""


def load(
    file: str,
    reading: ReadOptions,
    output: Destination,
    columns: Iterable[str],
    usual_value: str | None = None,
    formats: Mapping[str, str] | None = None,
) -> "Table":
    """Read the file and say what was read. A real file wins over a shipped series of its name.

    `formats` are the reading options that a state has saved.
    """
    from dqlm.datasets import FILES

    path = FILES[file] if file in FILES and not Path(file).exists() else file
    if file not in ("", "-") and Path(path).expanduser().is_dir():
        raise InputError(f"{file} is a folder, and this command reads one file. Name a file.")
    output.check([path, reading.future])
    if formats:
        from dqlm.tracking.store_updater import read_as_before

        table = read_as_before(
            lambda **saved: replace(reading, **saved).load(path, columns, usual_value), formats
        )
    else:
        table = reading.load(path, columns, usual_value)
    for note in table.notes:
        tell(note)
    return table


def tell_untried_seasons(model: "ModelSpec", source: object) -> None:
    """A panel's series share their kind of time, so the first that can be read speaks for all."""
    from dqlm.files import Table
    from dqlm.results.summary import untried_seasons
    from dqlm.series import Series

    attempts = source.attempts() if isinstance(source, Table) else ()
    series = next((each for _, each in attempts if isinstance(each, Series)), None)
    if series is not None and (note := untried_seasons(model, series)):
        tell(note)
