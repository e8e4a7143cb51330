"""`dqlm backtest`."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

import dqlm
from dqlm.cli.console import OutputOptions
from dqlm.cli.modelling import ModelOptions
from dqlm.cli.reading import ReadOptions
from dqlm.cli.sources import File, load

if TYPE_CHECKING:
    import pandas as pd

Tables = Literal["scores", "horizons", "coverage", "breaches", "forecasts"]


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
    baselines: Annotated[bool, Parameter(negative="--no-baselines")] = True
    """Add naive, seasonal naive and rolling-quantile forecasts."""
    method: Literal["ep", "mcmc", "filter", "bayes-linear"] = "ep"
    """The engine, as for fit."""
    seed: int | None = None
    """Makes the sampler repeat its draws."""

    def arguments(self) -> dict[str, Any]:
        return asdict(self)


def tabulate(result: "dqlm.Backtest", table: Tables) -> "pd.DataFrame":
    if table == "horizons":
        return result.scores("horizon")
    return result.to_frame() if table == "forecasts" else getattr(result, table)()


def backtest(
    file: File,
    /,
    *,
    table: Annotated[Tables, Parameter(group="Output")] = "scores",
    design: BacktestOptions = BacktestOptions(),
    model: ModelOptions = ModelOptions(),
    reading: ReadOptions = ReadOptions(),
    output: OutputOptions = OutputOptions(),
) -> None:
    """Score forecasts made from past origins, beside simple baselines.

    Parameters
    ----------
    table
        Which table to write. horizons is scores by horizon, and breaches has the Kupiec and
        Christoffersen tests.
    """
    stated = model.model()
    result = dqlm.backtest(stated, load(file, reading, output, model.columns), **design.arguments())
    output.deliver(lambda: tabulate(result, table), result.summary)
