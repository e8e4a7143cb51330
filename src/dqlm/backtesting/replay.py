"""When a backtest forecasts and tunes, and one model's forecasts from each origin."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from dqlm.arrays import Floats, Ints
from dqlm.engines.solve import Engine
from dqlm.errors import InputError
from dqlm.forecasting.assumptions import ruled_out
from dqlm.forecasting.automatic import AutomaticModel, predict_in_turn
from dqlm.forecasting.forecaster import Forecaster
from dqlm.model import fit_forecaster
from dqlm.pooling.pool import Pools, Task, predict_all
from dqlm.results.prediction import Prediction
from dqlm.series import Series
from dqlm.series.clock import Clock
from dqlm.spec import checks, transforms
from dqlm.spec.compiler import gather
from dqlm.spec.model_spec import ModelSpec, quantile_levels
from dqlm.spec.response import jitter

USUAL_ORIGINS = 1_000
_GROWTH = 1.1
_AT_ONCE = 50


@dataclass(frozen=True)
class Schedule:
    horizon: int = 1
    start: Any = None
    origins: int | None = None
    stride: int = 1
    refit: int | None = None
    total: bool = False
    shortfall: bool = False

    def __post_init__(self) -> None:
        for name in ("total", "shortfall"):
            checks.one_of(getattr(self, name), name, (True, False))
        for name, least in (("horizon", 1), ("origins", 1), ("stride", 1), ("refit", 0)):
            value = getattr(self, name)
            if value is not None or name in ("horizon", "stride"):
                object.__setattr__(self, name, checks.whole(value, name, least))

    def positions(self, series: Series) -> Ints:
        """The origins: the last step that each forecast sees. Every step it forecasts is data."""
        is_missing = np.isnan(series.values)
        earliest = int(is_missing.argmin())
        end = len(series) - int(is_missing[::-1].argmin())
        latest = end - 1 - self.horizon
        if latest < earliest:
            raise InputError(
                f"A backtest {self.horizon:,} ahead needs at least {self.horizon + 1:,} steps of "
                f"data, and the series has {end - earliest:,}. Shorten the horizon."
            )
        if self.start is not None:
            found = self._strides(
                series, np.arange(self._first(series, earliest, latest), latest + 1)
            )
        else:
            first = earliest if self.origins else min((earliest + end - 1) // 2, latest)
            found = self._strides(series, np.arange(latest, first - 1, -1))
            found = found[: self.origins or USUAL_ORIGINS]
        if len(found) < (self.origins or 0):
            raise InputError(
                f"There is room for {len(found):,} origins, not {self.origins:,}. "
                "Ask for fewer, or for a smaller stride or horizon."
            )
        return np.sort(found)[: self.origins]

    def _strides(self, series: Series, steps: Ints) -> Ints:
        """One in each stride from the first. A stride of whole days keeps to the local clock."""
        clock = Clock.of(series.calendar)
        if clock is None or not series.calendar.grid.utc or self.stride % clock.per_day:
            return steps[:: self.stride]
        slots = clock.slots(series.calendar, 0, len(series))[steps]
        return steps[np.unique(np.abs(slots - slots[0]) // self.stride, return_index=True)[1]]

    def _first(self, series: Series, earliest: int, latest: int) -> int:
        first = series.calendar.position(self.start)
        label = series.calendar.label
        if not earliest <= first <= latest:
            raise InputError(
                f"The first origin must lie from {label(earliest)} to {label(latest)}, which "
                f"leaves data before it and a whole horizon after it, not at {self.start}."
            )
        return first

    def is_due(self, index: int, steps: int, tuned_on: int) -> bool:
        """Whether to tune at origin `index`, which sees `steps`, after tuning on `tuned_on`."""
        if self.refit is None:
            return steps >= _GROWTH * tuned_on
        return self.refit > 0 and index % self.refit == 0

    def scored(self, ahead: Prediction, levels: tuple[float, ...]) -> Floats:
        """(1 or 2, horizon, quantiles + 2): the quantiles, the median and the mean; and then any
        shortfalls."""
        quantiles = ahead.totals if self.total else ahead.quantiles
        means = ahead.means()
        points = quantiles((0.5,)), means.cumsum() if self.total else means
        wanted = [quantiles(levels)]
        if self.shortfall:
            wanted.append((ahead.total_shortfalls if self.total else ahead.shortfalls)(levels))
        return np.array([np.column_stack([each, *points]) for each in wanted])

    def describe(self) -> str:
        if self.refit is None:
            return "tuned again whenever the past had grown by a tenth"
        names = {0: "tuned once, at the first origin", 1: "tuned at every origin"}
        return names.get(self.refit, f"tuned every {self.refit:,} origins")


class Replay:
    """One model on one series. A forecast takes from `inputs` only what holds step by step."""

    def __init__(self, spec: ModelSpec, series: Series, engine: Engine, pools: Pools) -> None:
        self._pools = pools
        self.spec = spec
        self.inputs = gather(spec, series)
        self._engine = engine
        # Refuse now any value that a later tuning would refuse.
        self.inputs.response(transforms.resolve(spec.transform), centred=True)
        # Interpolating a regressor's gaps would look ahead, so its last value is carried forward.
        columns: dict[str, Any] = {
            name: pd.Series(series.columns[name]).ffill().fillna(0.0).to_numpy(copy=True)
            for name in self.inputs.window.columns
        }
        self._window = replace(self.inputs.window, columns=columns)
        self._usable = np.where(self.inputs.excluded, np.nan, series.values)

    def forecasts(self, schedule: Schedule, origins: Ints) -> Iterator[Floats]:
        """What is scored at each origin."""
        levels = quantile_levels(self.spec)
        tasks = self._tasks(schedule, origins)
        while some := [*islice(tasks, _AT_ONCE)]:
            models = [
                model for task in some if isinstance(model := task.forecaster.model, AutomaticModel)
            ]
            if models and not self._pools:
                found = [*predict_in_turn(models, [task.window for task in some])]
            else:
                found = predict_all(self.spec, some)
            for task, distribution in zip(some, found, strict=True):
                yield schedule.scored(Prediction.of(*task[:2], distribution), levels)

    def _tasks(self, schedule: Schedule, origins: Ints) -> Iterator[Task]:
        forecaster, tuned_on = None, 0
        for index, steps in enumerate((origins + 1).tolist()):
            if (
                forecaster is None
                or schedule.is_due(index, steps, tuned_on)
                or (schedule.refit is None and self._must_retune(forecaster, steps))
            ):
                forecaster = self._tune(steps)
                tuned_on = steps
            else:
                forecaster = self._advance(forecaster, steps)
            window = self._window.part(steps, steps + schedule.horizon)
            yield Task(forecaster, window, self.inputs.series, self._pools)

    def _must_retune(self, forecaster: Forecaster, steps: int) -> bool:
        """Whether the engine cannot filter on, or a new value is outside the guessed support."""
        new = slice(forecaster.position, steps)
        values = self.inputs.series.values[new]
        observed = self.inputs.observed[new]
        refuted = ruled_out(self.spec, forecaster, values, observed).any()
        return self._engine.method == "bayes-linear" or bool(refuted)

    def _tune(self, steps: int) -> Forecaster:
        series = self.inputs.series
        try:
            return fit_forecaster(self.spec, series.head(steps), self._engine)[0]
        except InputError as error:
            raise InputError(
                f"With the data up to {series.calendar.label(steps - 1)}: {error} "
                "A later first origin (start) may help."
            ) from None

    def _advance(self, forecaster: Forecaster, stop: int) -> Forecaster:
        start = forecaster.position
        window = self._window.part(start, stop)
        noise = jitter(stop - start, start) if forecaster.support.counts else 0.0
        values = forecaster.support.smooth(self._usable[start:stop], noise, window.divisor)
        return forecaster.taking(window, values)
