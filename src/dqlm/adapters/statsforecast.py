"""A model for Nixtla's `StatsForecast`, which asks for these methods and for no base class."""

from collections.abc import Sequence
from copy import copy
from typing import Any, Self

import numpy as np

from dqlm.adapters.trained import Periods, Trained, checked_model
from dqlm.arrays import Floats
from dqlm.errors import InputError
from dqlm.model import Model
from dqlm.results.prediction import predict
from dqlm.series import Series, as_series
from dqlm.spec import checks
from dqlm.spec.components import Regression
from dqlm.spec.model_spec import named_columns

Levels = Sequence[float] | None


class DQLM:
    """A dynamic quantile linear model. Its point forecast is the median.

    Args:
        season_length: One or several candidate periods, in steps, for the automatic model.
        model: Left out, it is automatic. StatsForecast passes no dates and no names, so times are
            positions from 0, and the exogenous columns are `"x0"`, `"x1"` and so on.
        alias: The name of its columns in the results.
    """

    def __init__(
        self, season_length: Periods = None, *, model: Model | None = None, alias: str = "DQLM"
    ) -> None:
        self.season_length = season_length
        self.model = checked_model(model, season_length, "season_length")
        self.alias = alias
        # StatsForecast sets this when it is asked for conformal intervals.
        self.prediction_intervals: object = None

    def __repr__(self) -> str:
        return self.alias

    @property
    def uses_exog(self) -> bool:
        """Whether StatsForecast should pass the exogenous columns."""
        terms = self.model.components
        is_open = terms is None or any(isinstance(term, Regression) for term in terms)
        return is_open or bool(named_columns(self.model))

    def new(self) -> Self:
        """Give a copy, to be fitted to another series."""
        return copy(self)

    def fit(self, y: Floats, X: Floats | None = None) -> Self:
        """Fit one series, with any exogenous columns."""
        self.model_ = self._train(y, X)
        return self

    def predict(self, h: int, X: Floats | None = None, level: Levels = None) -> dict[str, Floats]:
        """Forecast `h` steps: `mean`, and `lo-` and `hi-` for each `level`, in percent."""
        return _results(self._trained, h, X, level, fitted=False)

    def predict_in_sample(self, level: Levels = None) -> dict[str, Floats]:
        """Give the fitted series' one-step quantiles."""
        return _in_sample(self._trained, level)

    def forecast(
        self,
        y: Floats,
        h: int,
        X: Floats | None = None,
        X_future: Floats | None = None,
        level: Levels = None,
        fitted: bool = False,
    ) -> dict[str, Floats]:
        """Fit and predict, keeping nothing."""
        return _results(self._train(y, X), h, X_future, level, fitted)

    def forward(
        self,
        y: Floats,
        h: int,
        X: Floats | None = None,
        X_future: Floats | None = None,
        level: Levels = None,
        fitted: bool = False,
    ) -> dict[str, Floats]:
        """Predict from a continuation of the fitted series. Any other series is fitted afresh."""
        return _results(self._trained.continued(_series(y, X)), h, X_future, level, fitted)

    def simulate(
        self,
        h: int,
        n_paths: int,
        y: Floats | None = None,
        X: Floats | None = None,
        X_future: Floats | None = None,
        seed: int | None = None,
        error_distribution: str = "normal",
        error_params: Any = None,
    ) -> Floats:
        """Joint sample paths, (n_paths, h). The errors' shape is learned from the data."""
        if error_distribution != "normal" or error_params:
            raise InputError("dqlm learns the errors' shape, so leave out error_distribution.")
        trained = self._trained if y is None else self._train(y, X)
        return predict(trained.forecaster, h, _columns(X_future)).paths(n_paths, seed)

    @property
    def _trained(self) -> Trained:
        if not hasattr(self, "model_"):
            raise InputError("The model has not been fitted. Call fit first, or use forecast.")
        return self.model_

    def _train(self, y: Floats, X: Floats | None) -> Trained:
        if self.prediction_intervals is not None:
            raise InputError("dqlm makes its own intervals, so leave out prediction_intervals.")
        return Trained.on(_series(y, X), self.model, self.season_length)


def _columns(X: Floats | None) -> dict[str, Floats]:
    columns = () if X is None else np.asarray(X, dtype=float).reshape(len(X), -1).T
    return {f"x{n}": column for n, column in enumerate(columns)}


def _series(y: Floats, X: Floats | None) -> Series:
    return as_series(np.asarray(y), _columns(X) or None)


def _bounds(level: Levels) -> dict[str, float]:
    """Each bound's name and quantile, in StatsForecast's order."""
    levels = sorted(() if level is None else level)
    for percent in levels:
        if not 0 < checks.number(percent, "A level") < 100:
            raise InputError(f"A level is a percentage between 0 and 100, not {percent}.")
    lower = {f"lo-{percent}": 0.5 - percent / 200 for percent in reversed(levels)}
    return lower | {f"hi-{percent}": 0.5 + percent / 200 for percent in levels}


def _in_sample(trained: Trained, level: Levels) -> dict[str, Floats]:
    levels = {"fitted": 0.5} | {f"fitted-{name}": q for name, q in _bounds(level).items()}
    return dict(zip(levels, trained.in_sample([*levels.values()]).T, strict=True))


def _results(
    trained: Trained, h: int, X: Floats | None, level: Levels, fitted: bool
) -> dict[str, Floats]:
    levels = {"mean": 0.5} | _bounds(level)
    results = dict(zip(levels, trained.ahead(h, _columns(X), [*levels.values()]).T, strict=True))
    return results | _in_sample(trained, level) if fitted else results
