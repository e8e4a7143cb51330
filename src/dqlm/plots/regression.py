"""Effects against the quantile, the effect of an event, and a posterior predictive check."""

from typing import Any

import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from dqlm.plots import marks
from dqlm.plots.canvas import size_in_points, stack
from dqlm.plots.labels import add_title, label_axes, titled
from dqlm.plots.palette import BLUE, INK
from dqlm.plots.scales import Timeline, is_skewed, mark_shares, scale_values, value_label
from dqlm.series.wording import percent


def _mark_levels(ax: Axes) -> None:
    ax.set_xlim(0, 1)
    mark_shares(ax.xaxis, size_in_points(ax)[0] / 50)


def draw_by_quantile(ax: Axes, frame: pd.DataFrame, by: str, title: str, level: float) -> Axes:
    """A panel for each value of column `by`. `frame` has quantile, estimate, lower and upper."""
    parts = list(frame.groupby(by, sort=False))
    key = dict[str, Artist]()
    for panel, (name, part) in zip(stack(ax, len(parts)), parts, strict=True):
        x = part["quantile"].to_numpy()
        lower = part["lower"]
        upper = part["upper"]
        key["estimate"] = marks.line(panel, x, part["estimate"], BLUE, marker="o", markersize=4)
        key[f"{percent(level)} band"] = marks.band(panel, x, lower, upper, BLUE)
        scale_values(panel, [lower, upper])
        marks.zero_line(panel)
        label_axes(panel, str(name))
    _mark_levels(panel)
    label_axes(panel, str(name), "quantile")
    add_title(ax, title, key)
    return ax


def draw_contrast(ax: Axes, frame: pd.DataFrame, title: str, level: float) -> Axes:
    """A panel for each coefficient of `Fit.contrast`."""
    parts = list(frame.groupby("coefficient", sort=False))
    key = dict[str, Artist]()
    timeline = Timeline(frame["time"])
    for panel, (name, part) in zip(stack(ax, len(parts)), parts, strict=True):
        x = timeline(part["time"])
        lower = part["lower"]
        upper = part["upper"]
        key["difference"] = marks.line(panel, x, part["estimate"], BLUE)
        key[f"{percent(level)} band"] = marks.band(panel, x, lower, upper, BLUE)
        scale_values(panel, [part["estimate"], lower.median(), upper.median(), [0]], [lower, upper])
        marks.zero_line(panel)
        label_axes(panel, str(name))
    return timeline.finish_stack(ax, panel, title, key)


def draw_effect(ax: Axes, frame: pd.DataFrame, name: str, level: float) -> Axes:
    """`frame` has the columns of `Fit.effect`, with only `observed` outside the excluded steps."""
    top, bottom = stack(ax, 2)
    timeline = Timeline(frame["time"])
    band = f"{percent(level)} band"
    x = timeline(frame["time"])
    dotted: dict[str, Any] = (
        {"marker": "o", "markersize": 3} if frame["expected"].count() < 40 else {}
    )
    key = {
        "observed": marks.line(top, x, frame["observed"], INK, 1.1),
        "expected without the event": marks.line(top, x, frame["expected"], BLUE, **dotted),
        band: marks.band(top, x, frame["lower"], frame["upper"], BLUE),
    }
    scale_values(top, [frame["observed"], frame["expected"]], [frame["lower"], frame["upper"]])
    label_axes(top, value_label(name))
    marks.line(bottom, x, frame["total"], BLUE, **dotted)
    marks.band(bottom, x, frame["total_lower"], frame["total_upper"], BLUE)
    scale_values(bottom, [frame["total_lower"], frame["total_upper"], [0]])
    marks.zero_line(bottom)
    label_axes(bottom, "summed difference")
    return timeline.finish_stack(ax, bottom, titled("Effect of the event", name, "on"), key)


def draw_predictive_check(ax: Axes, frame: pd.DataFrame, name: str, level: float) -> Axes:
    """`frame` has share, and the observed, estimate, lower and upper values with it below them."""
    x = frame["share"].to_numpy()
    log = is_skewed(frame["observed"])
    key = {
        "observed": marks.dots(ax, x, frame["observed"], INK),
        "replicated": marks.line(ax, x, frame["estimate"], BLUE),
        f"{percent(level)} band": marks.band(ax, x, frame["lower"], frame["upper"], BLUE, 0.25),
    }
    shown = [frame["observed"], frame["estimate"]]
    scale_values(ax, shown, [frame["lower"], frame["upper"]], log=log)
    _mark_levels(ax)
    ax.set_xlim(-0.01, 1.01)
    label_axes(ax, value_label(name, log), "share of the values below")
    add_title(ax, titled("Posterior predictive check", name), key)
    return ax
