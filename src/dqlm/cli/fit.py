"""`dqlm fit`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from dqlm.choices import FitTable
from dqlm.cli.console import OutputOptions
from dqlm.cli.modelling import EngineOptions, ModelOptions, numbers
from dqlm.cli.reading import ReadOptions, column_list
from dqlm.cli.sources import File, PanelOptions, tell_untried_seasons
from dqlm.errors import InputError

Table = Literal[FitTable, "slope", "contrast", "return-periods", "common", "common-paths"]


def fit(
    file: File,
    /,
    *,
    table: Annotated[Table, Parameter(group="Output")] = "paths",
    start: Annotated[str | None, Parameter(group="Output")] = None,
    end: Annotated[str | None, Parameter(group="Output")] = None,
    years: Annotated[str | None, Parameter(group="Output")] = None,
    above: Annotated[str | None, Parameter(group="Output")] = None,
    at: Annotated[str | None, Parameter(group="Output")] = None,
    between: Annotated[str | None, Parameter(group="Output")] = None,
    groups: Annotated[str | None, Parameter(group="Panel")] = None,
    save: Annotated[Path | None, Parameter(group="Output")] = None,
    model: ModelOptions = ModelOptions(),
    engine: EngineOptions = EngineOptions(),
    reading: ReadOptions = ReadOptions(),
    output: OutputOptions = OutputOptions(),
    panel: PanelOptions = PanelOptions(),
) -> None:
    """Fit the quantiles of a series, or of each series in a panel.

    Args:
        table: Which table to write. paths has time, quantile, observed, estimate, lower, upper,
            one_step. contrast compares the highest quantile with the lowest, and effect needs
            --exclude, and common and common-paths need --pool.
        start: The first date of a long-run trend.
        end: Its last date.
        years: The periods of return-levels, such as 10,100. Left out, 2,5,10,25,50,100.
        above: The values of return-periods, such as 15000,22000.
        at: The date for either of those tables. Left out, the last.
        between: Two quantiles, such as 0.1,0.9, for the long-run trend of the range between them.
        groups: With --pool, columns of nested groups, broadest first, such as region,state.
        save: Also keep the whole fit in this file, for dqlm.Fit.load.
    """
    from dqlm.cli.summaries import first_rows, fit_summary, tell_warnings
    from dqlm.cli.tables import TableRequest
    from dqlm.model import fit_series
    from dqlm.panel.coefficients import check_pooled_fit, pooled_fit
    from dqlm.results.fit import Fit

    stated = model.model()
    name = "paths" if table.startswith("common") else table
    if panel.pool:
        check_pooled_fit(stated, name)
    elif name != table or groups is not None:
        option = "--groups" if groups is not None else f"--table {table}"
        raise InputError(f"{option} belongs to a panel's pooled fit. Add --pool.")
    pair = None if between is None else tuple(numbers(between, "--between"))
    request = TableRequest(name, start, end, engine.seed or 0, pair)
    periods = None if years is None else numbers(years, "--years")
    values = None if above is None else numbers(above, "--above")
    request = replace(request, years=periods, above=values, at=at)
    job = request.job(stated, engine.engine(in_panel=True))
    data = panel.load(file, reading, output, model.columns)
    if data.series is None or not output.is_readable:  # The summary says it.
        tell_untried_seasons(stated, data.source)
    if data.series is None:
        if save is not None:
            raise InputError("--save keeps one series, but this is a panel. See dqlm track.")
        if panel.pool:
            each = engine.engine(in_panel=True)
            columns = list(column_list(groups))
            nesting = columns, data.labels(columns)
            with panel.workers(engine.threads) as workers:
                job, common = pooled_fit(stated, each, name, data.source, workers, nesting)
            if name != table:
                frame = common.frame("paths" if table == "common-paths" else None)
                return output.deliver(lambda: frame, lambda: first_rows(frame, len(frame)))
        return data.run(job, engine.threads)
    result = Fit(fit_series(stated, data.series, engine.engine()))
    if save is not None:
        result.save(save)
    tell_warnings(request.warnings(result), output)
    output.deliver(lambda: request.frame(result), lambda: fit_summary(result, request, model))
    output.draw(lambda ax: request.draw(result, ax))
