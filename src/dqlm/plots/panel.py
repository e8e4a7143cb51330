"""Several series' forecasts, one above the other."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.axes import Axes

from dqlm.plots import marks
from dqlm.plots.canvas import stack
from dqlm.plots.labels import label_axes
from dqlm.plots.palette import INK
from dqlm.plots.scales import Timeline, scale_values


def draw_fans(
    ax: Axes, fans: Mapping[str, tuple["pd.Series[float] | None", pd.DataFrame]], title: str
) -> Axes:
    """By name: a series' history, and its frame of time, quantile and value."""
    timeline = Timeline(next(iter(fans.values()))[1]["time"])
    key = {}
    for panel, (name, (history, frame)) in zip(stack(ax, len(fans)), fans.items(), strict=True):
        values = marks.wide(frame, "value")
        if history is not None:
            key["observed"] = marks.line(panel, timeline(history.index), history, INK, 1.1)
        key |= marks.fan(panel, timeline(values.index), values)
        scale_values(panel, [values] if history is None else [history, values], [values])
        label_axes(panel, name)
    return timeline.finish_stack(ax, panel, title, key)
