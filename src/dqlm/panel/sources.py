"""Where a panel's series come from, and where their rows go.

A folder of Parquet files is read and written by the workers, so that no machine holds it all.
"""

from collections import Counter
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, Self, TypeAlias, TypeVar
from urllib.parse import unquote

import pandas as pd

from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.files import Table, check_destination, read, write
from dqlm.files.folders import is_folder
from dqlm.files.frames import parquet_files, parquet_frame
from dqlm.files.labels import with_keys
from dqlm.files.options import as_names
from dqlm.files.sources import read_bytes
from dqlm.files.table import end_of, ending_at, keys_of
from dqlm.machine import progress_bar
from dqlm.panel.jobs import Job
from dqlm.panel.origins import take_origins, with_origin_warnings
from dqlm.panel.runner import Chunk, Workers, add_sums, batches, run, run_chunk, run_task, values
from dqlm.panel.status import Status
from dqlm.series import Series

_SPLIT = (
    "Its rows are in several partitions. Partition the data by id, as Dask's shuffle(on=...) does."
)
_NULL = "__HIVE_DEFAULT_PARTITION__"
_CHANGED = "Its partition changed while it was being read. Run again."

Value = TypeVar("Value")
Attempts: TypeAlias = Iterable[tuple[str, Series | InputError]]
PartitionTask: TypeAlias = Callable[[Attempts], Chunk[Value]]


@dataclass(frozen=True)
class Partition:
    """One file, or the files of a folder named like COLUMN=VALUE."""

    name: str
    files: tuple[Path, ...]
    options: Mapping[str, Any]
    """Those of `dqlm.read`."""
    usual_value: str | None
    """The column to read where there is one of this name, and the options name no other."""
    constants: Mapping[str, str | None]
    end: int | None = None
    """The time to extend every series to."""

    def frame(self) -> pd.DataFrame | None:
        frames = [parquet_frame(read_bytes(file)) for file in self.files]
        frames = [frame for frame in frames if len(frame)]
        return pd.concat(frames).assign(**self.constants) if frames else None

    def read(self) -> Table | InputError | None:
        """None if it has no rows."""
        options = self.options
        try:
            if (frame := self.frame()) is None:
                return None
            if not options.get("value") and self.usual_value in frame:
                options = {**options, "value": self.usual_value}
            table = read(frame, **options)
        except InputError as error:
            return error
        if not table.is_panel:
            return InputError("It has no ids. Name their column with --id.")
        return table if self.end is None else ending_at(table, self.end)

    def ids(self) -> list[str]:
        return list(table) if isinstance(table := self.read(), Table) else []

    def keys(self) -> pd.DataFrame | None:
        return keys_of(table) if isinstance(table := self.read(), Table) else None

    def last_time(self) -> int | None:
        return end_of(table) if isinstance(table := self.read(), Table) else None

    def run(self, is_whole: Mapping[str, bool], task: PartitionTask[Value]) -> Chunk[Value]:
        """Do the task with the ids that are in no other partition. A cluster may repeat it."""
        if not isinstance(table := self.read(), Table):
            return Chunk(None, [Status(self.name, "failed", str(table))] if table else [])
        return task(
            (id, series if id in is_whole else InputError(_CHANGED))
            for id, series in table.attempts()
            if is_whole.get(id, True)
        )


