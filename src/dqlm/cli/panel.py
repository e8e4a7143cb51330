"""What every command does with a panel: where it runs, and how each series' status is reported."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

from cyclopts import Parameter

from dqlm.cli.console import OutputOptions, show, tell
from dqlm.cli.modelling import Flag
from dqlm.cli.reading import ReadOptions
from dqlm.cli.sources import load
from dqlm.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from dqlm.panel.jobs import Job
    from dqlm.panel.runner import Chunk, Workers
    from dqlm.panel.sources import Source
    from dqlm.panel.status import Status
    from dqlm.series import Series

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

    def check_shape(self, is_panel: bool, plot: Path | None) -> None:
        if is_panel and plot is not None:
            raise InputError("--plot draws one series, but this is a panel. Leave it out.")
        if not is_panel and (self.status or self.scheduler is not None):
            option = "--status" if self.status else "--scheduler"
            raise InputError(f"{option} is for panels. Name the ids with --id, or leave it out.")

    def load(
        self, file: str, reading: ReadOptions, output: OutputOptions, columns: Iterable[str]
    ) -> "Data":
        """Read a file, or find the partitions of a folder, having checked the destinations."""
        from dqlm.panel.partitions import Partitions
        from dqlm.panel.sources import is_folder, output_folder
        from dqlm.series.wording import counted

        self.check([file, reading.future], output.output)
        source: Source
        series = folder = None
        if is_folder(file):
            source = Partitions.find(Path(file), asdict(reading) | {"regressors": list(columns)})
            self.check(source.files, output.output)
            folder = output_folder(source, output.output, [reading.future])
            tell(f"Found {counted(len(source.parts), 'partition')} in {file}.")
        else:
            source = load(file, reading, output, columns)
            series = None if source.is_panel else source.single()
        self.check_shape(series is None, output.plot)
        return Data(source, series, self, output, folder)

    @contextmanager
    def workers(self, threads: int | None) -> Iterator["Workers"]:
        from dqlm.panel.runner import Workers, connect

        if self.scheduler is None:
            yield Workers(threads)
        else:
            with connect(self.scheduler) as workers:
                yield workers

    def reported(self, chunks: "Iterable[Chunk[Value]]") -> Iterator[Value]:
        """The chunks' values, and after the last, `report`.

        If every series failed it raises, so that no empty table replaces an earlier output.
        """
        from dqlm.panel.runner import values

        statuses: list[Status] = []
        yield from values(chunks, statuses)
        self.report(statuses)

    def report(self, statuses: "list[Status]") -> None:
        from dqlm.files import write
        from dqlm.panel.status import all_failed, describe, status_frame

        if self.status is not None:
            write(status_frame(statuses), self.status)
        tell(describe(statuses, "" if self.status else "--status FILE lists them all."))
        if all_failed(statuses):
            raise InputError("Every series failed, so there is no result.")


@Parameter(name="*", group="Output")
@dataclass(frozen=True, kw_only=True)
class StreamOptions:
    output: Annotated[Path | None, Parameter(alias="-o", allow_leading_hyphen=True)] = None
    """Add the new rows to this .csv, .tsv or .jsonl file, and not to standard output."""
    jsonl: Flag = False
    """Write JSON Lines to standard output, in place of CSV."""
    status: Path | None = None
    """For a panel, write each id's status (ok, warning or failed) and its reason to this file."""
    threads: int | None = None
    """Threads for a panel. Left out, one for each core."""
    scheduler: str | None = None
    """Run a panel on the Dask cluster at this address, such as tcp://127.0.0.1:8786."""
    plot: Path | None = None
    """When the input ends, draw this run's steps to this .png, .svg or .pdf file."""

    def check(self, file: str, future: Path | None, state: Path | None) -> None:
        from dqlm.files import check_output

        PanelOptions(status=self.status).check([file, future, state], self.output)
        OutputOptions(output=self.output, plot=self.plot).check([file, future, state])
        suffix = "" if self.output is None else self.output.suffix.lower()
        if self.jsonl and suffix in (".csv", ".tsv"):
            raise InputError(f"--jsonl does not suit a {suffix} file. End it with .jsonl.")
        if suffix == ".parquet":
            raise InputError("Rows cannot be added to a Parquet file. Use .csv, .tsv or .jsonl.")
        if state is not None:
            check_output(state, [file, future])
            outputs = self.output, self.status, self.plot
            if state.resolve() in [each.resolve() for each in outputs if each]:
                raise InputError("--state needs a file of its own, apart from the output.")

    def workers(self) -> "AbstractContextManager[Workers]":
        return PanelOptions(scheduler=self.scheduler).workers(self.threads)


@dataclass(frozen=True)
class Data:
    """What a command was given: one series, or a panel with the place for its rows."""

    source: "Source"
    series: "Series | None"
    """None for a panel."""
    _options: PanelOptions
    _output: OutputOptions
    _folder: Path | None

    def run(
        self,
        job: "Job",
        threads: int | None,
        tap: "Callable[[pd.DataFrame], pd.DataFrame] | None" = None,
    ) -> None:
        """Do the job for each id, writing rows as they come. A terminal sees the first few."""
        from dqlm.files import write
        from dqlm.panel.sources import run_job

        output, head = self._output, _FirstRows()
        with (
            self._options.workers(threads) as workers,
            closing(run_job(self.source, job, workers, self._folder)) as chunks,
        ):
            frames = map(head.note, self._options.reported(chunks))
            frames = frames if tap is None else map(tap, frames)
            if self._folder is None and (output.output is not None or not output.is_readable):
                write(frames, output.output)
            else:
                deque(frames, maxlen=0)
        if output.is_readable:
            show(head.text() if output.output is None else f"Wrote {output.output}.")


class _FirstRows:
    """The first rows of a stream of frames, and the count of them all."""

    def __init__(self) -> None:
        self._head: list[pd.DataFrame] = []
        self._rows = 0

    def note(self, frame: "pd.DataFrame") -> "pd.DataFrame":
        from dqlm.results.text import MOST_ROWS

        if self._rows < MOST_ROWS:
            self._head.append(frame.head(MOST_ROWS).copy())
        self._rows += len(frame)
        return frame

    def text(self) -> str:
        import pandas as pd

        from dqlm.cli.summaries import first_rows

        return first_rows(pd.concat(self._head), self._rows)
