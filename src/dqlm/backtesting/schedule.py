"""When a backtest forecasts, and when it tunes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dqlm.arrays import Ints
from dqlm.errors import InputError
from dqlm.series import Series
from dqlm.spec import checks

_USUAL_ORIGINS = 1_000
_GROWTH = 1.1


@dataclass(frozen=True)
class Schedule:
    horizon: int = 1
    start: Any = None
    origins: int | None = None
    stride: int = 1
    refit: int | None = None

    def __post_init__(self) -> None:
        for name, least in (("horizon", 1), ("origins", 1), ("stride", 1), ("refit", 0)):
            value = getattr(self, name)
            if name == "refit" and isinstance(value, bool):
                value = int(value)
            if value is not None or name in ("horizon", "stride"):
                object.__setattr__(self, name, checks.whole(value, name, least))

    def positions(self, series: Series) -> Ints:
        """The origins: the last step that each forecast sees. Every step it forecasts is data."""
        earliest, latest = int(np.isnan(series.values).argmin()), len(series) - 1 - self.horizon
        if latest < earliest:
            raise InputError(
                f"A backtest {self.horizon:,} ahead needs more than {self.horizon:,} steps of "
                f"data, and there are {len(series) - earliest:,}. Shorten the horizon."
            )
        if self.start is not None:
            found = np.arange(self._first(series, earliest, latest), latest + 1, self.stride)
        else:
            first = earliest if self.origins else min((earliest + len(series) - 1) // 2, latest)
            found = np.arange(latest, first - 1, -self.stride)[: self.origins or _USUAL_ORIGINS]
        if len(found) < (self.origins or 0):
            raise InputError(
                f"There is room for {len(found):,} origins, not {self.origins:,}. "
                "Ask for fewer, or for a smaller stride or horizon."
            )
        return np.sort(found)[: self.origins]

    def _first(self, series: Series, earliest: int, latest: int) -> int:
        first, label = series.calendar.position(self.start), series.calendar.label
        if not earliest <= first <= latest:
            raise InputError(
                f"The first origin must lie from {label(earliest)} to {label(latest)}, which "
                f"leaves data before it and a whole horizon after it, not at {self.start}."
            )
        return first

    def is_due(self, index: int, steps: int, tuned_on: int) -> bool:
        """Whether to tune at origin `index`, which sees `steps`, after tuning on `tuned_on`."""
        if self.refit is None:
            return steps >= _GROWTH * tuned_on
        return self.refit > 0 and index % self.refit == 0

    def describe(self) -> str:
        if self.refit is None:
            return "tuned again whenever the past had grown by a tenth"
        names = {0: "tuned once, at the first origin", 1: "tuned at every origin"}
        return names.get(self.refit, f"tuned every {self.refit:,} origins")
