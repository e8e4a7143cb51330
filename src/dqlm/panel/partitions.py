"""A folder of Parquet files, read and written by the workers, so that no machine holds it all."""

from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, TypeVar
from urllib.parse import unquote

import pandas as pd

from dqlm.errors import InputError
from dqlm.files import Table, read, write
from dqlm.files.frames import parquet_files, parquet_frame
from dqlm.files.sources import read_bytes
from dqlm.files.table import end_of, ending_at
from dqlm.machine import progress_bar
from dqlm.panel.jobs import Job
from dqlm.panel.origins import take_origins
from dqlm.panel.runner import Chunk, Workers, batches, run_chunk, values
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
_Visit: TypeAlias = tuple["Partition", Mapping[str, bool], PartitionTask[Value]]
"""A partition, whether each of its ids is in no other, and what to do with those."""


@dataclass(frozen=True)
class Partition:
    """One file, or the files of a folder named like COLUMN=VALUE."""

    name: str
    files: tuple[Path, ...]
    constants: Mapping[str, str | None]

    def read(
        self, options: Mapping[str, Any], usual_value: str | None = None
    ) -> Table | InputError | None:
        """None if it has no rows."""
        try:
            frames = [parquet_frame(read_bytes(file)) for file in self.files]
            if not (frames := [frame for frame in frames if len(frame)]):
                return None
            frame = pd.concat(frames).assign(**self.constants)
            if not options.get("value") and usual_value in frame:
                options = {**options, "value": usual_value}
            table = read(frame, **options)
        except InputError as error:
            return error
        return (
            table if table.is_panel else InputError("It has no ids. Name their column with --id.")
        )


@dataclass(frozen=True)
class Partitions:
    folder: Path
    parts: tuple[Partition, ...]
    options: Mapping[str, Any]
    """Those of `dqlm.read`."""
    usual_value: str | None = None
    """The column to read where there is one of this name, and the options name no other."""

    @classmethod
    def find(cls, folder: Path, options: Mapping[str, Any]) -> "Partitions":
        folder = folder.expanduser().resolve()  # A worker has its own working directory.
        groups: dict[Path, list[Path]] = {}
        for file in parquet_files(folder):
            inner = file.relative_to(folder)
            groups.setdefault(inner.parent if "=" in inner.parent.name else inner, []).append(file)
        if not groups:
            raise InputError(f"The folder {folder} has no .parquet files. Name a file in it.")
        parts = [
            Partition(
                name.as_posix(), tuple(files), _constants(files[0].parent.relative_to(folder))
            )
            for name, files in groups.items()
        ]
        if isinstance(future := options.get("future"), str | Path):
            options = {**options, "future": Path(future).expanduser().resolve()}
        return cls(folder, tuple(parts), options)

    @property
    def files(self) -> list[Path]:
        return [file for part in self.parts for file in part.files]

    def check_folder(self, output: Path) -> None:
        if output.resolve().is_relative_to(self.folder):
            raise InputError(f"The output {output} is in the input folder. Choose another place.")
        if output.exists() and (not output.is_dir() or any(output.iterdir())):
            raise InputError(f"The output {output} exists already. Name a new or empty folder.")
        if not output.parent.is_dir():
            raise InputError(f"Cannot write {output}: there is no folder {output.parent}.")

    def run(
        self, job: Job, workers: Workers, output: Path | None = None
    ) -> Generator[Chunk[pd.DataFrame], None, None]:
        """A chunk for each partition. Given an `output` folder, the workers write the rows."""
        if output is not None:
            output = output.resolve()
            output.mkdir(exist_ok=True)

        def task(number: int, ids: list[str]) -> PartitionTask[pd.DataFrame]:
            return partial(_rows, job, output and output / f"part-{number:05}.parquet")

        yield from self.map(task, workers, job.title)
        if output is not None:
            _seal(output)

    def map(
        self, make: Callable[[int, list[str]], PartitionTask[Value]], workers: Workers, title: str
    ) -> Generator[Chunk[Value], None, None]:
        """Do a task with each partition's series. `make` takes its number and ids, and gives it."""
        reading = self.options, self.usual_value
        found = list(workers.map(partial(_ids, *reading), self.parts))
        counts = Counter(id for ids in found for id in ids)

        def tasks() -> Iterator[_Visit[Value]]:
            for number, (part, ids) in enumerate(zip(self.parts, found, strict=True)):
                own = [id for id in ids if counts[id] == 1]
                yield part, {id: counts[id] == 1 for id in ids}, make(number, own)

        chunks = workers.map(partial(_run, *reading), tasks())
        with progress_bar(title, len(found), workers.progress) as report, closing(chunks):
            for done, chunk in enumerate(chunks, start=1):
                report(done)
                yield chunk
        if failed := [Status(id, "failed", _SPLIT) for id, count in counts.items() if count > 1]:
            yield Chunk(None, failed)


