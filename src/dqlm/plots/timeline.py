"""A time axis for dates, periods, durations or step numbers."""

from collections.abc import Sequence
from datetime import tzinfo
from typing import Any

import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from dqlm.plots.labels import LITERAL, SMALL, free_width

_DURATIONS = {"days": "1D", "hours": "1h", "minutes": "1min", "seconds": "1s"}
_FORMATS: dict[str, Any] = {  # For ticks a year, month, day, hour, minute and second apart.
    "formats": ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"],
    "zero_formats": ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"],
    "offset_formats": ["", "%Y", "%Y", "%d %b %Y", "%d %b %Y", "%d %b %Y %H:%M"],
}


class _Dates(dates.DateLocator):
    """The finest round dates that fit. Matplotlib's own choice cannot be held to a width."""

    def __init__(self, zone: tzinfo | None, most: int) -> None:
        super().__init__(zone)  # type: ignore[no-untyped-call]
        self._most = most

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        first, last = sorted(self.axis.get_view_interval())
        locator = self._spaced((last - first) / self._most)
        locator.set_axis(self.axis)
        return sorted(set(locator()))  # An hour that daylight saving skips repeats the next.

    def _spaced(self, days: float) -> dates.DateLocator:
        if days < 0.5 / 86400:
            return dates.AutoDateLocator(self.tz, minticks=2, maxticks=6)
        clocks = (
            (dates.SecondLocator, 86400, 60, (1, 2, 5, 10, 15, 30)),
            (dates.MinuteLocator, 1440, 60, (1, 2, 5, 10, 15, 30)),
            (dates.HourLocator, 24, 24, (1, 2, 3, 6, 12)),
        )
        for clock, per_day, count, gaps in clocks:
            if gap := next((gap for gap in gaps if gap >= days * per_day), None):
                return clock(range(0, count, gap), tz=self.tz)
        if days <= 4:
            return dates.DayLocator(interval=int(days) + 1, tz=self.tz)
        if days <= 14:
            return dates.DayLocator((1, 8, 15, 22) if days <= 7 else (1, 15), tz=self.tz)
        if gap := next((gap for gap in (1, 2, 3, 6) if 30.4 * gap >= days), None):
            return dates.MonthLocator(range(1, 13, gap), tz=self.tz)
        years = (digit * 10**power for power in range(5) for digit in (1, 2, 5))
        return dates.YearLocator(next(gap for gap in years if 365 * gap >= days), tz=self.tz)


class Timeline:
    """Turns times of any kind into what Matplotlib draws, and marks an axis with them."""

    def __init__(self, times: Any) -> None:
        index = pd.Index(times)
        self._dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
        self._zone = getattr(index, "tz", None)
        self._unit = None
        if isinstance(index, pd.TimedeltaIndex):
            span = index.max() - index.min()
            fitting = (name for name, one in _DURATIONS.items() if span >= 3 * pd.Timedelta(one))
            self._unit = next(fitting, "seconds")

    def __call__(self, times: Any) -> Any:
        index = pd.Index(times)
        if isinstance(index, pd.PeriodIndex):
            return index.to_timestamp().to_numpy()
        if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
            return index.tz_convert(None).to_numpy()
        if self._unit is not None:
            return index.to_numpy() / pd.Timedelta(_DURATIONS[self._unit]).to_timedelta64()
        return index.to_numpy()

    def mark(self, ax: Axes) -> None:
        ax.margins(x=0.01)
        width = free_width(ax)
        if self._dated:
            locator = _Dates(self._zone, max(int(width / 44), 3))
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(
                dates.ConciseDateFormatter(locator, self._zone, **_FORMATS)
            )
            return
        digits = len(f"{max(map(abs, ax.get_xlim())):.0f}")
        most = max(int(width / (0.65 * SMALL * digits + 18)), 2)
        whole = ticker.MaxNLocator(most, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
        ax.xaxis.set_major_locator(whole)
        ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:.12g}"))
        if self._unit is not None:
            ax.set_xlabel(self._unit, fontsize=SMALL, **LITERAL)