@dataclass(frozen=True)
class Partitions:
    folder: Path
    parts: tuple[Partition, ...]
    options: Mapping[str, Any]
    is_panel = True

    @classmethod
    def find(cls, folder: Path, options: Mapping[str, Any], usual_value: str | None = None) -> Self:
        folder = folder.expanduser().resolve()  # A worker has its own working directory.
        groups: dict[Path, list[Path]] = {}
        for file in parquet_files(folder):
            inner = file.relative_to(folder)
            groups.setdefault(inner.parent if "=" in inner.parent.name else inner, []).append(file)
        if not groups:
            raise InputError(f"The folder {folder} has no .parquet files. Name a file in it.")
        if isinstance(future := options.get("future"), str | Path):
            options = {**options, "future": Path(future).expanduser().resolve()}
        parts = [
            Partition(name.as_posix(), tuple(own), options, usual_value, _constants(own[0], folder))
            for name, own in groups.items()
        ]
        return cls(folder, tuple(parts), options)

    @property
    def files(self) -> list[Path]:
        return [file for part in self.parts for file in part.files]

    def map(
        self, make: Callable[[int, list[str]], PartitionTask[Value]], workers: Workers, title: str
    ) -> Generator[Chunk[Value], None, None]:
        """Do a task with each partition's series. `make` takes its number and ids, and gives it."""
        parts = self._with_one_end(workers)
        found = list(workers.map(Partition.ids, parts))
        counts = Counter(id for ids in found for id in ids)

        def tasks() -> Iterator[Callable[[], Chunk[Value]]]:
            for number, (part, ids) in enumerate(zip(parts, found, strict=True)):
                own = [id for id in ids if counts[id] == 1]
                yield partial(part.run, {id: counts[id] == 1 for id in ids}, make(number, own))

        chunks = workers.map(run_task, tasks())
        with progress_bar(title, len(found), workers.progress) as report, closing(chunks):
            for done, chunk in enumerate(chunks, start=1):
                report(done)
                yield chunk
        if failed := [Status(id, "failed", _SPLIT) for id, count in counts.items() if count > 1]:
            yield Chunk(None, failed)

    def _with_one_end(self, workers: Workers) -> tuple[Partition, ...]:
        """Where gaps are filled, extend every series to the whole folder's last time.

        That costs one more reading of each partition.
        """
        if self.options.get("gaps") not in ("zero", "hold"):
            return self.parts
        ends = workers.map(Partition.last_time, self.parts)
        end = max((each for each in ends if each is not None), default=None)
        return tuple(replace(part, end=end) for part in self.parts)


def _constants(file: Path, folder: Path) -> dict[str, str | None]:
    pairs = (name.split("=", 1) for name in file.parent.relative_to(folder).parts if "=" in name)
    return {unquote(column): None if value == _NULL else unquote(value) for column, value in pairs}


Source: TypeAlias = Table | Partitions


def tables_of(source: Source) -> Iterator[Table]:
    """Those that can be read, one at a time, in this process."""
    every = [source] if isinstance(source, Table) else (part.read() for part in source.parts)
    return (table for table in every if isinstance(table, Table))


def open_source(source: Any, options: Mapping[str, Any]) -> Source:
    if is_folder(source):
        return Partitions.find(Path(source), options)
    if isinstance(source, Table) and options:
        raise InputError(f"The table is read already. Give {next(iter(options))} to dqlm.read.")
    return source if isinstance(source, Table) else read(source, **options)


def kept_columns(source: Source) -> Collection[str] | None:
    """The regressors and exposure that each series has. None if no series can be read."""
    if isinstance(source, Partitions):
        return as_names(source.options.get("regressors"))
    return next((each.columns for _, each in source.attempts() if isinstance(each, Series)), None)


def output_folder(source: Source, output: Path | None, inputs: Iterable[Any]) -> Path | None:
    """Check the output. Return it if it is a folder for the workers to write to."""
    if not isinstance(source, Partitions) or output is None or str(output) == "-":
        check_destination(output, inputs)
        return None
    output = output.expanduser()
    if not output.is_dir() and (output.suffix or output.exists()):
        check_destination(output, [*inputs, *source.files])
        return None
    if output.resolve().is_relative_to(source.folder):
        raise InputError(f"The output {output} is in the input folder. Choose another place.")
    if output.exists() and any(output.iterdir()):
        raise InputError(f"The output {output} exists already. Name a new or empty folder.")
    if not output.parent.is_dir():
        raise InputError(f"Cannot write {output}: there is no folder {output.parent}.")
    return output


def run_job(
    source: Source, job: Job, workers: Workers, folder: Path | None = None
) -> Generator[Chunk[pd.DataFrame], None, None]:
    """Given a `folder`, the workers write the partitions' rows there."""
    if (keys := source_keys(source, workers)) is not None:
        job = with_columns(job, partial(with_keys, keys=keys))
    last_pass = job.last_pass
    job = job.first_pass(source, workers) if job.first_pass else job
    job = replace(job, last_pass=None)  # It stays here, while the job may go to other processes.
    more = last_pass(source, workers) if last_pass else ()
    if isinstance(source, Partitions):
        chunks = _run_partitions(source, job, workers, folder and folder.resolve(), more)
    else:
        later = [pair for pair in job.upcoming.items() if pair[0] not in source]
        items = chain(_taken(job, source.attempts()), later)
        total = len(source) + len(later)
        chunks = run(items, total, job.work, job.gather, workers, title=job.title, most=job.most)
        chunks = with_total_rows(chunks, job, None, more)
    return with_origin_warnings(chunks) if job.is_forecast else chunks


