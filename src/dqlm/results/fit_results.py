"""What a `Fit` computes. Summaries, plots, reports and workflows read it from here."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd

from dqlm.arrays import Bools, Floats, central
from dqlm.engines.inference import Inference
from dqlm.engines.joint.posterior import JointPosterior, covariance, difference
from dqlm.engines.latent.observations import Linked
from dqlm.engines.latent.posterior import LatentDraws, LatentPosterior
from dqlm.engines.marginal import EVERY, LAST, Gaussian, Marginal, Sampled, Steps
from dqlm.engines.posterior import Estimate
from dqlm.errors import InputError
from dqlm.forecasting.automatic import AutomaticModel
from dqlm.forecasting.closest import Choice
from dqlm.forecasting.forecaster import Forecaster
from dqlm.forecasting.wrappers.closures import closed_steps
from dqlm.results.calibration import Shares, calibration_warnings, measure_shares
from dqlm.results.frames import Bands, as_observed, bands, checked_level, long_frame, ordered
from dqlm.results.parameters import convergence_frame, convergence_warnings, parameter_frame
from dqlm.results.prediction import future_window
from dqlm.series import Series
from dqlm.spec import checks
from dqlm.spec.blocks import Window
from dqlm.spec.compiler import Compiled
from dqlm.spec.encoding import encoded_window
from dqlm.spec.model_spec import ModelSpec, quantile_levels
from dqlm.spec.response import Response
from dqlm.storage.schema import register


@dataclass(eq=False)
class FitResults:
    """All that a fit holds, and its frames in the user's units and dates, which `Fit` documents."""

    asked: ModelSpec
    """As the user stated it. `model` has any automatic choices filled in."""
    compiled: Compiled
    inference: Inference
    choice: Choice | None
    automatic_one_step: Floats | None = None
    """The automatic forecast's, (T, quantiles). Without them, the estimates' serve."""
    kept_forecaster: Forecaster | None = None
    """It is saved beside the rest, and format 1 lacks it where a fit could not forecast."""

    def __post_init__(self) -> None:
        self.model, self.series = self.compiled.spec, self.compiled.series
        self.response, self.system = self.compiled.response, self.compiled.system
        self.estimates, self.method = self.inference.estimates, self.inference.engine.method
        self.quantiles = quantile_levels(self.model)

    @cached_property
    def times(self) -> pd.Index:
        return self.series.calendar.times(0, len(self.series))

    @cached_property
    def observed(self) -> Series:
        return as_observed(self.model, self.series)

    @property
    def forecaster(self) -> Forecaster:
        if self.kept_forecaster is None:
            raise InputError("This fit was saved without the filters that forecast. Fit it again.")
        return self.kept_forecaster

    @property
    def latent(self) -> LatentDraws | None:
        """After a fit of one law, the central quantile's draws."""
        posterior = self.estimates[self.index(central(self.quantiles))].posterior
        return posterior.draws if isinstance(posterior, LatentPosterior) else None

    @cached_property
    def shares(self) -> Shares:
        return measure_shares(self.compiled, self.inference, self.one_step)

    @cached_property
    def convergence(self) -> pd.DataFrame:
        return convergence_frame(self.compiled, self.inference)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        found = [*self.compiled.warnings]
        found += [warning for e in self.estimates for warning in e.warnings]
        if self.method == "mcmc":
            found += convergence_warnings(self.convergence, self.inference.engine.sampling.draws)
        is_automatic = self.automatic_one_step is not None
        judge = partial(calibration_warnings, self.compiled, self.inference, is_automatic)
        shares = measure_shares(self.compiled, self.inference, self.one_step, most=4_000)
        # A sample settles a gross miss. A slight one may be its chance, so all steps then judge.
        if judge(shares) and not judge(replace(shares, count=shares.count // 10)):
            shares = self.shares
        found += judge(shares)
        return tuple(dict.fromkeys(found))

    def index(self, quantile: float) -> int:
        level = round(checks.number(quantile, "A quantile"), 10)
        if level not in self.quantiles:
            fitted = ", ".join(f"{tau:g}" for tau in self.quantiles)
            raise InputError(f"Quantile {level:g} was not fitted. The fit has {fitted}.")
        return self.quantiles.index(level)

    def one_step(self, steps: Steps = EVERY) -> Floats:
        """Each step's quantiles given the steps before it: (steps, quantiles), sorted."""
        support = (self.kept_forecaster or self.response).support
        values = self.unrounded_one_step(steps)
        if (draws := self.latent) and isinstance(draws.observations, Linked) and support.rate:
            values = support.unsmoothed(values, draws.observations.divisor.T[steps])
        return support.restrict(values)

    def unrounded_one_step(self, steps: Steps = EVERY) -> Floats:
        """The same, before rounding and bounds."""
        if self.automatic_one_step is not None:
            return self.automatic_one_step[steps]
        working = np.column_stack([estimate.one_step[steps] for estimate in self.estimates])
        return working if self.response.linked else self.response.unscale(np.sort(working, axis=1))

    def path_bands(self, level: float) -> Bands:
        working = bands([e.posterior.path() for e in self.estimates], level)
        return Bands(*(self.restored(values, 0) for values in working))

    def closed(self, start: int, stop: int) -> Bools:
        model = self.kept_forecaster and self.kept_forecaster.model
        closed = model.closed if isinstance(model, AutomaticModel) else ()
        return closed_steps(closed, Window(self.series.calendar, start, stop, {}))

    def restored(self, working: Floats, start: int) -> Floats:
        """Paths from the step `start`, in the user's units and in order."""
        closed = self.closed(start, start + len(working))
        return np.where(closed[:, None], 0.0, ordered(working, self.response))

    def paths(self, level: float = 0.95) -> pd.DataFrame:
        return self._with_observed(**self.path_bands(level)._asdict(), one_step=self.one_step())

    def leave_one_out(self, level: float) -> pd.DataFrame:
        if self.method != "ep":
            raise InputError("Leave-one-out predictions come from method='ep'.")
        cavities = [e.leave_one_out for e in self.estimates]
        working = bands([Gaussian(*c.T) for c in cavities if c is not None], level)._asdict()
        return self._with_observed(**{n: ordered(v, self.response) for n, v in working.items()})

    def _with_observed(self, **columns: Floats) -> pd.DataFrame:
        keys = {"time": self.times, "quantile": self.quantiles}
        return long_frame(keys, {"observed": self.response.observed[:, None], **columns})

    def components(self, level: float = 0.95, slope: bool = False) -> pd.DataFrame:
        layout = self.system.layout
        masks = np.zeros((len(layout.parts), self.system.size))
        for mask, part in zip(masks, layout.parts, strict=True):
            mask[part.states] = 1
        origins = np.array([part is layout.trend for part in layout.parts]) * self.response.origin
        names = [part.name for part in layout.parts]
        loadings = self.system.design.F[:, None] * masks
        if slope:
            row = np.broadcast_to(self._slope_loading(), (len(loadings), 1, self.system.size))
            names = [*names, "slope"]
            origins = np.append(origins, 0)
            loadings = np.hstack([loadings, row])
        return self._linear("component", names, loadings, origins, level)

    @property
    def coefficients_move(self) -> bool:
        states = list(self.system.layout.coefficients.values())
        return bool(np.isin(states, self.system.evolution.moving).any())

    def _slope_loading(self) -> Floats:
        if (trend := self.system.layout.trend) is None or trend.block.size < 2:
            raise InputError(
                "The model's trend has no slope. State Trend(2) (--trend 2), or see "
                "long_run_trend for the change over the whole series."
            )
        return np.eye(self.system.size)[trend.states.start + 1]

    def contrast(self, low: float, high: float, level: float = 0.95) -> pd.DataFrame:
        pair = self._pair(low, high)
        states = self.system.layout.coefficients
        if not states:
            raise InputError("The model has no coefficients. Add a Regression (--regressor).")
        loadings = np.eye(self.system.size)[None, list(states.values())]
        gap: Marginal
        if isinstance(a := pair[0].posterior, LatentPosterior):
            b = cast(LatentPosterior, pair[1].posterior)
            gap = Sampled(b.marginals(loadings).draws - a.marginals(loadings).draws)
        else:
            gap = difference(pair, loadings)
        values = self.response.unit * np.array([gap.mean, *gap.band(checked_level(level))])
        columns = Bands(*values)._asdict() | {"probability": gap.positive}
        return long_frame({"time": self.times, "coefficient": list(states)}, columns)

    def _pair(self, low: float, high: float) -> tuple[Estimate, Estimate]:
        first, second = self.index(low), self.index(high)
        if first >= second:
            raise InputError(f"The first quantile, {low:g}, must be below the second, {high:g}.")
        return self.estimates[first], self.estimates[second]

    def coefficients(self, level: float = 0.95, steps: slice = EVERY) -> pd.DataFrame:
        states = self.system.layout.coefficients
        loadings = np.eye(self.system.size)[None, list(states.values())]
        return self._linear("coefficient", list(states), loadings, 0.0, level, steps)

    @cached_property
    def last_coefficients(self) -> pd.DataFrame:
        """quantile, coefficient, estimate, lower, upper at the last step, with 95% bands."""
        return self.coefficients(steps=LAST).drop(columns="time")

    def _linear(
        self,
        key: str,
        names: list[str],
        loadings: Floats,
        origins: Floats | float,
        level: float,
        steps: slice = EVERY,
    ) -> pd.DataFrame:
        """Bands of origin + unit · l'θ_t, for each named row l of the loadings."""
        keys = {"time": self.times[steps], "quantile": self.quantiles, key: names}
        if not names:
            return long_frame(keys, dict.fromkeys(Bands._fields, np.zeros(0)))
        marginals = [e.posterior.marginals(loadings, steps) for e in self.estimates]
        if learning := self.inference.learning:
            marginals = [learning.widened(each, loadings, steps) for each in marginals]
        working = bands(marginals, level)
        unit = self.response.unit
        return long_frame(keys, {n: origins + unit * v for n, v in working._asdict().items()})

    def interquantile(self, low: float, high: float, level: float) -> pd.DataFrame:
        """The band comes from draws if there are any, and otherwise by the delta method."""
        pair = self._pair(low, high)
        response = self.response
        paths = self.path_bands(level).estimate
        gap = paths[:, self.index(high)] - paths[:, self.index(low)]
        below, above = (estimate.posterior.path() for estimate in pair)
        if isinstance(below, Sampled) and isinstance(above, Sampled):
            gaps = response.unscale(above.draws) - response.unscale(below.draws)
            lower, upper = Sampled(gaps).band(level)
        else:
            assert isinstance(below, Gaussian)
            assert isinstance(above, Gaussian)
            a, b = _slope(below, response), _slope(above, response)
            variance = a * a * below.variance + b * b * above.variance
            if self.inference.joint:
                columns = below[:, None], above[:, None]
                shared = covariance(pair, columns, self.system.design.F[:, None])
                variance = variance - 2 * a * b * shared[:, 0]
            lower, upper = Gaussian(gap, variance).band(level)
        result = Bands(gap, np.clip(lower, 0, gap), np.maximum(upper, gap))
        return long_frame({"time": self.times}, result._asdict())

    def jumps(self, level: float) -> pd.DataFrame:
        names = [tail.name for tail in self.system.evolution.jumps]
        logs = [Sampled(np.log(_inverse_lambda(estimate))) for estimate in self.estimates]
        above = np.stack([(log.draws > 0).mean(axis=(0, 1)) for log in logs], axis=1)
        keys = {"time": self.times, "quantile": self.quantiles, "component": names}
        return long_frame(keys, bands(logs, level)._asdict() | {"probability": above})

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        return parameter_frame(self.compiled, self.inference, checked_level(level))

    def calibration(self) -> pd.DataFrame:
        jacobian = self.response.log_slope[~np.isnan(self.response.values)].sum()
        columns = {
            "share_below": self.shares.one_step,
            "pinball": self.shares.pinball,
            "evidence": [estimate.evidence + jacobian for estimate in self.estimates],
            "observations": self.shares.count,
        }
        return long_frame({"quantile": self.quantiles}, columns)

    def draws(
        self, quantile: float, of: str = "path", count: int = 1000, seed: int | None = None
    ) -> Floats:
        checks.one_of(of, "of", ("path", "state", "scale", "W", "lambda", "gamma"))
        index = self.index(quantile)
        response = self.response
        system = self.system
        estimate = self.estimates[index]
        if of == "lambda":
            return 1 / _inverse_lambda(estimate)
        if of == "gamma":
            if estimate.skewness is None:
                raise InputError("γ belongs to the extended likelihood. State likelihood='exal'.")
            return estimate.skewness.copy()
        if of == "scale":
            return response.unit * estimate.sigma
        if of == "W":
            return response.unit**2 * estimate.W
        is_root = estimate.tau == 0.5 and not isinstance(estimate.posterior, JointPosterior)
        key = () if is_root else (index,)  # Joint quantiles share the root's draws.
        seeds = np.random.SeedSequence(checks.seed(seed), spawn_key=key)
        states = estimate.posterior.states(checks.whole(count, "count"), seeds)
        if of == "path":
            return response.unscale((states * system.design.F).sum(axis=-1))
        states = response.unit * states
        if system.layout.trend is not None:
            states[..., system.layout.trend.states.start] += response.origin
        return states

    def project(self, horizon: int, X: Any = None) -> tuple[pd.Index, tuple[Marginal, ...]]:
        """The times ahead, and each quantile's path at them in standardised units."""
        series = self.series
        layout = self.system.layout
        calibration = self.inference.calibration
        X = series.future if X is None else X
        kept = self.kept_forecaster
        window = future_window(series.calendar, len(series), horizon, (kept or layout).columns, X)
        terms = [part.component for part in layout.parts]
        future = layout.design(encoded_window(terms, window, series.columns))
        gain = None if calibration is None else calibration.gain_ahead(future.steps)
        paths = tuple(e.posterior.project(future, gain) for e in self.estimates)
        return window.calendar.times(window.start, window.stop), paths


register(
    "fit",
    FitResults,
    "model=asked problem=compiled inference automatic=choice one_step=automatic_one_step",
)


def _slope(path: Gaussian, response: Response) -> Floats:
    """The slope of the map to the user's units, across one standard deviation on each side."""
    sd = np.sqrt(np.maximum(path.variance, 1e-12))
    return (response.unscale(path.mean + sd) - response.unscale(path.mean - sd)) / (2 * sd)


def _inverse_lambda(estimate: Estimate) -> Floats:
    """Draws of 1/λ_t: (chains, draws, T, components)."""
    if not estimate.stretch:
        raise InputError("λ_t belongs to Student-t evolution. State evolution_df in the model.")
    return np.stack(list(estimate.stretch.values()), axis=-1)
