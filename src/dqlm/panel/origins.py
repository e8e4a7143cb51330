"""Warn of the series whose forecasts start at another time than the rest of their panel's."""

from collections.abc import Generator, Mapping
from contextlib import closing
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from dqlm.panel.runner import Chunk
from dqlm.panel.status import Status, merged
from dqlm.series.wording import option

_ZEROS = f" If the steps since are zeros, pass {option('gaps', 'zero')}."


def with_origin_warnings(
    chunks: Generator[Chunk[pd.DataFrame], None, None],
) -> Generator[Chunk[pd.DataFrame], None, None]:
    """Pass the rows on at once, and the statuses last, when the usual origin is known."""
    statuses: list[Status] = []
    origins: dict[str, Any] = {}
    with closing(chunks):
        for chunk in map(take_origins, chunks):
            statuses += chunk.statuses
            origins.update(chunk.origins)
            yield Chunk(chunk.value, [])
    yield Chunk(None, merged(statuses, unusual_origins(origins)[0]))


def take_origins(chunk: Chunk[pd.DataFrame]) -> Chunk[pd.DataFrame]:
    """Note each id's origin. A hub's table carries that column only as far as here."""
    if (frame := chunk.value) is None:
        return chunk
    ids = [each.id for each in chunk.statuses if each.status != "failed"]
    if "component" in frame or "expert" in frame:
        firsts = frame["origin"][~frame["id"].duplicated()]
    else:
        firsts = frame["origin"].iloc[:: len(frame) // len(ids)]  # Each has as many rows.
    frame = frame.drop(columns="origin") if "reference_date" in frame else frame
    return Chunk(frame, chunk.statuses, dict(zip(ids, firsts, strict=True)), chunk.sums)


def unusual_origins(origins: Mapping[str, Any]) -> tuple[list[Status], set[str]]:
    """A warning for each series whose origin is not the commonest, and the ids that end early."""
    if not origins:
        return [], set()
    every = pd.Series(origins, dtype=object)
    codes, times = pd.factorize(every)
    counts = np.bincount(codes)
    labels = [_label(time) for time in times]
    usual = max(range(len(times)), key=lambda n: (counts[n], _order(labels[n])))
    # Step numbers that mostly differ count from each series' own start, and are no shared clock.
    if isinstance(times[usual], Integral) and 2 * counts[usual] <= len(codes):
        return [], set()
    doubts = []
    early = set()
    off = codes != usual
    for id, code in zip(every.index[off], codes[off], strict=True):
        text = f"It ends at {labels[code]}, not at the panel's usual {labels[usual]}"
        if is_early := _order(labels[code]) < _order(labels[usual]):
            early.add(id)
        reason = f"{text}, so its forecast is for other times.{_ZEROS * is_early}"
        doubts.append(Status(id, "warning", reason))
    return doubts, early


def _order(label: str) -> tuple[int, str]:
    """A sort key from a time's text, since partitions may have types that do not compare."""
    return len(label) if label.isdigit() else 0, label


def _label(time: object) -> str:
    return str(time).removesuffix(" 00:00:00")
