"""Combined forecasts beside what happened, the models' weights, and their losses."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from dqlm.plots import marks
from dqlm.plots.canvas import grow
from dqlm.plots.labels import SMALL, add_title, label_axes, name_rows
from dqlm.plots.palette import BLUE, FAINT, GREY, INK, SILVER, category
from dqlm.plots.scales import Timeline, is_skewed, scale_values, value_label

_MOST_NAMED = 6
_MOST_BARS = 30
_WIDEST_BAR = 3.0


def draw_combined(ax: Axes, frame: pd.DataFrame, history: "pd.Series[float]", name: str) -> Axes:
    """`frame` has origin, time, horizon, quantile and value. Each time gets its latest forecast."""
    shown = frame[frame["horizon"] == frame.groupby("time")["horizon"].transform("min")]
    values = marks.wide(shown, "value")
    values = values.reindex(values.index.union(history.index))  # Off-seasons stay empty.
    timeline = Timeline(values.index)
    key = {"observed": marks.dots(ax, timeline(history.index), history, INK)}
    key |= marks.fan(ax, timeline(values.index), values)
    log = bool(history.notna().any()) and is_skewed(history)
    scale_values(ax, [history, values.iloc[:, values.shape[1] // 2]], [values], reach=0.5, log=log)
    title = f"The latest combined forecast of each step{f' of {name}' * bool(name)}"
    return timeline.finish(ax, value_label("value", log), title, key)


def draw_weights(ax: Axes, frame: pd.DataFrame) -> Axes:
    """`frame` has origin, model and weight. The heaviest models are named."""
    weights = frame.pivot(index="origin", columns="model", values="weight")
    order = weights.mean().sort_values(ascending=False, kind="stable").index
    named = order[: _MOST_NAMED + (len(order) == _MOST_NAMED + 1)]
    layers = {str(name): (weights[name], category(n)["color"]) for n, name in enumerate(named)}
    if len(rest := order[len(named) :]):
        layers[f"{len(rest)} others"] = weights[rest].sum(axis=1), FAINT
    timeline = Timeline(weights.index)
    key = dict[str, Artist]()
    x = timeline(weights.index)
    # Each origin's weights stand for one usual gap, so off-seasons stay empty.
    gap = np.sort(np.diff(x))[(len(x) - 1) // 2] if len(x) > 1 else None
    ends = x if gap is None else np.minimum(x + gap, np.append(x[1:], x[-1] + gap))
    edges = np.column_stack([x, ends, ends]).ravel()
    below = np.zeros(len(x))
    for name, (weight, colour) in layers.items():
        if gap is None:
            key[name] = ax.bar(x, weight, bottom=below, color=colour)[0]
        else:
            low, high = (np.outer(y, [1, 1, np.nan]).ravel() for y in (below, below + weight))
            key[name] = ax.fill_between(edges, low, high, color=colour, linewidth=0.4)
        below = below + weight.to_numpy()
    timeline.finish(ax, "weight", "Each model's weight at each origin", key)
    ax.set_ylim(0, 1)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    return ax


def draw_relative_losses(ax: Axes, frame: pd.DataFrame) -> Axes:
    """`frame` has model and relative, with the combination first."""
    first = frame["model"].iloc[0]
    frame = frame.dropna(subset="relative").sort_values("relative", kind="stable")
    frame = frame[(np.arange(len(frame)) < _MOST_BARS) | (frame["model"] == first)]
    grow(ax, 1.2 + 0.24 * len(frame))
    colours = [BLUE if name == first else SILVER for name in frame["model"]]
    lengths = frame["relative"].clip(upper=_WIDEST_BAR)  # Or one model would flatten the rest.
    bars = ax.barh(range(len(frame)), lengths, height=0.6, color=colours)
    ax.bar_label(bars, [f"{each:,.2f}" for each in frame["relative"]], padding=4, fontsize=SMALL)
    ax.axvline(1, color=GREY, linewidth=0.8, zorder=0.5)
    ax.margins(x=0.15)
    label_axes(ax, "", "loss over the combination's")
    name_rows(ax, frame["model"])
    add_title(ax, "Each model's loss (lower is better)")
    return ax
