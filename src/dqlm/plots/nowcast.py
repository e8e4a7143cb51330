"""A nowcast over its reports, and the reporting delays."""

import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from dqlm.plots import marks
from dqlm.plots.labels import add_title, label_axes, titled
from dqlm.plots.palette import GREY, NAVY, SILVER
from dqlm.plots.scales import Timeline, scale_values, value_label


def draw_nowcast(ax: Axes, frame: pd.DataFrame, name: str) -> Axes:
    """`frame` is `Nowcast.to_frame`, for one series."""
    values = marks.wide(frame, "value")
    reported = marks.wide(frame, "reported").iloc[:, 0]
    timeline = Timeline(values.index)
    x = timeline(values.index)
    key = {"reported so far": marks.dots(ax, x, reported, GREY)}
    marks.line(ax, x, reported, SILVER, 1.0)
    key |= marks.fan(ax, x, values)
    scale_values(ax, [reported, values.median(axis=1), [0]], [values])
    return timeline.finish(ax, value_label(name), titled("Nowcast", name), key)


def draw_delays(ax: Axes, frame: pd.DataFrame, name: str) -> Axes:
    """`frame` is `Nowcast.delays`. Several strata are drawn with their median."""
    frame = frame.assign(id=frame.get("id", ""))
    shares = 100 * frame.pivot(index="delay", columns="id", values="cumulative")
    key = {}
    if shares.shape[1] > 1:
        key["each id"] = marks.line(ax, shares.index, shares, SILVER, 1.0)
    middle = marks.line(ax, shares.index, shares.median(axis=1), NAVY, marker="o", markersize=3)
    key |= {"median": middle} if key else {}
    scale_values(ax, [shares, [0, 100]])
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    label_axes(ax, "% of the final count")
    ax.set_xlabel("steps after the event")
    add_title(ax, titled("Reporting delays", name), key)
    return ax
