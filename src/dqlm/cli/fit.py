"""`dqlm fit`."""

from typing import Annotated, Literal

from cyclopts import Parameter

from dqlm.cli.console import OutputOptions
from dqlm.cli.modelling import EngineOptions, ModelOptions
from dqlm.cli.reading import ReadOptions
from dqlm.cli.sources import File, load

Tables = Literal[
    "paths", "components", "coefficients", "parameters", "calibration", "leave-one-out", "jumps"
]


def fit(
    file: File,
    /,
    *,
    table: Annotated[Tables, Parameter(group="Output")] = "paths",
    model: ModelOptions = ModelOptions(),
    engine: EngineOptions = EngineOptions(),
    reading: ReadOptions = ReadOptions(),
    output: OutputOptions = OutputOptions(),
) -> None:
    """Fit the quantiles of a series.

    Parameters
    ----------
    table
        Which table to write. paths has time, quantile, observed, estimate, lower, upper, one_step.
    """
    stated = model.model()
    result = stated.fit(load(file, reading, output, model.columns), **engine.arguments())
    frame = result.to_frame if table == "paths" else getattr(result, table.replace("-", "_"))
    output.deliver(frame, result.summary)
