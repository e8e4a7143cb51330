"""A value axis in the user's units."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from dqlm.arrays import Floats
from dqlm.plots.canvas import size_in_points

_SKEWED = 30
"""Positive data whose peak is this many times their median get a log axis."""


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
