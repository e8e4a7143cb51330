"""Results go to standard output or a file. Everything else goes to standard error."""

import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

if TYPE_CHECKING:
    import pandas as pd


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

    def check(self, inputs: Iterable[str | Path | None]) -> None:
        """Refuse a bad destination before any long work."""
        from dqlm.files import check_destination

        check_destination(self.output, inputs)

    def deliver(
        self, frame: "Callable[[], pd.DataFrame | Iterable[pd.DataFrame]]", text: Callable[[], str]
    ) -> None:
        from dqlm.files import write

        readable = (self.summary or sys.stdout.isatty()) and str(self.output) != "-"
        if self.output is not None or not readable:
            write(frame(), self.output)
        if readable:
            show(text())
