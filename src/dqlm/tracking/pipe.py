"""Follow rows as they come down a pipe."""

from collections.abc import Iterable, Iterator

import numpy as np

from dqlm.errors import InputError
from dqlm.files.lines import PipeChunk
from dqlm.series.placing import Rules
from dqlm.tracking.rows import Rows
from dqlm.tracking.store_updater import Frames, SeriesInput, StoreUpdater, UpdateLog

TRAIN = 100
"""How many rows a new series waits for before it is fitted."""


def follow_pipe(
    updater: StoreUpdater, batches: Iterable[PipeChunk], rules: Rules, train: int
) -> Iterator[tuple[list[Frames], UpdateLog]]:
    """The results of each batch. A new series waits for `train` rows, or for the pipe's end."""
    waiting: dict[str, Rows] = {}
    for batch in batches:
        updater.check_shape(batch.records.ids is not None)
        updater.note_formats(batch.formats)
        histories: dict[str, Rows] = {}
        known: dict[str, SeriesInput] = {}
        for id, rows in _by_id(batch):
            if updater.knows(id):
                known[id] = rows
                continue
            rows = waiting.pop(id).then(rows) if id in waiting else rows
            if len(rows) < train:
                waiting[id] = rows
            else:
                histories[id], known[id] = rows.take(slice(train)), rows.take(slice(train, None))
        yield _take(updater, histories, known, rules)
    yield _take(updater, waiting, {}, rules)


def _take(
    updater: StoreUpdater, histories: dict[str, Rows], known: dict[str, SeriesInput], rules: Rules
) -> tuple[list[Frames], UpdateLog]:
    log = UpdateLog()
    starts = ((id, _series(rows, rules)) for id, rows in histories.items())
    frames = [*updater.take(starts, len(histories), log)] if histories else []
    later = [(id, rows) for id, rows in known.items() if updater.knows(id)]
    return frames + ([*updater.take(later, len(later), log)] if later else []), log


def _by_id(batch: PipeChunk) -> Iterator[tuple[str, Rows]]:
    records = batch.records
    columns = {name: numbers.values for name, numbers in records.columns.items()}
    stamps = records.stamps if batch.timed else None
    rows = Rows(stamps, records.values.values, columns, records.name, open_ended=batch.timed)
    groups = records.ids.rows() if records.ids else {records.name: np.arange(len(rows))}
    for id, own in groups.items():
        if (fresh := own[batch.fresh[own]]).size:
            yield id, rows.take(fresh)


def _series(rows: Rows, rules: Rules) -> SeriesInput:
    try:
        return rows.to_series(rules)
    except InputError as error:
        return error
