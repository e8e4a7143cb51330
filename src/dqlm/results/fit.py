"""A fitted model, and its quantiles carried past the end of the data."""

from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from dqlm.arrays import Floats
from dqlm.engines.marginal import Marginal
from dqlm.errors import InputError
from dqlm.results.fit_results import FitResults
from dqlm.results.forecast import Forecast, make_forecast
from dqlm.results.frames import bands, long_frame, recent_steps
from dqlm.results.replicates import effect, predictive_checks
from dqlm.results.return_levels import USUAL_YEARS, return_levels, return_period
from dqlm.results.summary import facts, summarise, tables
from dqlm.results.text import Summary, summary_html
from dqlm.results.trends import long_run_trend
from dqlm.spec.model_spec import ModelSpec

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Projection:
    """Where each quantile's path is heading, with a credible band.

    These are not quantiles of a future observation, which are wider: see `Fit.forecast`.
    """

    times: pd.Index
    """The time of each step ahead."""
    quantiles: tuple[float, ...]
    """The levels that were fitted, in order."""
    _marginals: tuple[Marginal, ...]
    _fit: FitResults

    def to_frame(self, *, level: float = 0.95) -> pd.DataFrame:
        """time, quantile, estimate, lower, upper."""
        columns = bands(self._marginals, level)._asdict()
        return long_frame(
            {"time": self.times, "quantile": self.quantiles},
            {n: self._fit.restored(v, len(self._fit.series)) for n, v in columns.items()},
        )

    def plot(
        self, *, ax: "Axes | None" = None, last: int | None = None, level: float = 0.95
    ) -> "Axes":
        """Draw the paths ahead, after the `last` fitted steps (by default, recent ones)."""
        from dqlm.plots import canvas, quantiles

        observed = self._fit.observed
        rows = recent_steps(observed, len(self.times), last) * len(self.quantiles)
        frame, past = self.to_frame(level=level), self._fit.paths(level).tail(rows)
        return quantiles.draw_projection(canvas.axes(ax), frame, past, observed.name, level)

    def __repr__(self) -> str:
        return f"<Projection of {len(self.quantiles)} quantiles, {len(self.times)} steps ahead>"


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `Model.fit`. In every frame, `level` is the probability inside the band."""

    _results: FitResults

    @property
    def model(self) -> ModelSpec:
        """The model that was fitted, with any automatic choices stated."""
        return self._results.model

    @property
    def quantiles(self) -> tuple[float, ...]:
        """The levels that were fitted, in order."""
        return self._results.quantiles

    @property
    def method(self) -> str:
        """The engine that made this fit, as named to `Model.fit`."""
        return self._results.method

    @property
    def times(self) -> pd.Index:
        """The time of each step, missing ones included."""
        return self._results.times

    @property
    def warnings(self) -> tuple[str, ...]:
        """Reasons to doubt this fit, each with a remedy."""
        return self._results.warnings

    def to_frame(self, *, level: float = 0.95) -> pd.DataFrame:
        """time, quantile, observed, estimate, lower, upper, one_step."""
        return self._results.paths(level)

    def components(self, *, level: float = 0.95, slope: bool = False) -> pd.DataFrame:
        """time, quantile, component, estimate, lower, upper. They sum on the transformed scale.

        `slope` adds the component "slope", the trend's change a step, which is no part of the sum.
        """
        return self._results.components(level, slope)

    def coefficients(self, *, level: float = 0.95) -> pd.DataFrame:
        """time, quantile, coefficient, estimate, lower, upper, on the transformed scale."""
        return self._results.coefficients(level)

    def contrast(self, low: float, high: float, *, level: float = 0.95) -> pd.DataFrame:
        """time, coefficient, estimate, lower, upper, probability.

        Each coefficient at quantile `high` less that at `low`, on the transformed scale, and the
        probability that the difference is above zero.
        """
        return self._results.contrast(low, high, level)

    def long_run_trend(
        self,
        start: Any = None,
        end: Any = None,
        *,
        between: tuple[float, float] | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """quantile, estimate, lower, upper, probability, excess, excess_lower, excess_upper.

        The change a year (a step, without dates) of a straight line through each quantile from
        `start` to `end`, the probability that it rises, and its excess over the median's. It is on
        the scale of a stated transform, and otherwise in the data's units. It allows for seasons
        and for serial correlation, and is not adjusted for regressors.

        With `between`, such as (0.1, 0.9), the one row is low, high, estimate, lower, upper,
        probability: the same for the range between those quantiles, fitted or not.
        """
        return long_run_trend(self._results, start, end, level, between)

    def return_levels(
        self, years: Any = USUAL_YEARS, at: Any = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """years, estimate, lower, upper: the value that is passed once in so many years.

        An event that lasts several steps counts once. It is for the date `at`, or the last one, so
        it allows for a trend. It comes from the record's peaks, and not from the fitted paths.
        """
        return return_levels(self._results, years, at, level)

    def return_period(self, value: Any, at: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """value, estimate, lower, upper: the mean years between events above each value."""
        return return_period(self._results, value, at, level)

    def effect(self, *, level: float = 0.95, seed: int | None = 0) -> pd.DataFrame:
        """time, observed, expected, lower, upper, total, total_lower, total_upper, probability.

        For each step of the excluded periods: what would have been seen without them, the sum of
        observed less expected since the period began, and the probability that it is above zero.
        """
        return effect(self._results, level, seed)

    def predictive_checks(self, *, level: float = 0.95, seed: int | None = 0) -> pd.DataFrame:
        """statistic, observed, estimate, lower, upper, probability.

        Statistics of the data beside those of series simulated from the fit. `probability` is that
        of a larger one than was observed, so one near 0 or 1 marks what the model misses.
        """
        return predictive_checks(self._results, level, seed)

    def interquantile(self, low: float, high: float, *, level: float = 0.95) -> pd.DataFrame:
        """time, estimate, lower, upper: how far quantile `high` lies above quantile `low`."""
        return self._results.interquantile(low, high, level)

    def leave_one_out(self, *, level: float = 0.95) -> pd.DataFrame:
        """time, quantile, observed, estimate, lower, upper: each step without its own value."""
        return self._results.leave_one_out(level)

    def jumps(self, *, level: float = 0.95) -> pd.DataFrame:
        """time, quantile, component, estimate, lower, upper, probability.

        The posterior of log(1/λ_t) under Student-t evolution, and the probability that it is above
        zero. A value well above zero marks a jump of the state into that step.
        """
        return self._results.jumps(level)

    def parameters(self, *, level: float = 0.95) -> pd.DataFrame:
        """quantile, parameter, estimate, lower, upper: the last σ, and all else that is learned."""
        return self._results.parameters(level)

    def diagnostics(self) -> pd.DataFrame:
        """quantile, parameter, rhat, ess, for the sampler. `path` is its slowest steps."""
        if self.method != "mcmc":
            raise InputError("R-hat and effective sample sizes belong to method='mcmc'.")
        return self._results.convergence.copy()

    def calibration(self) -> pd.DataFrame:
        """quantile, share_below, pinball, evidence, observations.

        The share and the mean loss are those of the one-step quantiles, after the first few steps.
        `evidence` is the log marginal likelihood of the data in their own units.
        """
        return self._results.calibration()

    def draws(
        self,
        quantile: float,
        of: Literal["path", "state", "scale", "W", "lambda", "gamma"] = "path",
        *,
        count: int = 1000,
        seed: int | None = None,
    ) -> Floats:
        """Posterior draws, with shape (chains, draws, ...).

        The sampler returns those it kept. The other engines make `count` draws of the path or the
        state, and have one value of the rest. The path is in the data's units, neither rounded,
        bounded nor sorted. The rest are on the transformed scale.
        """
        return self._results.draws(quantile, of, count, seed)

    def forecast(self, horizon: int, X: Any = None, *, quantiles: Any = None) -> Forecast:
        """Quantiles of the next `horizon` observations. X holds future regressors.

        `quantiles` may differ from those that were fitted.
        """
        results = self._results
        X = results.series.future if X is None else X
        return make_forecast(
            results.forecaster, horizon, X, quantiles, results.series.name, results.observed
        )

    def project(self, horizon: int, X: Any = None) -> Projection:
        """The quantiles' paths for `horizon` steps past the data. X holds future regressors."""
        times, paths = self._results.project(horizon, X)
        return Projection(times, self.quantiles, paths, self._results)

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
        """Draw paths, one-step, components, slope, coefficients, by-quantile, contrast, range,
        long-run-trend, return-levels, effect, calibration, predictive-checks, jumps or traces.

        `quantiles` picks some of those fitted, `name` one panel, and `last` the latest steps.
        Several panels share the place of `ax`, which becomes the top one.
        """
        from dqlm.results.drawing import FitPlots

        return FitPlots(self._results, ax, quantiles, name, last, level).draw(kind)

    def save(self, path: str | PathLike[str]) -> None:
        """Write everything, the data and any draws included, to a file that holds no code."""
        from dqlm.storage.archive import locked, write_archive
        from dqlm.storage.records import pack

        results = self._results
        record = pack({"fit": results, "forecaster": results.kept_forecaster})
        with locked(path):
            write_archive(path, "fit", [results.series.name], [record])

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Fit":
        """A saved fit, which gives the same frames, draws and forecasts without fitting again."""
        from dqlm.storage.archive import Archive

        with Archive(path, "fit") as archive:
            saved = archive.load(0)
        return cls(replace(saved["fit"], kept_forecaster=saved["forecaster"]))

    def summary(self) -> Summary:
        """What was fitted and chosen, the latest quantiles, calibration and warnings, as text."""
        return summarise(self._results)

    def __repr__(self) -> str:
        return f"<Fit of {self.model!r} by {self.method}: {self._results.series.describe()}>"

    def _repr_html_(self) -> str:
        title = f"Dynamic quantile linear model of {self._results.observed.name}"
        return summary_html(title, facts(self._results), tables(self._results), self.warnings)


def results_of(fit: Fit) -> FitResults:
    """For the rest of the package. It is a function so that `Fit` gains no public name."""
    return fit._results  # noqa: SLF001 (this module's own class)
