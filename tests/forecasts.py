"""Forecasts without the fitted paths, as `dqlm forecast` makes them."""

from dqlm.model import fit_forecaster, make_engine
from dqlm.results.forecast import make_forecast
from dqlm.series import as_series


class Forecasts:
    """It forecasts as a `Fit` does."""

    def __init__(self, model, y, X=None):
        self._forecaster, _ = fit_forecaster(model, as_series(y, X), make_engine("filter"))

    def forecast(self, horizon, X=None):
        return make_forecast(self._forecaster, horizon, X)
