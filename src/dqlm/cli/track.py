"""`dqlm track`."""

from collections import deque
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from dqlm.cli.console import OutputOptions, tell
from dqlm.cli.modelling import Flag, ModelOptions
from dqlm.cli.reading import ReadOptions
from dqlm.cli.sources import File, StreamOptions

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from dqlm.cli.streaming import StreamRun


def track(
    file: File,
    /,
    *,
    state: Path,
    train: str | None = None,
    horizon: int | None = None,
    provisional: int | None = None,
    pool: Flag = False,
    model: ModelOptions = ModelOptions(),
    reading: ReadOptions = ReadOptions(),
    options: StreamOptions = StreamOptions(),
) -> None:
    """Take in the rows that are new since the last run, or follow a live pipe.

    Parameters
    ----------
    state
        The file that carries the tracker between runs. The first run makes it, and later runs take
        the model from it.
    train
        What a new series is fitted on: a number of steps, or a last time (2019-12 or ..2019). Left
        out, all of a file, or 100 rows of a pipe.
    horizon
        Write a forecast of this many steps after the last row, in place of the one-step rows.
    provisional
        How many of the last steps may still be revised. They are nowcast, and written again when
        they change.
    pool
        In a panel, let the series learn from each other when they are forecast. The state keeps it.
    """
    from dqlm.cli.streaming import stream_run, training
    from dqlm.series.wording import counted
    from dqlm.spec import checks
    from dqlm.tracking.store_updater import resolve_pool, resolve_provisional
    from dqlm.tracking.updating import Tracking

    if horizon is not None:
        checks.horizon(horizon)
    with stream_run("tracker", state, model, reading, options) as stream:
        revisable = resolve_provisional(stream.store, provisional)
        resolve_pool(stream.store, pool)
        follower = Tracking(stream.store.shared["model"], stream.gaps, training(train), revisable)
        frames = (frame for (frame,) in stream.run(file, reading, follower))
        if horizon is None:
            stream.write(frames)
        else:
            deque(frames, maxlen=0)
            stream.write_forecasts(horizon)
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
