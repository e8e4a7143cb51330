"""Where a picture is drawn: new axes, or a stack of panels in the place of one."""

import threading
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from dqlm.errors import InputError

SIZE = (9.0, 4.6)
_PANEL_HEIGHT = 1.7
_OURS = "dqlm"


def offscreen(size: tuple[float, float] = SIZE) -> Axes:
    """Axes that pyplot does not know of, so they need no display and no closing."""
    figure = Figure(size, layout="constrained", gid=_OURS)
    FigureCanvasAgg(figure)
    return figure.add_subplot()


def axes(ax: Any) -> Axes:
    """The user's axes, or new ones that a notebook or `pyplot.show` will display."""
    if isinstance(ax, Axes):
        return ax
    if ax is not None:
        raise InputError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
    if threading.current_thread() is not threading.main_thread():
        return offscreen()  # Windows belong to the main thread.
    from matplotlib import pyplot

    return pyplot.figure(figsize=SIZE, layout="constrained", gid=_OURS).add_subplot()


def grow(ax: Axes, inches: float) -> None:
    """Make the figure at least this high, unless it is the user's."""
    if isinstance(figure := ax.figure, Figure) and figure.get_gid() == _OURS:
        figure.set_figheight(max(figure.get_figheight(), inches))


def stack(ax: Axes, count: int) -> list[Axes]:
    """Share the place of `ax` among `count` panels with one x axis. `ax` is the top one."""
    if count == 1:
        return [ax]
    figure = ax.figure
    grow(ax, 1.2 + _PANEL_HEIGHT * count)
    if (place := ax.get_subplotspec()) is None:
        box = ax.get_position()
        edges = {"left": box.x0, "right": box.x1, "bottom": box.y0, "top": box.y1}
        place = figure.add_gridspec(1, 1, **edges)[0]
    grid = place.subgridspec(count, 1)
    ax.set_subplotspec(grid[0])
    panels = [ax, *(figure.add_subplot(grid[row], sharex=ax) for row in range(1, count))]
    for panel in panels[:-1]:
        panel.tick_params(labelbottom=False)
        panel.xaxis.get_offset_text().set_visible(False)
    return panels


def lower_top(ax: Axes, points: float) -> None:
    """Free some room above the axes, in a figure that has no layout engine to do it."""
    figure = ax.figure
    place = ax.get_subplotspec()
    if isinstance(figure, Figure) and figure.get_layout_engine() is None and place is not None:
        box = place.get_position(figure)
        taken = points / 72 / figure.get_figheight()
        ax.set_position((box.x0, box.y0, box.width, max(box.height - taken, box.height / 2)))
        ax.set_in_layout(True)  # So that a later tight_layout still counts it.


def size_in_points(ax: Axes) -> tuple[float, float]:
    """About how wide and high the axes will be, in points."""
    box = ax.get_position()
    points = 72 / ax.figure.dpi
    return box.width * ax.figure.bbox.width * points, box.height * ax.figure.bbox.height * points
