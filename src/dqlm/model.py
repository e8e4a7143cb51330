"""`Model`: choose the structure, infer, and return a `Fit`."""

import secrets
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple

from dqlm.arrays import Bools
from dqlm.choices import Method
from dqlm.engines.calibration import coefficients_drift, shift_warnings
from dqlm.engines.inference import METHODS, infer
from dqlm.engines.mcmc import Sampling
from dqlm.engines.solve import Engine
from dqlm.errors import FitWarning, InputError
from dqlm.forecasting.choice import (
    closed_steps,
    forecaster_after,
    forecasts_automatically,
    run_automatic,
    seasons_taken_out,
    stated_model,
)
from dqlm.forecasting.direct.starting import for_candidates
from dqlm.forecasting.encoded import taking_raw_columns
from dqlm.forecasting.forecaster import Forecaster
from dqlm.machine import progress_bar
from dqlm.results.fit import Fit
from dqlm.results.fit_results import FitResults
from dqlm.selection.closest import closest_model
from dqlm.selection.selecting import Selected, Trial, prepare_trial, select
from dqlm.series import Series, as_series
from dqlm.settings import Settings
from dqlm.spec import checks
from dqlm.spec.automatic import Automatic
from dqlm.spec.compiler import Compiled, Inputs, compile_model, encoded, gather, with_profiles
from dqlm.spec.components import Regression, Structure
from dqlm.spec.model_spec import ModelSpec, has_priors, quantile_levels

_SAMPLER = ("draws", "warmup", "chains", "thin")
_LONG = 5_000


class Model(ModelSpec):
    """A dynamic quantile linear model. It is immutable, and holds no data.

    Stated numbers are in the units of the transformed data, except `bounds`.

    Parameters
    ----------
    components
        Components joined by `+`. Left out, they are chosen from the data.
    quantiles
        Levels strictly between 0 and 1.
    likelihood
        "al", the asymmetric Laplace, or "exal", its extension, whose skewness and σ are learned.
    transform
        "none", "log", "log1p", "sqrt" or a `BoxCox`. Results are mapped back.
    evolution
        W for the components that state none: a variance, its diagonal or matrix, a `Discount`, an
        `InverseWishart` or a `HalfCauchy`. Left out, it is calibrated.
    evolution_df
        Degrees of freedom of Student-t evolution, which lets the state jump.
    scale
        σ: a number, an `InverseGamma` or a `DiscountedScale`. Left out, it is calibrated.
    initial
        A `Normal` prior on the state before the first step. Left out, it is vague.
    joint
        Whether the quantiles follow the median. Left out, they do if `scale` is left out.
    counts
        Whether the values are counts. Left out, this is recognised from the data.
    bounds
        (lower, upper) limits on every result, with None for no limit.
    exposure, per
        A column of X, such as a population. Results are then rates: y · per / exposure.
    exclude
        Dates and (first, last) periods that are left out of the fit, but still reported.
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

        Parameters
        ----------
        y
            A list, an array, a pandas or Polars series, or what `dqlm.read` returns.
        X
            Regressors and exposure: a frame or a mapping of columns.
        method
            "ep" (expectation propagation), "mcmc" (the paper's sampler), "filter" (one pass) or
            "bayes-linear" (the paper's approximation).
        draws, warmup, chains, thin
            For the sampler: each of `chains` (4) runs `warmup` (1,000) sweeps, then keeps `draws`
            (2,000), one in every `thin` (1).
        seed
            Fixes the sampler's draws, on any number of threads. The other engines are not random.
        threads
            For the sampler. Left out, one for each core.
        progress
            Whether the sampler, or the fit of a long series, shows a progress bar. Left out, it
            does in a terminal.
        mixing_variance
            For "bayes-linear": the paper's W_u, the evolution variance of log U.
        """
        engine = make_engine(
            method, draws=draws, warmup=warmup, chains=chains, thin=thin, seed=seed,
            threads=threads, progress=progress, mixing_variance=mixing_variance,
        )  # fmt: skip
        fit = Fit(fit_series(self, as_series(y, X), engine))
        for message in fit.warnings:
            warnings.warn(message, FitWarning, stacklevel=2)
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


class PreparedSeries(NamedTuple):
    """A series on its way to a fit. For an automatic model it has a trial, and then its result."""

    inputs: Inputs
    trial: Trial | None = None
    selected: Selected | None = None


