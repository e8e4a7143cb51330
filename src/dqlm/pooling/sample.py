"""The series that a panel learns from, and their values on one calendar.

The sample is those whose ids hash lowest. So it depends on no value, and is the same whichever
way the panel is split among workers.
"""

import hashlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.pooling.summaries import MOST_STEPS
from dqlm.series import Calendar, Series, levels
from dqlm.series.grid import Frequency
from dqlm.spec.automatic import Automatic
from dqlm.spec.blocks import Window
from dqlm.spec.components import Custom, Regression, Term, Transfer, block_of, columns_of
from dqlm.spec.holidays import Holidays, bind_holidays
from dqlm.spec.interventions import Intervention, Shock
from dqlm.spec.layout import usable_columns
from dqlm.spec.model_spec import ModelSpec, excluded_steps, exposure_divisor

MOST_SERIES = 500
_MOST_VALUES = 5_000_000
_LEAST_STEPS = 400
_MOST_LEVELS = 30

Sample: TypeAlias = dict[str, Series]
Place: TypeAlias = tuple[Frequency, int]
"""A step, and a count of such steps that all calendars share."""


def id_hash(id: str) -> int:
    return int.from_bytes(hashlib.blake2b(id.encode(), digest_size=8).digest())


def take_sample(items: Iterable[tuple[str, Series | InputError]]) -> Sample:
    """The items come in order of `id_hash`, and only as many as are needed are asked for."""
    sample, values = {}, 0
    for id, series in items:
        if isinstance(series, Series) and not series.calendar.kept:
            sample[id], values = series, values + len(series)
        if len(sample) == MOST_SERIES or values > _MOST_VALUES:
            break
    return sample


def place_of(calendar: Calendar, position: int) -> Place:
    grid = calendar.grid
    return grid.step, grid.origin // grid.step.size + position


def commonest_ends(sample: Sample, most: int) -> list[Place]:
    ends = Counter(place_of(series.calendar, len(series)) for series in sample.values())
    return [end for end, _ in ends.most_common(most)]


def check_poolable(spec: ModelSpec) -> None:
    for term in spec.components or ():
        if isinstance(term, Intervention | Shock | Transfer | Custom):
            raise InputError(
                f"A pooled forecast cannot follow {term!r}. Give it as a regressor, or leave out "
                "pool=True (--pool)."
            )


@dataclass(frozen=True)
class Frame:
    """The steps that are learned from, and `horizon` more. Position 0 is the first."""

    spec: ModelSpec
    calendar: Calendar
    steps: int
    horizon: int
    columns: tuple[tuple[str, float | None], ...]
    """Each regressor, or a category with the code of one of its levels."""
    holidays: tuple[Term, ...]

    @classmethod
    def of(cls, spec: ModelSpec, sample: Sample, end: Place, horizon: int) -> "Frame":
        """The sample's series have that step, and start before `end`."""
        one = next(iter(sample.values()))
        longest = max(p for p in (1, *_periods(spec, one.calendar)))
        starts = [place_of(series.calendar, 0)[1] for series in sample.values()]
        steps = min(end[1] - min(starts), max(_LEAST_STEPS, int(3 * longest)), MOST_STEPS)
        calendar = one.calendar.shifted(end[1] - steps - place_of(one.calendar, 0)[1])
        stated: list[Term] = [term for term in spec.components or () if isinstance(term, Holidays)]
        holidays = bind_holidays(stated, Series(np.zeros(steps), calendar))[0]
        frame = cls(spec, calendar, steps, horizon, (), tuple(holidays))
        columns: list[tuple[str, float | None]] = []
        for name in _regressors(spec, one):
            x = np.concatenate([frame.place(s, s.columns[name])[:steps] for s in sample.values()])
            codes = np.unique(x[levels.is_code(x)])[1:_MOST_LEVELS].tolist()
            columns += (
                [(name, code) for code in codes] if levels.is_code(x).any() else [(name, None)]
            )
        return replace(frame, columns=tuple(columns))

    @property
    def step(self) -> Frequency:
        return self.calendar.grid.step

    @cached_property
    def periods(self) -> tuple[float, ...]:
        """The two longest seasons that have come round."""
        found = [p for p in _periods(self.spec, self.calendar) if 1.1 * p + 1 < self.steps]
        return tuple(sorted(found)[-2:])

    @cached_property
    def _holidays(self) -> list[Floats]:
        window = Window(self.calendar, 0, self.steps + self.horizon, {})
        blocks = (block_of(term, window) for term in self.holidays if isinstance(term, Holidays))
        return [column for block in blocks for column in block.F.T]

    def place(self, series: Series, values: Floats) -> Floats:
        """Values that start at the series' first step, on the frame's steps and those ahead."""
        index = np.arange(self.steps + self.horizon)
        index += place_of(self.calendar, 0)[1] - place_of(series.calendar, 0)[1]
        return np.append(values, np.nan)[np.where((index >= 0) & (index < len(values)), index, -1)]

    def values(self, series: Series) -> Floats:
        """In the units of the results, up to the origin."""
        divisor = exposure_divisor(self.spec, series)
        y = series.values if divisor is None else series.values / divisor
        y = np.where(excluded_steps(self.spec, series), np.nan, y)
        return self.place(series, y)[: self.steps]

    def inputs(self, series: Series) -> Floats:
        """(inputs, steps + horizon): each regressor, its value a step before, and the holidays."""
        rows = []
        for name, code in self.columns:
            x = self.place(series, np.append(series.columns[name], series.future.get(name, ())))
            x = x if code is None else np.where(x == x, x == code, np.nan)
            rows += [x, np.where(np.isnan(before := np.append(np.nan, x[:-1])), x, before)]
        return np.array(rows + self._holidays).reshape(-1, self.steps + self.horizon)


def _periods(spec: ModelSpec, calendar: Calendar) -> list[float]:
    stated = [getattr(term, "period", None) for term in spec.components or ()]
    for term in spec.components or ():
        if isinstance(term, Automatic) and term.periods is not None:
            stated += np.ravel(np.array(term.periods)).tolist()
            break
    else:
        stated += calendar.periods
    return [p for p in dict.fromkeys(stated) if p and 2 * p < MOST_STEPS]


def _regressors(spec: ModelSpec, series: Series) -> list[str]:
    terms = [term for term in spec.components or () if not isinstance(term, Holidays)]
    named = [columns_of(term) for term in terms or [Regression()] if isinstance(term, Regression)]
    every = usable_columns(series, besides=spec.exposure)
    return list(dict.fromkeys(name for names in named for name in names or every))
