"""What lies behind a fit: components, coefficients, the range between quantiles, and jumps."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from dqlm.plots import marks
from dqlm.plots.canvas import stack
from dqlm.plots.labels import add_title, label_axes, quantile_name
from dqlm.plots.palette import BLUE, GREEN, GREY, quantile_colours
from dqlm.plots.quantiles import band_key
from dqlm.plots.scales import scale_values
from dqlm.plots.timeline import Timeline
from dqlm.series.wording import percent


def draw_components(
    ax: Axes, frame: pd.DataFrame, by: str, title: str, level: float, vague: int = 0
) -> Axes:
    """A panel for each value of column `by`. The first `vague` steps do not set the limits."""
    parts = list(frame.groupby(by, sort=False))
    timeline, key, bands = Timeline(frame["time"]), dict[str, Artist](), dict[str, Artist]()
    for panel, (name, part) in zip(stack(ax, len(parts)), parts, strict=True):
        estimate, lower, upper = (marks.wide(part, c) for c in ("estimate", "lower", "upper"))
        x, banded = timeline(estimate.index), estimate.shape[1] <= marks.MOST_LINES
        if estimate.shape[1] > 1 and _is_shared(estimate):
            marks.band(panel, x, lower.iloc[:, 0], upper.iloc[:, 0], GREEN)
            key["all quantiles"], banded = marks.line(panel, x, estimate.iloc[:, 0], GREEN), True
        else:
            key |= marks.paths(panel, x, estimate, lower, upper)
        bands |= band_key(level) if banded else {}
        typical = [lower[vague:].median(), upper[vague:].median()] if banded else []
        scale_values(panel, [estimate[vague:], *typical], [lower, upper] if banded else [])
        if np.prod(np.sign(panel.get_ylim())) < 0:
            panel.axhline(0, color=GREY, linewidth=0.8, zorder=1.5)
        label_axes(panel, str(name))
    timeline.mark(panel)
    ax.margins(x=0.01)
    add_title(ax, title, key | bands)
    return ax


def _is_shared(estimate: pd.DataFrame) -> bool:
    """Whether every quantile has the same path, as when they follow the median's."""
    values = estimate.to_numpy()
    return bool(np.ptp(values, axis=1).max() <= 1e-9 * np.abs(values).max())


def draw_range(
    ax: Axes, frame: pd.DataFrame, name: str, pair: tuple[float, float], level: float, vague: int
) -> Axes:
    """`frame` has time, estimate, lower and upper."""
    timeline = Timeline(frame["time"])
    x = timeline(frame["time"])
    key = {
        "range": marks.line(ax, x, frame["estimate"], BLUE),
        f"{percent(level)} band": marks.band(ax, x, frame["lower"], frame["upper"], BLUE),
    }
    scale_values(ax, [frame["estimate"][vague:], [0]], [frame["upper"]])
    timeline.mark(ax)
    label_axes(ax, name)
    add_title(ax, f"Range between the {percent(pair[0])} and {percent(pair[1])} quantiles", key)
    return ax


def draw_jumps(ax: Axes, frame: pd.DataFrame, level: float) -> Axes:
    """A panel for each quantile and component of `Fit.jumps`."""
    parts = list(frame.groupby(["component", "quantile"], sort=False))
    timeline, colours = Timeline(frame["time"]), quantile_colours(list(frame["quantile"].unique()))
    several = frame["component"].nunique() > 1
    for panel, (_, part) in zip(stack(ax, len(parts)), parts, strict=True):
        x, tau = timeline(part["time"]), part["quantile"].iloc[0]
        marks.band(panel, x, part["lower"], part["upper"], colours[tau])
        marks.line(panel, x, part["estimate"], colours[tau])
        panel.axhline(0, color=GREY, linewidth=0.8, zorder=1.5)
        scale_values(panel, [part["lower"], part["upper"]])
        label_axes(panel, f"{part['component'].iloc[0]}, " * several + quantile_name(tau))
    timeline.mark(panel)
    ax.margins(x=0.01)
    add_title(ax, "Jumps: log(1/λ) is well above zero where the state jumped", band_key(level))
    return ax
