"""The marks that pictures share: data, paths with bands, and fans. Each returns its legend."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dqlm.plots.canvas import size_in_points
from dqlm.plots.labels import quantile_name
from dqlm.plots.palette import GREY, NAVY, fan_colour, quantile_colours
from dqlm.series.wording import percent

MOST_LINES = 5
"""More quantiles than this are drawn as a fan."""
_DENSE = 2000
"""Past this many steps, marks are rasterised, which keeps a vector file small."""


def wide(frame: pd.DataFrame, column: str, by: str = "quantile") -> pd.DataFrame:
    """A row for each time, and a column for each value of `by`."""
    return frame.pivot(index="time", columns=by, values=column)


def weight(ax: Axes, steps: int) -> float:
    """1 where steps are well apart, and less as they crowd."""
    return float(np.clip((size_in_points(ax)[0] / max(steps, 1) / 6) ** 0.45, 0.45, 1))


def line(ax: Axes, x: Any, y: Any, color: str, width: float = 1.7, **style: Any) -> Artist:
    """A line that thins as its steps crowd. What is returned, for the legend, does not."""
    thickness = width * weight(ax, len(x))
    if len(x) == 1:
        style |= {"marker": "o", "markersize": 4}
    ax.plot(x, np.asarray(y), color=color, lw=thickness, rasterized=len(x) > _DENSE, **style)
    return Line2D([], [], color=color, linewidth=width, **style)


def band(ax: Axes, x: Any, lower: Any, upper: Any, color: str, alpha: float = 0.16) -> Artist:
    low, high = np.asarray(lower, dtype=float), np.asarray(upper, dtype=float)
    if len(x) == 1:
        ax.vlines(x, low, high, color=color, alpha=alpha, linewidth=14, zorder=1)
    else:
        ax.fill_between(x, low, high, color=color, alpha=alpha, lw=0, rasterized=len(x) > _DENSE)
    return Patch(color=color, alpha=alpha, linewidth=0)


def dots(
    ax: Axes, x: Any, y: Any, color: str = GREY, *, hollow: bool = False, behind: bool = False
) -> Artist:
    style: dict[str, Any] = {"marker": "o", "linestyle": "none", "color": color}
    style |= {"markerfacecolor": "white", "markeredgewidth": 0.8} if hollow else {"mew": 0}
    size = 3.8 * max(weight(ax, len(x)), 0.45 if behind else 0.7)
    depth = 0.9 if behind else 2.2
    ax.plot(x, np.asarray(y), markersize=size, zorder=depth, rasterized=len(x) > _DENSE, **style)
    return Line2D([], [], markersize=4, **style)


def zero_line(ax: Axes) -> None:
    """If zero lies within the limits."""
    if np.prod(np.sign(ax.get_ylim())) < 0:
        ax.axhline(0, color=GREY, linewidth=0.8, zorder=1.5)


def paths(ax: Axes, x: Any, estimate: pd.DataFrame, *bands: pd.DataFrame) -> dict[str, Artist]:
    """A line for each quantile, between its lower and upper `bands`; or a fan, if many."""
    levels = [float(level) for level in estimate.columns]
    if len(levels) > MOST_LINES:
        return fan(ax, x, estimate)
    colours = quantile_colours(levels)
    key = {}
    for level in levels:
        if bands:
            band(ax, x, bands[0][level], bands[1][level], colours[level], 0.13)
        front = 2.1 if level == 0.5 else 2
        key[quantile_name(level)] = line(ax, x, estimate[level], colours[level], zorder=front)
    return key


def fan(ax: Axes, x: Any, values: pd.DataFrame) -> dict[str, Artist]:
    """Nested bands between the outermost quantiles, the next two, and so on."""
    levels = [float(level) for level in values.columns]
    middle = [0.5] if 0.5 in levels else []
    below, above = [q for q in levels if q < 0.5], [q for q in reversed(levels) if q > 0.5]
    pairs = list(zip(below, above, strict=False))
    named = {0, len(pairs) // 3, 2 * len(pairs) // 3} if len(pairs) > 4 else range(len(pairs))
    key = {}
    for depth, (low, high) in enumerate(pairs):
        patch = band(ax, x, values[low], values[high], fan_colour(depth, len(pairs)), alpha=1)
        if depth in named:
            key[f"{percent(low)} to {percent(high)}"] = patch
    unpaired = sorted(below[len(pairs) :] + above[len(pairs) :])
    colours = quantile_colours(unpaired) | {0.5: NAVY}
    lines = {q: line(ax, x, values[q], colours[q]) for q in middle + unpaired}
    listed = middle + (unpaired if len(unpaired) <= MOST_LINES else [unpaired[0], unpaired[-1]])
    return {quantile_name(level): lines[level] for level in listed} | key
