"""Forecast tables for one series or many. Each series gives an array, and each chunk one frame."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cache, cached_property, partial
from itertools import groupby
from typing import Any, NamedTuple, get_args

import numpy as np
import pandas as pd

from dqlm.arrays import Floats, Ints
from dqlm.choices import ForecastFormat
from dqlm.engines.solve import Engine
from dqlm.errors import InputError
from dqlm.files import Table
from dqlm.forecasting.distribution import PredictiveDistribution
from dqlm.forecasting.forecaster import Forecaster
from dqlm.forecasting.plausibility import collecting_doubts
from dqlm.model import fit_forecaster, fit_series
from dqlm.panel.jobs import Job
from dqlm.panel.numbers import lead_time
from dqlm.panel.runner import CHUNK_SERIES, Result, Staged, Summed, add_sums
from dqlm.panel.sources import Partitions
from dqlm.panel.status import Status
from dqlm.panel.totals import Totals
from dqlm.pooling.groups import Groups
from dqlm.pooling.pool import GroupPools, Task, pools_for, predict_all
from dqlm.pooling.siblings import Sibling, mixture, standing_in
from dqlm.results.forecast import SHORTFALL_COLUMNS, Prediction, window_after
from dqlm.results.frames import id_column, stack
from dqlm.results.hub import HUB_QUANTILES, WEEK, HubFormat, week_end
from dqlm.series import Calendar, Series
from dqlm.series.calendar import ticks_at
from dqlm.series.wording import listed, quoted
from dqlm.spec import checks
from dqlm.spec.blocks import Window
from dqlm.spec.model_spec import ModelSpec, quantile_levels
from dqlm.spec.stated import Stated

_CHUNK_ROWS = 200_000
_CHUNK_PATH_VALUES = 4_000_000
_NOT_POOLED = "It is not pooled: the panel has too little with its step and origin to learn from."


class SeriesForecast(NamedTuple):
    """One series' rows of a forecast table."""

    name: str
    calendar: Calendar
    start: int
    values: Floats
    """(horizon, quantiles), (horizon, paths), or a column for each of the table's own."""
    labels: tuple[str, ...] = ()
    """The columns' names, if they are components or experts, which differ among series."""
    sums: Mapping[str, Floats] | None = None
    """What it adds to each total."""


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
class ForecastRequest(Stated):
    """Which forecast table is wanted. See `Panel.forecast`."""

    model: ModelSpec
    engine: Engine
    horizon: int
    format: ForecastFormat = "long"
    target: str | None = None
    total: bool = False
    above: float | None = None
    below: float | None = None
    paths: int | None = None
    reference_date: str | date | None = None
    first_horizon: int | None = None
    shortfall: float | None = None
    components: bool = False
    weights: bool = False
    mean: bool = False
    lead_times: Groups | None = field(default=None, repr=False)
    """With `total`, each id's, as it was written."""
    attributes: Groups = field(default_factory=dict, repr=False)
    launches: Mapping[str, Launch] = field(default_factory=dict, repr=False)
    pools: GroupPools | None = field(default=None, repr=False)
    """None unless pooling was asked for."""
    totals: Totals | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self._set(horizon=checks.horizon(self.horizon))
        checks.one_of(self.format, "format", get_args(ForecastFormat))
        asked = [name for name in ("above", "below", "paths") if getattr(self, name) is not None]
        for name in asked:
            check = checks.whole if name == "paths" else checks.number
            self._set(**{name: check(getattr(self, name), name)})
        if not isinstance(self.total, bool | np.bool_):
            raise InputError(
                "total must be True, False or a column of lead times. For one lead time, give it "
                "as the horizon."
            )
        for name in "components", "weights", "mean":
            checks.one_of(getattr(self, name), name, (True, False))
        if self.shortfall is not None:
            self._set(shortfall=checks.quantiles(checks.number(self.shortfall, "shortfall"))[0])
        asked += [n for n in ("mean", "shortfall", "components", "weights") if getattr(self, n)]
        asked += ["total"] * (self.total and not self.mean)
        if len(asked) > 1:
            raise InputError(f"{asked[0]} and {asked[1]} give different tables. Ask for one.")
        if asked and self.format != "long" and (asked, self.format) != (["total"], "wide"):
            raise InputError(f"The table for {asked[0]} has no {self.format} format. Drop either.")
        for name in ("target", "reference_date", "first_horizon") if self.hub is None else ():
            if getattr(self, name) is not None:
                raise InputError(f"{name} sets a column of the hub format. Add --format hub.")
        if self.model.joint and self.engine.method == "bayes-linear":  # No engine may get to run.
            raise InputError("method='bayes-linear' has no joint quantiles. Leave out joint=True.")

    @cached_property
    def hub(self) -> HubFormat | None:
        if self.format not in ("hub", "flusight"):
            return None
        name = None if self.format == "hub" else self.format
        return HubFormat.of(name, self.target, self.reference_date, self.first_horizon)

    @property
    def levels(self) -> tuple[float, ...]:
        if self.shortfall:
            return (self.shortfall,)
        return HUB_QUANTILES if self.hub else quantile_levels(self.model)

    @property
    def is_chance(self) -> bool:
        return self.above is not None or self.below is not None

    @property
    def has_quantile_rows(self) -> bool:
        others = (
            self.is_chance,
            self.paths,
            self.shortfall,
            self.components,
            self.weights,
            self.mean,
        )
        return self.format == "long" and not any(others)

    @property
    def is_by_step(self) -> bool:
        """Whether the table needs only each step's own distribution."""
        return self.mean or not (self.total or self.is_chance or self.paths or self.shortfall)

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
        found, where = [], (self.totals.name, self.totals.calendar, self.totals.start)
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
        return *self._finish(
            Ready(self.task("", fit.forecaster, series), fit.compiled.warnings)
        ), fit.model

    def frame(
        self, forecast: Prediction, series: Series, location: str | None
    ) -> tuple[pd.DataFrame, list[str]]:
        """The table of a series that has no id, and any warnings about it."""
        part, warnings = self._part(forecast, series, None, location)
        frame = pd.DataFrame(self._columns([part]))
        return self.hub.table(frame, series.name, location) if self.hub else frame, warnings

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
        begun, fault = [], InputError("It has no values yet, and no series is like it.")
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
        task, ids = done[0].task, [quoted(each.id) for each, _ in begun]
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
            prediction = Prediction.of(task.forecaster, task.window, distribution).checked(
                self.levels
            )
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
        series, totals = task.series, self.totals
        self._lead_time(id)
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

    def _part(
        self, forecast: Prediction, series: Series, id: str | None, location: str | None,
        values: Floats | None = None,
    ) -> tuple[SeriesForecast, list[str]]:  # fmt: skip
        late, calendar = forecast.steps - self.horizon, series.calendar
        steps = range(len(series) + late, len(series) + forecast.steps)
        warnings = self.hub.check(calendar, steps, location, series) if self.hub else []
        if late:
            last = week_end(calendar, len(series) - 1)
            warnings.append(f"Its last week ends {last}, so horizon 0 is {late + 1} weeks ahead.")
        if self.components or self.weights:
            parts = forecast.components() if self.components else forecast.weights()
            values = np.column_stack([*parts.values()])
            return SeriesForecast(series.name, calendar, steps.start, values, (*parts,)), warnings
        values = self._values(forecast, id)[late:] if values is None else values
        return SeriesForecast(series.name, calendar, steps.start, values), warnings

    def _lead_time(self, id: str) -> int | None:
        return None if self.lead_times is None else lead_time(self.lead_times, id, self.horizon)

    def _mean_column(self, means: Floats) -> Floats:
        return (means.cumsum() if self.total else means)[:, None]

    def _values(self, forecast: Prediction, id: str | None) -> Floats:
        if self.paths is not None:
            # Each id has its own stream, so that its paths depend on no other series or chunk.
            seed = self.engine.sampling.seed or 0
            seed = seed if id is None else (seed + zlib.crc32(id.encode())) % 2**32
            return forecast.paths(self.paths, seed=seed).T
        if self.mean:
            return self._mean_column(forecast.means())
        if self.is_chance:
            return np.column_stack(forecast.probabilities(self.above, self.below))
        if self.shortfall:
            return forecast.shortfall_table(self.levels)[:, 0]
        return (forecast.totals if self.total else forecast.quantiles)(self.levels)

    def _panel_frame(self, results: list[tuple[str, SeriesForecast]]) -> pd.DataFrame:
        ids, parts = zip(*results, strict=True)
        if self.components or self.weights:
            return stack([(id, pd.DataFrame(self._columns([part]))) for id, part in results])
        columns = self._columns(parts)
        rows = id_column(ids, len(columns["horizon"]) // len(ids))
        frame = pd.DataFrame({"id": rows, **columns}, copy=False)
        if self.lead_times is not None:
            leads = np.repeat([self._lead_time(id) for id in ids], len(frame) // len(ids))
            frame = frame[frame["horizon"] == leads].reset_index(drop=True)
        if self.hub is None:
            return frame
        # `origins.take_origins` reads the origin, and then drops it.
        return self.hub.table(frame, parts[0].name, rows).assign(origin=frame["origin"])

    def _columns(self, parts: Sequence[SeriesForecast]) -> dict[str, Any]:
        values = np.concatenate([part.values for part in parts])
        if self.is_chance:
            each, columns = 1, dict(zip(("probability", "ever"), values.T, strict=True))
        elif self.mean:
            each, columns = 1, {"mean": values[:, 0]}
        elif self.shortfall:
            each, columns = 1, {"quantile": np.full(len(values), self.shortfall)}
            columns |= zip(SHORTFALL_COLUMNS, values.T, strict=True)
        elif self.format == "wide":
            names = [f"q{level:.10g}" for level in self.levels]
            each, columns = 1, dict(zip(names, values.T, strict=True))
        else:
            each = values.shape[1]
            labels: Sequence[Any]
            key, labels = ("path", range(1, each + 1)) if self.paths else ("quantile", self.levels)
            key, labels = ("component", parts[0].labels) if self.components else (key, labels)
            key, labels = ("expert", parts[0].labels) if self.weights else (key, labels)
            columns = {key: np.tile(labels, len(values))}
            columns["weight" if self.weights else "value"] = values.ravel()
        times = _times(parts, self.horizon)
        origin = np.repeat(np.arange(len(parts)) * (self.horizon + 1), self.horizon * each)
        horizon = np.tile(np.repeat(np.arange(1, self.horizon + 1), each), len(parts))
        keys = {"origin": times.take(origin), "time": times.take(origin + horizon)}
        return keys | {"horizon": horizon} | columns


def _times(parts: Sequence[SeriesForecast], horizon: int) -> pd.Index:
    """The origin and the steps ahead of each series in turn. Shared times are computed once."""

    @cache
    def ticks(calendar: Calendar, start: int) -> Ints:
        return ticks_at(calendar, start + np.arange(-1, horizon))

    runs = groupby(parts, lambda part: (part.calendar.style, part.calendar.grid.utc))
    first, *rest = (
        style.index(np.concatenate([ticks(part.calendar, part.start) for part in run]), utc=utc)
        for (style, utc), run in runs
    )
    return first.append(rest) if rest else first
