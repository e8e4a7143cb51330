"""`Model`: check the input, pick an engine, return a `Fit`."""

import secrets
import warnings
from typing import Any

from dqlm.choices import Method
from dqlm.engines.inference import METHODS
from dqlm.engines.mcmc import Sampling
from dqlm.engines.solve import Engine
from dqlm.errors import FitWarning, InputError
from dqlm.forecasting.fitting import fit_series
from dqlm.results.fit import Fit
from dqlm.results.fit_results import FitResults
from dqlm.series import as_series
from dqlm.spec import checks
from dqlm.spec.model_spec import ModelSpec

_SAMPLER = ("draws", "warmup", "chains", "thin")


class Model(ModelSpec):
    """A dynamic quantile linear model. It is immutable, and holds no data.

    Stated numbers are in the units of the transformed data, except `bounds`.

    Parameters
    ----------
    components
        Components joined by `+`. Left out, they are chosen from the data.
    quantiles
        Levels strictly between 0 and 1.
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
            Whether the sampler shows a progress bar. Left out, it does in a terminal.
        mixing_variance
            For "bayes-linear": the paper's W_u, the evolution variance of log U.
        """
        engine = make_engine(
            method, draws=draws, warmup=warmup, chains=chains, thin=thin, seed=seed,
            threads=threads, progress=progress, mixing_variance=mixing_variance,
        )  # fmt: skip
        fit = Fit(FitResults(fit_series(self, as_series(y, X), engine)))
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
