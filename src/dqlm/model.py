"""`Model`: choose the structure, infer, and return a `Fit`."""

import logging
import secrets
from dataclasses import replace
from typing import Any

import numpy as np

from dqlm.arrays import Bools
from dqlm.choices import Method
from dqlm.engines.calibration import coefficients_drift
from dqlm.engines.inference import METHODS, infer
from dqlm.engines.latent.fitting import fit_latent, has_one_law
from dqlm.engines.mcmc import Sampling
from dqlm.engines.solve import Engine
from dqlm.errors import InputError
from dqlm.forecasting.automatic import AutomaticModel
from dqlm.forecasting.closest import closest_model
from dqlm.forecasting.encoded import taking_raw_columns
from dqlm.forecasting.forecaster import Forecaster, ForecastModel
from dqlm.forecasting.latent import LatentModel
from dqlm.forecasting.plausibility import doubt
from dqlm.forecasting.starting import (
    automatic_model,
    forecaster_after,
    forecasts_automatically,
    has_automatic_term,
    stated_model,
)
from dqlm.forecasting.wrappers.closures import closed_steps
from dqlm.machine import progress_bar
from dqlm.results.fit import Fit
from dqlm.results.fit_results import FitResults
from dqlm.series import Series, as_series
from dqlm.spec import checks
from dqlm.spec.compiler import Compiled, Inputs, compile_model, encoded, gather
from dqlm.spec.components import Regression, Trend
from dqlm.spec.interventions import Intervention
from dqlm.spec.layout import lay_out
from dqlm.spec.model_spec import ModelSpec, has_priors, quantile_levels
from dqlm.spec.terms import Structure

_SAMPLER = ("draws", "warmup", "chains", "thin")


class Model(ModelSpec):
    """A dynamic quantile linear model. It is immutable, and holds no data.

    Stated numbers are in the units of the transformed data, except `bounds`.

    Args:
        components: Components joined by `+`. Left out, they are chosen from the data, and every
            column of `X` that has no other role is a regressor.
        quantiles: Levels strictly between 0 and 1.
        family: `"poisson"`, `"binomial"` or `"gamma"`. The paths are then quantiles of the rate
            behind the values, and components are on the scale of its log or log odds. `exposure`
            is the offset or the trials. A family needs a `Trend` or the automatic one. It cannot
            have a transform, `evolution_df`, `likelihood="exal"`, a `DiscountedScale` or censored
            values.
        likelihood: `"al"`, the asymmetric Laplace, or `"exal"`, its extension, whose skewness and
            σ are learned.
        transform: `"none"`, `"log"`, `"log1p"`, `"sqrt"` or a `BoxCox`. Results are mapped back.
            Left out, an automatic model chooses one.
        evolution: W for the components that move and state none: a variance, its diagonal or
            matrix, a `Discount`, an `InverseWishart` or a `HalfCauchy`. Left out, it is
            calibrated.
        evolution_df: The degrees of freedom ν of Student-t evolution, which lets the state jump.
            With `"learn"`, log(ν − 1) has a normal prior, with a median ν of 5 and 95% from 1.3
            to 52, and `parameters()` gives its band as `df[state]`.
        scale: σ: a number, an `InverseGamma` or a `DiscountedScale`. Left out, it is calibrated.
        initial: A `Normal` prior on the state before the first step. Left out, it is vague.
        joint: True fits one posterior for all quantiles, and False each on its own. Left out,
            they follow the median if `scale` is left out. They follow it too where True meets a
            stated `scale` or `evolution_df`.
        counts: Whether the values are counts. Left out, this is recognised from the data.
        bounds: (lower, upper) limits on every result, with None for no limit.
        exposure: A column of `X`, such as a population. Results are then rates:
            y · per / exposure.
        per: What a rate is counted in, such as 100,000.
        exclude: Dates and (first, last) periods that are left out of the fit, but still reported.
        censored: A column of `X` that is true where y is only a lower bound, as sales are in a
            stock-out. It needs a `Trend` or the automatic one, and cannot go with `evolution_df`,
            `likelihood="exal"` or a `DiscountedScale`.
        past_regressors: Columns of `X` whose future is not known, such as visits. The automatic
            model finds their lags.
    """

    def fit(
        self,
        y: Any,
        X: Any = None,
        *,
        method: Method = "ep",
        draws: int | None = None,
        warmup: int | None = None,
        chains: int | None = None,
        thin: int | None = None,
        seed: int | None = None,
        threads: int | None = None,
        progress: bool | None = None,
        mixing_variance: float = 0.0,
    ) -> Fit:
        """Fit the model to a series. Doubts about the result are issued as `FitWarning`.

        Args:
            y: A list, an array, a pandas or Polars series, or what `dqlm.read` returns.
            X: Regressors and exposure: a frame or a mapping of columns.
            method: `"ep"` (expectation propagation), `"mcmc"` (the sampler), `"filter"` (one
                pass) or `"bayes-linear"` (the paper's approximation).
            draws: How many each of the sampler's chains keeps. Left out, 2,000.
            warmup: The sweeps that each chain runs first. Left out, 1,000.
            chains: Left out, 4.
            thin: One sweep in so many is kept. Left out, 1.
            seed: Fixes the sampler's draws, on any number of threads. The other engines give the
                same result every time.
            threads: For the sampler. Left out, one for each core.
            progress: Whether the sampler, or a fit that takes a while, shows a progress bar. Left
                out, it does in a terminal.
            mixing_variance: For `"bayes-linear"`: the paper's W_u, the evolution variance of
                log U.

        Returns:
            The paths, their parts, and what forecasts from them.

        Raises:
            InputError: The data or the settings cannot be used, or the method cannot fit the
                model.
        """
        engine = make_engine(
            method, draws=draws, warmup=warmup, chains=chains, thin=thin, seed=seed,
            threads=threads, progress=progress, mixing_variance=mixing_variance,
        )  # fmt: skip
        series = as_series(y, X)
        fit = Fit(fit_series(self, series, engine))
        for first, last in self.exclude:
            start, stop = series.calendar.span(first, last)
            if stop <= 0 or start >= len(series):  # No FitWarning: the fit is sound.
                logging.getLogger("dqlm").warning(
                    "exclude=(%s, %s) has no effect on these data: it lies outside them.",
                    first,
                    last,
                )
        for message in fit.warnings:
            doubt(message)
        return fit


