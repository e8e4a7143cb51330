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
        """Return the rows: `id`, and then the columns that one series would have."""
        if self._frame is None:
            raise InputError(f"The rows were written to {self._output}. Read them from there.")
        return self._frame.copy()

    def status(self) -> pd.DataFrame:
        """Return how each series fared: `id`, `status` and `reason`.

        `status` is `ok`, `warning` if it has its rows and a reason to doubt them, or `failed`.
        """
        return status_frame(self._statuses)

    def common(self, table: Literal["paths", "coefficients"] | None = None) -> pd.DataFrame:
        """Return what the series of a pooled fit share.

        Args:
            table: Left out, the coefficients if there are any, and otherwise the paths.

        Returns:
            For `"paths"`: `time`, `quantile`, `estimate`, `lower` and `upper`. With groups, `id`
                comes first: `all`, and then such as `state=Bahia`. For `"coefficients"`:
                `quantile`, `coefficient`, `estimate`, `lower`, `upper` and `spread`. The band is
                that of their common mean, and `spread` is their sd around it.
        """
        if self._common is None:
            raise InputError("What series have in common comes from Panel.fit(model, pool=True).")
        return self._common.frame(table)

    def __repr__(self) -> str:
        return f"<PanelResult of {count_text(self._statuses).removesuffix('.')}>"


class Panel:
    """Many series, each fitted on its own unless `pool=True`. One that fails stops no other.

    Each method issues one `FitWarning` if any series failed or had a warning, and raises
    `InputError` if all failed. The numbers are the same for any count and kind of worker.

    Args:
        source: A long table, a path, a folder of Parquet files, or what `dqlm.read` returns.
        threads: Left out, one for each core. With an executor, how many workers to keep busy (16).
        executor: Any `concurrent.futures.Executor`, in place of threads. It is left open.
        progress: Whether to show a progress bar. Left out, a terminal does.
        names: A column of display names. The rows then have `name` after `id`.
        attributes: Columns that say which series are alike, from the broadest to the narrowest. A
            series with no values yet is forecast from those like it, and pooling works within
            their groups. A group of under five series falls back to the one around it.
        past_regressors: Columns whose future is not known. They join each model's own.
        **options: Those of `dqlm.read`, such as `id`, `value`, `regressors` and `future`.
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
        """Fit each series.

        Args:
            model: The model of every series.
            table: `"paths"` for the rows of `Fit.to_frame`, or another method of `Fit`:
                `"components"`, `"coefficients"`, `"parameters"`, `"calibration"`,
                `"leave-one-out"`, `"jumps"`, `"long-run-trend"`, `"effect"`, `"predictive-checks"`
                or `"return-levels"`.
            pool: Make each series a shared moving state plus its own departure. The result's
                `common` then gives what is shared. It needs a stated model, and the table `"paths"`
                or `"coefficients"`.
            groups: With `pool`, columns, broadest first, whose groups have departures too.
            between: For the table `"long-run-trend"`, as in `Fit.long_run_trend`.
            output: A file, or for a folder's series a folder, to write the rows to as they come.
                None are then kept in memory.
            **settings: Those of `Model.fit`, such as `method` and `seed`.
        """
        engine = make_engine(**_own(settings))
        model = self._checked(model)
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
        """Forecast each series from its own last observation.

        A series that ends at another time than most has the status `warning`.

        A series with no values, and rows after the panel's end, is a new product. With pooling or
        attributes, so is one that has only a few zeros. It is forecast from up to 16 series that
        share its attributes and still sell, at its own regressors, which are kept within each of
        those series' range. It is zero until its first row, and gets no launch peak or slow start.
        In a folder it needs rows in a partition, and pooling or attributes.

        Args:
            model: The model of every series.
            horizon: How many steps ahead.
            format: As `Forecast.to_frame`, `to_wide` or `to_hub`, where the id is the location.
                `"flusight"` is the hub format with `hub="flusight"`.
            target: As for `Forecast.to_hub`.
            hub: As for `Forecast.to_hub`. For FluSight, every series gets horizons 0 to `horizon`
                − 1 from one reference date, so one whose last weeks are missing goes further.
            reference_date: As for `Forecast.to_hub`. For FluSight, a folder needs it.
            first_horizon: As for `Forecast.to_hub`.
            total: Give quantiles of the sum over each lead time, as `Forecast.total` does. Or name
                a column of lead times, in whole steps, to give each series' own alone.
            mean: Give means, as `Forecast.mean` does. With `total`, their sums over the lead time.
            above: Give the chance of passing this threshold, as `Forecast.probability` does.
            below: The same, for falling under one.
            paths: Give this many joint samples: `origin`, `time`, `horizon`, `path`, `value`.
            shortfall: Give the mean beyond the quantile at this level, as `Forecast.shortfall`.
            components: Give the median's parts, as `Forecast.components` does.
            weights: Give each expert's weight, as `Forecast.weights` does.
            pool: Let the series learn from each other.
            totals: Columns to sum by, or True for the grand total alone. Their rows come last, with
                ids such as `region=North` and `total`, and the series' own rows do not change. A
                series that ends early is forecast further for them, and one that ends late gives
                its values. One that failed, stopped long ago or lacks regressors so far is left
                out, and the total's status says so. With an exposure, a total is a rate. Its means
                and paths are sums of the series', while its quantiles also draw on its own history.
            output: As in `fit`.
            **settings: Those of `Model.fit`, such as `method` and `seed`.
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
        request = request.for_source(self._source)
        groups = self._labels(columns or ())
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
        """Backtest each series.

        Args:
            model: A model, or several by name.
            table: A method of `Backtest`: `"scores"`, `"coverage"`, `"breaches"`, `"inventory"` or
                `"comparison"`. Or `"horizons"` for the scores by horizon, or `"forecasts"` for
                `Backtest.to_frame`.
            pool: Let each forecast draw on the other series, up to its origin.
            totals: Also score the forecasts of sums, as `forecast` makes them.
            total: As in `forecast`. With lead times, each series is scored as far as its own.
            by: Add rows of `"scores"` or `"inventory"` for the groups of some columns and for all
                series, or with True for all alone. Volumes and stocks are summed, losses averaged,
                and shares weighted by volume. A baseline that some of a group lack has no row.
            unit_value: With `by`, a column such as the price, by which units are first multiplied.
            output: As in `fit`.
            **settings: Those of `dqlm.backtest`, such as `horizon` and `origins`.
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
        job = with_names(job, self._names)
        path = None if output is None else Path(output)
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
