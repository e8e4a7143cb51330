"""The series that a panel learns from.

The sample is those whose ids hash lowest. So it depends on no value, and is the same whichever
way the panel is split among workers.
"""

import hashlib
from collections import Counter
from collections.abc import Iterable
from typing import TypeAlias

from dqlm.errors import InputError
from dqlm.series import Calendar, Series
from dqlm.series.grid import Frequency

MOST_SERIES = 500
_MOST_VALUES = 5_000_000

Sample: TypeAlias = dict[str, Series]
Place: TypeAlias = tuple[Frequency, int]
"""A step, and a count of such steps that all calendars share."""


def id_hash(id: str) -> int:
    return int.from_bytes(hashlib.blake2b(id.encode(), digest_size=8).digest())


def take_sample(items: Iterable[tuple[str, Series | InputError]]) -> Sample:
    """The items come in order of `id_hash`, and only as many as are needed are asked for."""
    sample = {}
    values = 0
    for id, series in items:
        if isinstance(series, Series) and not series.calendar.kept:
            sample[id] = series
            values = values + len(series)
        if len(sample) == MOST_SERIES or values > _MOST_VALUES:
            break
    return sample


def place_of(calendar: Calendar, position: int) -> Place:
    grid = calendar.grid
    return grid.step, grid.origin // grid.step.size + position


def commonest_ends(sample: Sample, most: int) -> list[Place]:
    ends = Counter(place_of(series.calendar, len(series)) for series in sample.values())
    return [end for end, _ in ends.most_common(most)]
