"""`dqlm backtest`."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

import dqlm
from dqlm.choices import BacktestTable, Method
from dqlm.cli.console import OutputOptions, show
from dqlm.cli.modelling import Flag, ModelOptions
from dqlm.cli.reading import ReadOptions
from dqlm.cli.sources import File, PanelOptions, tell_untried_seasons


@Parameter(name="*", group="Backtest")
@dataclass(frozen=True, kw_only=True)
class BacktestOptions:
    horizon: int = 1
    """How many steps each forecast looks ahead."""
    start: str | None = None
    """The first origin: the time of the last value that the first forecast sees."""
    origins: int | None = None
    """How many origins. Without this and --start, the second half, up to the latest 1,000."""
    stride: int = 1
    """Steps from one origin to the next."""
    refit: int | None = None
    """Tune at one origin in this many, or only once for 0. Left out, whenever the past has grown
    by a tenth."""
    total: Flag = False
    """Score the sum over each lead time, in place of each step's value."""
    shortfall: Flag = False
    """Also forecast the mean beyond each quantile. --table breaches then tests it."""
    baselines: Annotated[bool, Parameter(negative="--no-baselines")] = True
    """Add naive, seasonal naive and rolling-quantile forecasts."""
    method: Method = "ep"
    """The engine, as for fit. Forecasts come from the filter, whichever is named."""
    seed: int | None = None
    """As for fit. A backtest repeats exactly without it."""


def backtest(
    file: File,
    /,
    *,
    table: Annotated[BacktestTable, Parameter(group="Output")] = "scores",
    against: Annotated[Path | None, Parameter(group="Backtest")] = None,
    design: BacktestOptions = BacktestOptions(),
    model: ModelOptions = ModelOptions(),
    reading: ReadOptions = ReadOptions(),
    output: OutputOptions = OutputOptions(),
    panel: PanelOptions = PanelOptions(),
    totals: Annotated[str | None, Parameter(group="Panel")] = None,
    lead_time: Annotated[str | None, Parameter(group="Panel")] = None,
    by: Annotated[str | None, Parameter(group="Panel")] = None,
    unit_value: Annotated[str | None, Parameter(group="Panel")] = None,
    threads: Annotated[int | None, Parameter(group="Panel")] = None,
) -> None:
    """Score forecasts made from past origins, beside simple baselines.

    Args:
        table: Which table to write. horizons is scores by horizon, and breaches has the Kupiec and
            Christoffersen tests. inventory replays orders up to each quantile of the total: one in
            each stride, to last for the horizon.
        against: A file of your own past forecasts, as dqlm combine takes them, to score on the same
            origins. --table comparison says whether the difference is more than chance.
        totals: Also score the sums by these columns, and the grand total. 'all' gives only that.
        lead_time: A column of lead times, in steps. Score each series' sums as far as its own.
        by: Add the scores or the inventory of the groups of these columns, and of all series, by
            volume. 'all' gives only that.
        unit_value: A column, such as a price, that makes --by weigh the series by value.
        threads: Threads to use. Left out, one for each core.
    """
    from dqlm.backtesting.against import Against
    from dqlm.cli.panels import grouping, lead_times
    from dqlm.panel.jobs import BaselineComparison, backtest_frame, backtest_plan
    from dqlm.panel.total_backtests import backtest_job

    stated = model.model()
    design = replace(design, total=design.total or lead_time is not None or table == "inventory")
    theirs = against and Against.of(against, reading.checked(()))
    plan = backtest_plan(stated, table, against=theirs, **asdict(design))
    data = panel.load(file, reading, output, model.columns)
    tell_untried_seasons(stated, data.source)
    if data.series is None:
        plan.attributes = data.attributes
        plan.lead_times = lead_times(data, lead_time)
        columns = grouping(totals), grouping(by)
        job = backtest_job(plan, table, panel.pool, data.labels, *columns, unit_value)
        comparison = BaselineComparison()
        is_summed = output.is_readable and table == "scores"
        data.run(job, threads, comparison.note if is_summed else None)
        if text := comparison.text():
            show(f"\n{text}")
        return
    result = dqlm.backtest(stated, data.series, against=theirs, **asdict(design))
    output.deliver(lambda: backtest_frame(result, table), result.summary)
    output.draw(lambda ax: result.plot("forecasts" if table == "forecasts" else "scores", ax=ax))