def _constants(folder: Path) -> dict[str, str | None]:
    pairs = (name.split("=", 1) for name in folder.parts if "=" in name)
    return {unquote(column): None if value == _NULL else unquote(value) for column, value in pairs}


def _ids(options: Mapping[str, Any], usual_value: str | None, part: Partition) -> list[str]:
    table = part.read(options, usual_value)
    return list(table) if isinstance(table, Table) else []


def _run(options: Mapping[str, Any], usual_value: str | None, visit: _Visit[Value]) -> Chunk[Value]:
    """Read a partition and do its task. It is safe to repeat, as a cluster may."""
    part, is_whole, task = visit
    table = part.read(options, usual_value)
    if not isinstance(table, Table):
        return Chunk(None, [Status(part.name, "failed", str(table))] if table else [])
    return task(
        (id, series if id in is_whole else InputError(_CHANGED))
        for id, series in table.attempts()
        if is_whole.get(id, True)
    )


def _rows(job: Job, target: Path | None, items: Attempts) -> Chunk[pd.DataFrame]:
    chunks = (run_chunk(job.work, job.gather, b) for b in batches(items, max(job.most, 1)))
    statuses: list[Status] = []
    if not (frames := list(values(chunks, statuses))):
        return Chunk(None, statuses)
    chunk = Chunk(pd.concat(frames, ignore_index=True), statuses)
    if target is None:
        return chunk
    chunk = take_origins(chunk) if job.is_forecast else chunk
    assert chunk.value is not None
    write(chunk.value, target)
    return replace(chunk, value=None)


def _seal(output: Path) -> None:
    """Clear what lost workers left half written, and mark the folder complete, as Spark does."""
    for draft in output.glob(".part-*.tmp"):
        draft.unlink(missing_ok=True)
    if any(output.iterdir()):
        (output / "_SUCCESS").touch()


@dataclass(frozen=True)
class _Extended(Partition):
    end: int

    def read(
        self, options: Mapping[str, Any], usual_value: str | None = None
    ) -> Table | InputError | None:
        table = super().read(options, usual_value)
        return ending_at(table, self.end) if isinstance(table, Table) else table


def with_one_end(source: Partitions, workers: Workers) -> Partitions:
    """Where gaps are zeros, extend every series to the whole folder's last time.

    That costs one more reading of each partition.
    """
    if source.options.get("gaps") != "zero":
        return source
    found = workers.map(partial(_end, source.options, source.usual_value), source.parts)
    if (end := max((each for each in found if each is not None), default=None)) is None:
        return source
    parts = (_Extended(part.name, part.files, part.constants, end) for part in source.parts)
    return replace(source, parts=tuple(parts))


def _end(options: Mapping[str, Any], usual_value: str | None, part: Partition) -> int | None:
    table = part.read(options, usual_value)
    return end_of(table) if isinstance(table, Table) else None
