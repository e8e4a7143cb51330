"""`Tracker` and `PanelTracker`."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from functools import partial
from io import IOBase
from os import PathLike
from typing import Any, Self

import numpy as np
import pandas as pd

from dqlm.errors import InputError
from dqlm.files import Table, read
from dqlm.files.atomic import AnyPath
from dqlm.files.folders import is_folder
from dqlm.files.lines import is_pipe
from dqlm.files.options import Names, as_names
from dqlm.forecasting.plausibility import doubt
from dqlm.model import Model
from dqlm.panel.labels import source_labels
from dqlm.panel.panel import PanelResult, total_columns
from dqlm.panel.runner import Workers
from dqlm.panel.sources import open_source, source_keys
from dqlm.panel.status import Status, status_frame, warn_of
from dqlm.pooling.pool import Pools
from dqlm.results.fit import Fit, results_of
from dqlm.results.forecast import Forecast
from dqlm.results.frames import joined
from dqlm.series import Series
from dqlm.spec import checks
from dqlm.spec.model_spec import named_columns
from dqlm.storage.archive import Archive, FileVersions, StateStore, write_archive
from dqlm.storage.records import pack
from dqlm.tracking.filtering import rate_divisor
from dqlm.tracking.forecasts import forecasts, pools_of, prediction
from dqlm.tracking.provisional import checked_steps, pending_of
from dqlm.tracking.rows import as_rows
from dqlm.tracking.shared_record import (
    kept_keys,
    kept_labels,
    kept_upcoming,
    read_as_before,
    resolve_gaps,
    resolve_pool,
    resolve_provisional,
    shared_record,
    with_kept_keys,
)
from dqlm.tracking.state import TrackerState
from dqlm.tracking.store_updater import StoreUpdater, UpdateLog
from dqlm.tracking.updating import Tracking, fit_history, follow, state_of_fit

_TABLES = (
    "total", "mean", "paths", "seed", "above", "below", "shortfall", "components", "weights",
    "format",
)  # fmt: skip


class Tracker:
    """A fit that goes on as observations arrive, at a bounded cost and size.

    Make one with `from_fit` or `load`. An automatic model tunes itself as its history grows. A
    stated one keeps its settings, unless the history hardly moved.
    """

    def __init__(self, state: TrackerState, pools: Callable[[int], Pools] | None = None) -> None:
        if not isinstance(state, TrackerState):
            raise InputError("Make a tracker with Tracker.from_fit(fit) or Tracker.load(path).")
        self._state = state
        self._pools = pools
        self._formats: Mapping[str, str] = {}
        self._versions = FileVersions()

    @classmethod
    def from_fit(cls, fit: Fit, *, provisional: int = 0) -> Self:
        """Go on from the fit's last step. The fit does not change.

        Args:
            fit: What `Model.fit` returned, by any method but `"bayes-linear"`.
            provisional: How many of the last steps may still be revised. The model is then fitted
                again without them, and forecasts use their nowcast.
        """
        if not isinstance(fit, Fit):
            raise InputError(f"from_fit takes what Model.fit returns, not {type(fit).__name__}.")
        results, steps = results_of(fit), checked_steps(provisional)
        if not steps:
            return cls(state_of_fit(results))
        series = results.series
        engine = results.inference.engine
        final, rest = fit_history(results.asked, series, len(series), steps, engine)
        return cls(follow(state_of_fit(final, None, steps), rest).state)

    @property
    def quantiles(self) -> tuple[float, ...]:
        """The levels that are tracked, in order."""
        return self._state.forecaster.quantiles

    @property
    def time(self) -> Any:
        """The time of the last step that was taken in."""
        last = self._state.last_step
        return self._state.forecaster.calendar.times(last, last + 1)[0]

    def update(self, y: Any, X: Any = None) -> pd.DataFrame:
        """Take in new values. After an error nothing has changed.

        Rows that have times are compared with the steps that were taken in. Those marked † below
        issue a `FitWarning`.

        | Row | Result |
        |---|---|
        | Seen before, or before the first step | Skipped |
        | Revised, late or withdrawn † | Taken in, and the later steps are worked out again |
        | The same, where that needs steps that are forgotten | Refused: give the whole series |
        | Of another series, by its name or its size | Refused |
        | After a gap | The absent steps are missing, or as `gaps` said when the series was read |
        | Off the series' steps † | Left out |
        | Alone and far ahead † | Left out as mistyped, until the next row follows it |
        | Outside the bounds, the transform or the counts, or with no regressor † | Missing |

        Args:
            y: A number, a list or an array, for the next steps. Or values with times: a pandas
                Series, a mapping, or what `dqlm.read` returns.
            X: Their regressors and exposure, unless those were given earlier.

        Returns:
            `time`, `quantile`, `observed` and `one_step` for each new or revised step. `one_step`
                was predicted before that value was seen. Provisional steps are returned again, with
                `provisional`, `nowcast`, `lower` and `upper`, which make an 80% band.
        """
        state = self._state
        outcome = follow(state, as_rows(y, X, state))
        for message in outcome.warnings:
            doubt(message)
        self._state = outcome.state
        return outcome.frames[0]

    def forecast(self, horizon: int, X: Any = None, *, quantiles: Any = None) -> Forecast:
        """Forecast from the last step, as `Fit.forecast` does. It changes nothing."""
        levels = self.quantiles if quantiles is None else checks.quantiles(quantiles)
        pools = {} if self._pools is None else self._pools(checks.horizon(horizon))
        ahead = prediction(self._state, horizon, X, pools).checked(levels)
        return Forecast(levels, ahead, self._state.name, _recent(self._state))

    def save(self, path: AnyPath) -> None:
        """Replace the file, whole or not at all. It refuses to undo another writer's work."""
        state = self._state
        shared = shared_record(state.model, state.gaps, state.columns)
        shared["formats"] = self._formats
        if state.provisional is not None:
            shared["provisional"] = state.provisional.steps
        with self._versions.writing(path):
            write_archive(path, "tracker", [state.name], [pack(state)], shared)

    @classmethod
    def load(cls, path: AnyPath) -> Self:
        """Go on from a file that `save` or `dqlm track` wrote."""
        versions = FileVersions(path)
        with Archive(path, "tracker") as archive:
            tracker = cls(archive.load(0))
            tracker._formats = archive.load("shared")["formats"]
        tracker._versions = versions
        return tracker

    def __repr__(self) -> str:
        state = self._state
        forecaster = self._state.forecaster
        last = forecaster.calendar.label(state.last_step)
        return f"<Tracker of {state.name!r} by {state.model!r}: {state.steps:,} steps, to {last}>"


