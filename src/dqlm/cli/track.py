"""`dqlm track`."""

from collections import deque
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from dqlm.cli.console import tell
from dqlm.cli.following import FollowOptions, Session, shared_settings, training
from dqlm.cli.modelling import ModelOptions
from dqlm.cli.reading import ReadOptions
from dqlm.cli.sources import File

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


def track(
    file: File,
    /,
    *,
    state: Path,
    train: str | None = None,
    horizon: int | None = None,
    model: ModelOptions = ModelOptions(),
    reading: ReadOptions = ReadOptions(),
    options: FollowOptions = FollowOptions(),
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
    from dqlm.series.wording import counted
    from dqlm.spec import checks
    from dqlm.storage.archive import locked
    from dqlm.tracking.fleet import open_shelf
    from dqlm.tracking.following import Tracking

    options.check(file, reading.future, state)
    if horizon is not None:
        checks.horizon(horizon)
    with locked(state), options.workers() as workers:
        shelf = open_shelf(state, "tracker", None if model == ModelOptions() else model.model())
        shared = shared_settings(shelf, model.model, model.columns, reading)
        job = Tracking(shared["model"], shared["gaps"], training(train))
        session = Session("tracker", state, shelf, shared, job, options, workers)
        frames = (frame for (frame,) in session.run(file, reading, job.train))
        if horizon is None:
            options.write(frames)
        else:
            deque(frames, maxlen=0)
            _forecast(session, horizon)
    tell(f"Took in {counted(session.steps, 'new step')}.{session.describe_skipped()}")
    session.draw(partial(_draw, session, horizon))


def _draw(
    session: Session, horizon: int | None, ax: "Axes", name: str, steps: "pd.DataFrame"
) -> None:
    from dqlm.panel.runner import Workers
    from dqlm.plots.labels import titled
    from dqlm.plots.quantiles import draw_forecast, draw_paths
    from dqlm.tracking.tracker import forecasts

    if horizon is None:
        frame = steps.rename(columns={"one_step": "estimate"})
        draw_paths(ax, frame, name, title=titled("One-step quantiles", name))
    else:
        assert session.shelf is not None
        (frame,) = forecasts(session.shelf, horizon, None, Workers(1), [])
        seen = steps.drop_duplicates("time").set_index("time")["observed"].rename(name)
        draw_forecast(ax, frame, seen.tail(max(4 * horizon, 30)))


def _forecast(session: Session, horizon: int) -> None:
    from dqlm.panel.status import Status, merged
    from dqlm.tracking.tracker import forecasts

    assert session.shelf is not None
    statuses: list[Status] = []
    session.options.write(forecasts(session.shelf, horizon, None, session.workers, statuses))
    if doubted := [each for each in statuses if each.status != "ok"]:
        session.report(merged(session.statuses, doubted))
