"""Each series' way to its forecast: alone, in a pool, from its siblings, and into totals."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.files import Table
from dqlm.forecasting.distribution import PredictiveDistribution
from dqlm.forecasting.forecaster import Forecaster
from dqlm.forecasting.plausibility import collecting_doubts
from dqlm.model import fit_forecaster, fit_series
from dqlm.panel.forecast_tables import ForecastTable, SeriesForecast
from dqlm.panel.jobs import Job
from dqlm.panel.runner import CHUNK_SERIES, Result, Staged, Summed, add_sums
from dqlm.panel.sources import Partitions
from dqlm.panel.status import Status
from dqlm.panel.totals import Totals
from dqlm.pooling.groups import Groups
from dqlm.pooling.pool import GroupPools, Task, pools_for, predict_all
from dqlm.pooling.siblings import Sibling, mixture, standing_in
from dqlm.results.hub import WEEK, week_end
from dqlm.results.prediction import Prediction, window_after
from dqlm.series import Series
from dqlm.series.wording import listed, quoted
from dqlm.spec.blocks import Window
from dqlm.spec.model_spec import ModelSpec

_CHUNK_ROWS = 200_000
_CHUNK_PATH_VALUES = 4_000_000
_NOT_POOLED = "It is not pooled: the panel has too little with its step and origin to learn from."


class Ready(NamedTuple):
    """A series on its way to a forecast."""

    task: Task
    warnings: Sequence[str]
    distribution: PredictiveDistribution | None = None


class Launch(NamedTuple):
    """A series that has no values yet."""

    series: Series
    waiting: int
    """The steps ahead before its first row."""
    siblings: list[Sibling]


@dataclass(frozen=True)
class ForecastRequest(ForecastTable):
    """A table, with what the panel shares."""

    attributes: Groups = field(default_factory=dict, repr=False)
    launches: Mapping[str, Launch] = field(default_factory=dict, repr=False)
    pools: GroupPools | None = field(default=None, repr=False)
    """None unless pooling was asked for."""
    totals: Totals | None = field(default=None, repr=False)

    def for_source(self, source: Table | Partitions) -> "ForecastRequest":
        """A FluSight file has one reference date: the Saturday after the table's last week."""
        if self.format != "flusight" or self.reference_date is not None:
            return self
        if isinstance(source, Partitions):
            raise InputError(
                "A folder is read in parts, so give its reference date: the Saturday after its "
                "last week, as --reference-date (reference_date=)."
            )
        ends = []
        for _, series in source.attempts():
            with suppress(InputError):  # It fails again, alone, when it is forecast.
                if isinstance(series, Series):
                    ends.append(week_end(series.calendar, len(series)))
        return replace(self, reference_date=max(ends, default=None))

    def work(
        self, use: Callable[[str, Task, Prediction], tuple[Result, Sequence[str]]],
        begin: Callable[[str, Any], Ready] | None = None,
    ) -> Staged[Any, Result]:  # fmt: skip
        """Forecast each series, and `use` the forecast. `begin` starts from other items."""
        return Staged(begin or self.begin, self._together, partial(self._used, use))

    def job(self, begin: Callable[[str, Any], Ready] | None = None) -> Job:
        rows = self.horizon * (self.paths or len(self.levels))
        most = min(CHUNK_SERIES, _CHUNK_ROWS // rows)
        work = self.work(self._series_forecast, begin)
        new = {id: launch.series for id, launch in self.launches.items()}
        job = Job("Forecasting", work, self._panel_frame, most, is_forecast=True, upcoming=new)
        if self.totals is None:
            return job
        most = min(most, _CHUNK_PATH_VALUES // (self.horizon * self.totals.paths))
        return replace(job, gather=self._with_sums, most=most, totals=self._total_parts)

    def _with_sums(self, results: list[tuple[str, SeriesForecast]]) -> Summed:
        sums: dict[str, Floats] = {}
        for _, part in results:
            add_sums(sums, part.sums or {})
        return Summed(self._panel_frame(results), sums)

    def _total_parts(
        self, sums: Mapping[str, Floats], ids: list[str]
    ) -> list[tuple[Status, SeriesForecast]]:
        assert self.totals is not None
        found = []
        where = (self.totals.name, self.totals.calendar, self.totals.start)
        for status, forecast, paths, means in self.totals.finished(sums, ids):
            if self.mean:
                values = self._mean_column(means)
            else:
                values = paths.T if self.paths else self._values(forecast, None)
            found.append((status, SeriesForecast(*where, values)))
        return found

    def forecast(self, series: Series, id: str = "") -> tuple[Prediction, Sequence[str]]:
        """The forecast, and its warnings."""
        return self._finish(self._together([self.begin(id, series)])[0])

    def explained(self, series: Series) -> tuple[Prediction, Sequence[str], ModelSpec]:
        """The forecast, its warnings, and the model with any automatic choices stated."""
        fit = fit_series(self.model, series, replace(self.engine, smooth=False))
        ready = Ready(self.task("", fit.forecaster, series), fit.compiled.warnings)
        return *self._finish(ready), fit.model

    def task(self, id: str, forecaster: Forecaster, series: Series, more: int = 0) -> Task:
        steps = self.weeks_late(series) + self.horizon + more
        window = window_after(forecaster, series, steps)
        pools = pools_for(self.pools, self.attributes.get(id, ())) if self.pools else {}
        return Task(forecaster, window, series, pools)

    def weeks_late(self, series: Series) -> int:
        """For FluSight, the weeks to pass over between the data and the reference date."""
        if not (self.hub and self.hub.is_flusight and (day := self.hub.reference_date)):
            return 0
        if (first := week_end(series.calendar, len(series))) > day:
            raise InputError(
                f"The data run to the week ending {first - WEEK}, so the reference date must be "
                f"later than that, not {day}."
            )
        return (day - first) // WEEK

    def begin(self, id: str, series: Series) -> Ready:
        if id in self.launches:
            return self._launched(*self.launches[id])
        forecaster, warnings = fit_forecaster(self.model, series, self.engine)
        return Ready(self.task(id, forecaster, series), warnings)

    def _launched(self, series: Series, waiting: int, siblings: list[Sibling]) -> Ready:
        begun = []
        fault = InputError("It has no values yet, and no series is like it.")
        for sibling in siblings:
            try:
                stand_in = standing_in(self.model, sibling.series, series)
                begun.append((sibling, self.begin(sibling.id, stand_in)))
            except InputError as error:
                fault = error
        if not begun:
            raise fault
        done = self._together([ready for _, ready in begun])
        forecasts = [Prediction.of(*each.task[:2], each.distribution) for each in done]
        distribution, support = mixture(forecasts, [each.factor for each, _ in begun], waiting)
        task = done[0].task
        ids = [quoted(each.id) for each, _ in begun]
        place = {"calendar": series.calendar, "position": 1}
        forecaster = replace(task.forecaster, **place, support=support)  # type: ignore[arg-type]
        window = Window(series.calendar, 1, 1 + forecasts[0].steps, {})
        note = f"It has no values yet, so it is forecast from those like it: {listed(ids, most=3)}."
        return Ready(Task(forecaster, window, series, {}), [note], distribution)

    def _together(self, many: list[Ready]) -> list[Ready]:
        found = iter(predict_all(self.model, [one.task for one in many if not one.distribution]))
        return [Ready(*one[:2], one.distribution or next(found)) for one in many]

    def _finish(self, ready: Ready) -> tuple[Prediction, Sequence[str]]:
        task, warnings, distribution = ready
        if np.isnan(task.series.values).all():  # It has no history to be checked against.
            return replace(Prediction.of(*task[:2], distribution), check=None), warnings
        if self.pools is not None and task.pool is None:
            warnings = (*warnings, _NOT_POOLED)
        with collecting_doubts() as doubts:
            prediction = Prediction.of(*task[:2], distribution).checked(self.levels)
        return prediction, (*warnings, *doubts)

    def _used(
        self, use: Callable[..., tuple[Result, Sequence[str]]], id: str, ready: Ready
    ) -> tuple[Result, Sequence[str]]:
        forecast, warnings = self._finish(ready)
        result, more = use(id, ready.task, forecast)
        return result, [*warnings, *more]

    def _series_forecast(
        self, id: str, task: Task, forecast: Prediction
    ) -> tuple[SeriesForecast, Sequence[str]]:
        series = task.series
        totals = self.totals
        self._lead_time(id)  # A bad one fails this series, and not its whole chunk later.
        if totals is None or (lead := totals.lead(series)) is None:
            return self._part(forecast, series, id, id)
        summed = forecast
        if (more := totals.late + self.horizon - lead - forecast.steps) > 0:
            try:
                longer = self.task(id, task.forecaster, series, more)
                (further,) = self._together([Ready(longer, ())])
            except InputError:  # Its regressors do not reach so far.
                return self._part(forecast, series, id, id)
            summed = Prediction.of(task.forecaster, further.task.window, further.distribution)
        share = totals.share(id, series, summed, lead)
        is_shown = self.paths and summed is forecast and not lead
        shown = (share.paths / share.ahead[1]).T if is_shown else None
        part, warnings = self._part(forecast, series, id, id, shown)
        return part._replace(sums=totals.sums(id, share)), warnings
