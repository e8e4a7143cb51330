"""`dqlm targets`."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

import dqlm
from dqlm.cli.console import OutputOptions, tell
from dqlm.cli.modelling import EngineOptions, ModelOptions, Repeated
from dqlm.cli.reading import ReadOptions
from dqlm.cli.sources import Data, File, PanelOptions
from dqlm.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from dqlm.series import Series

Tables = Literal["targets", "projection", "forecast"]


def _reduction(text: str) -> tuple[int, float]:
    year, _, share = text.partition("=")
    try:
        return int(year), float(share.removesuffix("%")) / (100 if share.endswith("%") else 1)
    except ValueError:
        raise InputError(
            f"--reduction takes YEAR=SHARE, such as 2030=50% or 2030=0.5, not {text!r}."
        ) from None


@Parameter(name="*", group="Targets")
@dataclass(frozen=True, kw_only=True)
class TargetOptions:
    preset: Literal["end-tb"] | None = None
    """The WHO's End TB path: 20%, 50%, 80% and 90% by 2020, 2025, 2030 and 2035, against 2015."""
    reduction: Repeated = ()
    """A target of your own, as YEAR=SHARE, such as 2030=50%. Repeat it for several."""
    base: int | None = None
    """The year that reductions are measured from."""
    aggregate: Literal["sum", "mean"] = "sum"
    """Whether a year is the sum of its values or their mean."""
    until: int | None = None
    """The last year to use, to see how things looked then."""

    def arguments(self) -> dict[str, Any]:
        """For `dqlm.targets`."""
        pairs = [_reduction(text) for part in self.reduction for text in part.split(",")]
        if pairs and self.preset:
            raise InputError("Give --preset or --reduction, not both.")
        if len(dict(pairs)) < len(pairs):
            raise InputError("Give each year one --reduction.")
        return {
            "reductions": dict(pairs) or self.preset or "end-tb",
            "base": self.base,
            "aggregate": self.aggregate,
            "until": self.until,
        }


def targets(
    file: File,
    /,
    *,
    table: Annotated[Tables, Parameter(group="Output")] = "targets",
    goals: TargetOptions = TargetOptions(),
    model: ModelOptions = ModelOptions(),
    engine: EngineOptions = EngineOptions(),
    reading: ReadOptions = ReadOptions(),
    output: OutputOptions = OutputOptions(),
    panel: PanelOptions = PanelOptions(),
) -> None:
    """Give the probability that a yearly total or rate falls to its targets, for each series.

    Args:
        table: Which table to write. projection has the quantiles' paths, and forecast the quantiles
            of the yearly values to come.
    """
    arguments: dict[str, Any] = goals.arguments() | asdict(engine) | {"model": model.model()}
    data = panel.load(file, reading, output, model.columns)
    if data.series is None:
        return _judge_panel(data, table, arguments)
    result = dqlm.targets(data.series, **arguments)
    output.deliver(lambda: _frame(result, table), result.summary)
    output.draw(lambda ax: result.plot(ax=ax))


def _frame(result: "dqlm.Targets", table: str) -> "pd.DataFrame":
    if table == "projection":
        return result.projection()
    return result.to_frame() if table == "targets" else result.forecast.to_frame()


def _judge(
    table: str, arguments: dict[str, Any], id: str, series: "Series"
) -> tuple["pd.DataFrame", Sequence[str]]:
    from dqlm.targeting.result import variability_of

    result = dqlm.targets(series, **arguments)
    frame = _frame(result, table)
    if table == "targets":
        trend = variability_of(result)
        frame["variability"] = trend.verdict if trend else "unknown"
    return frame, ()


def _judge_panel(data: Data, table: str, arguments: dict[str, Any]) -> None:
    from dqlm.panel.jobs import Job
    from dqlm.results.frames import stack
    from dqlm.results.trends import panel_variability

    verdicts: dict[str, str] = {}

    def note(frame: "pd.DataFrame") -> "pd.DataFrame":
        if "variability" in frame:
            known = frame[frame["variability"] != "unknown"]
            verdicts.update(zip(known["id"], known["variability"], strict=True))
        return frame

    work = partial(_judge, table, arguments | {"threads": 1, "progress": False})
    data.run(Job("Judging", work, stack, most=4), arguments["threads"], note)
    if verdicts:
        tell(panel_variability(verdicts))
