"""Quantiles through time, fitted, forecast and projected, and the parts that lie behind them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from dqlm.arrays import Bools, central
from dqlm.plots import marks
from dqlm.plots.canvas import stack
from dqlm.plots.labels import label_axes, quantile_name, titled
from dqlm.plots.palette import BLUE, GREEN, GREY, INK, SILVER, quantile_colours
from dqlm.plots.scales import Timeline, is_skewed, scale_values, value_label
from dqlm.series.wording import percent

_BANDS = ("estimate", "lower", "upper")
_MOST_STEPS, _BLOCKS = 5000, 250
"""Paths with more steps than this would fill every pixel, so they are drawn in so many blocks."""


def _band_key(level: float) -> dict[str, Artist]:
    return {f"{percent(level)} band": Patch(color=GREY, alpha=0.3, linewidth=0)}


def _block_size(steps: int, periods: Sequence[float]) -> int:
    """A whole season if there are many, since parts of one would draw a zigzag."""
    least = -(-steps // _BLOCKS)
    return next((round(period) for period in periods if least <= period <= steps / 30), least)


def _blocks(paths: pd.DataFrame, size: int) -> pd.DataFrame:
    """Quantiles of each block as a whole. Means would draw a swinging path inside its data.

    Each path stands for the probability that lies nearer its level than any other's.
    """
    levels = paths.columns.to_numpy(dtype=float)
    rows = []
    mass = np.diff([0, *(levels[1:] + levels[:-1]) / 2, 1])
    for start in range(0, len(paths), size):
        block = paths[start : start + size].dropna().to_numpy()
        order = block.argsort(axis=None)
        below = np.tile(mass, len(block))[order].cumsum() / max(len(block), 1)
        rows.append(np.interp(levels, below, block.flat[order]) if len(block) else levels * np.nan)
    return pd.DataFrame(rows, columns=paths.columns)


def draw_paths(
    ax: Axes,
    frame: pd.DataFrame,
    name: str,
    title: str,
    level: float | None = None,
    excluded: Bools | None = None,
    periods: Sequence[float] = (),
) -> Axes:
    """`frame` has time, quantile, observed, estimate and, given their `level`, lower and upper."""
    estimate = marks.wide(frame, "estimate")
    observed = marks.wide(frame, "observed").iloc[:, 0]
    banded = level is not None and estimate.shape[1] <= marks.MOST_LINES
    bands = [marks.wide(frame, column) for column in _BANDS[1:] if banded]
    timeline = Timeline(estimate.index)
    x = timeline(estimate.index)
    left_out = np.zeros(len(x), dtype=bool) if excluded is None else excluded
    fanned = estimate.shape[1] > marks.MOST_LINES
    crowded = len(x) > _MOST_STEPS
    colour = SILVER if len(x) > 1500 else INK if fanned else GREY
    key = {"observed": marks.dots(ax, x, observed.mask(left_out), colour, behind=len(x) > 1500)}
    if observed[left_out].notna().any():
        key["excluded"] = marks.dots(ax, x, observed.where(left_out), hollow=True)
    if crowded:
        size = _block_size(len(x), periods)
        x = x[size // 2 :: size]
        estimate = _blocks(estimate, size)
        bands = []
        banded = False
        estimate = estimate[: len(x)]
        title = f"{title}, in blocks of {size:,} steps"
    key |= marks.paths(ax, x, estimate, *bands)
    if banded and level is not None:
        key |= _band_key(level)
    log = is_skewed(observed)
    scale_values(ax, [observed], [estimate, *bands], reach=0.25, log=log)
    return timeline.finish(ax, value_label(name, log), title, key)


def draw_forecast(ax: Axes, frame: pd.DataFrame, history: "pd.Series[float] | None") -> Axes:
    """`frame` has time, quantile and value."""
    values = marks.wide(frame, "value")
    timeline = Timeline(values.index)
    key = {}
    x = timeline(values.index)
    if history is not None:
        past = timeline(history.index)
        dotted = {"marker": "o", "markersize": 2.5} if len(past) <= 120 else {}
        key["observed"] = marks.line(ax, past, history, INK, 1.1, **dotted)
        ax.axvline(past[-1], color=GREY, linewidth=0.8, linestyle=":")
    key |= marks.fan(ax, x, values)
    centre = values.loc[:, central(values.columns.to_numpy())]
    # Between epidemics, a linear axis that holds the last peak would flatten the fan.
    log = history is not None and (
        is_skewed(history) or (history.min() > 0 and history.max() > 10 * centre.max() > 0)
    )
    shown = [values] if history is None else [history, centre]
    scale_values(ax, shown, [values], reach=2, log=log)
    name = "value" if history is None else str(history.name)
    return timeline.finish(ax, value_label(name, log), titled("Forecast", name), key)


def draw_projection(
    ax: Axes, frame: pd.DataFrame, past: pd.DataFrame, name: str, level: float
) -> Axes:
    """`frame` has time, quantile, estimate, lower and upper. `past` has observed too."""
    both = pd.concat([past, frame], ignore_index=True)
    estimate, lower, upper = (marks.wide(both, column) for column in _BANDS)
    timeline = Timeline(estimate.index)
    observed = marks.wide(both, "observed").iloc[:, 0]
    x = timeline(estimate.index)
    key = {"observed": marks.dots(ax, x, observed)}
    ax.axvline(timeline(past["time"])[-1], color=GREY, linewidth=0.8, linestyle=":")
    key |= marks.paths(ax, x, estimate, lower, upper)
    banded = estimate.shape[1] <= marks.MOST_LINES
    key |= _band_key(level) if banded else {}
    log = is_skewed(observed)
    shown = [observed, frame["estimate"]]
    scale_values(ax, shown, [estimate, lower, upper] if banded else [estimate], reach=1, log=log)
    return timeline.finish(ax, value_label(name, log), titled("Projected quantiles", name), key)


def draw_components(
    ax: Axes, frame: pd.DataFrame, by: str, title: str, level: float, vague: int = 0
) -> Axes:
    """A panel for each value of column `by`. The first `vague` steps do not set the limits."""
    parts = list(frame.groupby(by, sort=False))
    timeline = Timeline(frame["time"])
    key = dict[str, Artist]()
    bands = dict[str, Artist]()
    for panel, (name, part) in zip(stack(ax, len(parts)), parts, strict=True):
        estimate, lower, upper = (marks.wide(part, c) for c in _BANDS)
        x = timeline(estimate.index)
        banded = estimate.shape[1] <= marks.MOST_LINES
        if estimate.shape[1] > 1 and _is_shared(estimate):
            marks.band(panel, x, lower.iloc[:, 0], upper.iloc[:, 0], GREEN)
            key["all quantiles"] = marks.line(panel, x, estimate.iloc[:, 0], GREEN)
            banded = True
        else:
            key |= marks.paths(panel, x, estimate, lower, upper)
        bands |= _band_key(level) if banded else {}
        typical = [lower[vague:].median(), upper[vague:].median()] if banded else []
        scale_values(panel, [estimate[vague:], *typical], [lower, upper] if banded else [])
        marks.zero_line(panel)
        label_axes(panel, str(name))
    return timeline.finish_stack(ax, panel, title, key | bands)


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
    title = f"Range between the {percent(pair[0])} and {percent(pair[1])} quantiles"
    return timeline.finish(ax, name, title, key)


def draw_jumps(ax: Axes, frame: pd.DataFrame, level: float) -> Axes:
    """A panel for each quantile and component of `Fit.jumps`."""
    parts = list(frame.groupby(["component", "quantile"], sort=False))
    timeline = Timeline(frame["time"])
    colours = quantile_colours(list(frame["quantile"].unique()))
    several = frame["component"].nunique() > 1
    for panel, (_, part) in zip(stack(ax, len(parts)), parts, strict=True):
        x = timeline(part["time"])
        tau = part["quantile"].iloc[0]
        marks.band(panel, x, part["lower"], part["upper"], colours[tau])
        marks.line(panel, x, part["estimate"], colours[tau])
        panel.axhline(0, color=GREY, linewidth=0.8, zorder=1.5)
        scale_values(panel, [part["lower"], part["upper"]])
        which = f"{part['component'].iloc[0]}, " * several + quantile_name(tau)
        label_axes(panel, f"log(1/λ), {which}")
    title = "Jumps: log(1/λ) is well above zero where the state jumped"
    return timeline.finish_stack(ax, panel, title, _band_key(level))
