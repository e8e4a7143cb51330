"""`dqlm forecast`."""

from dataclasses import asdict, dataclass, replace
from typing import Annotated

from cyclopts import Parameter

from dqlm.choices import ForecastFormat
from dqlm.cli.console import OutputOptions
from dqlm.cli.modelling import EngineOptions, Flag, ModelOptions
from dqlm.cli.reading import ReadOptions
from dqlm.cli.sources import File, PanelOptions, tell_untried_seasons
from dqlm.errors import InputError


@Parameter(name="*", group="Forecast")
@dataclass(frozen=True, kw_only=True)
class ForecastOptions:
    format: ForecastFormat = "long"
    """A row for each quantile, a column for each, the forecast hubs' table of 23, or that table
    as CDC's FluSight hub validates it."""
    target: str | None = None
    """The hub format's target. Left out, the value column's name, or FluSight's admissions."""
    reference_date: str | None = None
    """The hub format's reference date, as YYYY-MM-DD. Left out, it is the last step of the data;
    for FluSight, the Saturday after the last week."""
    first_horizon: Annotated[int | None, Parameter(allow_leading_hyphen=True)] = None
    """The hub format's horizon for the first step ahead (1)."""
    total: Flag = False
    """Give quantiles of the sum over each lead time."""
    mean: Flag = False
    """Give means, which add up across steps and series. With --total, they are summed."""
    above: float | None = None
    """Give the probability of a value above this, at each step and at any step so far."""
    below: float | None = None
    """The same, for a value below this."""
    paths: int | None = None
    """Give this many joint samples of the future. --seed repeats them."""
    shortfall: float | None = None
    """Give the mean beyond the quantile at this level, for each step and each lead time's sum."""
    components: Flag = False
    """Give the median's parts: level, seasons, regressors and holidays. --plot draws them."""
    weights: Flag = False
    """Give the weight that each expert has at each horizon."""


def forecast(
    file: File,
    /,
    *,
    horizon: Annotated[int | None, Parameter(group="Forecast")] = None,
    wanted: ForecastOptions = ForecastOptions(),
    location: Annotated[str | None, Parameter(group="Forecast")] = None,
    totals: Annotated[str | None, Parameter(group="Panel")] = None,
    lead_time: Annotated[str | None, Parameter(group="Panel")] = None,
    model: ModelOptions = ModelOptions(),
    engine: EngineOptions = EngineOptions(),
    reading: ReadOptions = ReadOptions(),
    output: OutputOptions = OutputOptions(),
    panel: PanelOptions = PanelOptions(),
) -> None:
    """Forecast quantiles of the next observations, for a series or each series in a panel.

    Args:
        horizon: How many steps ahead. Left out, it suits a lone series' step: 12 months, or 8
            weeks.
        location: The hub format's location, for one series. In a panel it is the id.
        totals: Add the sums by these columns, such as region,brand, and the grand total. 'all'
            gives only that.
        lead_time: A column of lead times, in steps. Give each series' sum over its own.
    """
    from dqlm.cli.panels import forecast_panel, lead_times
    from dqlm.cli.summaries import forecast_summary, tell_warnings
    from dqlm.panel.forecasts import ForecastRequest
    from dqlm.reporting.words import usual_horizon
    from dqlm.results.forecast import Forecast
    from dqlm.results.frames import as_observed
    from dqlm.spec.model_spec import quantile_levels

    wanted = replace(wanted, total=wanted.total or lead_time is not None)
    steps = 1 if horizon is None else horizon  # So that the rest is checked before any reading.
    request = ForecastRequest(model.model(), engine.engine(in_panel=True), steps, **asdict(wanted))
    if location is not None and request.hub is None:
        raise InputError("--location names a column of the hub format. Add --format hub.")
    data = panel.load(file, reading, output, model.columns, draws_panels=True)
    tell_untried_seasons(request.model, data.source)
    if output.is_readable and output.output is None and request.has_quantile_rows:
        request = replace(request, format="wide")  # Easier on the eye.
    if (series := data.series) is None:
        if horizon is None:
            raise InputError("--horizon is required for a panel.")
        if location is not None:
            raise InputError("In a panel the location is the id. Leave out --location.")
        leads = lead_times(data, lead_time)
        request = replace(request, lead_times=leads, attributes=data.attributes)
        return forecast_panel(data, request, panel.pool, totals, output, engine.threads)
    known = [name for name in model.columns if name in series.future]
    steps = horizon or usual_horizon(series, known)
    request = replace(request, engine=engine.engine(), horizon=steps)
    if output.is_readable and model.is_automatic:
        result, warnings, chosen = request.explained(series)
    else:
        result, warnings = request.forecast(series)
        chosen = None
    frame, more = request.frame(result, series, location)
    warnings = [*warnings, *more]
    tell_warnings(warnings, output)
    output.deliver(
        lambda: frame,
        lambda: forecast_summary(request, series, frame, warnings, model, chosen, result),
    )
    levels = quantile_levels(request.model)
    history = as_observed(request.model, series)
    kind = "components" if wanted.components else "fan"
    output.draw(lambda ax: Forecast(levels, result, series.name, history).plot(kind, ax=ax))
