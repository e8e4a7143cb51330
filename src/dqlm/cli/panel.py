"""What every command does about a panel: where it runs, and how each series' fate is told."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from cyclopts import Parameter

from dqlm.cli.console import tell
from dqlm.errors import InputError

if TYPE_CHECKING:
    from dqlm.workflows.panel.runner import Chunk, Workers
    from dqlm.workflows.panel.status import Status

Value = TypeVar("Value")


@Parameter(name="*", group="Panel")
@dataclass(frozen=True, kw_only=True)
class PanelOptions:
    status: Path | None = None
    """Write each id's status (ok, warning or failed) and its reason to this file."""
    scheduler: str | None = None
    """Run on the Dask cluster at this address, such as tcp://127.0.0.1:8786."""

    def check(self, inputs: Iterable[str | Path | None], output: Path | None) -> None:
        """Refuse a bad destination before any long work."""
        from dqlm.files import check_destination

        if self.status is None:
            return
        check_destination(self.status, inputs)
        if str(self.status) == "-" or (output and self.status.resolve() == output.resolve()):
            raise InputError("--status needs a file of its own, apart from the output.")

    @contextmanager
    def workers(self, threads: int | None) -> Iterator["Workers"]:
        from dqlm.workflows.panel.cluster import connect
        from dqlm.workflows.panel.runner import Workers

        if self.scheduler is None:
            yield Workers(threads)
        else:
            with connect(self.scheduler) as workers:
                yield workers

    def reported(self, chunks: "Iterable[Chunk[Value]]") -> Iterator[Value]:
        """The chunks' values, and after the last, `report`.

        If every series failed it raises, so that no empty table replaces an earlier output.
        """
        from dqlm.workflows.panel.runner import values

        statuses: list[Status] = []
        yield from values(chunks, statuses)
        self.report(statuses)

    def report(self, statuses: "list[Status]") -> None:
        from dqlm.files import write
        from dqlm.workflows.panel.status import first_reasons, status_frame, tally

        if self.status is not None:
            write(status_frame(statuses), self.status)
        reasons = first_reasons(statuses)
        hint = " --status FILE lists them all." if reasons and self.status is None else ""
        tell("\n  ".join([tally(statuses) + hint, *reasons]))
        if statuses and all(each.status == "failed" for each in statuses):
            raise InputError("Every series failed, so there is no result.")
