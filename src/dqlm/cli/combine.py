"""`dqlm combine`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from dqlm.cli.console import OutputOptions, tell
from dqlm.cli.modelling import Flag, quantile_list
from dqlm.cli.reading import ReadOptions
from dqlm.errors import InputError


@Parameter(name="*", group="Combination")
@dataclass(frozen=True, kw_only=True)
class CombineOptions:
    quantiles: str | None = None
    """Levels, such as 0.1,0.5,0.9, or 'hub' for the hubs' 23. Left out, those of the forecasts."""
    target: str | None = None
    """One of a hub's targets. Left out, that with the most forecasts."""
    state: Path | None = None
    """Keep the forecasts and values in this file, so that the next run needs only the new ones."""
    table: Literal["forecasts", "weights", "scores"] = "forecasts"
    """Which table to write, and to draw."""
    by: Literal["horizon", "id"] | None = None
    """Give the weights or the scores for each horizon, or for each series."""
    latest: Flag = False
    """Give only the forecasts from the last origin."""
    format: Literal["long", "hub"] = "long"
    """A row for each quantile, or the hubverse's table for the last origin."""
    report: Path | None = None
    """Also write an HTML report to this file."""


def combine(
    forecasts: Annotated[str, Parameter(allow_leading_hyphen=True)],
    observed: Annotated[str, Parameter(allow_leading_hyphen=True, show_default=False)] = "",
    /,
    *,
    wanted: CombineOptions = CombineOptions(),
    reading: ReadOptions = ReadOptions(),
    output: OutputOptions = OutputOptions(),
) -> None:
    """Weigh anyone's forecasts by their past losses, and recalibrate the result.

    Args:
        forecasts: A file of model, id, origin, time, quantile and value; one with a column for each
            model; or a hubverse folder.
        observed: A file of the values that came true. Left out, they are the forecasts' own column
            y, observed or actual, or the hub's target data.
    """
    from dqlm.cli.paths import data_path
    from dqlm.combining.run import combine_files

    if wanted.table == "forecasts" and wanted.by:
        raise InputError("--by is for --table weights and --table scores.")
    if wanted.table != "forecasts" and (wanted.latest or wanted.format == "hub"):
        raise InputError("--latest and --format are for --table forecasts.")
    levels = None if wanted.quantiles is None else quantile_list(wanted.quantiles)
    values = data_path(observed) if observed else None
    result = combine_files(
        forecasts, values, levels, wanted.target, wanted.state, reading.checked(())
    )
    for message in result.warnings:
        tell(f"warning: {message}")
    tables = {
        "forecasts": lambda: result.to_frame(latest=wanted.latest),
        "weights": lambda: result.weights(wanted.by),
        "scores": lambda: result.scores(wanted.by),
    }
    output.deliver(
        result.to_hub if wanted.format == "hub" else tables[wanted.table], result.summary
    )
    output.draw(lambda ax: result.plot(wanted.table, ax=ax))
    if wanted.report is not None:
        from dqlm.reporting.combination import combination_page

        combination_page(result).save(wanted.report)
