"""A series against its thresholds: a monitor's, an endemic channel's, or yearly targets."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from dqlm.plots import marks
from dqlm.plots.canvas import size_in_points
from dqlm.plots.labels import LITERAL, SMALL, add_title, label_axes, titled
from dqlm.plots.palette import BLUE, GREEN, GREY, INK, NAVY, ORANGE, PURPLE, VERMILION
from dqlm.plots.scales import Timeline, is_skewed, scale_values, value_label
from dqlm.series.wording import percent

_SIDES = {"above": ("upper threshold", ORANGE), "below": ("lower threshold", BLUE)}
_USUAL = {"above": ("top of usual range", VERMILION), "below": ("bottom of usual range", NAVY)}
_FLAGS: dict[str, dict[str, Any]] = {
    "alert": {"marker": "^", "color": VERMILION, "mec": "white", "mew": 0.7, "ms": 7},
    "change": {"marker": "D", "color": PURPLE, "mfc": "none", "mew": 1.3, "ms": 9},
}
_ZONES = {"success": BLUE, "safety": GREEN, "alert": ORANGE, "epidemic": VERMILION}
_LABEL_WIDTH = 36  # Points


def draw_alerts(ax: Axes, steps: pd.DataFrame, alerts: pd.DataFrame, name: str) -> Axes:
    """The frames are those of `Alerts.steps` and `Alerts.to_frame`, for one series."""
    either = {column: steps[column] | steps[f"usual_{column}"] for column in ("breach", "alert")}
    observed, threshold, usual, breach, opened = (
        marks.wide(steps.assign(**either), column, by="side")
        for column in ("observed", "threshold", "usual_threshold", "breach", "alert")
    )
    timeline = Timeline(observed.index)
    values = observed.iloc[:, 0]
    x = timeline(observed.index)
    usual = usual.dropna(axis=1, how="all")
    key = {"observed": marks.line(ax, x, values, GREY, 1.2)}
    for side in threshold.columns:
        key[_SIDES[side][0]] = marks.line(ax, x, threshold[side], _SIDES[side][1])
    for side in usual.columns:
        key[_USUAL[side][0]] = marks.line(ax, x, usual[side], _USUAL[side][1], linestyle="--")
    if "nowcast" in steps:
        key |= _nowcasts(ax, timeline, steps[steps["provisional"]].drop_duplicates("time"))
    if (breached := breach.any(axis=1)).any():
        key["breach"] = marks.dots(ax, x, values.where(breached), INK)
    if (is_open := opened.any(axis=1).to_numpy()).any():
        key["alert open"] = _shade(ax, x, is_open)
    sustained = alerts["kind"].isin([*_SIDES, "high", "low"])
    for label, rows in ("alert", alerts[sustained]), ("change", alerts[~sustained]):
        if len(rows):
            at = timeline(rows["time"]), rows["observed"].to_numpy()
            key[label] = ax.plot(*at, linestyle="none", zorder=4, **_FLAGS[label])[0]
    log = is_skewed(values)
    scale_values(ax, [values, steps.get("nowcast", ())], [threshold, usual], log=log)
    return timeline.finish(ax, value_label(name, log), titled("Alerts", name, "for"), key)


def _nowcasts(ax: Axes, timeline: Timeline, steps: pd.DataFrame) -> dict[str, Artist]:
    x = timeline(steps["time"])
    ax.vlines(x, steps["lower"], steps["upper"], color=NAVY, linewidth=1.2)
    return {"nowcast": marks.dots(ax, x, steps["nowcast"], NAVY, hollow=True)} if len(x) else {}


def _shade(ax: Axes, x: np.ndarray, is_open: np.ndarray) -> Artist:
    """From the step that opens each alert to the one that closes it."""
    spans = is_open | np.concatenate([[False], is_open[:-1]])
    full = ax.get_xaxis_transform()
    ax.fill_between(x, 0, 1, where=spans, transform=full, color=VERMILION, alpha=0.12, linewidth=0)
    return Patch(color=VERMILION, alpha=0.12, linewidth=0)


def draw_channel(ax: Axes, steps: pd.DataFrame, onset: Any, name: str) -> Axes:
    """`steps` is `Channel.to_frame`, for one series."""
    timeline = Timeline(steps["time"])
    lines = steps[["lower", "median", "threshold"]]
    x = timeline(steps["time"])
    values = steps["observed"]
    scale_values(ax, [values, lines, [0, 1.15 * lines["threshold"].max()]])
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom := bottom if (values < 0).any() or (lines < 0).any(axis=None) else 0, top)
    edges = [np.full(len(x), bottom), *lines.to_numpy().T, np.full(len(x), top)]
    key = {steps["season"].iloc[0]: marks.line(ax, x, values, INK, marker="o", markersize=3)}
    for n, (zone, colour) in enumerate(_ZONES.items()):
        key[zone] = marks.band(ax, x, edges[n], edges[n + 1], colour, 0.1 if n == 3 else 0.35)
    key["epidemic threshold"] = marks.line(ax, x, lines["threshold"], VERMILION, 1.4, zorder=1.5)
    if (begun := (steps["time"] == onset).to_numpy()).any():
        label = f"onset, {steps.columns[2]} {steps.iloc[begun.argmax(), 2]}"
        at = x[begun], values[begun]
        key[label] = ax.plot(*at, "^", color=INK, mfc="white", ms=9, zorder=4)[0]
    return timeline.finish(ax, value_label(name), titled("Endemic channel", name), key)


def draw_targets(
    ax: Axes, paths: pd.DataFrame, forecast: pd.DataFrame, goals: pd.DataFrame, name: str
) -> Axes:
    """`paths` spans past and future. `goals` has year, reduction and target, base year first."""
    median = paths[paths["quantile"] == 0.5]
    values = marks.wide(forecast, "value")
    key = {"observed": marks.dots(ax, median["time"], median["observed"], INK)}
    key["trend"] = marks.line(ax, median["time"], median["estimate"], NAVY)
    key |= marks.fan(ax, values.index, values.drop(columns=0.5))
    style = {"linestyle": "--", "marker": "D", "markersize": 5, "markevery": slice(1, None)}
    marks.line(ax, goals["year"], goals["target"], VERMILION, 1.2, **style)
    key["target"] = marks.line(ax, [], [], VERMILION, 1.2, linestyle="--", marker="D", markersize=5)
    shown = [median["observed"], median["estimate"], values[0.5], goals["target"], [0]]
    scale_values(ax, shown, [values])
    Timeline(median["time"]).mark(ax)
    first, last = ax.get_xlim()
    span = last - first
    ax.set_xlim(first - 0.01 * span, last + span * _LABEL_WIDTH / size_in_points(ax)[0])
    _name_reductions(ax, goals[1:])
    label_axes(ax, f"yearly {value_label(name)}")
    add_title(ax, titled("Targets", name, "for"), key)
    return ax


def _name_reductions(ax: Axes, goals: pd.DataFrame) -> None:
    """From the last target back, as many as have room."""
    gap = _LABEL_WIDTH * np.ptp(ax.get_xlim()) / size_in_points(ax)[0]
    taken = np.inf
    for year, reduction, target in goals[["year", "reduction", "target"]].to_numpy()[::-1]:
        if taken - year >= gap:
            taken = year
            text = f"−{percent(round(reduction, 3))}"
            at = year, target
            ax.annotate(text, at, (3, 4), textcoords="offset points", fontsize=SMALL, **LITERAL)
