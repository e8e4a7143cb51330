"""What a page is made of, and how it becomes one file. The template escapes all text."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files

from dqlm.files.atomic import AnyPath, atomic_write
from dqlm.reporting.pictures import Picture
from dqlm.version import __version__


@dataclass(frozen=True)
class PageTable:
    caption: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    prose: bool = False
    """Whether its cells are sentences, which wrap, and not figures."""


@dataclass(frozen=True)
class Finding:
    topic: str
    text: str


@dataclass(frozen=True)
class Section:
    heading: str
    findings: Sequence[Finding] = ()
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
