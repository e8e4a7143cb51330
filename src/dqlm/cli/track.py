"""`dqlm track`."""

from collections import deque
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from cyclopts import Parameter

from dqlm.cli.console import OutputOptions, tell
from dqlm.cli.modelling import Flag, ModelOptions
from dqlm.cli.reading import ReadOptions, column_list
from dqlm.cli.sources import File, StreamOptions

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from dqlm.cli.streaming import StreamRun


@Parameter(name="*", group="Forecast")
@dataclass(frozen=True, kw_only=True)
class ForecastOptions:
    horizon: int | None = None
    """Write a forecast of this many steps after the last row, in place of the one-step rows."""
    total: Flag = False
    """Give quantiles of the sum over each lead time."""
    mean: Flag = False
    """Give the mean, which adds up over steps and series."""
    paths: int | None = None
    """Give this many joint samples of the future."""
    seed: int | None = None
    """Makes the sample paths repeat."""
    totals: str | None = None
    """In a panel, add the sums by these columns, and the grand total. 'all' gives only that."""
    lead_time: str | None = None
    """In a panel, a column of lead times, in steps. Give each series' sum over its own."""


def track(
    file: File,
    /,
    *,
    state: Path,
    train: str | None = None,
    provisional: int | None = None,
    pool: Flag = False,
    attributes: str | None = None,
    wanted: ForecastOptions = ForecastOptions(),
    model: ModelOptions = ModelOptions(),
    reading: ReadOptions = ReadOptions(),
    options: StreamOptions = StreamOptions(),
) -> None:
    """Take in the rows that are new since the last run, or follow a live pipe.

    Args:
        state: The file that carries the tracker between runs. The first run makes it, and later
            runs take the model from it.
        train: What a new series is fitted on: a number of steps, or a last time (2019-12 or
            ..2019). Left out, all of a file, or 100 rows of a pipe.
        provisional: How many of the last steps may still be revised. They are nowcast, and written
            again when they change.
        pool: In a panel, let the series learn from each other when they are forecast. The state
            keeps it.
        attributes: Columns that say which series are alike, such as category,brand. The state keeps
            them.
    """
    from dqlm.cli.panels import grouping
    from dqlm.cli.streaming import stream_run, training
    from dqlm.model import make_engine
    from dqlm.panel.forecasts import ForecastRequest
    from dqlm.panel.sharing import check_totals
    from dqlm.series.usage import applied
    from dqlm.series.wording import counted
    from dqlm.tracking.shared_record import resolve_pool, resolve_provisional
    from dqlm.tracking.updating import Tracking

    horizon = wanted.horizon
    totals = grouping(wanted.totals)
    total = wanted.lead_time or wanted.total
    if horizon is not None:  # Refuse a bad request before any row is taken.
        request = ForecastRequest(
            model.model(),
            make_engine(seed=wanted.seed),
            horizon,
            total=bool(total),
            mean=wanted.mean,
            paths=wanted.paths,
        )
        if totals is not None:
            check_totals(request)
    with stream_run("tracker", state, model, reading, options) as stream:
        revisable = resolve_provisional(stream.store, provisional)
        stream.is_changed = pool and not stream.store.shared.get("pool")
        resolve_pool(stream.store, pool)
        if stream.store.shared.get("pool"):
            applied("attributes")
        others = (*(totals or ()), *filter(None, [wanted.lead_time]))
        stream.labelled = column_list(attributes), others
        follower = Tracking(stream.store.shared["model"], stream.gaps, training(train), revisable)
        frames = (frame for (frame,) in stream.run(file, reading, follower))
        if horizon is None:
            stream.write(frames)
        else:
            deque(frames, maxlen=0)
            stream.write_forecasts(
                horizon,
                totals=totals,
                total=total,
                seed=wanted.seed,
                mean=wanted.mean,
                paths=wanted.paths,
            )
    if not stream.is_finished:
        return tell(stream.describe_stop())
    steps = counted(stream.counts.steps, "new step")
    tell(f"Took in {steps}.{stream.describe_revised()}{stream.describe_skipped()}")
    if horizon is None:
        return stream.draw(_draw_steps)
    OutputOptions(plot=options.plot).draw(partial(_draw_forecast, stream, horizon))


def _draw_steps(ax: "Axes", name: str, steps: "pd.DataFrame") -> None:
    from dqlm.plots.labels import titled
    from dqlm.plots.quantiles import draw_paths

    frame = steps[["time", "quantile", "observed"]].assign(estimate=steps["one_step"])
    draw_paths(ax, frame, name, title=titled("One-step quantiles", name))


def _draw_forecast(stream: "StreamRun", horizon: int, ax: "Axes") -> None:
    from dqlm.tracking.tracker import Tracker

    Tracker(next(iter(stream.store.values()))).forecast(horizon).plot(ax=ax)