class PanelTracker(Mapping[str, Tracker]):
    """A tracker for each series of a panel, in one file. One that fails stops no other.

    An id is fitted on all of its rows in the update where it first appears. `panel[id]` is a copy
    of its `Tracker`.

    Args:
        model: The model of every series.
        provisional: As in `Tracker.from_fit`.
        pool: Whether `forecast` lets the series learn from each other.
        threads: As in `Panel`. It is not saved, nor are the next two.
        executor: As in `Panel`.
        progress: As in `Panel`.
    """

    def __init__(
        self,
        model: Model,
        *,
        provisional: int = 0,
        pool: bool = False,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"The first argument is a dqlm.Model, not {type(model).__name__}.")
        self._store = StateStore("panel tracker", shared_record(model, None, named_columns(model)))
        resolve_provisional(self._store, provisional)
        resolve_pool(self._store, pool)
        self._workers = Workers(threads, executor, progress)
        self._versions = FileVersions()
        self._statuses: list[Status] = []

    def update(
        self, source: Any, *, attributes: Names = None, labels: Names = None, **options: Any
    ) -> pd.DataFrame:
        """Take in each series' rows, as `Tracker.update` does.

        After an error, such as the loss of an executor, no series has changed.

        Args:
            source: A table or a folder of Parquet files, as for `Panel`.
            attributes: As for `Panel`. They are kept in the state.
            labels: Other columns to keep, for `forecast` to sum by or to take lead times from.
            **options: Those of `dqlm.read`.

        Returns:
            `id`, `time`, `quantile`, `observed` and `one_step` for each new step.
        """
        store = self._store
        log = UpdateLog()
        gaps = resolve_gaps(store, options.pop("gaps", None))
        if not isinstance(source, Table):
            options = {"regressors": store.shared["columns"], "gaps": gaps or "missing"} | options
        staged = StateStore(store.kind, store.shared)
        follower = Tracking(store.shared["model"], gaps, None, resolve_provisional(store, None))
        updater = StoreUpdater(follower, store, self._workers, staged)
        if isinstance(source, Table) or is_folder(source) or _is_stream(source):
            opened = open_source(source, options)
        else:
            saved = store.shared["formats"]
            opened = read_as_before(lambda **formats: read(source, **formats | options), saved)
        read_labels = partial(source_labels, opened)
        kept = kept_labels(store, read_labels, as_names(attributes), as_names(labels))
        kept |= kept_keys(store, source_keys(opened, self._workers))
        frames = [frame for (frame,) in updater.take_source(opened, log)]
        kept |= kept_upcoming(store, opened, log.statuses)
        self._statuses = log.statuses
        warn_of(log.statuses)
        store.update(staged)
        store.shared = {**staged.shared, **kept, "gaps": gaps}
        return with_kept_keys(store, joined(frames))

    def forecast(
        self,
        horizon: int,
        *,
        quantiles: Any = None,
        totals: str | Iterable[str] | bool | None = None,
        **table: Any,
    ) -> PanelResult:
        """Forecast each series from its own last step. It changes no tracker.

        Future regressors are those that `update` was given past the last value.

        Args:
            horizon: How many steps ahead.
            quantiles: Left out, the model's.
            totals: As in `Panel.forecast`. The columns must have been kept by an update.
            **table: Any of `total`, `mean`, `paths` (with `seed`), `above`, `below`, `shortfall`,
                `components`, `weights` and `format`, as in `Panel.forecast`.
        """
        for name in table:
            checks.one_of(name, "A setting", _TABLES)
        if not self._store:
            raise InputError("There is no series yet. Update first.")
        statuses: list[Status] = []
        given = self._store, horizon, quantiles, self._workers, statuses, total_columns(totals)
        frames = list(forecasts(*given, **table))
        warn_of(statuses)
        return PanelResult(with_kept_keys(self._store, joined(frames)), statuses, None)

    def status(self) -> pd.DataFrame:
        """Return how each series fared in the last update: `id`, `status` and `reason`."""
        return status_frame(self._statuses)

    def save(self, path: AnyPath) -> None:
        """Save every series in the one file, as `Tracker.save` does."""
        with self._versions.writing(path):
            self._store.save(path)

    @classmethod
    def load(
        cls,
        path: AnyPath,
        *,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Self:
        """Go on from a file that `save` or `dqlm track --id` wrote."""
        versions = FileVersions(path)
        store = StateStore.load(path, "panel tracker")
        panel = cls(store.shared["model"], threads=threads, executor=executor, progress=progress)
        panel._store = store
        panel._versions = versions
        return panel

    def __getitem__(self, id: str) -> Tracker:
        pools = partial(pools_of, self._store, id) if self._store.shared.get("pool") else None
        return Tracker(self._store[id], pools)

    def __iter__(self) -> Iterator[str]:
        return iter(self._store)

    def __len__(self) -> int:
        return len(self._store)

    def __repr__(self) -> str:
        return f"<PanelTracker of {len(self):,} series by {self._store.shared['model']!r}>"


def _is_stream(source: Any) -> bool:
    """Whether it can be read only once."""
    if isinstance(source, str | PathLike):
        return str(source) == "-" or is_pipe(str(source))
    return isinstance(source, IOBase)


def _recent(state: TrackerState) -> Series:
    """The remembered steps, as they were reported."""
    recent = state.recent
    final = recent.values / rate_divisor(state.model, recent.columns)
    values = np.r_[final, [each.reported / each.divisor for each in pending_of(state)]]
    return Series(values, recent.calendar, state.name)
