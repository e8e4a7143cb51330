"""Results go to standard output or a file. Everything else goes to standard error."""

import shlex
import sys
from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

if TYPE_CHECKING:
    import pandas as pd

    from dqlm.plots.saving import Drawing

TYPED: ContextVar[Sequence[str]] = ContextVar("TYPED", default=())
"""The arguments of the running command."""


def typed_command() -> str:
    """For a report to quote."""
    return shlex.join(["dqlm", *TYPED.get()])


def tell(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def show(text: str) -> None:
    """Print text, with stand-ins for what the terminal's encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))


@Parameter(name="*", group="Output")
@dataclass(frozen=True, kw_only=True)
class OutputOptions:
    output: Annotated[Path | None, Parameter(alias="-o", allow_leading_hyphen=True)] = None
    """Write the table to this .csv, .tsv, .jsonl or .parquet file. A pipe gets CSV."""
    summary: Annotated[bool, Parameter(show_default=False)] = False
    """Print the readable summary, as in a terminal, even to a pipe."""
    plot: Path | None = None
    """Also draw the result, to this .png, .svg or .pdf file."""

    @property
    def is_readable(self) -> bool:
        """Whether standard output gets a summary, and not a table."""
        return (self.summary or sys.stdout.isatty()) and str(self.output) != "-"

    def draw(self, drawing: "Drawing") -> None:
        """Write the picture, if one was asked for. `drawing` takes the axes to draw on."""
        if self.plot is not None:
            from dqlm.plots.saving import save

            save(drawing, self.plot)

    def deliver(
        self, frame: "Callable[[], pd.DataFrame | Iterable[pd.DataFrame]]", text: Callable[[], str]
    ) -> None:
        from dqlm.files import write

        if self.output is not None or not self.is_readable:
            write(frame(), self.output)
        if self.is_readable:
            show(text())
