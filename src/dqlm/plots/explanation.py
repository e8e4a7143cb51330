"""A forecast's parts."""

import pandas as pd
from matplotlib.axes import Axes

from dqlm.plots import marks
from dqlm.plots.canvas import stack
from dqlm.plots.labels import label_axes, titled
from dqlm.plots.palette import BLUE, GREY, INK
from dqlm.plots.scales import Timeline

_MOST_PARTS = 7
_VISIBLE = 0.01
"""Of the largest part. A smaller one would be drawn as a flat line."""


def draw_parts(ax: Axes, frame: pd.DataFrame, name: str) -> Axes:
    """`frame` has time, component and value, with the level first. The parts share one scale."""
    names = frame["component"].unique()
    parts = frame.pivot(index="time", columns="component", values="value")[names]
    total = parts.sum(axis=1)
    level = parts.iloc[:, 0]
    parts = parts.iloc[:, 1:]
    sizes = parts.abs().max()
    parts = parts.loc[:, sizes >= _VISIBLE * sizes.max()]
    if parts.shape[1] > _MOST_PARTS:
        smallest = parts.abs().mean().nsmallest(parts.shape[1] - _MOST_PARTS + 1).index
        parts = parts.drop(columns=smallest).assign(others=parts[smallest].sum(axis=1))
    timeline = Timeline(total.index)
    panels = stack(ax, 1 + parts.shape[1])
    x = timeline(total.index)
    dotted = {"marker": "o", "markersize": 2.5} if len(x) <= 60 else {}
    key = {
        "median": marks.line(ax, x, total, INK, 1.4, **dotted),
        "level": marks.line(ax, x, level, GREY, 1.4, linestyle="--"),
    }
    label_axes(ax, name)
    for panel, (part, values) in zip(panels[1:], parts.items(), strict=True):
        panel.axhline(0, color=GREY, linewidth=0.8)
        panel.fill_between(x, 0, values, color=BLUE, alpha=0.2, linewidth=0)
        marks.line(panel, x, values, BLUE, 1.2, **dotted)
        if panel is not panels[1]:
            panel.sharey(panels[1])
        label_axes(panel, str(part))
    return timeline.finish_stack(ax, panels[-1], titled("Parts of the forecast", name), key)
