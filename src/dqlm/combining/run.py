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
    recalibrated, and point forecasts gain quantiles. Models may join, leave, skip origins and use
    their own levels. Results are whole if the values are, and not negative if nothing given is.

    | Column | Also named | Left out |
    |---|---|---|
    | `model` | `model_id` | There is one, or a column for each |
    | `id` | `unique_id`, `location`, `series`, `item_id` | There is one series |
    | `origin` | `cutoff`, `reference_date`, `origin_date`, `forecast_date` | `time` − `horizon` |
    | `time` | `ds`, `date`, `target_end_date`, `target_date` | `origin` + `horizon` |
    | `quantile` | `output_type_id` | A point forecast, which counts as a median |
    | `value` | | Columns such as `ETS`, `ETS-lo-80`, `q0.1` or `vendor p90` |

    The origin is the last step that was seen. With no origin or horizon, each forecast is one step
    ahead. One that is dated partway through a month, or a week from Monday, has not seen that step.

    In a hub's folder, each `model-output/MODEL/` is a member, and the values are the latest version
    in `target-data/`. A model's quantiles are used, or else its median or mean, and not its other
    output types or undated targets. The other task columns make the id. The origin is the reference
    date, and a round never knows a week that it forecasts.

    A cell that is no number or date is an error. Other faults issue a `FitWarning`:

    | Fault | What is done |
    |---|---|
    | A duplicate row | It counts once. If the values differ, that forecast is left out. |
    | Crossed quantiles | They are put in order |
    | A time before the origin or off the steps; a level outside 0 to 1; an infinity | Left out |
    | Five times, or a fifth of, the last 8 values and the other models | Left out if any remains |
    | A name in two spellings, as `Ana` and `ANA`, or `06` and `6` | One, unless side by side |
    | Observed values beside the forecasts that disagree | The last is used |
    | A hub's file that cannot be read | It is left out |

    A model that was right so far out, as about a promotion, is believed next time.

    Args:
        forecasts: A frame or a file with the columns above, such as StatsForecast's
            cross-validation or `Backtest.to_frame`. Or a hubverse folder.
        observed: What `dqlm.read` takes or returns, or a frame of `id`, `time` and `value`. Left
            out, the forecasts' own column `y`, `observed` or `actual`, or the hub's target data.
        quantiles: Left out, those of the forecasts, or 0.1, 0.5 and 0.9 for points.
        target: One of a hub's targets. Left out, that with the most forecasts.
        state: A file that keeps the forecasts and values, so that a later call needs only the new
            ones. What was issued stays as it was, unless its origin gets a new or changed forecast.
        progress: Whether to show a progress bar. Left out, a terminal does.

    Returns:
        The combined forecasts, the weights, and every model's scores.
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
        given = with_one_spelling(given, saved)
        faults = Faults()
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
