"""Okabe and Ito's colours, which stay distinct under colour blindness."""

from collections.abc import Sequence
from typing import Any

from matplotlib.colors import LinearSegmentedColormap, to_hex

INK, GREY, SILVER, FAINT = "#1F2933", "#7B8794", "#A9B2BC", "#E4E7EB"
BLUE, SKY, ORANGE, VERMILION = "#0072B2", "#56B4E9", "#E69F00", "#D55E00"
GREEN, PURPLE, NAVY = "#009E73", "#CC79A7", "#08406B"

_CATEGORIES = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, INK)
_DASHES = ("-", "--", "-.", ":")
_BELOW = LinearSegmentedColormap.from_list("below", [BLUE, SKY])
_ABOVE = LinearSegmentedColormap.from_list("above", [VERMILION, ORANGE])
_FAN = LinearSegmentedColormap.from_list("fan", ["#D3E8F6", "#4A9BD0"])


def quantile_colours(levels: Sequence[float]) -> dict[float, str]:
    """Blue below the median and red above it, darker further out."""
    colours = {0.5: INK}
    below, above = sorted(q for q in levels if q < 0.5), sorted(q for q in levels if q > 0.5)
    for side, ramp in ((below, _BELOW), (above[::-1], _ABOVE)):
        colours |= {q: to_hex(ramp(n / max(len(side) - 1, 1))) for n, q in enumerate(side)}
    return colours


def fan_colour(depth: int, count: int) -> str:
    """The shade of one of `count` nested bands. Depth 0 is the widest."""
    return to_hex(_FAN(depth / max(count - 1, 2) if count > 1 else 0.2))


def category(index: int) -> dict[str, Any]:
    """A colour and a dash pattern for the index-th model or chain."""
    colour, dashes = _CATEGORIES[index % len(_CATEGORIES)], _DASHES[index % len(_DASHES)]
    return {"color": colour, "linestyle": dashes}
