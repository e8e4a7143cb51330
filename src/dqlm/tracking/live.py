"""Follow rows as they come down a pipe."""

from collections.abc import Iterable, Iterator

import numpy as np

from dqlm.errors import InputError
from dqlm.files.lines import PipeChunk
from dqlm.series.placing import Rules
from dqlm.tracking.fleet import Fleet, UpdateCounts
from dqlm.tracking.rows import Rows
from dqlm.tracking.tasks import Frames, Item

TRAIN = 100
"""How many rows a new series waits for before it is fitted."""


def follow_pipe(
    fleet: Fleet, batches: Iterable[PipeChunk], rules: Rules, train: int
) -> Iterator[tuple[list[Frames], UpdateCounts]]:
    """The results of each batch. A new series waits for `train` rows, or for the pipe's end."""
    waiting: dict[str, Rows] = {}
    for batch in batches:
        fleet.check_shape(batch.records.ids is not None)
        histories: dict[str, Rows] = {}
        known: dict[str, Item] = {}
        for id, rows in _by_id(batch):
            if fleet.knows(id):
                known[id] = rows
                continue
            rows = waiting.pop(id).then(rows) if id in waiting else rows
            if len(rows) < train:
                waiting[id] = rows
            else:
                histories[id], known[id] = rows.take(slice(train)), rows.take(slice(train, None))
        yield _take(fleet, histories, known, rules)
    yield _take(fleet, waiting, {}, rules)


def _take(
    fleet: Fleet, histories: dict[str, Rows], known: dict[str, Item], rules: Rules
) -> tuple[list[Frames], UpdateCounts]:
    tally = UpdateCounts()
    starts = ((id, _series(rows, rules)) for id, rows in histories.items())
    frames = [*fleet.take(starts, len(histories), tally)] if histories else []
    later = [(id, rows) for id, rows in known.items() if fleet.knows(id)]
    return frames + ([*fleet.take(later, len(later), tally)] if later else []), tally


def _series(rows: Rows, rules: Rules) -> Item:
    try:
        return rows.to_series(rules)
    except InputError as error:
        return error


def _by_id(batch: PipeChunk) -> Iterator[tuple[str, Rows]]:
    records = batch.records
    columns = {name: numbers.values for name, numbers in records.columns.items()}
    stamps = records.stamps if batch.timed else None
    rows = Rows(stamps, records.values.values, columns, records.name, open_ended=batch.timed)
    groups = records.ids.rows() if records.ids else {records.name: np.arange(len(rows))}
    for id, own in groups.items():
        if (fresh := own[batch.fresh[own]]).size:
            yield id, rows.take(fresh)
