"""Yearly values and their forecast, against the targets."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from dqlm.plots import marks
from dqlm.plots.canvas import size_in_points
from dqlm.plots.labels import LITERAL, SMALL, add_title, label_axes, titled
from dqlm.plots.palette import INK, NAVY, VERMILION
from dqlm.plots.quantiles import value_label
from dqlm.plots.scales import scale_values
from dqlm.plots.timeline import Timeline
from dqlm.series.wording import percent

_LABEL_WIDTH = 36  # Points


def draw_targets(
    ax: Axes, paths: pd.DataFrame, forecast: pd.DataFrame, goals: pd.DataFrame, name: str
) -> Axes:
    """`paths` spans past and future. `goals` has year, reduction and target, base year first."""
    median, values = paths[paths["quantile"] == 0.5], marks.wide(forecast, "value")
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
    ax.set_xlim(
        first - 0.01 * (last - first), last + (last - first) * _LABEL_WIDTH / size_in_points(ax)[0]
    )
    _name_reductions(ax, goals[1:])
    label_axes(ax, f"yearly {value_label(name, False)}")
    add_title(ax, titled("Targets", name, "for"), key)
    return ax


def _name_reductions(ax: Axes, goals: pd.DataFrame) -> None:
    """From the last target back, as many as have room."""
    gap, taken = _LABEL_WIDTH * np.ptp(ax.get_xlim()) / size_in_points(ax)[0], np.inf
    for year, reduction, target in goals[["year", "reduction", "target"]].to_numpy()[::-1]:
        if taken - year >= gap:
            taken, text = year, f"−{percent(round(reduction, 3))}"
            at = year, target
            ax.annotate(text, at, (3, 4), textcoords="offset points", fontsize=SMALL, **LITERAL)
