"""`Panel`: one model, fitted to each series of a table."""

from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from dqlm.choices import BacktestTable, FitTable, ForecastFormat
from dqlm.errors import InputError
from dqlm.files import Table, write
from dqlm.files.options import Names, as_names
from dqlm.model import Model, make_engine
from dqlm.panel.coefficients import check_pooled_fit, pooled_fit
from dqlm.panel.forecasts import ForecastRequest
from dqlm.panel.hierarchy import Common
from dqlm.panel.jobs import Job, backtest_plan, fit_job
from dqlm.panel.labels import source_labels, with_names
from dqlm.panel.runner import Workers, values
from dqlm.panel.sharing import forecast_job
from dqlm.panel.sources import kept_columns, open_source, output_folder, run_job
from dqlm.panel.status import Status, count_text, require_results, status_frame, warn_of
from dqlm.panel.total_backtests import backtest_job
from dqlm.results.trends import check_between
from dqlm.spec import checks
from dqlm.spec.model_spec import named_columns

Output = str | PathLike[str] | None
_ELSEWHERE = {
    **{name: f"Give {name}= to Panel itself" for name in ("threads", "executor", "progress")},
    "quantiles": "Give quantiles= to the Model",
    "X": "Give Panel the columns as regressors=, and their future values as future=",
}
"""Arguments that a user may try on a panel's methods, and where they belong."""


@dataclass(frozen=True, eq=False, repr=False)
class PanelResult:
    """The rows of every series that did not fail, and how each fared."""

    _frame: pd.DataFrame | None
    _statuses: list[Status]
    _output: Path | None
    _common: Common | None = None

    def to_frame(self) -> pd.DataFrame:
        """id, then the columns that one series would have."""
        if self._frame is None:
            raise InputError(f"The rows were written to {self._output}. Read them from there.")
        return self._frame.copy()

    def status(self) -> pd.DataFrame:
        """id, status ("ok", "warning" or "failed"), reason."""
        return status_frame(self._statuses)

    def common(self, table: Literal["paths", "coefficients"] | None = None) -> pd.DataFrame:
        """After a pooled fit, what is shared: left out, the coefficients if there are any.

        "paths" is time, quantile, estimate, lower, upper. With groups, `id` comes first: "all",
        then such as "state=Bahia". "coefficients" is quantile, coefficient, estimate, lower, upper,
        spread, where the band is that of their common mean, and `spread` is their sd around it.
        """
        if self._common is None:
            raise InputError("What series have in common comes from Panel.fit(model, pool=True).")
        return self._common.frame(table)

    def __repr__(self) -> str:
        return f"<PanelResult of {count_text(self._statuses).removesuffix('.')}>"


