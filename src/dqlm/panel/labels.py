"""A panel's display names and groups."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from dqlm.files.table import labels_in
from dqlm.panel.jobs import Job
from dqlm.panel.sources import Source, tables_of, with_columns
from dqlm.pooling.groups import Groups


def source_labels(source: Source, columns: Sequence[str]) -> Groups:
    """Each id's text in these columns."""
    if not columns:
        return {}
    each = (labels_in(table, columns) for table in tables_of(source))
    return {id: texts for found in each for id, texts in found.items()}


def _add_names(names: Groups, frame: pd.DataFrame) -> None:
    if "id" in frame:  # A hub's table has fixed columns.
        ids = frame["id"].astype(str)
        own = {id: names.get(id, ("",))[0] or id for id in ids.unique()}
        frame.insert(1, "name", ids.map(own))


def with_names(job: Job, names: Groups) -> Job:
    """Add the column `name` after `id`."""
    return with_columns(job, partial(_add_names, names)) if names else job
