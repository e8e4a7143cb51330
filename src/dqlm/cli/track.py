"""`dqlm track`."""

from collections import deque
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from dqlm.cli.console import tell
from dqlm.cli.modelling import ModelOptions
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
    """
    from dqlm.cli.streaming import stream_run, training
    from dqlm.series.wording import counted
    from dqlm.spec import checks
    from dqlm.tracking.updating import Tracking

    options.check(file, reading.future, state)
    if horizon is not None:
        checks.horizon(horizon)
    with stream_run("tracker", state, model, reading, options) as stream:
        follower = Tracking(stream.store.shared["model"], stream.gaps, training(train))
        frames = (frame for (frame,) in stream.run(file, reading, follower))
        if horizon is None:
            stream.write(frames)
        else:
            deque(frames, maxlen=0)
            stream.write_forecasts(horizon)
    if not stream.is_finished:
        return tell(stream.describe_stop())
    tell(f"Took in {counted(stream.counts.steps, 'new step')}.{stream.describe_skipped()}")
    stream.draw(partial(_draw, stream, horizon))


def _draw(
    stream: "StreamRun", horizon: int | None, ax: "Axes", name: str, steps: "pd.DataFrame"
) -> None:
    from dqlm.plots.labels import titled
    from dqlm.plots.quantiles import draw_forecast, draw_paths
    from dqlm.tracking.tracker import forecasts

    if horizon is None:
        frame = steps.rename(columns={"one_step": "estimate"})
        draw_paths(ax, frame, name, title=titled("One-step quantiles", name))
    else:
        (frame,) = forecasts(stream.store, horizon, None, stream.workers, [])
        seen = steps.drop_duplicates("time").set_index("time")["observed"].rename(name)
        draw_forecast(ax, frame, seen.tail(max(4 * horizon, 30)))
