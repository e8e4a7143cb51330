"""Return levels against the return period."""

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from dqlm.plots import marks
from dqlm.plots.canvas import size_in_points
from dqlm.plots.labels import add_title, label_axes
from dqlm.plots.palette import BLUE, INK
from dqlm.plots.scales import scale_values, value_label
from dqlm.series.wording import percent


def draw_return_levels(
    ax: Axes, frame: pd.DataFrame, peaks: pd.Series, name: str, title: str, level: float
) -> Axes:
    """`frame` has years, estimate, lower and upper. `peaks` is indexed by each one's period."""
    years = frame["years"].to_numpy()
    key = {
        "peaks": marks.dots(ax, peaks.index, peaks, INK),
        "return level": marks.line(ax, years, frame["estimate"], BLUE),
        f"{percent(level)} band": marks.band(ax, years, frame["lower"], frame["upper"], BLUE),
    }
    scale_values(ax, [peaks, frame["estimate"]], [frame["lower"], frame["upper"]])
    ax.set_xscale("log")
    ax.set_xlim(years[0] / 1.05, years[-1] * 1.05)
    has_room = size_in_points(ax)[0] > 110 * np.log10(years[-1] / years[0])
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if has_room else (1,)))
    ax.xaxis.set_major_formatter(lambda period, _: f"{period:,.10g}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    label_axes(ax, value_label(name), "return period, years")
    add_title(ax, title, key)
    return ax
