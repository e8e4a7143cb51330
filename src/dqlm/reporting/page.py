"""What a page is made of, and how it becomes one file. The template escapes all text."""

from base64 import b64encode
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from io import BytesIO

from dqlm.files.atomic import AnyPath, atomic_write
from dqlm.plots.saving import Drawing
from dqlm.version import __version__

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

    ax = offscreen(size)
    drawn = BytesIO()
    small = BytesIO()
    draw(ax)
    ax.figure.canvas.print_figure(drawn, format="tiff", dpi=_DPI, facecolor="white")
    # A palette makes the file a third of the size. The median cut keeps white exactly white.
    Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.MEDIANCUT).save(small, "png")
    return f"data:image/png;base64,{b64encode(small.getvalue()).decode()}"


@dataclass(frozen=True)
class PageTable:
    caption: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    prose: bool = False
    """Whether its cells are sentences, which wrap, and not figures."""


@dataclass(frozen=True)
class Section:
    heading: str
    findings: Mapping[str, str] = field(default_factory=dict)
    """Each topic's sentences."""
    text: Sequence[str] = ()
    pictures: Sequence[Picture] = ()
    tables: Sequence[PageTable] = ()
    warnings: Sequence[str] = ()
    facts: Mapping[str, str] = field(default_factory=dict)
    command: str = ""
    folded: Sequence["Section"] = ()
    """Sections that open on a click."""


@dataclass(frozen=True)
class Page:
    title: str
    subtitle: str
    sections: Sequence[Section]

    def html(self) -> str:
        from jinja2 import Environment, StrictUndefined

        environment = Environment(
            autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        here = files("dqlm.reporting")
        template = environment.from_string((here / "page.html").read_text("utf-8"))
        style = (here / "page.css").read_text("utf-8")
        return template.render(page=self, style=style, version=__version__)

    def save(self, path: AnyPath) -> None:
        content = self.html().encode(errors="replace")  # A file's name may not be valid Unicode.
        with atomic_write(path) as file:
            file.write(content)
