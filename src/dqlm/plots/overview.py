"""Many series at a glance: where each is, and where it is expected to be."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dqlm.arrays import Floats
from dqlm.plots.labels import add_title, free_width, label_axes, name_rows
from dqlm.plots.palette import NAVY, SKY, VERMILION
from dqlm.plots.scales import Figures

_DWARFED = 10
"""If the largest is this many times the usual size, the axis is logarithmic."""


def draw_overview(ax: Axes, frame: pd.DataFrame, title: str, interval: str) -> Axes:
    """`frame` has id, latest, low, middle and high."""
    rows = np.arange(len(frame))
    widths = frame["high"] - frame["low"]
    key = {
        "latest": ax.plot(frame["latest"], rows, "o", color=VERMILION, markersize=5, zorder=3)[0],
        "middle forecast": ax.plot(frame["middle"], rows, "|", color=NAVY, ms=9, mew=2)[0],
        interval: ax.barh(rows, widths, 0.55, frame["low"], color=SKY, alpha=0.55)[0],
    }
    ax.use_sticky_edges = False
    values = frame[["latest", "low", "middle", "high"]].to_numpy(dtype=float)
    log = values.min() >= 0 and values.max() > _DWARFED * np.median(values[:, -1]) > 0
    label_axes(ax, "", "log scale" if log else "")
    name_rows(ax, frame["id"])
    most = max(int(free_width(ax) / (12 + 6 * len(f"{values.max():,.0f}"))), 2)
    if log:
        _log_from_zero(ax, values, most)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(min(most // 2 + 1, 8), steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(Figures())
    add_title(ax, title, key)
    return ax


def _log_from_zero(ax: Axes, values: Floats, ticks: int) -> None:
    """Logarithmic, but linear near zero so that a range may start there."""
    first, last = np.floor(np.log10([values[values > 0].min(), values.max()]))
    marks = [0.0] * int(values.min() == 0) + list(10 ** np.arange(first, last + 2))
    ax.set_xscale("symlog", linthresh=10**first)
    ax.set_xticks(marks[:: -(-len(marks) // ticks)])
    ax.set_xlim(0.9 * marks[0] - 0.2 * 10**first, 1.3 * values.max())
