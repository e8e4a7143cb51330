"""`backtest`: check the request, replay each model, and add the baselines."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.backtesting import baselines as simple
from dqlm.backtesting.against import Against, Rivals
from dqlm.backtesting.replay import Replay, Schedule
from dqlm.backtesting.result import Backtest
from dqlm.choices import Method
from dqlm.errors import InputError
from dqlm.forecasting.plausibility import collecting_doubts, doubt
from dqlm.machine import progress_bar, require_memory
from dqlm.model import Model, make_engine
from dqlm.pooling.groups import Groups
from dqlm.pooling.pool import GroupPools, pools_for
from dqlm.series import Calendar, Series, as_series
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
    total: bool = False,
    shortfall: bool = False,
    baselines: bool = True,
    against: Any = None,
    method: Method = "ep",
    seed: int | None = None,
    progress: bool | None = None,
) -> Backtest:
    """Forecast from many past origins, each time with only the values up to that origin.

    Excluded periods are scored, but not learned from. With an exposure, everything is in rates.

    | Baseline | Its forecast |
    |---|---|
    | `naive` | The last value, and the latest 1,000 changes over as many steps, with both signs |
    | `seasonal naive` | The same, from that point of the cycle that did best before the backtest |
    | `rolling quantile` | Quantiles of the latest 2.5/τ values, for the most extreme level τ |

    The last takes at least 24 values and two cycles, and at most 1,000. For totals, each is applied
    to the series of sums. Baselines see excluded values, and are not negative until a value is.

    Args:
        model: A model, or several by name. They must share their quantiles and exposure.
        y: The values, as for `Model.fit`.
        X: Regressors and exposure. Each forecast is given their actual values, so the scores leave
            out the error of forecasting those.
        horizon: How many steps each forecast looks ahead.
        start: The first origin: the time of the last value that the first forecast sees.
        origins: How many origins. Without `start` they are the latest. With neither, they cover the
            second half of the series, up to the latest 1,000.
        stride: Steps from one origin to the next. Whole days keep to the local clock.
        refit: Fit at one origin in this many, and go on as a tracker in between; 0 fits once. Left
            out, whenever the past has grown by a tenth, or a value refutes a guess, as a fraction
            does among counts. With 1, each forecast is that of a fit to the data up to its origin.
        total: Score the sum over each lead time, as `Forecast.total` gives it, in place of each
            value. A sum with a missing value is not scored.
        shortfall: Also forecast the mean beyond each quantile, which `Backtest.breaches` tests.
        baselines: Whether to add the three baselines.
        against: Your own past forecasts, as `combine` takes them. The backtest then runs from their
            origins and scores only where they have a forecast. See `Backtest.comparison`.
        method: The engine of each fit, as for `Model.fit`.
        seed: As for `Model.fit`.
        progress: Whether to show a progress bar. Left out, a terminal does.

    Returns:
        Every forecast beside what happened, and their scores.
    """
    schedule = Schedule(horizon, start, origins, stride, refit, total, shortfall)
    plan = Plan(model, schedule, baselines, method, seed, against)
    result, doubts = plan.run(as_series(y, X), progress)
    for message in doubts:
        doubt(message)
    return result


class Plan:
    """A checked request, which can be run on any number of series."""

    def __init__(
        self, model: Any, schedule: Schedule, baselines: bool, method: Method, seed: int | None,
        against: Any = None,
    ) -> None:  # fmt: skip
        self.models = _named(model)
        self.schedule = schedule
        self.baselines = baselines
        self.against = None if against is None else Against.of(against)
        if len({*self.names}) < len(self.names):
            taken = max(self.names, key=self.names.count)
            whose = ", which is the name of a baseline" if taken in simple.NAMES else ""
            raise InputError(f"Two forecasts are named {taken!r}{whose}. Give one another name.")
        self.engine = make_engine(method, seed=seed, threads=None)
        self.pools: dict[str, GroupPools] = {}
        """For each model of a pooled backtest, what the panel had in common at each origin."""
        self.attributes: Groups = {}
        self.lead_times: Groups | None = None
        if method == "bayes-linear" and schedule.refit not in (None, 1):
            raise InputError("method='bayes-linear' is tuned at every origin, so leave out refit.")

    @property
    def levels(self) -> tuple[float, ...]:
        return quantile_levels(next(iter(self.models.values())))

    @property
    def names(self) -> tuple[str, ...]:
        """Of the models, and of every baseline that a series may have."""
        theirs = self.against.names if self.against else ()
        return (*self.models, *theirs, *(simple.NAMES if self.baselines else ()))

    def rivals(self, series: Series, id: str) -> Rivals:
        """The origins, with any forecasts of the user's from them."""
        if self.against is None:
            return Rivals(self.schedule.positions(series), {}, [])
        return self.against.rivals(series, id, self.schedule, self.levels)

    def run(
        self, series: Series, progress: bool | None, id: str = ""
    ) -> tuple[Backtest, tuple[str, ...]]:
        """Also return warnings about the input."""
        schedule = self.schedule
        rivals = self.rivals(series, id)
        origins = rivals.origins
        horizon = schedule.horizon
        labels = self.attributes.get(id, ())
        replays = [
            Replay(model, series, self.engine, pools_for(self.pools.get(name, {}), labels))
            for name, model in self.models.items()
        ]
        first = replays[0]
        size = 12.0 * (len(replays) + 3) * len(origins) * horizon * (len(self.levels) + 2)
        require_memory(size, "This backtest", "Use fewer origins.")
        doubts = dict.fromkeys(w for each in replays for w in each.inputs.warnings)
        doubts.update(dict.fromkeys(rivals.warnings))

        rows = []
        bar = progress_bar("Backtest", len(replays) * len(origins), progress)
        with bar as report, collecting_doubts() as raised:
            for row in chain.from_iterable(each.forecasts(schedule, origins) for each in replays):
                rows.append(row)
                report(len(rows))
        doubts.update(dict.fromkeys(raised[:1]))  # Later origins would repeat it.
        limits = value_limits(first.spec)
        sales = observed = first.inputs.observed
        for each in replays:  # A bound is no outcome to be scored against.
            if each.spec.censored is not None:
                observed = np.where(
                    each.inputs.window.columns[each.spec.censored], np.nan, observed
                )
        result = self.result(series.calendar, observed, origins, rows, limits, rivals)
        return replace(result, _sales=sales), tuple(doubts)

    def result(
        self, calendar: Calendar, observed: Floats, origins: Ints, rows: list[Floats],
        limits: tuple[float, float], rivals: Rivals | None = None,
    ) -> Backtest:  # fmt: skip
        """From what is scored for each model at each origin, and the bounds on a value."""
        schedule = self.schedule
        names = tuple(self.models)
        horizon = self.schedule.horizon
        levels = self.levels
        count = len(self.levels)
        made = np.reshape(rows, (len(names), len(origins), -1, horizon, count + 2))
        values = made[:, :, 0]
        shortfalls = made[:, :, 1, :, :count] if schedule.shortfall else None
        theirs = rivals.models if rivals else {}
        values = np.array([*values, *(each.values for each in theirs.values())])
        names += tuple(theirs)
        if self.baselines:
            periods = [*_stated_periods(self.models.values()), *calendar.periods]
            found = simple.baselines(
                observed, origins, horizon, np.array(levels), periods, schedule.total
            )
            summed = np.arange(1, horizon + 1)[:, None] if schedule.total else 1
            lower, upper = (summed * limit for limit in limits)
            values = np.vstack([values, np.clip([*found.values()], lower, upper)])
            names += tuple(found)
        values, centres = values[..., :count], values[..., count:]
        return Backtest(
            names, levels, calendar, observed, origins, values, schedule, centres, shortfalls,
            _rivals={name: each.single_level for name, each in theirs.items()},
        )  # fmt: skip


def _named(model: Any) -> dict[str, Model]:
    given = model if isinstance(model, Mapping) else {"dqlm": model}
    models = {str(name): each for name, each in given.items()}
    if not models or not all(isinstance(each, Model) for each in models.values()):
        raise InputError(
            "A backtest takes a Model, or a mapping of names to models, and then the data: "
            "backtest(Model(), y)."
        )
    if len({(quantile_levels(each), each.exposure, each.per) for each in models.values()}) > 1:
        raise InputError("To be compared, models need the same quantiles, exposure and per.")
    return models


def _stated_periods(models: Iterable[Model]) -> list[float]:
    periods: list[float] = []
    for term in (term for model in models for term in model.components or ()):
        if isinstance(term, Seasonal):
            periods.append(term.period)
        elif isinstance(term, Automatic):
            periods.extend(np.ravel(np.array(term.periods or ())).tolist())
    return sorted(periods)
