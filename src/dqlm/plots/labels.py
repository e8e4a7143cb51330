"""Titles and legends that fit their axes. Text is shown as written, never as mathtext or TeX."""

import textwrap
import unicodedata
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

import numpy as np
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from dqlm.plots.canvas import grow, lower_top, size_in_points
from dqlm.plots.palette import FAINT, GREY, INK
from dqlm.series.wording import UNNAMED, percent

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False, "color": INK}
SMALL, LARGE = 9.0, 11.5
Legend = Mapping[str, Artist]
"""A legend's entries."""


def quantile_name(level: float) -> str:
    return "median" if level == 0.5 else f"{percent(level)} quantile"


def titled(what: str, name: object, link: str = "of") -> str:
    """Such as "Forecast of cases". A series that was given no name adds nothing."""
    return what if name in UNNAMED else f"{what} {link} {name}"


def _ems(text: str) -> float:
    """A generous estimate of a line's width."""
    wide = sum(c in "MWmw@%" or unicodedata.east_asian_width(c) in "WF" for c in text)
    return 0.58 * len(text) + 0.42 * wide + 0.12 * sum(map(str.isupper, text))


def wrap_to_fit(text: str, points: float, size: float = SMALL, lines: int = 2) -> str:
    """Wrap text to a width, and cut it short if it needs more lines."""
    text = "".join(c if c.isprintable() else " " for c in text).strip()
    for width in range(min(len(text), int(2 * points / size)), 3, -1):
        wrapped = textwrap.wrap(text, width, max_lines=lines, placeholder="…")
        if wrapped == ["…"]:
            wrapped = [text[: width - 1] + "…"]
        if max(map(_ems, wrapped)) * size <= points:
            return "\n".join(wrapped)
    return text[:3]


def free_width(ax: Axes) -> float:
    """The points that are left for the axes, once unusually long tick labels have taken theirs."""
    labels = [
        label
        for panel in ax.get_shared_x_axes().get_siblings(ax)
        for label in panel.yaxis.get_major_formatter().format_ticks(list(panel.get_yticks()))
    ]
    width = size_in_points(ax)[0]
    needed = SMALL * max(map(_ems, labels), default=0)
    return width - np.clip(needed + 35 - 0.25 * width, 0, width / 2)


def label_axes(ax: Axes, y: str, x: str = "") -> None:
    """Label the axes, and draw the frame, ticks and grid in grey."""
    width, height = size_in_points(ax)
    complete_font(ax.set_ylabel(wrap_to_fit(y, 0.85 * height), fontsize=SMALL, **LITERAL))
    if x:
        ax.set_xlabel(wrap_to_fit(x, width), fontsize=SMALL, **LITERAL)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(which="both", color=GREY, labelcolor=INK, labelsize=SMALL)
    ax.xaxis.get_offset_text().set(fontsize=SMALL, color=INK)
    ax.grid(axis="y", color=FAINT, linewidth=0.7)
    ax.set_axisbelow(True)


def name_rows(ax: Axes, names: Iterable[object]) -> None:
    """Label rows 0, 1, 2 and so on, from the top down."""
    labels = [wrap_to_fit(str(name), size_in_points(ax)[0] / 3, lines=1) for name in names]
    grow(ax, 1.5 + 0.2 * len(labels))
    for tick in ax.set_yticks(range(len(labels)), labels, **LITERAL):
        complete_font(tick.label1)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.grid(False, axis="y")
    ax.grid(axis="x", color=FAINT, linewidth=0.7)


def add_title(ax: Axes, title: str, key: Legend | None = None) -> None:
    """A title, and under it a legend. Both are above the axes, where they hide no data."""
    width = free_width(ax)
    rows = 0
    if key:
        names = [wrap_to_fit(name, width - 3 * SMALL, lines=1) for name in key]
        columns = _columns(names, width / SMALL)
        rows = -(-len(names) // columns)
        legend = ax.legend(
            list(key.values()),
            [str(n) for n in range(len(names))],  # Matplotlib drops labels that start with _.
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=columns,
            frameon=False,
            fontsize=SMALL,
            borderpad=0,
            borderaxespad=0.4,
            labelspacing=0.4,
            handlelength=1.5,
            handletextpad=0.5,
            columnspacing=1.2,
        )
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set(text=name, **LITERAL)
            complete_font(text)
    pad = 9 + 1.5 * SMALL * rows
    title = wrap_to_fit(title, width, 1.1 * LARGE)
    lower_top(ax, pad - 6 + 1.2 * LARGE * title.count("\n"))
    style: dict[str, Any] = {"fontsize": LARGE, "fontweight": "bold", **LITERAL}
    complete_font(ax.set_title(title, loc="left", y=1, pad=pad, **style))


def _columns(names: list[str], ems: float) -> int:
    """The most columns that fit. Matplotlib fills each in turn, the first ones fullest."""
    for columns in range(len(names), 1, -1):
        rows, extra = divmod(len(names), columns)
        ends = [n * rows + min(n, extra) for n in range(columns + 1)]
        widths = [max(map(_ems, names[ends[n] : ends[n + 1]])) + 3.2 for n in range(columns)]
        if sum(widths) - 1.2 <= ems:
            return columns
    return 1


def complete_font(text: Text) -> None:
    """Add installed fonts for the characters that its own lacks, such as Chinese."""
    if text.get_text().isascii():
        return
    font = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
    lacking = {c for c in text.get_text() if c != "\n" and not font.get_char_index(ord(c))}
    if families := sorted({family for c in lacking if (family := _family_with(c))}):
        text.set(fontfamily=[*text.get_fontfamily(), *families], fontweight="normal")


@cache
def _family_with(character: str) -> str | None:
    for entry in font_manager.fontManager.ttflist:
        # Last Resort has a box for every character.
        if entry.style != "normal" or entry.name.startswith(("Last Resort", ".")):
            continue
        try:
            if FT2Font(entry.fname).get_char_index(ord(character)):
                return entry.name
        except (OSError, RuntimeError):  # A font that was removed since Matplotlib listed it.
            continue
    return None