def make_engine(
    method: str = "ep",
    *,
    seed: int | None = None,
    threads: int | None = 1,
    progress: bool | None = False,
    mixing_variance: float = 0.0,
    **sampling: int | None,
) -> Engine:
    """From the settings of `Model.fit`. The defaults suit a panel, whose series share the cores."""
    for name in sampling:
        checks.one_of(name, "A setting", ("method", *_SAMPLER, "seed", "mixing_variance"))
    checks.one_of(method, "method", METHODS)
    stated = {
        name: checks.whole(value, name, least=0 if name == "warmup" else 1)
        for name, value in sampling.items()
        if value is not None
    }
    if stated and method != "mcmc":
        raise InputError(f"{next(iter(stated))} is a setting of the sampler. Add method='mcmc'.")
    if checks.number(mixing_variance, "mixing_variance") < 0:
        raise InputError(f"mixing_variance cannot be negative, but is {mixing_variance:g}.")
    if mixing_variance and method != "bayes-linear":
        raise InputError("mixing_variance is a setting of method='bayes-linear'.")
    seed = secrets.randbelow(2**32) if seed is None else checks.seed(seed)
    threads = None if threads is None else checks.whole(threads, "threads")
    options = Sampling(**stated, seed=seed, threads=threads, progress=progress)
    return Engine(method, options, float(mixing_variance))


def fit_series(spec: ModelSpec, series: Series, engine: Engine) -> FitResults:
    is_sampled = engine.method == "mcmc"  # The sampler has a bar of its own.
    with progress_bar("Fitting", None, False if is_sampled else engine.sampling.progress):
        return _fit(spec, encoded(gather(spec, series)), engine)


def fit_forecaster(
    spec: ModelSpec, series: Series, engine: Engine
) -> tuple[Forecaster, tuple[str, ...]]:
    """What a fit would forecast with, and warnings about the input. It skips the paths."""
    inputs = encoded(gather(spec, series))
    if has_automatic_term(inputs) and forecasts_automatically(spec):
        forecaster = forecaster_after(spec, inputs, automatic_model(spec, inputs))
        return forecaster, inputs.warnings + _unidentified(inputs)
    fitted = _fit(spec, inputs, replace(engine, smooth=False))
    return fitted.forecaster, fitted.compiled.warnings


def _unidentified(inputs: Inputs) -> tuple[str, ...]:
    terms = [term for term in inputs.terms if isinstance(term, Regression | Intervention)]
    return inputs.unidentified(lay_out([Trend(), *terms], inputs.window)) if terms else ()


def _compile(spec: ModelSpec, series: Series, closed: Bools) -> Compiled:
    return compile_model(spec, gather(spec, series, closed))


def _static_unless_drifting(moving: Compiled, closed: Bools) -> Compiled:
    """A calibrated W is kept from zero, which would blur coefficients that never move."""
    terms = moving.spec.components or ()
    held = (replace(term, static=True) if isinstance(term, Regression) else term for term in terms)
    spec = replace(moving.spec, components=Structure(tuple(held)))
    static = _compile(spec, moving.series, closed)
    return moving if coefficients_drift(static.system, static.response.values) else static


def _fit(spec: ModelSpec, inputs: Inputs, engine: Engine) -> FitResults:
    chosen = spec
    choice = None
    one_step = None
    closed = np.zeros(len(inputs.series), dtype=bool)
    automatic: AutomaticModel | None = None
    if has_automatic_term(inputs):
        raw = inputs.raw or inputs
        automatic = automatic_model(spec, inputs)
        chosen, choice = closest_model(spec, raw.terms, automatic)
        if forecasts_automatically(spec):
            closed = closed_steps(automatic.closed, raw.window)
            one_step = automatic.one_step(
                raw.window, np.where(inputs.excluded, np.nan, inputs.observed)
            )
        else:
            automatic = None
    compiled = _compile(chosen, inputs.series, closed) if choice else compile_model(spec, inputs)
    if spec.components is None and not has_priors(spec) and compiled.system.layout.columns:
        compiled = _static_unless_drifting(compiled, closed)
    if has_one_law(chosen, compiled.system, engine):
        columns = (inputs.raw or inputs).window.columns
        marks = columns[spec.censored] == 1 if spec.censored else None
        system, inference = fit_latent(engine, compiled, marks)
    else:
        values = compiled.response.values
        levels = quantile_levels(chosen)
        system, inference = infer(engine, compiled.system, values, levels, chosen.joint)
    found = dict.fromkeys(inputs.warnings + compiled.warnings)
    compiled = replace(compiled, system=system, warnings=tuple(found))
    model: ForecastModel = automatic or (LatentModel.of if inference.latent else stated_model)(
        compiled, inference
    )
    forecaster = taking_raw_columns(forecaster_after(spec, inputs, model), inputs)
    return FitResults(spec, compiled, inference, choice, one_step, forecaster)
