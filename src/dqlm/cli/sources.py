"""What a command reads: one series or a panel. Also where a panel runs, and how it is reported."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from dqlm.cli.console import OutputOptions, show, tell
from dqlm.cli.idle import mention_dates_outside, refuse_panel_options
from dqlm.cli.modelling import Flag
from dqlm.cli.reading import ReadOptions, column_list
from dqlm.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from dqlm.files import Table
    from dqlm.panel.jobs import Job
    from dqlm.panel.runner import Chunk, Workers
    from dqlm.panel.sources import Partitions, Source
    from dqlm.panel.status import Status
    from dqlm.pooling.groups import Groups
    from dqlm.series import Series
    from dqlm.spec.model_spec import ModelSpec

File = Annotated[
    str,
    Parameter(
        help="A CSV, TSV, xlsx, Parquet or JSON Lines file; - for standard input; or a series "
        "that ships with dqlm: nile or uk-gas.",
        allow_leading_hyphen=True,
    ),
]


def read_file(
    file: str,
    reading: ReadOptions,
    columns: Iterable[str] = (),
    usual_value: str | None = None,
    formats: Mapping[str, str] | None = None,
) -> "Table":
    """Read the file and say what was read. `formats` are those of a saved state."""
    from dqlm.cli.paths import data_path

    path = data_path(file)
    if file not in ("", "-") and Path(path).is_dir():
        raise InputError(f"{file} is a folder, and this command reads one file. Name a file.")
    if formats:
        from dqlm.tracking.shared_record import read_as_before

        table = read_as_before(
            lambda **saved: replace(reading, **saved).load(path, columns, usual_value), formats
        )
    else:
        table = reading.load(path, columns, usual_value)
    for note in table.notes:
        tell(note)
    if usual_value is None:  # A state has earlier rows too.
        mention_dates_outside(table)
    return table


def find_partitions(
    folder: str, reading: ReadOptions, columns: Iterable[str], usual_value: str | None = None
) -> "Partitions":
    from dqlm.panel.sources import Partitions
    from dqlm.series.wording import counted

    options = asdict(reading) | {"regressors": list(columns)}
    found = Partitions.find(Path(folder), options, usual_value)
    tell(f"Found {counted(len(found.parts), 'partition')} in {folder}.")
    return found


def check_shape(is_panel: bool, plot: Path | None = None) -> None:
    """Refuse the options that do not suit one series, or a panel. `plot` is one of a series."""
    if not is_panel:
        refuse_panel_options()
    elif plot is not None:
        raise InputError("--plot draws one series, or a panel's forecast. Leave it out.")


def tell_untried_seasons(model: "ModelSpec", source: object) -> None:
    """A panel's series share their kind of time, so the first that can be read speaks for all."""
    from dqlm.files import Table
    from dqlm.results.summary import untried_seasons
    from dqlm.series import Series

    attempts = source.attempts() if isinstance(source, Table) else ()
    series = next((each for _, each in attempts if isinstance(each, Series)), None)
    if series is not None and (note := untried_seasons(model, series)):
        tell(note)


@Parameter(name="*", group="Panel")
@dataclass(frozen=True, kw_only=True)
class PanelOptions:
    status: Path | None = None
    """Write each id's status (ok, warning or failed) and its reason to this file."""
    pool: Flag = False
    """Let the series learn from each other."""
    names: str | None = None
    """A column of display names for the ids."""
    attributes: str | None = None
    """Columns that say which series are alike, such as category,brand."""
    scheduler: str | None = None
    """Run on the Dask cluster at this address, such as tcp://127.0.0.1:8786."""

    def load(
        self,
        file: str,
        reading: ReadOptions,
        output: OutputOptions,
        columns: Iterable[str],
        draws_panels: bool = False,
    ) -> "Data":
        """Read a file, or find the partitions of a folder."""
        from dqlm.files.folders import is_folder
        from dqlm.panel.labels import source_labels
        from dqlm.panel.sources import output_folder

        source: Source
        series = folder = None
        if is_folder(file):
            source = find_partitions(file, reading, columns)
            folder = output_folder(source, output.output, ())
        else:
            source = read_file(file, reading, columns)
            series = None if source.is_panel else source.single()
        is_drawn = draws_panels and not is_folder(file)
        check_shape(series is None, None if is_drawn else output.plot)
        labels = partial(source_labels, source)
        names = labels([self.names] if self.names else [])
        attributes = labels(column_list(self.attributes))
        return Data(source, series, labels, names, attributes, self, output, folder)

    @contextmanager
    def workers(self, threads: int | None) -> Iterator["Workers"]:
        from dqlm.panel.runner import Workers, connect

        if self.scheduler is None:
            yield Workers(threads)
        else:
            with connect(self.scheduler) as workers:
                yield workers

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

    def check_format(self) -> None:
        suffix = "" if self.output is None else self.output.suffix.lower()
        if self.jsonl and suffix in (".csv", ".tsv"):
            raise InputError(f"--jsonl does not suit a {suffix} file. End it with .jsonl.")
        if suffix == ".parquet":
            raise InputError("Rows cannot be added to a Parquet file. Use .csv, .tsv or .jsonl.")

    @property
    def panel(self) -> PanelOptions:
        return PanelOptions(status=self.status, scheduler=self.scheduler)


@dataclass(frozen=True)
class Data:
    """What a command was given: one series, or a panel with the place for its rows."""

    source: "Source"
    series: "Series | None"
    """None for a panel."""
    labels: "Callable[[Sequence[str]], Groups]"
    """Each id's text in some columns."""
    names: "Groups"
    attributes: "Groups"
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
        from dqlm.cli.summaries import first_rows
        from dqlm.files import write
        from dqlm.panel.labels import with_names
        from dqlm.panel.runner import values
        from dqlm.panel.sources import run_job
        from dqlm.results.frames import joined
        from dqlm.results.text import MOST_ROWS

        output = self._output
        head = []
        rows = 0

        def frames(chunks: "Iterable[Chunk[pd.DataFrame]]") -> "Iterator[pd.DataFrame]":
            nonlocal rows
            statuses: list[Status] = []
            for frame in values(chunks, statuses):
                if rows < MOST_ROWS:
                    head.append(frame.head(MOST_ROWS).copy())
                rows += len(frame)
                yield frame if tap is None else tap(frame)
            # If every series failed this raises, so that no empty table replaces an earlier output.
            self._options.report(statuses)

        with (
            self._options.workers(threads) as workers,
            closing(
                run_job(self.source, with_names(job, self.names), workers, self._folder)
            ) as chunks,
        ):
            if self._folder is None and (output.output is not None or not output.is_readable):
                write(frames(chunks), output.output)
            else:
                deque(frames(chunks), maxlen=0)
        if output.is_readable:
            show(f"Wrote {output.output}." if output.output else first_rows(joined(head), rows))
