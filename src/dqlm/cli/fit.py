"""`dqlm fit`."""

from typing import Annotated, Literal

from cyclopts import Parameter

from dqlm.cli.console import OutputOptions
from dqlm.cli.modelling import EngineOptions, ModelOptions
from dqlm.cli.panel import PanelOptions
from dqlm.cli.reading import ReadOptions
from dqlm.cli.sources import File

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
    panel: PanelOptions = PanelOptions(),
) -> None:
    """Fit the quantiles of a series, or of each series in a panel.

    Parameters
    ----------
    table
        Which table to write. paths has time, quantile, observed, estimate, lower, upper, one_step.
    """
    from dqlm.cli.summaries import fit_summary, tell_warnings
    from dqlm.forecasting.fitting import fit_statement
    from dqlm.results.fit import Fit
    from dqlm.workflows.panel.jobs import fit_frame, fit_job

    stated = model.model()
    job = fit_job(stated, engine.engine(in_panel=True), table)
    data = panel.load(file, reading, output, model.columns)
    if data.series is None:
        return data.run(job, engine.threads)
    result = Fit(fit_statement(stated, data.series, engine.engine()))
    tell_warnings(result.warnings, output)
    output.deliver(lambda: fit_frame(result, table), lambda: fit_summary(result, table, model))
    kind = table if table in ("components", "coefficients", "calibration", "jumps") else "paths"
    output.draw(lambda ax: result.plot(kind, ax=ax))
