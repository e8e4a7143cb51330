"""A panel's display names and groups, which are read apart from its values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from io import IOBase
from os import PathLike
from typing import Any

import pandas as pd

from dqlm.errors import InputError
from dqlm.files import Table
from dqlm.files.labels import read_labels
from dqlm.files.lines import is_pipe
from dqlm.panel.jobs import Job
from dqlm.panel.runner import Chunk, Summed
from dqlm.panel.sources import Partitions, Source
from dqlm.pooling.dependence import Groups


def labels_of(
    given: Any, source: Source, columns: Sequence[str], options: Mapping[str, Any]
) -> Groups:
    """`given` is what `source` was opened from, with those options."""
    if not columns:
        return {}
    streams = isinstance(given, str | PathLike) and (str(given) == "-" or is_pipe(str(given)))
    if streams or isinstance(given, Table | IOBase):
        raise InputError(f"{columns[0]!r} is read apart, so give a file, a folder or a data frame.")
    tables = (part.frame() for part in source.parts) if isinstance(source, Partitions) else [given]
    how = options.get("id"), options.get("sheet"), options.get("encoding")
    each = (read_labels(table, columns, *how) for table in tables if table is not None)
    labels = {id: texts for found in each for id, texts in found.items()}
    if isinstance(source, Table) and not source.is_panel:  # A lone series has its column's name.
        return dict(zip(source, labels.values(), strict=False))
    return labels


def _named(gather: Callable[[Any], Any], names: Groups, results: Any) -> Any:
    gathered = gather(results)
    frame: pd.DataFrame = gathered.value if isinstance(gathered, Summed) else gathered
    if "id" in frame:  # A hub's table has fixed columns.
        ids = frame["id"].astype(str)
        own = {id: names.get(id, ("",))[0] or id for id in ids.unique()}
        frame.insert(1, "name", ids.map(own))
    return gathered


def _named_by_id(chunk: Chunk[pd.DataFrame]) -> Chunk[pd.DataFrame]:
    return replace(chunk, value=_named(lambda _: chunk.value, {}, []))


def with_names(job: Job, names: Groups) -> Job:
    """Add the column `name` after `id`."""
    if not names:
        return job
    if (last_pass := job.last_pass) is not None:
        job = replace(job, last_pass=lambda *given: map(_named_by_id, last_pass(*given)))
    if (first_pass := job.first_pass) is not None:
        return replace(job, first_pass=lambda *given: with_names(first_pass(*given), names))
    return replace(job, gather=partial(_named, job.gather, names))
