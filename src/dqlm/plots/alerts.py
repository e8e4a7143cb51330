"""A monitored series with its thresholds, breaches and alerts."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from dqlm.plots import marks
from dqlm.plots.labels import add_title, label_axes, titled
from dqlm.plots.palette import BLUE, GREY, INK, NAVY, ORANGE, PURPLE, VERMILION
from dqlm.plots.quantiles import value_label
from dqlm.plots.scales import is_skewed, scale_values
from dqlm.plots.timeline import Timeline

_SIDES = {"above": ("upper threshold", ORANGE), "below": ("lower threshold", BLUE)}
_USUAL = {"above": ("top of usual range", VERMILION), "below": ("bottom of usual range", NAVY)}


def draw_alerts(ax: Axes, steps: pd.DataFrame, alerts: pd.DataFrame, name: str) -> Axes:
    """The frames are those of `Alerts.steps` and `Alerts.to_frame`, for one series."""
    either = {column: steps[column] | steps[f"usual_{column}"] for column in ("breach", "alert")}
    observed, threshold, usual, breach, opened = (
        marks.wide(steps.assign(**either), column, by="side")
        for column in ("observed", "threshold", "usual_threshold", "breach", "alert")
    )
    timeline, values = Timeline(observed.index), observed.iloc[:, 0]
    x, usual = timeline(observed.index), usual.dropna(axis=1, how="all")
    key = {"observed": marks.line(ax, x, values, GREY, 1.2)}
    for side in threshold.columns:
        key[_SIDES[side][0]] = marks.line(ax, x, threshold[side], _SIDES[side][1])
    for side in usual.columns:
        key[_USUAL[side][0]] = marks.line(ax, x, usual[side], _USUAL[side][1], linestyle="--")
    if (breached := breach.any(axis=1)).any():
        key["breach"] = marks.dots(ax, x, values.where(breached), INK)
    if (is_open := opened.any(axis=1).to_numpy()).any():
        key["alert open"] = _shade(ax, x, is_open)
    sustained = alerts["kind"].isin([*_SIDES, "high", "low"])
    flags: tuple[tuple[str, pd.DataFrame, str, dict[str, Any]], ...] = (
        (
            "alert",
            alerts[sustained],
            "^",
            {"color": VERMILION, "mec": "white", "mew": 0.7, "ms": 7},
        ),
        # Hollow and larger, so that an alert at the same step shows inside it.
        ("change", alerts[~sustained], "D", {"color": PURPLE, "mfc": "none", "mew": 1.3, "ms": 9}),
    )
    for label, rows, marker, style in flags:
        if len(rows):
            at = timeline(rows["time"]), rows["observed"].to_numpy()
            key[label] = ax.plot(*at, marker, zorder=4, **style)[0]
    log = is_skewed(values)
    scale_values(ax, [values], [threshold, usual], log=log)
    timeline.mark(ax)
    label_axes(ax, value_label(name, log))
    add_title(ax, titled("Alerts", name, "for"), key)
    return ax


def _shade(ax: Axes, x: np.ndarray, is_open: np.ndarray) -> Artist:
    """From the step that opens each alert to the one that closes it."""
    spans = is_open | np.concatenate([[False], is_open[:-1]])
    full = ax.get_xaxis_transform()
    ax.fill_between(x, 0, 1, where=spans, transform=full, color=VERMILION, alpha=0.12, linewidth=0)
    return Patch(color=VERMILION, alpha=0.12, linewidth=0)