class Panel:
    """Many series, each fitted on its own unless `pool=True`. One that fails stops no other.

    Each method issues one `FitWarning` if any series failed or had a warning, and raises
    `InputError` if all failed. Given `output`, it writes rows to that file as they come and keeps
    none in memory. Its `settings` are those of `Model.fit`, such as `method` and `seed`.

    Parameters
    ----------
    source
        A long table, a path, a folder of Parquet files, or what `dqlm.read` returns.
    threads
        Left out, one for each core. With an executor, how many of its workers to keep busy (16).
    executor
        Any `concurrent.futures.Executor`, in place of threads. It is left open.
    progress
        Whether to show a progress bar. Left out, a terminal does.
    names
        A column of display names. The rows then have `name` after `id`.
    attributes
        Columns that say which series are alike, from the broadest to the narrowest. A series with
        no values yet is forecast from those like it, and pooling works within their groups.
    past_regressors
        Columns whose future is not known. They are kept, and join each model's own.
    **options
        Those of `dqlm.read`, such as `id`, `value`, `regressors` and `future`.
    """

    def __init__(
        self,
        source: Any,
        *,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
        names: str | None = None,
        attributes: Names = None,
        past_regressors: Names = None,
        **options: Any,
    ) -> None:
        self._workers = Workers(threads, executor, progress)
        self._past = as_names(past_regressors)
        if self._past and not isinstance(source, Table):
            options["regressors"] = as_names([*as_names(options.get("regressors")), *self._past])
        self._source = open_source(source, options)
        self._labels = partial(source_labels, self._source)
        self._names = self._labels(as_names(names))
        self._attributes = self._labels(as_names(attributes))
        given = source, options.get("future")
        self._inputs = [each for each in given if isinstance(each, str | PathLike)]

    def fit(
        self,
        model: Model,
        *,
        table: FitTable = "paths",
        pool: bool = False,
        groups: str | Iterable[str] = (),
        between: tuple[float, float] | None = None,
        output: Output = None,
        **settings: Any,
    ) -> PanelResult:
        """The rows of `Fit.to_frame`, or of the `Fit` method that `table` names.

        With `pool`, each series is a shared moving state plus its own departure, and the result's
        `common` gives what is shared. That needs a stated model, and the table "paths" or
        "coefficients". `groups` are columns, broadest first, whose groups have departures too.
        `between` is for the table "long-run-trend".
        """
        engine, model = make_engine(**_own(settings)), self._checked(model)
        columns = as_names(groups)
        check_between(between, table)
        if not _is_pooled(pool):
            if columns:
                raise InputError("groups are those of a pooled fit. Add pool=True.")
            arguments = {} if between is None else {"between": between}
            return self._run(fit_job(model, engine, table, **arguments), output)
        check_pooled_fit(model, table)
        nesting = columns, self._labels(columns)
        job, common = pooled_fit(model, engine, table, self._source, self._workers, nesting)
        return self._run(job, output, common)

    def forecast(
        self,
        model: Model,
        horizon: int,
        *,
        format: ForecastFormat = "long",
        target: str | None = None,
        hub: Literal["flusight"] | None = None,
        reference_date: str | date | None = None,
        first_horizon: int | None = None,
        total: bool | str = False,
        mean: bool = False,
        above: float | None = None,
        below: float | None = None,
        paths: int | None = None,
        shortfall: float | None = None,
        components: bool = False,
        weights: bool = False,
        pool: bool = False,
        totals: str | Iterable[str] | bool | None = None,
        output: Output = None,
        **settings: Any,
    ) -> PanelResult:
        """The next `horizon` steps of each series, from its own last observation.

        A series that ends at another time than most has the status "warning".

        Parameters
        ----------
        format
            As `Forecast.to_frame`, `to_wide` or `to_hub`, where the id is the location.
            "flusight" is the hub format with hub="flusight".
        target, hub, reference_date, first_horizon
            As for `Forecast.to_hub`. For FluSight, every series gets horizons 0 to `horizon` − 1
            from one reference date, so one whose last weeks are missing is forecast further.
        total
            Give quantiles of the sum over each lead time, as `Forecast.total` does. Or name a
            column of lead times, to give each series' own alone.
        mean
            Give means, as `Forecast.mean` does. With `total`, they are summed over the lead time.
        above, below
            Give the chance of passing this threshold, as `Forecast.probability` does.
        paths
            Give this many joint samples: origin, time, horizon, path, value.
        shortfall
            Give the mean beyond the quantile at this level, as `Forecast.shortfall` does.
        components
            Give the median's parts, as `Forecast.components` does.
        weights
            Give each expert's weight, as `Forecast.weights` does.
        pool
            Let the series learn from each other.
        totals
            Columns to sum by, or True for the grand total alone. Their rows come last, with ids
            such as "region=North" and "total".
        """
        engine = make_engine(**_own(settings))
        checks.one_of(hub, "hub", (None, "flusight"))
        if hub is not None:
            checks.one_of(format, "With hub, the format", ("long", "hub", "flusight"))
        request = ForecastRequest(
            self._checked(model), engine, horizon, hub or format, target,
            total=isinstance(total, str) or total, above=above, below=below, paths=paths,
            reference_date=reference_date, first_horizon=first_horizon, shortfall=shortfall,
            components=components, weights=weights, mean=mean, attributes=self._attributes,
            lead_times=self._labels([total]) if isinstance(total, str) else None,
        )  # fmt: skip
        columns = total_columns(totals)
        request, groups = request.for_source(self._source), self._labels(columns or ())
        return self._run(forecast_job(request, _is_pooled(pool), columns, groups), output)

    def backtest(
        self,
        model: Model | Mapping[str, Model],
        *,
        table: BacktestTable = "scores",
        pool: bool = False,
        totals: str | Iterable[str] | bool | None = None,
        total: bool | str = False,
        by: str | Iterable[str] | bool | None = None,
        unit_value: str | None = None,
        output: Output = None,
        **settings: Any,
    ) -> PanelResult:
        """A table of each series' `Backtest`. Here the settings are those of `dqlm.backtest`.

        "horizons" is the scores by horizon, and "forecasts" is `Backtest.to_frame`. With `pool`,
        each forecast also draws on the other series, up to its origin. `totals` and `total`
        are as in `forecast`.

        `by` adds rows of "scores" or "inventory" for the groups of some columns and for all
        series, or with True for all alone. A series counts by its volume, or with `unit_value`, a
        column such as its price, by its value.
        """
        if isinstance(model, Mapping):
            model = {name: self._checked(each) for name, each in model.items()}
        else:
            model = self._checked(model)
        plan = backtest_plan(model, table, total=isinstance(total, str) or total, **_own(settings))
        plan.attributes = self._attributes
        plan.lead_times = self._labels([total]) if isinstance(total, str) else None
        columns = total_columns(totals), total_columns(by)
        job = backtest_job(plan, table, _is_pooled(pool), self._labels, *columns, unit_value)
        return self._run(job, output)

    def __repr__(self) -> str:
        if isinstance(self._source, Table):
            return f"<Panel: {self._source.notes[0]}>"
        return f"<Panel: {len(self._source.parts):,} partitions in {self._source.folder}>"

    def _checked(self, model: Model) -> Model:
        if not isinstance(model, Model):
            raise InputError(f"The first argument is a dqlm.Model, not {type(model).__name__}.")
        if self._past:
            model = replace(model, past_regressors=(*model.past_regressors, *self._past))
        needed = list(named_columns(model))
        kept = kept_columns(self._source) if needed else None
        if kept is not None and not all(name in kept for name in needed):
            raise InputError(
                f"The model needs columns that were not kept. Give regressors={needed!r} to Panel, "
                "or to dqlm.read."
            )
        return model

    def _run(self, job: Job, output: Output, common: Common | None = None) -> PanelResult:
        job, path = with_names(job, self._names), None if output is None else Path(output)
        folder = output_folder(self._source, path, self._inputs)
        statuses: list[Status] = []

        def frames() -> Iterator[pd.DataFrame]:
            yield from values(run_job(self._source, job, self._workers, folder), statuses)
            require_results(statuses)  # Raised in the writer, this keeps an earlier output.

        frame = None
        if path is None:
            frame = pd.concat(frames(), ignore_index=True)
        elif folder is None:
            write(frames(), path)
        else:
            list(frames())
        warn_of(statuses)
        return PanelResult(frame, statuses, path, common)


def total_columns(totals: Any) -> tuple[str, ...] | None:
    """None for no totals, and no column for the grand total alone."""
    return None if totals is None or totals is False else as_names(() if totals is True else totals)


def _is_pooled(pool: Any) -> bool:
    checks.one_of(pool, "pool", (True, False))
    return bool(pool)


def _own(settings: dict[str, Any]) -> dict[str, Any]:
    for name in settings:
        if name in _ELSEWHERE:
            raise InputError(f"A panel's methods do not take {name}. {_ELSEWHERE[name]}.")
    return settings
