"""`dqlm report`."""

from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

import dqlm
from dqlm.cli.console import show, tell, typed_command
from dqlm.cli.modelling import EngineOptions, Flag, ModelOptions, Repeated
from dqlm.cli.reading import ReadOptions, column_list
from dqlm.cli.sources import File, check_shape, read_file, tell_untried_seasons
from dqlm.cli.targets import TargetOptions
from dqlm.errors import InputError
from dqlm.machine import progress_bar

if TYPE_CHECKING:
    from dqlm.files import Table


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
    pool: Flag = False
    """In a panel, let the series learn from each other."""
    names: str | None = None
    """In a panel, a column of display names for the ids."""
    attributes: str | None = None
    """In a panel, columns that say which series are alike, such as category,brand."""
    channel: Flag = False
    """Include the endemic channel, for weekly or monthly cases. --exclude applies to it too."""

    def check(self) -> None:
        from dqlm.cli.paths import check_page
        from dqlm.spec import checks

        check_page(self.output)
        if self.horizon is not None:
            checks.horizon(self.horizon)

    def check_details(self, table: "Table") -> None:
        from dqlm.series.wording import listed, quoted

        check_shape(table.is_panel)
        if absent := [id for id in self.detail if id not in table]:
            ids = listed(map(quoted, table), len(table), most=10)
            raise InputError(f"--detail names {quoted(absent[0])}, but the ids are {ids}.")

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
    from dqlm.panel.labels import source_labels
    from dqlm.panel.runner import Workers
    from dqlm.panel.status import describe
    from dqlm.reporting.panel import PanelOverview, panel_page
    from dqlm.reporting.series import SeriesReport

    stated = model.model()
    command = typed_command()
    yearly: dict[str, Any] = goals.arguments() | asdict(engine) | {"model": stated}
    targets = (lambda y: dqlm.targets(y, **yearly)) if goals != TargetOptions() else None
    channel = partial(dqlm.channel, exclude=stated.exclude) if page.channel else None
    page.check()
    table = read_file(file, reading, model.columns)
    tell_untried_seasons(stated, table)
    if page.name:
        table = renamed(table, page.name)
    page.check_details(table)
    if table.is_panel:
        each = engine.engine(in_panel=True)
        workers = Workers(engine.threads)
        names = source_labels(table, [page.names] if page.names else [])
        alike = source_labels(table, column_list(page.attributes))
        overview = PanelOverview(
            table, stated, each, page.horizon, workers, page.pool, names, alike
        )
        tell(describe(overview.statuses))
        title = page.heading(page.name or "value", file)
        made = panel_page(overview, title, command, page.detail, targets, channel)
    else:
        series = table.single()
        found = None if targets is None else targets(series)  # Quick, so its errors come first.
        zones = None if channel is None else channel(series)
        fit = stated.fit(series, **asdict(engine))
        content = SeriesReport(fit, page.horizon, None, found, zones)
        if content.forecast is None:
            tell(f"warning: {content.warnings[-1]}")
        with progress_bar("Drawing", None, None):
            made = content.page(page.heading(series.name, file), command, table.notes)
    made.save(page.output)
    show(f"Wrote {page.output}. Open it in a browser: {page.output.resolve().as_uri()}")
