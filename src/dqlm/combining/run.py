"""`combine`: read the forecasts and the values, add any saved ones, and replay them."""

import logging
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import pandas as pd

from dqlm.combining.forecasts import Faults, place_forecasts
from dqlm.combining.observed import on_calendar, read_observed, series_for, shared_calendar
from dqlm.combining.replay import COMBINATION, Replay
from dqlm.combining.result import Combination
from dqlm.combining.sources import Given, read_forecasts
from dqlm.combining.spellings import with_one_spelling
from dqlm.combining.state import State
from dqlm.errors import InputError
from dqlm.files.atomic import AnyPath
from dqlm.files.options import Options
from dqlm.forecasting.plausibility import doubt
from dqlm.series.wording import counted, listed, quoted
from dqlm.spec import checks
from dqlm.storage.archive import locked, real_path

_USUAL = (0.1, 0.5, 0.9)


def combine(
    forecasts: Any,
    observed: Any = None,
    quantiles: Iterable[float] | float | None = None,
    *,
    target: str | None = None,
    state: AnyPath | None = None,
    progress: bool | None = None,
) -> Combination:
    """Weigh forecasts by their past losses, and recalibrate the result.

    Each origin's combination uses only the values up to that origin. One model alone is
    recalibrated, and point forecasts gain quantiles.

    Parameters
    ----------
    forecasts
        A frame or a file of model, id, origin, time, quantile and value. A point forecast has no
        quantile, and model and id are optional. Or a table with a column for each model, such as
        StatsForecast's cross-validation; or a hubverse folder.
    observed
        What `dqlm.read` takes or returns, or a frame of id, time and value. Left out, they are the
        forecasts' own column y, observed or actual, or the hub's target data.
    quantiles
        Left out, those of the forecasts, or 0.1, 0.5 and 0.9 for points.
    target
        One of a hub's targets. Left out, that with the most forecasts.
    state
        A file that keeps the forecasts and values, so that a later call needs only the new ones.
    progress
        Whether to show a progress bar. Left out, a terminal does.
    """
    result = combine_files(forecasts, observed, quantiles, target, state, Options(), progress)
    for message in result.warnings:
        doubt(message)
    return result


def combine_files(
    forecasts: Any, observed: Any, quantiles: Iterable[float] | float | None, target: str | None,
    path: AnyPath | None, options: Options, progress: bool | None = None,
) -> Combination:  # fmt: skip
    """With the reader's options. Warnings are left in the result."""
    wanted = None if quantiles is None else checks.quantiles(quantiles)
    with nullcontext() if path is None else locked(path):
        saved = State.load(path) if path is not None and real_path(path).exists() else None
        given = read_forecasts(forecasts, options, target or (saved.target if saved else None))
        if saved and (
            saved.target != given.target or bool(saved.id_columns) != bool(given.id_columns)
        ):
            raise InputError(f"{path} holds forecasts of something else. Name another state.")
        given, faults = with_one_spelling(given, saved), Faults()
        state, doubts = _state(given, observed, options, faults, saved)
        if state.observed.empty and path is None:
            raise InputError(
                "There are no observed values to learn from. Give them after the forecasts, or "
                "beside them in a column named actual."
            )
        levels = tuple(state.forecasts.levels.tolist())
        replay = Replay(state, wanted or (_USUAL if levels == (0.5,) else levels))
        if COMBINATION in replay.models:
            raise InputError(f"{COMBINATION!r} is the result's name. Give that model another.")
        logging.getLogger("dqlm").info(_described(replay, given))
        replay.run(faults, progress)
        if path is not None:
            replace(state, issued=replay.issued).save(path)
    doubts = [*given.warnings, *doubts, *faults.messages, *_unscored(replay)]
    return Combination(replay, _are_numbers(forecasts, given), tuple(doubts))


def _state(
    given: Given, observed: Any, options: Options, faults: Faults, saved: State | None
) -> tuple[State, list[str]]:
    ids = [id for part in given.parts for id in part.ids.categories]
    if saved is not None and given.id_columns:
        ids += saved.forecasts.keys["id"].unique().tolist()
    found, conflicts = read_observed(observed, given, options)
    series, doubts = series_for(sorted(set(ids)), found)
    calendar = saved.calendar if saved else shared_calendar(series.values(), given.parts)
    forecasts = place_forecasts(given.parts, calendar, faults)
    new = State(calendar, forecasts, on_calendar(series, calendar), given.target, given.id_columns)
    return saved.after(new) if saved else new, [*conflicts, *doubts]


def _described(replay: Replay, given: Given) -> str:
    models = listed(map(quoted, replay.models), most=6)
    notes = given.notes
    if any(part.origins is None and part.horizons is None for part in given.parts):
        notes = [*notes, "with no origin or horizon, each is taken to be one step ahead"]
    text = f"Combining {counted(len(replay.models), 'model')}: {models}"
    return "; ".join([text, *notes]) + "."


def _unscored(replay: Replay) -> list[str]:
    if len(replay.origins) == 1 or (replay.outcomes == replay.outcomes).any():
        return []
    return [
        "No forecast has an observed value, so nothing was learned. Check that the times match."
    ]


def _are_numbers(forecasts: Any, given: Given) -> bool:
    """Whether a frame's ids were whole numbers, as the result's must then be to merge with it."""
    if not isinstance(forecasts, pd.DataFrame) or len(given.id_columns) != 1:
        return False
    column = forecasts.get(given.id_columns[0])
    return column is not None and column.dtype.kind in "iu"
