"""Calibration, the sampler's traces, and models' scores against each other."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import bdtr

from dqlm.arrays import Floats
from dqlm.plots import marks
from dqlm.plots.canvas import size_in_points, stack
from dqlm.plots.labels import SMALL, add_title, label_axes, name_rows
from dqlm.plots.palette import BLUE, GREY, SILVER, category
from dqlm.plots.scales import Figures, Timeline, mark_shares, scale_values

_LOSS = "mean pinball loss"
_TITLE = "Backtest scores: lower is better"


def draw_calibration(ax: Axes, frame: pd.DataFrame) -> Axes:
    """`frame` has quantile, share_below and observations."""
    count = max(int(frame["observations"].iloc[0]), 1)
    shares = frame["quantile"], frame["share_below"]
    # Tail quantiles alone, as for value at risk, get a close-up of their end of the scale.
    low, high = max(1 - 2 * (1 - np.min(shares)), 0), min(2 * np.max(shares), 1)
    grid = np.linspace(low, high, 101)
    below = np.arange(count + 1)
    edges = np.array([np.searchsorted(bdtr(below, count, p), [0.025, 0.975]) for p in grid]) / count
    key = {
        "observed": ax.plot(*shares, "o", color=BLUE, markersize=5.5, zorder=3)[0],
        "ideal": marks.line(ax, [0, 1], [0, 1], GREY, 1, linestyle="--"),
        "within chance (95%)": marks.band(ax, grid, edges[:, 0], edges[:, 1], GREY, 0.22),
    }
    limits = low - 0.02 * (high - low), high + 0.02 * (high - low)
    ax.set(xlim=limits, ylim=limits)
    for axis, points in zip((ax.xaxis, ax.yaxis), size_in_points(ax), strict=True):
        mark_shares(axis, max(points / 40, 3))
    label_axes(ax, "share of values below it", "quantile, predicted one step ahead")
    add_title(ax, "Calibration", key)
    return ax


def draw_traces(ax: Axes, traces: Mapping[str, Floats], title: str) -> Axes:
    """A panel for each named array of draws, with shape (chains, draws)."""
    key = {}
    for panel, (name, draws) in zip(stack(ax, len(traces)), traces.items(), strict=True):
        x = np.arange(1, draws.shape[1] + 1)
        for n, chain in enumerate(draws):
            key[f"chain {n + 1}"] = marks.line(panel, x, chain, category(n)["color"], 1, alpha=0.7)
        panel.margins(x=0.01)
        scale_values(panel, [draws])
        label_axes(panel, name)
    ticks = max(int(size_in_points(ax)[0] / 70), 2)
    panel.xaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10], integer=True))
    panel.xaxis.set_major_formatter(Figures())
    label_axes(panel, name, "draw")
    add_title(ax, title, dict(list(key.items())[:7]))
    return ax


def draw_scores(ax: Axes, frame: pd.DataFrame) -> Axes:
    """`frame` has model, horizon and pinball. A single horizon is drawn as bars."""
    if frame["horizon"].nunique() == 1:
        return _bars(ax, frame)
    key = {}
    for n, (name, rows) in enumerate(frame.groupby("model", sort=False)):
        style = category(n)
        style.update(marker="o" if len(rows) <= 24 else "", markersize=3.5)
        key[str(name)] = marks.line(ax, rows["horizon"], rows["pinball"], **style)
    scale_values(ax, [frame["pinball"], [0]])
    ticks = max(int(size_in_points(ax)[0] / 40), 2)
    ax.xaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10], integer=True))
    label_axes(ax, _LOSS, "steps ahead")
    add_title(ax, _TITLE, key)
    return ax


def _bars(ax: Axes, frame: pd.DataFrame) -> Axes:
    width = size_in_points(ax)[0]
    losses = frame["pinball"]
    colours = [BLUE if loss == losses.min() else SILVER for loss in losses]
    bars = ax.barh(range(len(frame)), losses, height=0.6, color=colours)
    figures = [Figures()(float(f"{loss:.4g}")) for loss in losses]
    ax.bar_label(bars, figures, padding=4, fontsize=SMALL)
    ax.margins(x=0.25)
    label_axes(ax, "", _LOSS)
    name_rows(ax, frame["model"])
    ax.xaxis.set_major_locator(MaxNLocator(max(int(width / 100), 2), steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(Figures())
    add_title(ax, _TITLE)
    return ax


def draw_running_losses(ax: Axes, frame: pd.DataFrame) -> Axes:
    """`frame` has time, quantile, model and running totals of pinball. The first model is zero."""
    names = list(frame["model"].unique())
    totals = frame.pivot_table(index="time", columns="model", values="pinball")[names]
    excess = totals.sub(totals[names[0]], axis=0)
    timeline = Timeline(totals.index)
    x = timeline(totals.index)
    key = {
        str(name): marks.line(ax, x, excess[name], **category(n)) for n, name in enumerate(names)
    }
    scale_values(ax, [excess])
    label = "running loss, less the first model's"
    return timeline.finish(ax, label, "One-step losses: lower is better", key)
