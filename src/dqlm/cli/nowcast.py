"""`dqlm nowcast`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from cyclopts import Parameter

from dqlm.cli.console import OutputOptions, tell, typed_command
from dqlm.cli.modelling import Flag, quantile_list
from dqlm.cli.reading import ReadOptions
from dqlm.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from dqlm.nowcasting.result import Nowcast


@Parameter(name="*", group="Output")
@dataclass(frozen=True, kw_only=True)
class TableOptions:
    table: Literal["steps", "history", "delays", "backtest", "scores", "left-out"] = "steps"
    """Write the recent steps' quantiles, the whole series at one quantile, the delays, past
    nowcasts or their scores by age, or the rows that could not be used."""
    total: int | None = None
    """Give the sum of the last so many steps, such as 7."""
    together: Flag = False
    """Add the ids up."""
    format: Literal["long", "hub"] = "long"
    """A row for each quantile, or the forecast hubs' table of 23."""
    target: str | None = None
    """The hub format's target. Left out, the value column's name."""
    location: str | None = None
    """The hub format's location, for one series. Otherwise it is the id."""
    reference_date: str | None = None
    """The hub format's reference date, as YYYY-MM-DD. Left out, it is the last step."""

    def check(self, quantiles: str | None) -> None:
        is_hub = self.format == "hub"
        if is_hub and (
            self.table != "steps" or self.total is not None or self.together or quantiles
        ):
            raise InputError(
                "--format hub has each step and id at 23 levels. "
                "Leave out --table, --total, --together and --quantiles."
            )
        if not is_hub and (self.target or self.location or self.reference_date):
            raise InputError("--target, --location and --reference-date go with --format hub.")
        if self.total is not None and self.table != "steps":
            raise InputError(f"--total has no place in --table {self.table}. Leave one out.")
        if self.table == "history" and "," in (quantiles or ""):
            raise InputError("--table history has one quantile, such as --quantiles 0.1.")
        if quantiles and self.table in ("delays", "left-out"):
            raise InputError(f"--quantiles has no place in --table {self.table}. Leave one out.")
        if self.together and self.table not in ("steps", "history"):
            raise InputError(f"--together has no place in --table {self.table}. Leave one out.")

    def frame(self, result: "Nowcast") -> "pd.DataFrame":
        by_id = not self.together
        quantile = result.quantiles[len(result.quantiles) // 2]
        if self.format == "hub":
            named = {"target": self.target, "reference_date": self.reference_date}
            return result.to_hub(location=self.location, **named)
        if self.total is not None:
            return result.total(self.total, by_id=by_id)
        return {
            "steps": lambda: result.to_frame(by_id=by_id),
            "history": lambda: result.history(quantile, by_id=by_id),
            "delays": result.delays,
            "backtest": lambda: result.backtest().to_frame(),
            "scores": lambda: result.backtest().scores("age"),
            "left-out": result.left_out,
        }[self.table]()


def nowcast(
    file: Annotated[str, Parameter(allow_leading_hyphen=True)],
    /,
    *,
    reported: str | None = None,
    snapshots: Flag = False,
    as_of: str | None = None,
    max_delay: int | None = None,
    quantiles: str | None = None,
    report: Annotated[Path | None, Parameter(group="Output")] = None,
    tables: TableOptions = TableOptions(),
    reading: ReadOptions = ReadOptions(),
    output: OutputOptions = OutputOptions(),
) -> None:
    """Estimate what recent days or weeks will come to, once the late reports are in.

    Args:
        file: A line list, or counts by both dates (--value); - for standard input. Or a folder of
            snapshots, each with its date in its name.
        reported: The column that dates each report. --time dates the event.
        snapshots: Each value is the whole count as it stood on its report's date.
        as_of: The present, as YYYY-MM-DD. Later reports are ignored. Left out, the last report's
            date.
        max_delay: The steps after which a count is complete. Left out, those after which it changes
            by under 1%.
        quantiles: The levels to give (0.025,0.1,0.25,0.5,0.75,0.9,0.975).
        report: Also write a bulletin, to this .html file.
    """
    from dqlm.files.writer import with_text_times
    from dqlm.nowcasting.result import QUANTILES, nowcast_with
    from dqlm.results.text import table

    tables.check(quantiles)
    levels = quantile_list(quantiles) if quantiles else QUANTILES
    options = reading.checked(())
    result = nowcast_with(file, reported, snapshots, options, as_of, max_delay, levels)
    for note in *result.notes, *(f"warning: {warning}" for warning in result.warnings):
        tell(note)
    frame = tables.frame(result)
    is_plain = tables == TableOptions()
    output.deliver(
        lambda: frame, result.summary if is_plain else lambda: table(with_text_times(frame))
    )
    output.draw(lambda ax: result.plot("delays" if tables.table == "delays" else "nowcast", ax=ax))
    if report is not None:
        from dqlm.reporting.nowcast import nowcast_page

        nowcast_page(result, None, command=typed_command()).save(report)
