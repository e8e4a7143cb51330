"""Find labels that are clipped or that overlap, from where Matplotlib really drew them."""

from itertools import combinations
from unittest.mock import patch

from matplotlib.text import Text


def drawn_labels(figure):
    """The text and box of everything that reaches the canvas."""
    seen, draw = {}, Text.draw

    def recording(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text():
            seen[id(text)] = text.get_text(), text.get_window_extent(renderer).frozen()

    with patch.object(Text, "draw", recording):
        figure.canvas.draw()
    return list(seen.values())


def faults(figure):
    labels, page = drawn_labels(figure), figure.bbox.padded(0.5)
    found = [
        f"{text!r} is clipped"
        for text, box in labels
        if not (page.contains(*box.min) and page.contains(*box.max))
    ]
    found += [
        f"{a!r} overlaps {b!r}" for (a, p), (b, q) in combinations(labels, 2) if p.overlaps(q)
    ]
    for ax in figure.axes:
        box = ax.get_window_extent()
        if min(box.size) < 0.6 * figure.dpi:
            found.append("labels have squeezed the axes")
        if ax.get_legend() and ax.get_legend().get_window_extent().overlaps(box):
            found.append("the legend covers the data")
    return found
