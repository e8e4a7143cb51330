"""Follow the rows of a live pipe, a batch at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from dqlm.files.lines import PipeChunk
from dqlm.series import Series
from dqlm.series.limits import MAX_STEPS
from dqlm.series.placing import Rules
from dqlm.tracking.rows import Rows
from dqlm.tracking.shared_record import result_or_error
from dqlm.tracking.store_updater import Frames, SeriesInput, StoreUpdater, UpdateLog
from dqlm.tracking.updating import TRAIN


def follow_pipe(
    updater: StoreUpdater, batches: Iterable[PipeChunk], rules: Rules
) -> Iterator[tuple[list[Frames], UpdateLog]]:
    """The results of each batch. A new series waits for the rows to fit, or for the pipe's end."""
    waiting: dict[str, Rows] = {}
    follower = updater.follower
    wanted = dict[str, int]()
    least = follower.train or TRAIN
    fitting_all = replace(follower, train=MAX_STEPS)  # type: ignore[type-var]
    updater = replace(updater, follower=fitting_all)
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
            if follower.train is None and id not in wanted and len(rows) >= least:
                series = result_or_error(rows.take(slice(least)).to_series, rules=rules)
                if isinstance(series, Series):
                    wanted[id] = follower.rows_wanted(series.calendar)
            if len(rows) < (train := wanted.get(id, least)):
                waiting[id] = rows
            else:
                histories[id] = rows.take(slice(train))
                known[id] = rows.take(slice(train, None))
        yield _take_batch(updater, histories, known, rules)
    # The longer wait was in vain, so the usual rows are fitted and the rest are judged.
    histories = {id: rows.take(slice(least)) for id, rows in waiting.items()}
    known = {id: rows.take(slice(least, None)) for id, rows in waiting.items() if len(rows) > least}
    yield _take_batch(updater, histories, known, rules)


def _take_batch(
    updater: StoreUpdater, histories: dict[str, Rows], known: dict[str, SeriesInput], rules: Rules
) -> tuple[list[Frames], UpdateLog]:
    log = UpdateLog()
    starts = ((id, result_or_error(rows.to_series, rules=rules)) for id, rows in histories.items())
    frames = [*updater.take(starts, len(histories), log)] if histories else []
    later = [(id, rows) for id, rows in known.items() if updater.knows(id)]
    return frames + ([*updater.take(later, len(later), log)] if later else []), log


def _by_id(batch: PipeChunk) -> Iterator[tuple[str, Rows]]:
    records = batch.records
    columns = {name: numbers.values for name, numbers in records.columns.items()}
    stamps = records.stamps if batch.timed else None
    rows = Rows(
        stamps, records.values.values, columns, records.name, batch.timed, batch.last_rows, True
    )
    groups = records.ids.rows() if records.ids else {records.name: np.arange(len(rows))}
    for id, own in groups.items():
        if (fresh := own[batch.fresh[own]]).size:
            yield id, rows.take(fresh)