def source_keys(source: Source, workers: Workers) -> pd.DataFrame | None:
    if isinstance(source, Table):
        return keys_of(source)
    if len(",".join(as_names(source.options.get("id"))).split(",")) < 2:
        return None
    found = [keys for keys in workers.map(Partition.keys, source.parts) if keys is not None]
    return pd.concat(found).pipe(lambda keys: keys[~keys.index.duplicated()]) if found else None


def with_columns(job: Job, add: Callable[[pd.DataFrame], object]) -> Job:
    """The job, with `add` done in place to each frame that it gives."""
    if (last_pass := job.last_pass) is not None:
        job = replace(job, last_pass=lambda *given: (_added(add, c) for c in last_pass(*given)))
    if (first_pass := job.first_pass) is not None:
        return replace(job, first_pass=lambda *given: with_columns(first_pass(*given), add))
    return replace(job, gather=partial(_gather_and_add, job.gather, add))


def _gather_and_add(
    gather: Callable[[Any], Any], add: Callable[[pd.DataFrame], object], results: Any
) -> Any:
    return _added(add, gather(results))


def _added(add: Callable[[pd.DataFrame], object], result: Any) -> Any:
    add(result if isinstance(result, pd.DataFrame) else result.value)
    return result


def _taken(job: Job, items: Attempts) -> Attempts:
    return ((id, job.upcoming.get(id, item)) for id, item in items)


def with_total_rows(
    chunks: Generator[Chunk[pd.DataFrame], None, None],
    job: Job,
    folder: Path | None,
    more: Iterable[Chunk[pd.DataFrame]] = (),
) -> Generator[Chunk[pd.DataFrame], None, None]:
    """`more` are the totals' rows, where those do not come from the chunks' sums."""
    sums: dict[str, Floats] = {}
    ids: list[str] = []
    with closing(chunks):
        for chunk in chunks:
            add_sums(sums, chunk.sums)
            ids += [each.id for each in chunk.statuses] if job.totals else []
            yield chunk
    if job.totals is not None and sums:
        found = job.totals(sums, ids)
        frame = job.gather([(status.id, result) for status, result in found]).value
        more = [Chunk(frame, [status for status, _ in found])]
    for chunk in more:
        yield _written(chunk, job, folder and folder / "totals.parquet")


def _run_partitions(
    source: Partitions,
    job: Job,
    workers: Workers,
    folder: Path | None,
    more: Iterable[Chunk[pd.DataFrame]],
) -> Generator[Chunk[pd.DataFrame], None, None]:
    def task(number: int, ids: list[str]) -> PartitionTask[pd.DataFrame]:
        own = replace(job, upcoming={id: job.upcoming[id] for id in ids if id in job.upcoming})
        return partial(_rows, own, folder and folder / f"part-{number:05}.parquet")

    if folder is not None:
        folder.mkdir(exist_ok=True)
    yield from with_total_rows(source.map(task, workers, job.title), job, folder, more)
    if folder is not None:
        for draft in folder.glob(".part-*.tmp"):  # Lost workers leave these half written.
            draft.unlink(missing_ok=True)
        if any(folder.iterdir()):
            (folder / "_SUCCESS").touch()  # It marks the folder complete, as Spark does.


def _rows(job: Job, target: Path | None, items: Attempts) -> Chunk[pd.DataFrame]:
    parts = batches(_taken(job, items), max(job.most, 1))
    chunks = (run_chunk(job.work, job.gather, part) for part in parts)
    statuses: list[Status] = []
    sums: dict[str, Floats] = {}
    frames: list[pd.DataFrame] = []
    for chunk in chunks:
        add_sums(sums, chunk.sums)
        frames += values([chunk], statuses)
    if not frames:
        return Chunk(None, statuses)
    return _written(Chunk(pd.concat(frames, ignore_index=True), statuses, sums=sums), job, target)


def _written(chunk: Chunk[pd.DataFrame], job: Job, target: Path | None) -> Chunk[pd.DataFrame]:
    if target is None:
        return chunk
    chunk = take_origins(chunk) if job.is_forecast else chunk
    assert chunk.value is not None
    write(chunk.value, target)
    return replace(chunk, value=None)
