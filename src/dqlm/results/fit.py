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
        """The projected paths, with bands that hold the probability `level`.

        Returns:
            The columns `time`, `quantile`, `estimate`, `lower`, `upper`.
        """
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
        frame = self.to_frame(level=level)
        past = self._fit.paths(level).tail(rows)
        return quantiles.draw_projection(canvas.axes(ax), frame, past, observed.name, level)

    def __repr__(self) -> str:
        return f"<Projection of {len(self.quantiles)} quantiles, {len(self.times)} steps ahead>"


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `Model.fit`: each quantile's path, and all that follows from it.

    Tables are long pandas frames, in the data's units unless a method says otherwise. `lower` and
    `upper` are the ends of a credible band for `estimate`, which holds the probability `level`.
    """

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
        """Each quantile's path, with its band.

        `one_step` is the quantile as it was predicted before the value was seen. In the first few
        steps it comes from the vague prior, and is very wide.

        Returns:
            The columns `time`, `quantile`, `observed`, `estimate`, `lower`, `upper`, `one_step`.
        """
        return self._results.paths(level)

    def components(self, *, level: float = 0.95, slope: bool = False) -> pd.DataFrame:
        """Each path's trend, seasons and effects, which add up to it on the transformed scale.

        Args:
            level: The probability inside the band.
            slope: Whether to add the component "slope", the trend's change a step, which is no part
                of the sum.

        Returns:
            The columns `time`, `quantile`, `component`, `estimate`, `lower`, `upper`.
        """
        return self._results.components(level, slope)

    def coefficients(self, *, level: float = 0.95) -> pd.DataFrame:
        """The effects of the regressors, events and holidays, on the transformed scale.

        Returns:
            The columns `time`, `quantile`, `coefficient`, `estimate`, `lower`, `upper`.
        """
        return self._results.coefficients(level)

    def contrast(self, low: float, high: float, *, level: float = 0.95) -> pd.DataFrame:
        """Each coefficient at the fitted quantile `high`, less that at `low`.

        It is on the transformed scale. `probability` is that the difference is above zero.

        Returns:
            The columns `time`, `coefficient`, `estimate`, `lower`, `upper`, `probability`.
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
        """The change a year of a straight line through each quantile. Without dates it is a step's.

        It is on the scale of a stated transform, and otherwise in the data's units. It allows for
        seasons and for serial correlation, and is not adjusted for regressors.

        Args:
            start: The first date to use. Left out, the series' first.
            end: The last date to use.
            between: Two quantiles, fitted or not, such as (0.1, 0.9). The trend is then that of the
                range between them.
            level: The probability inside the band.

        Returns:
            The columns `quantile`, `estimate`, `lower`, `upper`, `probability` (that it rises), and
            `excess`, `excess_lower`, `excess_upper` (over the median's trend). With `between`, one
            row of `low`, `high`, `estimate`, `lower`, `upper`, `probability`.
        """
        return long_run_trend(self._results, start, end, level, between)

    def return_levels(
        self, years: Any = USUAL_YEARS, at: Any = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """The value that is passed once in so many years.

        An event that lasts several steps counts once. The levels come from the record's peaks, and
        not from the fitted paths, so they ignore regressors. A stated `Step` starts a new record.

        Args:
            years: One return period or several. Left out, 2, 5, 10, 25, 50 and 100.
            at: The date whose climate is meant, which matters under a trend. Left out, the last.
            level: The probability inside the band.

        Returns:
            The columns `years`, `estimate`, `lower`, `upper`.
        """
        return return_levels(self._results, years, at, level)

    def return_period(self, value: Any, at: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """The mean years between events above a value: the inverse of `return_levels`.

        Args:
            value: One value or several.
            at: The date whose climate is meant. Left out, the last.
            level: The probability inside the band.

        Returns:
            The columns `value`, `estimate`, `lower`, `upper`.
        """
        return return_period(self._results, value, at, level)

    def effect(self, *, level: float = 0.95, seed: int | None = 0) -> pd.DataFrame:
        """What the model's excluded periods would have shown without their event.

        `total` is the sum of `observed` less `expected` since the period began, and `probability`
        that it is above zero. They come from draws, which `seed` fixes.

        Returns:
            The columns `time`, `observed`, `expected`, `lower`, `upper`, `total`, `total_lower`,
            `total_upper`, `probability`.
        """
        return effect(self._results, level, seed)

    def predictive_checks(self, *, level: float = 0.95, seed: int | None = 0) -> pd.DataFrame:
        """Statistics of the data, beside those of series that are simulated from the fit.

        They are the minimum, maximum, sd, skewness, lag-one autocorrelation and sd of the changes.
        `probability` is that of a larger one than was observed, so one near 0 or 1 marks what the
        model misses. The simulated noise is independent. It passes through the fitted quantiles and
        has the residuals' own tails, unless `scale` is stated: then it is the likelihood's.

        Returns:
            The columns `statistic`, `observed`, `estimate`, `lower`, `upper`, `probability`.
        """
        return predictive_checks(self._results, level, seed)

    def interquantile(self, low: float, high: float, *, level: float = 0.95) -> pd.DataFrame:
        """How far the fitted quantile `high` lies above `low` at each step.

        Returns:
            The columns `time`, `estimate`, `lower`, `upper`.
        """
        return self._results.interquantile(low, high, level)

    def leave_one_out(self, *, level: float = 0.95) -> pd.DataFrame:
        """Each step's quantiles as predicted from all the other values. It needs `method="ep"`.

        Returns:
            The columns `time`, `quantile`, `observed`, `estimate`, `lower`, `upper`.
        """
        return self._results.leave_one_out(level)

    def jumps(self, *, level: float = 0.95) -> pd.DataFrame:
        """Where the state jumped, under Student-t evolution.

        The estimate is of log(1/λ_t), and `probability` that it is above zero. A value well above
        zero marks a jump into that step.

        Returns:
            The columns `time`, `quantile`, `component`, `estimate`, `lower`, `upper`,
            `probability`.
        """
        return self._results.jumps(level)

    def parameters(self, *, level: float = 0.95) -> pd.DataFrame:
        """The last step's σ, and all else that was learned, such as W.

        One that was only set to its best value has no band.

        Returns:
            The columns `quantile`, `parameter`, `estimate`, `lower`, `upper`.
        """
        return self._results.parameters(level)

    def diagnostics(self) -> pd.DataFrame:
        """The sampler's R-hat and effective sample sizes. The row "path" is its slowest steps'.

        Returns:
            The columns `quantile`, `parameter`, `rhat`, `ess`.
        """
        if self.method != "mcmc":
            raise InputError("R-hat and effective sample sizes belong to method='mcmc'.")
        return self._results.convergence.copy()

    def calibration(self) -> pd.DataFrame:
        """How well the one-step quantiles did, after the first few steps.

        `share_below` should be near the quantile. A value that equals its quantile, or is censored
        under it, counts on whichever side brings the share nearer. `pinball` is the mean loss, and
        `evidence` the log marginal likelihood of the data in their own units.

        Returns:
            The columns `quantile`, `share_below`, `pinball`, `evidence`, `observations`.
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
        """Posterior draws of one quantile's path, states or parameters.

        A fit that keeps its draws returns those, whatever the `seed`: the sampler's, and
        any with `joint=True`, a `family` or `evolution_df`. Others draw the path or state afresh.

        Args:
            quantile: A level that was fitted.
            of: "path" is in the data's units, neither rounded, bounded nor sorted. The rest are on
                the transformed scale.
            count: How many to make, unless the fit has kept its own.
            seed: Fixes them.

        Returns:
            An array of shape (chains, draws, ...). A parameter that was set to its best value has
            one.
        """
        return self._results.draws(quantile, of, count, seed)

    def forecast(self, horizon: int, X: Any = None, *, quantiles: Any = None) -> Forecast:
        """The distribution of the next observations.

        Args:
            horizon: The number of steps ahead.
            X: The regressors' future values. Left out, those that came with the series.
            quantiles: Any levels, fitted or not. Left out, the fitted ones.

        Returns:
            A `Forecast`, which also gives totals, probabilities and sample paths.
        """
        results = self._results
        X = results.series.future if X is None else X
        return make_forecast(
            results.forecaster, horizon, X, quantiles, results.series.name, results.observed
        )

    def project(self, horizon: int, X: Any = None) -> Projection:
        """The quantiles' own paths past the data, with no noise added.

        Args:
            horizon: The number of steps ahead.
            X: The regressors' future values.

        Returns:
            A `Projection`.
        """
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
        """Draw the fit, and return the Matplotlib axes.

        | `kind` | Shows |
        |---|---|
        | "paths" | The data, and each quantile's path with its band |
        | "one-step" | The quantiles as predicted before each value was seen |
        | "components" | Trend, seasons and other parts, on the transformed scale |
        | "slope" | The trend's change a step |
        | "coefficients" | Each coefficient over time |
        | "by-quantile" | Each coefficient at the last step, against τ |
        | "contrast" | Each coefficient at the highest quantile, less that at the lowest |
        | "range" | The distance between the outermost quantiles |
        | "long-run-trend" | The change a year, against τ |
        | "return-levels" | The N-year level, and the peaks, moved along any trend to the end |
        | "effect" | What an excluded period would have shown, and the summed difference |
        | "calibration" | The share of values below each one-step quantile |
        | "predictive-checks" | The sorted values, beside those of simulated series |
        | "jumps" | log(1/λ_t), under Student-t evolution |
        | "traces" | The sampler's chains, for the quantile nearest the median |

        More than five quantiles become a fan, and over 5,000 steps are drawn in blocks. The data
        set the axis, which is logarithmic if they are very skewed: `ax.set_yscale("linear")` undoes
        that.

        Args:
            kind: The picture.
            ax: Where to draw. Up to eight panels share its place, and it becomes the top one. Left
                out, a new figure is made.
            quantiles: Some of those that were fitted.
            name: One component, coefficient or trace.
            last: How many of the latest steps to draw.
            level: The probability inside the bands.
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
        """Open a saved fit. It gives the same frames, draws and forecasts without fitting again."""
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
