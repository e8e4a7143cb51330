"""`dqlm report`."""

import shlex
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

import dqlm
from dqlm.cli.console import TYPED, show, tell
from dqlm.cli.modelling import EngineOptions, ModelOptions, Repeated
from dqlm.cli.reading import ReadOptions
from dqlm.cli.sources import File, load, tell_untried_seasons
from dqlm.cli.targets import TargetOptions
from dqlm.errors import InputError

if TYPE_CHECKING:
    from dqlm.files import Table
    from dqlm.reporting.page import Page
    from dqlm.reporting.panel import TargetsOf


@Parameter(name="*", group="Report")
@dataclass(frozen=True, kw_only=True)
class ReportOptions:
    output: Annotated[Path, Parameter(alias="-o")] = Path("report.html")
    """The HTML file to write."""
    horizon: int | None = None
    """How many steps to forecast. Left out, it suits the step: 12 months, or 8 weeks."""
    title: str | None = None
    """The page's heading. Left out, the names of the values and the file."""
    name: str | None = None
    """What to call the values, such as 'new cases'. Left out, their column's name."""
    detail: Repeated = ()
    """In a panel, an id to show in full. Repeat it for several. Left out, the five largest."""

    def check(self, inputs: Iterable[str | Path | None]) -> None:
        from dqlm.files import check_output
        from dqlm.spec import checks

        check_output(self.output, inputs)
        if self.output.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"A report is a web page, so end the name {self.output} with .html.")
        if self.horizon is not None:
            checks.horizon(self.horizon)

    def heading(self, name: str, file: str) -> str:
        from dqlm.series.wording import UNNAMED

        source = "" if file == "-" else Path(file).stem.replace("_", " ")
        parts = [source, "" if name in UNNAMED else name]
        return self.title or ": ".join(filter(None, parts)) or "Report"


def report(
    file: File,
    /,
    *,
    page: ReportOptions = ReportOptions(),
    goals: TargetOptions = TargetOptions(),
    model: ModelOptions = ModelOptions(),
    engine: EngineOptions = EngineOptions(),
    reading: ReadOptions = ReadOptions(),
) -> None:
    """Write one HTML page: findings in plain words, pictures, a forecast and checks."""
    from dqlm.files.table import renamed

    stated = model.model()
    yearly: dict[str, Any] = goals.arguments() | engine.arguments() | {"model": stated}
    targets: TargetsOf | None = (lambda y: dqlm.targets(y, **yearly)) if goals.is_stated else None
    table = load(file, reading, page, model.columns)
    tell_untried_seasons(stated, table)
    if page.name:
        table = renamed(table, page.name)
    made = (_of_panel if table.is_panel else _of_series)(file, table, page, stated, engine, targets)
    made.save(page.output)
    show(f"Wrote {page.output}. Open it in a browser: {page.output.resolve().as_uri()}")


def _command() -> str:
    return shlex.join(["dqlm", *TYPED.get()])


def _of_series(
    file: str,
    table: "Table",
    page: ReportOptions,
    model: "dqlm.Model",
    engine: EngineOptions,
    targets: "TargetsOf | None",
) -> "Page":
    from dqlm.reporting.series import SeriesReport

    if page.detail:
        raise InputError("--detail is for panels. Name the ids with --id, or leave it out.")
    series = table.single()
    goals = None if targets is None else targets(series)  # Quick, so its errors come first.
    content = SeriesReport.of(model.fit(series, **engine.arguments()), page.horizon, None, goals)
    if content.forecast is None:
        tell(f"warning: {content.warnings[-1]}")
    return content.page(page.heading(series.name, file), _command(), table.notes)


def _of_panel(
    file: str,
    table: "Table",
    page: ReportOptions,
    model: "dqlm.Model",
    engine: EngineOptions,
    targets: "TargetsOf | None",
) -> "Page":
    from dqlm.panel.runner import Workers
    from dqlm.panel.status import describe
    from dqlm.reporting.overview import panel_overview
    from dqlm.reporting.panel import panel_page
    from dqlm.series.wording import listed, quoted

    if absent := [id for id in page.detail if id not in table]:
        ids = listed(map(quoted, table), len(table), most=10)
        raise InputError(f"--detail names {quoted(absent[0])}, but the ids are {ids}.")
    overview = panel_overview(
        table, model, engine.engine(in_panel=True), page.horizon, Workers(engine.threads)
    )
    tell(describe(overview.statuses))
    title = page.heading(page.name or "value", file)
    return panel_page(overview, title, _command(), page.detail, targets)
