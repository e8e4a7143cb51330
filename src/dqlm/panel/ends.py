"""Where gaps are zeros, run each partition's series on to the end of the whole folder."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from dqlm.errors import InputError
from dqlm.files import Table
from dqlm.files.table import end_of, ending_at
from dqlm.panel.partitions import Partition, Partitions
from dqlm.panel.runner import Workers


@dataclass(frozen=True)
class _Extended(Partition):
    end: int

    def read(
        self, options: Mapping[str, Any], usual_value: str | None = None
    ) -> Table | InputError | None:
        table = super().read(options, usual_value)
        return ending_at(table, self.end) if isinstance(table, Table) else table


def with_one_end(source: Partitions, workers: Workers) -> Partitions:
    """It costs one more reading of each partition, and only if gaps are zeros."""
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
