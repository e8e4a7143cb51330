"""Whether to trust a fit: its calibration, and the sampler's traces."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dqlm.arrays import Floats
from dqlm.plots import marks
from dqlm.plots.canvas import room, stack
from dqlm.plots.labels import dress, head
from dqlm.plots.palette import BLUE, GREY, category
from dqlm.plots.scales import Figures, scale_values
from dqlm.series.wording import percent


def draw_calibration(ax: Axes, frame: pd.DataFrame) -> Axes:
    """`frame` has quantile, share_below and observations."""
    from scipy.special import bdtr

    count = max(int(frame["observations"].iloc[0]), 1)
    shares = frame["quantile"], frame["share_below"]
    # Tail quantiles alone, as for value at risk, get a close-up of their end of the scale.
    low, high = max(1 - 2 * (1 - np.min(shares)), 0), min(2 * np.max(shares), 1)
    grid, below = np.linspace(low, high, 101), np.arange(count + 1)
    edges = np.array([np.searchsorted(bdtr(below, count, p), [0.025, 0.975]) for p in grid]) / count
    key = {
        "observed": ax.plot(*shares, "o", color=BLUE, markersize=5.5, zorder=3)[0],
        "ideal": marks.line(ax, [0, 1], [0, 1], GREY, 1, linestyle="--"),
        "within chance (95%)": marks.band(ax, grid, edges[:, 0], edges[:, 1], GREY, 0.22),
    }
    limits = low - 0.02 * (high - low), high + 0.02 * (high - low)
    ax.set(xlim=limits, ylim=limits)
    for axis, points in zip((ax.xaxis, ax.yaxis), room(ax), strict=True):
        axis.set_major_locator(MaxNLocator(max(int(points / 40), 3), steps=[1, 2, 2.5, 5, 10]))
        axis.set_major_formatter(lambda share, _: percent(round(share, 10) + 0.0))
    dress(ax, "share of values below it", "quantile, predicted one step ahead")
    head(ax, "Calibration", key)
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
        dress(panel, name)
    ticks = max(int(room(ax)[0] / 70), 2)
    panel.xaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10], integer=True))
    panel.xaxis.set_major_formatter(Figures())
    dress(panel, name, "draw")
    head(ax, title, dict(list(key.items())[:7]))
    return ax
