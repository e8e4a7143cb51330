"""`backtest`: check the request, replay each model, and add the baselines."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.backtesting import baselines as simple
from dqlm.backtesting.replay import Replay
from dqlm.backtesting.result import Backtest
from dqlm.backtesting.schedule import Schedule
from dqlm.choices import Method
from dqlm.engines.solve import Engine
from dqlm.errors import FitWarning, InputError
from dqlm.machine import progress_bar, require_memory
from dqlm.model import Model, make_engine
from dqlm.series import Series, as_series
from dqlm.spec.automatic import Automatic
from dqlm.spec.components import Seasonal
from dqlm.spec.model_spec import quantile_levels, value_limits


def backtest(
    model: Model | Mapping[str, Model],
    y: Any,
    X: Any = None,
    *,
    horizon: int = 1,
    start: Any = None,
    origins: int | None = None,
    stride: int = 1,
    refit: int | None = None,
    baselines: bool = True,
    method: Method = "ep",
    seed: int | None = None,
    progress: bool | None = None,
) -> Backtest:
    """Forecast from many past origins, each time with only the values up to that origin.

    Parameters
    ----------
    model
        A model, or several by name. They must share their quantiles and exposure.
    y, X
        As for `Model.fit`. Each forecast is given the regressors' actual values.
    horizon
        How many steps each forecast looks ahead.
    start
        The first origin: the time of the last value that the first forecast sees.
    origins
        How many origins. Without `start` they are the latest. With neither, they cover the
        second half of the series, up to the latest 1,000.
    stride
        Steps from one origin to the next.
    refit
        Tune at one origin in this many, and only filter in between; 0 tunes once. Left out, a
        model is tuned whenever the past has grown by a tenth.
    baselines
        Whether to add naive, seasonal naive and rolling-quantile forecasts.
    method, seed
        As for `Model.fit`. Forecasts come from the filter, whichever engine is named.
    progress
        Whether to show a progress bar. Left out, a terminal does.
    """
    plan = Plan.of(model, horizon, start, origins, stride, refit, baselines, method, seed)
    result, doubts = plan.run(as_series(y, X), progress)
    for message in doubts:
        warnings.warn(message, FitWarning, stacklevel=2)
    return result


class Plan(NamedTuple):
    """A checked request, which can be run on any number of series."""

    models: dict[str, Model]
    schedule: Schedule
    engine: Engine
    baselines: bool

    @classmethod
    def of(
        cls,
        model: Any,
        horizon: int = 1,
        start: Any = None,
        origins: int | None = None,
        stride: int = 1,
        refit: int | None = None,
        baselines: bool = True,
        method: Method = "ep",
        seed: int | None = None,
    ) -> "Plan":
        models, schedule = (
            _named(model, baselines),
            Schedule(horizon, start, origins, stride, refit),
        )
        engine = make_engine(method, seed=seed, threads=None)
        if method == "bayes-linear" and schedule.refit not in (None, 1):
            raise InputError("method='bayes-linear' is tuned at every origin, so leave out refit.")
        return cls(models, schedule, engine, baselines)

    def run(self, series: Series, progress: bool | None) -> tuple[Backtest, tuple[str, ...]]:
        """Also return warnings about the input."""
        models, schedule, engine, baselines = self
        positions = schedule.positions(series)
        replays = {name: Replay.of(each, series) for name, each in models.items()}
        first = next(iter(replays.values()))
        levels, observed = quantile_levels(first.spec), first.inputs.observed
        size = 12.0 * (len(models) + 3) * len(positions) * schedule.horizon * len(levels)
        require_memory(size, "This backtest", "Use fewer origins.")
        doubts = dict.fromkeys(w for each in replays.values() for w in each.inputs.warnings)

        values = _replay(replays, schedule, positions, engine, progress)
        if baselines:
            periods = [*_stated_periods(replays.values()), *series.calendar.periods]
            found = simple.baselines(
                observed, positions, schedule.horizon, np.array(levels), periods
            )
            values |= {
                name: np.clip(each, *value_limits(first.spec)) for name, each in found.items()
            }
        stacked = np.stack(list(values.values()))
        result = Backtest(
            tuple(values), levels, series.calendar, observed, positions, stacked, schedule
        )
        return result, tuple(doubts)


def _named(model: Any, baselines: bool) -> dict[str, Model]:
    given = model if isinstance(model, Mapping) else {"dqlm": model}
    models = {str(name): each for name, each in given.items()}
    if not models or not all(isinstance(each, Model) for each in models.values()):
        raise InputError(
            "A backtest takes a Model, or a mapping of names to models, and then the data: "
            "backtest(Model(), y)."
        )
    if baselines and (taken := sorted(models.keys() & simple.NAMES)):
        raise InputError(f"{taken[0]!r} is the name of a baseline. Give the model another.")
    if len({(quantile_levels(each), each.exposure, each.per) for each in models.values()}) > 1:
        raise InputError("To be compared, models need the same quantiles, exposure and per.")
    return models


def _stated_periods(replays: Iterable[Replay]) -> list[float]:
    periods: list[float] = []
    for term in (term for replay in replays for term in replay.inputs.terms):
        if isinstance(term, Seasonal):
            periods.append(term.period)
        elif isinstance(term, Automatic):
            periods.extend(np.ravel(np.array(term.periods or ())).tolist())
    return sorted(periods)


def _replay(
    replays: Mapping[str, Replay],
    schedule: Schedule,
    origins: Ints,
    engine: Engine,
    progress: bool | None,
) -> dict[str, Floats]:
    values = {}
    with progress_bar("Backtest", len(replays) * len(origins), progress) as report:
        for done, (name, replay) in enumerate(replays.items()):
            rows = []
            for row in replay.forecasts(schedule, origins, engine):
                rows.append(row)
                report(done * len(origins) + len(rows))
            values[name] = np.array(rows)
    return values
