"""A forecaster for sktime."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from dqlm.adapters import needing
from dqlm.adapters.trained import Periods, Trained, checked_model
from dqlm.arrays import Floats, Ints
from dqlm.model import Model
from dqlm.series import Calendar, Series, as_series
from dqlm.series.civil import Hints
from dqlm.series.regressors import positions_of, spread
from dqlm.series.times import read_times
from dqlm.spec.components import Trend

with needing("sktime"):
    from sktime.forecasting.base import BaseForecaster, ForecastingHorizon


class DQLMForecaster(BaseForecaster):  # type: ignore[misc]
    """A dynamic quantile linear model. Its point forecast is the median.

    `update` fits again on all the data so far, or with `update_params=False` only filters the new
    values. In-sample predictions are one step ahead.

    Args:
        model: Left out, it is automatic, and every column of X is a regressor.
        sp: One or several candidate periods for the automatic model. Left out, they come from the
            dates.

    Examples:
        >>> from sktime.datasets import load_airline
        >>> from dqlm.adapters.sktime import DQLMForecaster
        >>> forecaster = DQLMForecaster().fit(load_airline())
        >>> forecaster.predict_quantiles(fh=[1, 2, 3], alpha=[0.1, 0.9]).shape
        (3, 2)
    """

    _tags: ClassVar[dict[str, Any]] = {
        "authors": "dqlm",
        "maintainers": "dqlm",
        "y_inner_mtype": "pd.Series",
        "X_inner_mtype": "pd.DataFrame",
        "requires-fh-in-fit": False,
        "X-y-must-have-same-index": False,
        "capability:exogenous": True,
        "capability:categorical_in_X": False,
        "capability:non_contiguous_X": False,
        "capability:missing_values": True,
        "capability:insample": True,
        "capability:pred_int": True,
        "capability:pred_int:insample": True,
        "capability:update": True,
    }

    def __init__(self, model: Model | None = None, sp: Periods = None) -> None:
        self.model = model
        self.sp = sp
        super().__init__()

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Settings for sktime's `check_estimator`."""
        return [{"sp": 4}, {"model": Model(Trend(), evolution=0.1, scale=1.0)}]

    def _fit(self, y: "pd.Series[float]", X: pd.DataFrame | None, fh: object) -> Self:
        model = checked_model(self.model, self.sp, "sp")
        self._trained = Trained.on(_series(y, X), model, self.sp)
        self._seen_y = y.copy()
        self._seen_X = _merged(X, None)
        return self

    def _update(
        self, y: "pd.Series[float]", X: pd.DataFrame | None = None, update_params: bool = True
    ) -> Self:
        # sktime moves the cutoff to the end of y, even if that is earlier than it was.
        seen_y = y.combine_first(self._seen_y).loc[: y.index[-1]]
        seen_y.name = self._seen_y.name
        seen_X = None if self._seen_X is None else _merged(X, self._seen_X)
        series = _series(seen_y, seen_X)
        trained = self._trained
        self._trained = (
            Trained.on(series, trained.model) if update_params else trained.continued(series)
        )
        self._seen_y = seen_y
        self._seen_X = seen_X
        return self

    def _predict(self, fh: ForecastingHorizon, X: pd.DataFrame | None) -> "pd.Series[float]":
        times = fh.to_absolute_index(self.cutoff)
        return pd.Series(self._quantiles(times, X, [0.5])[:, 0], times, name=self._seen_y.name)

    def _predict_quantiles(
        self, fh: ForecastingHorizon, X: pd.DataFrame | None, alpha: list[float]
    ) -> pd.DataFrame:
        times = fh.to_absolute_index(self.cutoff)
        columns = pd.MultiIndex.from_product([self._get_varnames(), alpha])
        return pd.DataFrame(self._quantiles(times, X, alpha), times, columns)

    def _quantiles(
        self, times: pd.Index, X: pd.DataFrame | None, levels: Sequence[float]
    ) -> Floats:
        """(times, levels), with NaN before the first observation."""
        trained = self._trained
        calendar = trained.series.calendar
        seen = len(trained.series)
        positions = _positions(times, calendar)
        values = np.full((len(times), len(levels)), np.nan)
        if (past := (positions >= 0) & (positions < seen)).any():
            values[past] = trained.in_sample(levels)[positions[past]]
        if (future := positions >= seen).any():
            stop = int(positions.max()) + 1
            columns = _columns(_merged(X, self._seen_X), calendar, seen, stop)
            values[future] = trained.ahead(stop - seen, columns, levels)[positions[future] - seen]
        return values


def _merged(new: pd.DataFrame | None, old: pd.DataFrame | None) -> pd.DataFrame | None:
    if new is None:
        return old
    return new.copy() if old is None else new.combine_first(old)[old.columns]


def _positions(times: pd.Index, calendar: Calendar) -> Ints:
    if times.dtype.kind in "iu":
        return times.to_numpy(np.int64) - int(calendar.times(0, 1)[0])
    return positions_of(read_times(times, Hints(), "position {}".format), calendar)


def _columns(
    X: pd.DataFrame | None, calendar: Calendar, start: int, stop: int
) -> dict[str, Floats]:
    if X is None:
        return {}
    positions = _positions(X.index, calendar)
    return {str(name): spread(x.to_numpy(float), positions, start, stop) for name, x in X.items()}


def _series(y: "pd.Series[float]", X: pd.DataFrame | None) -> Series:
    if y.index.dtype.kind in "iu":  # To sktime, whole numbers are never dates, and step by one.
        first, last = int(y.index[0]), int(y.index[-1])
        series = as_series(y.reindex(range(first, last + 1)).to_numpy())
        series = replace(series, calendar=Calendar().shifted(first))
    else:
        series = as_series(y)
    return replace(series, columns=_columns(X, series.calendar, 0, len(series)))
