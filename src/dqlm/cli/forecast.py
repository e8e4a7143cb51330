"""`dqlm forecast`."""

from dqlm.cli.console import OutputOptions
from dqlm.cli.modelling import EngineOptions, ModelOptions
from dqlm.cli.reading import ReadOptions
from dqlm.cli.sources import File, load


def forecast(
    file: File,
    /,
    *,
    horizon: int,
    model: ModelOptions = ModelOptions(),
    engine: EngineOptions = EngineOptions(),
    reading: ReadOptions = ReadOptions(),
    output: OutputOptions = OutputOptions(),
) -> None:
    """Forecast quantiles of the next observations.

    Parameters
    ----------
    horizon
        How many steps ahead.
    """
    stated = model.model()
    fit = stated.fit(load(file, reading, output, model.columns), **engine.arguments())
    result = fit.forecast(horizon)
    output.deliver(result.to_frame, lambda: repr(result))
