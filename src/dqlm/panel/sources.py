"""Where a panel's series come from, and where their rows go."""

from collections.abc import Collection, Generator, Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from dqlm.errors import InputError
from dqlm.files import Table, check_destination, read
from dqlm.files.options import as_names
from dqlm.panel.jobs import Job
from dqlm.panel.origins import with_origin_warnings
from dqlm.panel.partitions import Partitions, with_one_end
from dqlm.panel.runner import Chunk, Workers, run
from dqlm.series import Series

Source: TypeAlias = Table | Partitions


def is_folder(source: Any) -> bool:
    if not isinstance(source, str | PathLike) or str(source) in ("", "-"):
        return False
    return Path(source).expanduser().is_dir()


def already_read(table: Table, options: Mapping[str, Any]) -> Table:
    if options:
        raise InputError(f"The table is read already. Give {next(iter(options))} to dqlm.read.")
    return table


def open_source(source: Any, options: Mapping[str, Any]) -> Source:
    if isinstance(source, Table):
        return already_read(source, options)
    return Partitions.find(Path(source), options) if is_folder(source) else read(source, **options)


def kept_columns(source: Source) -> Collection[str] | None:
    """The regressors and exposure that each series has. None if no series can be read."""
    if isinstance(source, Partitions):
        return as_names(source.options.get("regressors"))
    return next((each.columns for _, each in source.attempts() if isinstance(each, Series)), None)


def output_folder(source: Source, output: Path | None, inputs: Iterable[Any]) -> Path | None:
    """Check the output. Return it if it is a folder for the workers to write to."""
    if isinstance(source, Partitions) and output is not None and str(output) != "-":
        output = output.expanduser()
        if output.is_dir() or not (output.suffix or output.exists()):
            source.check_folder(output)
            return output
        inputs = [*inputs, *source.files]
    check_destination(output, inputs)
    return None


def run_job(
    source: Source, job: Job, workers: Workers, folder: Path | None = None
) -> Generator[Chunk[pd.DataFrame], None, None]:
    if isinstance(source, Partitions):
        chunks = with_one_end(source, workers).run(job, workers, folder)
    else:
        items, total = source.attempts(), len(source)
        chunks = run(items, total, job.work, job.gather, workers, title=job.title, most=job.most)
    return with_origin_warnings(chunks) if job.is_forecast else chunks
