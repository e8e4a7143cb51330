"""Models against each other: backtest scores, and running losses."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dqlm.plots import marks
from dqlm.plots.canvas import room
from dqlm.plots.labels import SMALL, dress, head, name_rows
from dqlm.plots.palette import BLUE, SILVER, category
from dqlm.plots.scales import Figures, scale_values
from dqlm.plots.timeline import Timeline

_LOSS = "mean pinball loss"
_TITLE = "Backtest scores: lower is better"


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
    ticks = max(int(room(ax)[0] / 40), 2)
    ax.xaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10], integer=True))
    dress(ax, _LOSS, "steps ahead")
    head(ax, _TITLE, key)
    return ax


def _bars(ax: Axes, frame: pd.DataFrame) -> Axes:
    width, losses = room(ax)[0], frame["pinball"]
    colours = [BLUE if loss == losses.min() else SILVER for loss in losses]
    bars = ax.barh(range(len(frame)), losses, height=0.6, color=colours)
    figures = [Figures()(float(f"{loss:.4g}")) for loss in losses]
    ax.bar_label(bars, figures, padding=4, fontsize=SMALL)
    ax.margins(x=0.25)
    dress(ax, "", _LOSS)
    name_rows(ax, frame["model"])
    ax.xaxis.set_major_locator(MaxNLocator(max(int(width / 100), 2), steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(Figures())
    head(ax, _TITLE)
    return ax


def draw_running_losses(ax: Axes, frame: pd.DataFrame) -> Axes:
    """`frame` has time, quantile, model and running totals of pinball. The first model is zero."""
    names = list(frame["model"].unique())
    totals = frame.pivot_table(index="time", columns="model", values="pinball")[names]
    excess, timeline = totals.sub(totals[names[0]], axis=0), Timeline(totals.index)
    x = timeline(totals.index)
    key = {
        str(name): marks.line(ax, x, excess[name], **category(n)) for n, name in enumerate(names)
    }
    scale_values(ax, [excess])
    timeline.mark(ax)
    dress(ax, "running loss, less the first model's")
    head(ax, "One-step losses: lower is better", key)
    return ax
