"""A value axis in the user's units, and a time axis for dates, periods, durations or steps."""

from collections.abc import Iterable, Sequence
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from dqlm.arrays import Floats
from dqlm.plots.canvas import size_in_points
from dqlm.plots.labels import LITERAL, SMALL, Legend, add_title, free_width, label_axes
from dqlm.series.wording import UNNAMED, percent

_SKEWED = 30
"""Positive data whose peak is this many times their median get a log axis."""
_DURATIONS = {"days": "1D", "hours": "1h", "minutes": "1min", "seconds": "1s"}
_FORMATS: dict[str, Any] = {  # For ticks a year, month, day, hour, minute and second apart.
    "formats": ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"],
    "zero_formats": ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"],
    "offset_formats": ["", "%Y", "%Y", "%d %b %Y", "%d %b %Y", "%d %b %Y %H:%M"],
}


class Figures(ticker.Formatter):
    """Whole numbers with separators, and never an offset that the reader must add."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:,.13g}".replace("-", "−")

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        gaps = np.diff(values)
        if len(gaps) and gaps.min() > 0:  # Drop the rounding error in each tick.
            digits = 3 - int(np.floor(np.log10(gaps.min())))
            values = [round(float(value), digits) + 0.0 for value in values]
        return [self(value) for value in values]


def _finite(groups: Iterable[Any]) -> Floats:
    values = np.concatenate([np.zeros(0), *(np.asarray(g, dtype=float).ravel() for g in groups)])
    return values[np.isfinite(values)]


def mark_shares(axis: Axis, ticks: float) -> None:
    """Label an axis of shares in percent, with about so many ticks."""
    axis.set_major_locator(ticker.MaxNLocator(max(int(ticks), 2), steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(lambda share, _: percent(round(share, 10) + 0.0))


def value_label(name: str, log: bool = False) -> str:
    name = "value" if name in UNNAMED else name
    return f"{name} (log scale)" if log else name


def is_skewed(values: Any) -> bool:
    seen = _finite([values])
    return bool(len(seen) and seen.min() > 0 and seen.max() > _SKEWED * np.median(seen))


def scale_values(
    ax: Axes, shown: Iterable[Any], wanted: Iterable[Any] = (), *, reach: float = 0.5,
    log: bool = False,
) -> None:  # fmt: skip
    """Set the y axis to hold all of `shown`, and `wanted` up to `reach` times their span beyond.

    Bands from a vague prior are huge. They run off the picture instead of flattening it.
    """
    core, extra = _finite(shown), _finite(wanted)
    log = log or ax.get_yscale() == "log"
    if log:
        core, extra = np.log10(core[core > 0]), np.log10(extra[extra > 0])
        ax.set_yscale("log")
    core = core if len(core) else extra
    if len(core):
        low, high = _limits(core, extra, reach)
        ax.set_ylim((10**low, 10**high) if log else (low, high))
    ticks = max(int(size_in_points(ax)[1] / 28), 4)
    if log:
        decades = np.ptp(np.log10(ax.get_ylim()))
        subs = (1, 2, 5) if 3 * decades <= ticks else (1,)
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=subs, numticks=ticks + 2))
        ax.yaxis.set_minor_formatter(ticker.NullFormatter())
    else:
        whole = len(core) > 0 and not (np.concatenate([core, extra]) % 1).any()
        locator = ticker.MaxNLocator(
            ticks, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=3 - whole
        )
        ax.yaxis.set_major_locator(locator)
    ax.yaxis.set_major_formatter(Figures())


def _limits(core: Floats, extra: Floats, reach: float) -> tuple[float, float]:
    low, high = float(core.min()), float(core.max())
    if high - low <= 1e-9 * abs(high):
        low, high = float(extra.min(initial=low)), float(extra.max(initial=high))
    span = high - low
    if span <= 1e-9 * abs(high):
        return low - (abs(low) / 10 or 1), high + (abs(high) / 10 or 1)
    low = max(float(extra.min(initial=low)), low - reach * span)
    high = min(float(extra.max(initial=high)), high + reach * span)
    return low - 0.04 * (high - low), high + 0.04 * (high - low)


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

    def finish(self, ax: Axes, label: str, title: str, key: Legend) -> Axes:
        """Mark the times, label the values, and add the title with its legend."""
        self.mark(ax)
        label_axes(ax, label)
        add_title(ax, title, key)
        return ax

    def finish_stack(self, top: Axes, bottom: Axes, title: str, key: Legend) -> Axes:
        """Mark the times under the bottom panel, and add the title over the top one."""
        self.mark(bottom)
        top.margins(x=0.01)
        add_title(top, title, key)
        return top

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
