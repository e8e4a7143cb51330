"""A fitted model."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from dqlm.arrays import Floats
from dqlm.engines.inference import Inference
from dqlm.engines.marginal import Gaussian
from dqlm.errors import InputError
from dqlm.forecasting.fitting import Fitted
from dqlm.forecasting.forecaster import Forecaster
from dqlm.results import states
from dqlm.results.calibration import Shares, calibration_warnings, measure_shares, one_step
from dqlm.results.forecast import Forecast, make_forecast
from dqlm.results.frames import Bands, bands, checked_level, long_frame, ordered
from dqlm.results.history import as_observed
from dqlm.results.notebook import summary_html
from dqlm.results.parameters import convergence_frame, convergence_warnings, parameter_frame
from dqlm.results.projection import Projection, future_window
from dqlm.results.ranges import range_bands
from dqlm.results.summary import facts, summarise, tables
from dqlm.results.text import Summary
from dqlm.series import Series
from dqlm.spec import checks
from dqlm.spec.compiler import Compiled
from dqlm.spec.model_spec import ModelSpec, quantile_levels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `Model.fit`. In every frame, `level` is the probability inside the band."""

    _fitted: Fitted

    @property
    def model(self) -> ModelSpec:
        """The model that was fitted, with any automatic choices stated."""
        return self._compiled.spec

    @property
    def quantiles(self) -> tuple[float, ...]:
        """The levels that were fitted, in order."""
        return quantile_levels(self.model)

    @property
    def method(self) -> str:
        """The engine that made this fit, as named to `Model.fit`."""
        return self._inference.engine.method

    @cached_property
    def times(self) -> pd.Index:
        """The time of each step, missing ones included."""
        return self._compiled.series.calendar.times(0, len(self._compiled.series))

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt this fit, each with a remedy."""
        found = [*self._compiled.warnings]
        found += [warning for e in self._inference.estimates for warning in e.warnings]
        if self.method == "mcmc":
            found += convergence_warnings(self._convergence, self._inference.engine.sampling.draws)
        judge = partial(calibration_warnings, self._compiled, self._inference)
        shares = measure_shares(self._compiled, self._inference, most=4_000)
        # A sample settles a gross miss. A slight one may be its chance, so all steps then judge.
        if judge(shares) and not judge(replace(shares, count=shares.count // 10)):
            shares = self._shares
        found += judge(shares)
        return tuple(dict.fromkeys(found))

    def to_frame(self, *, level: float = 0.95) -> pd.DataFrame:
        """time, quantile, observed, estimate, lower, upper, one_step."""
        response = self._compiled.response
        return self._frame(
            observed=response.observed[:, None],
            **self._bands(level)._asdict(),
            one_step=ordered(one_step(self._inference), response),
        )

    def components(self, *, level: float = 0.95) -> pd.DataFrame:
        """time, quantile, component, estimate, lower, upper. They sum on the transformed scale."""
        return states.component_frame(self, level)

    def coefficients(self, *, level: float = 0.95) -> pd.DataFrame:
        """time, quantile, coefficient, estimate, lower, upper, on the transformed scale."""
        return states.coefficient_frame(self, level)

    def interquantile(self, low: float, high: float, *, level: float = 0.95) -> pd.DataFrame:
        """time, estimate, lower, upper: how far quantile `high` lies above quantile `low`."""
        first, second = self._index(low), self._index(high)
        if first >= second:
            raise InputError(f"The first quantile, {low:g}, must be below the second, {high:g}.")
        paths, estimates = self._bands(level).estimate, self._inference.estimates
        result = range_bands(
            estimates[first].posterior,
            estimates[second].posterior,
            paths[:, second] - paths[:, first],
            self._compiled.response,
            level,
        )
        return long_frame({"time": self.times}, result._asdict())

    def leave_one_out(self, *, level: float = 0.95) -> pd.DataFrame:
        """time, quantile, observed, estimate, lower, upper: each step without its own value."""
        cavities = [e.leave_one_out for e in self._inference.estimates]
        if self.method != "ep":
            raise InputError("Leave-one-out predictions come from method='ep'.")
        response = self._compiled.response
        result = bands([Gaussian(*c.T) for c in cavities if c is not None], level)._asdict()
        columns = {name: ordered(values, response) for name, values in result.items()}
        return self._frame(observed=response.observed[:, None], **columns)

    def jumps(self, *, level: float = 0.95) -> pd.DataFrame:
        """time, quantile, component, estimate, lower, upper, probability.

        The posterior of log(1/λ_t) under Student-t evolution, and the probability that it is above
        zero. A value well above zero marks a jump of the state into that step.
        """
        return states.jump_frame(self, level)

    def parameters(self, *, level: float = 0.95) -> pd.DataFrame:
        """quantile, parameter, estimate, lower, upper: the last σ, and what is learned of W."""
        return parameter_frame(self._compiled, self._inference, checked_level(level))

    def diagnostics(self) -> pd.DataFrame:
        """quantile, parameter, rhat, ess, for the sampler. `path` is its slowest steps."""
        if self.method != "mcmc":
            raise InputError("R-hat and effective sample sizes belong to method='mcmc'.")
        return self._convergence.copy()

    def calibration(self) -> pd.DataFrame:
        """quantile, share_below, pinball, evidence, observations.

        The share and the mean loss are those of the one-step quantiles, after the first few steps.
        `evidence` is the log marginal likelihood of the data in their own units.
        """
        response = self._compiled.response
        jacobian = response.log_slope[~np.isnan(response.values)].sum()
        columns = {
            "share_below": self._shares.one_step,
            "pinball": self._shares.pinball,
            "evidence": [estimate.evidence + jacobian for estimate in self._inference.estimates],
            "observations": self._shares.count,
        }
        return long_frame({"quantile": self.quantiles}, columns)

    def draws(
        self,
        quantile: float,
        of: Literal["path", "state", "scale", "W", "lambda"] = "path",
        *,
        count: int = 1000,
        seed: int | None = None,
    ) -> Floats:
        """Posterior draws, with shape (chains, draws, ...).

        The sampler returns those it kept. The other engines make `count` draws of the path or the
        state, and have one value of the rest. The path is in the data's units, neither rounded,
        bounded nor sorted. The rest are on the transformed scale.
        """
        return states.posterior_draws(self, quantile, of, count, seed)

    def forecast(self, horizon: int, X: Any = None, *, quantiles: Any = None) -> Forecast:
        """Quantiles of the next `horizon` observations. X holds future regressors.

        `quantiles` may differ from those that were fitted.
        """
        forecast = make_forecast(self._forecaster, horizon, self._next(X), quantiles)
        return replace(forecast, _history=self._observed, _name=self._compiled.series.name)

    def project(self, horizon: int, X: Any = None) -> Projection:
        """The quantiles' paths for `horizon` steps past the data. X holds future regressors."""
        series, layout = self._compiled.series, self._compiled.system.layout
        window = future_window(series.calendar, len(series), horizon, layout.columns, self._next(X))
        future, calibration = layout.design(window), self._inference.calibration
        gain = None if calibration is None else calibration.gain_ahead(future.steps)
        return Projection(
            window.calendar.times(window.start, window.stop),
            self.quantiles,
            tuple(e.posterior.project(future, gain) for e in self._inference.estimates),
            self._compiled.response,
            self,
        )

    def plot(
        self,
        kind: str = "paths",
        *,
        ax: "Axes | None" = None,
        quantiles: Any = None,
        name: str | None = None,
        last: int | None = None,
        level: float = 0.95,
    ) -> "Axes":
        """Draw paths, one-step, components, coefficients, range, calibration, jumps or traces.

        `quantiles` picks some of those fitted, `name` one panel, and `last` the latest steps.
        Several panels share the place of `ax`, which becomes the top one.
        """
        from dqlm.results.drawing import draw_fit

        return draw_fit(self, kind, ax, quantiles, name, last, level)

    def save(self, path: str | PathLike[str]) -> None:
        """Write everything, the data and any draws included, to a file that holds no code."""
        from dqlm.storage.fits import save_fit

        forecaster = None
        with suppress(InputError):  # A fit that cannot forecast is still worth keeping.
            forecaster = self._forecaster
        save_fit(path, self._fitted, forecaster)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Fit":
        """A saved fit, which gives the same frames, draws and forecasts without fitting again."""
        from dqlm.storage.fits import load_fit

        fitted, forecaster = load_fit(path)
        fit = cls(fitted)
        if forecaster is not None:
            vars(fit)["_forecaster"] = forecaster
        return fit

    def summary(self) -> Summary:
        """What was fitted and chosen, the latest quantiles, calibration and warnings, as text."""
        return summarise(self)

    def __repr__(self) -> str:
        return f"<Fit of {self.model!r} by {self.method}: {self._compiled.series.describe()}>"

    def _repr_html_(self) -> str:
        title = f"Dynamic quantile linear model of {self._observed.name}"
        return summary_html(title, facts(self), tables(self), self.warnings)

    @property
    def _observed(self) -> Series:
        return as_observed(self.model, self._compiled.series)

    @property
    def _compiled(self) -> Compiled:
        return self._fitted.compiled

    @property
    def _inference(self) -> Inference:
        return self._fitted.inference

    @cached_property
    def _forecaster(self) -> Forecaster:
        return self._fitted.forecaster()

    def _next(self, X: Any) -> Any:
        """Without X, future regressors come from rows that were given past the data's end."""
        return self._compiled.series.future if X is None else X

    @cached_property
    def _shares(self) -> Shares:
        return measure_shares(self._compiled, self._inference)

    @cached_property
    def _convergence(self) -> pd.DataFrame:
        return convergence_frame(self._compiled, self._inference)

    def _index(self, quantile: float) -> int:
        level = round(checks.number(quantile, "A quantile"), 10)
        if level not in self.quantiles:
            fitted = ", ".join(f"{tau:g}" for tau in self.quantiles)
            raise InputError(f"Quantile {level:g} was not fitted. The fit has {fitted}.")
        return self.quantiles.index(level)

    def _bands(self, level: float) -> Bands:
        working = bands([e.posterior.path() for e in self._inference.estimates], level)
        return Bands(*(ordered(values, self._compiled.response) for values in working))

    def _frame(self, **columns: Floats) -> pd.DataFrame:
        return long_frame({"time": self.times, "quantile": self.quantiles}, columns)