def prepare(spec: ModelSpec, settings: Settings, series: Series) -> PreparedSeries:
    inputs = encoded(gather(spec, series))
    if not any(isinstance(term, Automatic) for term in inputs.terms):
        return PreparedSeries(inputs)
    inputs = with_profiles(spec, inputs)
    return PreparedSeries(inputs, prepare_trial(spec, for_candidates(inputs, settings), settings))


def select_together(many: Sequence[PreparedSeries]) -> list[PreparedSeries]:
    """Run the trials. A panel passes a whole chunk."""
    results = iter(select([each.trial for each in many if each.trial]))
    return [
        PreparedSeries(each.inputs, None, next(results) if each.trial else None) for each in many
    ]


def fit_series(spec: ModelSpec, series: Series, engine: Engine) -> FitResults:
    with _showing_progress(series, engine):
        return _fit(spec, select_together([prepare(spec, engine.settings, series)])[0], engine)


def _showing_progress(series: Series, engine: Engine) -> AbstractContextManager[object]:
    """For a long series. The sampler has a bar of its own."""
    is_long = len(series) >= _LONG and engine.method != "mcmc"
    return progress_bar("Fitting", None, engine.sampling.progress if is_long else False)


def fit_forecaster(
    spec: ModelSpec, series: Series, engine: Engine
) -> tuple[Forecaster, tuple[str, ...]]:
    """What a fit would forecast with, and warnings about the input. It skips the paths."""
    (prepared,) = select_together([prepare(spec, engine.settings, series)])
    return prepared_forecaster(spec, prepared, engine)


def prepared_forecaster(
    spec: ModelSpec, prepared: PreparedSeries, engine: Engine
) -> tuple[Forecaster, tuple[str, ...]]:
    inputs, _, selected = prepared
    if selected is not None and forecasts_automatically(spec):
        model = run_automatic(spec, inputs, selected, engine.settings, whole=False)[0]
        warnings = inputs.warnings + inputs.unidentified(model.layout)
        return taking_raw_columns(forecaster_after(spec, inputs, selected, model), inputs), warnings
    fitted = _fit(spec, prepared, replace(engine, smooth=False))
    return fitted.forecaster, fitted.compiled.warnings


def _compile(spec: ModelSpec, series: Series, closed: Bools) -> Compiled:
    return compile_model(spec, gather(spec, series, closed))


def _static_unless_drifting(moving: Compiled, closed: Bools) -> Compiled:
    """A calibrated W is kept from zero, which would blur coefficients that never move."""
    terms = moving.spec.components or ()
    held = (replace(term, static=True) if isinstance(term, Regression) else term for term in terms)
    spec = replace(moving.spec, components=Structure(tuple(held)))
    static = _compile(spec, moving.series, closed)
    return moving if coefficients_drift(static.system, static.response.values) else static


def _fit(spec: ModelSpec, prepared: PreparedSeries, engine: Engine) -> FitResults:
    inputs, _, selected = prepared
    chosen, automatic, one_step = spec, None, None
    if selected is not None:
        automatic, one_step = run_automatic(spec, inputs, selected, engine.settings)
        terms, seasons = (inputs.raw or inputs).terms, seasons_taken_out(automatic)
        chosen = closest_model(spec, terms, selected.selection, automatic.ensemble, seasons)
        if not forecasts_automatically(spec):
            automatic = one_step = None
    closed = closed_steps(automatic, inputs.window)
    compiled = _compile(chosen, inputs.series, closed) if selected else compile_model(spec, inputs)
    if spec.components is None and not has_priors(spec) and compiled.system.layout.columns:
        compiled = _static_unless_drifting(compiled, closed)
    values = compiled.response.values
    shifts = shift_warnings(compiled.system, values, engine.settings)
    found = dict.fromkeys(inputs.warnings + compiled.warnings + shifts)
    compiled = replace(compiled, warnings=tuple(found))
    inference = infer(engine, compiled.system, values, quantile_levels(chosen), chosen.joint)
    model = automatic or stated_model(compiled, inference)
    forecaster = taking_raw_columns(forecaster_after(spec, inputs, selected, model), inputs)
    selection = selected.selection if selected else None
    return FitResults(spec, compiled, inference, selection, one_step, forecaster)
