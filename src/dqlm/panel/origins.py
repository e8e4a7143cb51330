"""Warn of the series whose forecasts start at another time than the rest of their panel's."""

from collections.abc import Generator, Mapping, Sequence
from contextlib import closing
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dqlm.panel.runner import Chunk, Workers
from dqlm.panel.status import Status
from dqlm.series.wording import option

_NAMES = ("id", "origin"), ("location", "reference_date")
"""The columns of a forecast table, and the hub format's names for them."""
_ZEROS = f" If the steps since are zeros, pass {option('gaps', 'zero')}."


class UnusualOrigin(NamedTuple):
    reason: str
    is_early: bool


def with_origin_warnings(
    chunks: Generator[Chunk[pd.DataFrame], None, None], workers: Workers, folder: Path | None
) -> Generator[Chunk[pd.DataFrame], None, None]:
    """Pass the rows on at once, and the statuses last, when the usual origin is known."""
    statuses: list[Status] = []
    origins = []
    with closing(chunks):
        for chunk in chunks:
            statuses += chunk.statuses
            if chunk.value is not None:
                origins.append(_origins_of(chunk.value, chunk.statuses))
                yield Chunk(chunk.value, [])
    if folder is not None:  # The workers wrote the rows, and sent none back.
        origins += workers.map(_written_origins, sorted(folder.resolve().glob("part-*.parquet")))
    yield Chunk(None, warned(statuses, unusual_origins(origins)))


def _origins_of(frame: pd.DataFrame, statuses: Sequence[Status]) -> "pd.Series[Any]":
    """Each id's origin. Every series that did not fail has the same number of rows."""
    ids = [each.id for each in statuses if each.status != "failed"]
    column = next(frame[origin] for _, origin in _NAMES if origin in frame)
    return pd.Series(column.array[:: len(frame) // len(ids)], pd.Index(ids, dtype=object))


def unusual_origins(origins: Sequence["pd.Series[Any]"]) -> dict[str, UnusualOrigin]:
    """The series whose origin is not the commonest. `origins` are indexed by id."""
    if not origins:
        return {}
    every = pd.concat(origins)
    codes, times = pd.factorize(every)
    counts, labels = np.bincount(codes), [_label(time) for time in times]
    usual = max(range(len(times)), key=lambda n: (counts[n], _order(labels[n])))
    # Step numbers that mostly differ count from each series' own start, and are no shared clock.
    if isinstance(times[usual], Integral) and 2 * counts[usual] <= len(codes):
        return {}
    kinds = [_unusual(label, labels[usual]) for label in labels]
    off = codes != usual
    return {id: kinds[code] for id, code in zip(every.index[off], codes[off], strict=True)}


def warned(statuses: Sequence[Status], unusual: Mapping[str, UnusualOrigin]) -> list[Status]:
    return [
        Status(each.id, "warning", f"{each.reason} {unusual[each.id].reason}".lstrip())
        if each.id in unusual
        else each
        for each in statuses
    ]


def _unusual(label: str, usual: str) -> UnusualOrigin:
    is_early = _order(label) < _order(usual)
    text = f"It ends at {label}, not at the panel's usual {usual}"
    return UnusualOrigin(
        f"{text}, so its forecast is for other times.{_ZEROS * is_early}", is_early
    )


def _written_origins(file: Path) -> "pd.Series[Any]":
    from pyarrow.parquet import read_schema

    id, origin = next(pair for pair in _NAMES if pair[0] in read_schema(file).names)
    return pd.read_parquet(file, columns=[id, origin]).drop_duplicates(id).set_index(id)[origin]


def _order(label: str) -> tuple[int, str]:
    """A sort key from a time's text, since partitions may have types that do not compare."""
    return len(label) if label.isdigit() else 0, label


def _label(time: object) -> str:
    return str(time).removesuffix(" 00:00:00")
