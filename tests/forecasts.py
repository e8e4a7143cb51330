"""Forecasts without the fitted paths, as `dqlm forecast` makes them."""

from fitting import SHORT_RUN

from dqlm.model import fit_forecaster, make_engine
from dqlm.results.forecast import make_forecast
from dqlm.series import as_series


class Forecasts:
    """It forecasts as a `Fit` does."""

    def __init__(self, model, y, X=None, method="filter"):
        options = SHORT_RUN if method == "mcmc" else {}
        self._forecaster, _ = fit_forecaster(model, as_series(y, X), make_engine(method, **options))

    def forecast(self, horizon, X=None, quantiles=None):
        return make_forecast(self._forecaster, horizon, X, quantiles)
