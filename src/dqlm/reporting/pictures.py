"""Pictures inside the page. Each is drawn twice, so that a phone gets labels it can read."""

from base64 import b64encode
from dataclasses import dataclass
from io import BytesIO

from dqlm.plots.saving import Drawing

_WIDE, _NARROW = (9.0, 4.0), (3.9, 3.4)
_DPI = 180


@dataclass(frozen=True)
class Picture:
    wide: str
    narrow: str
    description: str
    caption: str


def picture(draw: Drawing, description: str, caption: str) -> Picture:
    return Picture(_embedded(draw, _WIDE), _embedded(draw, _NARROW), description, caption)


def _embedded(draw: Drawing, size: tuple[float, float]) -> str:
    from PIL import Image

    from dqlm.plots.canvas import offscreen

    ax, drawn, small = offscreen(size), BytesIO(), BytesIO()
    draw(ax)
    ax.figure.canvas.print_figure(drawn, format="tiff", dpi=_DPI, facecolor="white")
    # A palette makes the file a third of the size. The median cut keeps white exactly white.
    Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.MEDIANCUT).save(small, "png")
    return f"data:image/png;base64,{b64encode(small.getvalue()).decode()}"
