"""Series simulated from a fit: what an excluded period would have shown, and checks of the fit."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtr

from dqlm import pareto
from dqlm.arrays import Floats, central
from dqlm.engines import serial
from dqlm.engines.marginal import Sampled, Steps
from dqlm.engines.posterior import Estimate
from dqlm.errors import InputError
from dqlm.forecasting.distribution import FINE, normal_scores
from dqlm.results.fit_results import FitResults
from dqlm.results.frames import checked_level
from dqlm.spec import checks
from dqlm.spec.model_spec import excluded_steps

_MOST_NUMBERS = 2_000_000
_EFFECT_DRAWS = 2_000
CHECK_DRAWS = 400


def _central(fit: FitResults) -> Estimate:
    return fit.estimates[fit.index(central(fit.quantiles))]


def _path_draws(fit: FitResults, steps: Steps, count: int, rng: np.random.Generator) -> Floats:
    """Joint draws of the central quantile's path, (count, steps), in working units."""
    posterior = _central(fit).posterior
    F = fit.system.design.F
    if isinstance(path := posterior.path(steps), Sampled):
        kept = path.draws.reshape(-1, path.draws.shape[2])
        return kept[np.arange(count) * len(kept) // count]
    most = max(_MOST_NUMBERS // (len(fit.series) * fit.system.size), 1)
    pieces = []
    for done in range(0, count, most):
        seed = np.random.SeedSequence(int(rng.integers(2**63)))
        pieces.append(
            (posterior.states(min(most, count - done), seed)[0] * F).sum(axis=2)[:, steps]
        )
    return np.vstack(pieces)


def _from_the_law(fit: FitResults, steps: Steps, count: int, rng: np.random.Generator) -> Floats:
    """Draws of the values, (count, steps), in the user's units."""
    assert fit.latent is not None
    draws = fit.latent.replicates(steps, count, rng)
    response = fit.response
    return response.support.restrict(draws) if response.linked else response.restore(draws)


def _spread(fit: FitResults) -> Floats:
    """The noise's size at each step."""
    calibration = fit.inference.calibration
    return calibration.spread * calibration.sizes if calibration else np.ones(len(fit.series))


def _noise_law(fit: FitResults) -> tuple[Floats, Floats]:
    """The quantiles at `FINE` of the noise about the central path, at a spread of 1, and its
    autocorrelation. They are the residuals' own, with generalised Pareto tails."""
    path = _central(fit).posterior.path()
    spread = _spread(fit)
    residuals = (fit.response.values - path.mean) / spread
    seen = ~np.isnan(residuals)
    law = np.sort(pareto.quantiles(residuals, ndtr(FINE)))
    centre = np.median(residuals[seen])
    # A path is drawn towards the data, which takes its own variance out of the residuals'.
    taken = np.median((path.variance / spread**2)[seen]) / max(residuals[seen].var(), 1e-12)
    return centre + (law - centre) * np.sqrt(1 + taken), serial.autocorrelation(residuals)


def effect(fit: FitResults, level: float, seed: int | None) -> pd.DataFrame:
    excluded = excluded_steps(fit.model, fit.series)
    response = fit.response
    if not excluded.any():
        raise InputError(
            "An effect is measured over an excluded period, and this fit has none. State the "
            "event's dates, as in exclude=[(first, last)] or --exclude FIRST..LAST."
        )
    steps = np.flatnonzero(excluded)
    rng = np.random.default_rng(checks.seed(seed))
    if fit.latent:
        paths = _from_the_law(fit, steps, _EFFECT_DRAWS, rng)
    else:
        paths = _path_draws(fit, steps, _EFFECT_DRAWS, rng)
    frames = []
    levels = [0.5, 0.5 - checked_level(level) / 2, 0.5 + level / 2]
    for own in np.split(np.arange(len(steps)), np.flatnonzero(np.diff(steps) > 1) + 1):
        draws = paths[:, own]
        observed = response.observed[steps[own]]
        if not fit.latent:
            law, correlations = _noise_law(fit)
            z = serial.simulate(correlations, len(own), _EFFECT_DRAWS, rng)
            noise = _spread(fit)[steps[own]] * np.interp(z, FINE, law)
            draws = response.restore(draws + noise)
        totals = np.nancumsum(observed - draws, axis=1)
        columns = [*np.quantile(draws, levels, axis=0), *np.quantile(totals, levels, axis=0)]
        names = "expected", "lower", "upper", "total", "total_lower", "total_upper"
        frame = {"time": fit.times[steps[own]], "observed": observed}
        frame |= dict(zip(names, columns, strict=True))
        frames.append(pd.DataFrame(frame | {"probability": (totals > 0).mean(axis=0)}))
    return pd.concat(frames, ignore_index=True)


def _noise_from_quantiles(fit: FitResults, count: int, rng: np.random.Generator) -> Floats:
    """Independent draws of the noise's law, stretched at each step to pass through the fitted
    quantiles. Beyond the outermost, it keeps its own shape and follows the spread."""
    law = _noise_law(fit)[0]
    spread = _spread(fit)
    u = np.interp(rng.standard_normal((count, len(fit.series))), FINE, law)
    knots = np.interp(normal_scores(fit.quantiles), FINE, law)
    paths = np.sort([each.posterior.path().mean for each in fit.estimates], axis=0)
    noise = paths[0] - paths[fit.index(_central(fit).tau)]
    noise = noise + spread * (u - u.clip(knots[0], knots[-1]))
    for low, high, gap in zip(knots, knots[1:], np.diff(paths, axis=0), strict=False):
        noise += gap * ((u - low) / max(high - low, 1e-12)).clip(0, 1)
    return np.asarray(noise)


def _noise_from_likelihood(fit: FitResults, count: int, rng: np.random.Generator) -> Floats:
    from dqlm.distributions import ExAL

    own = _central(fit)
    sigma = own.sigma.reshape(-1, own.sigma.shape[2])
    gamma = np.zeros((1, 1)) if own.skewness is None else own.skewness.reshape(-1, 1)
    sigma, gamma = (each[np.arange(count) * len(each) // count] for each in (sigma, gamma))
    return sigma * ExAL(own.tau, gamma=gamma).rvs((count, len(fit.series)), rng)


def replicates(fit: FitResults, count: int, seed: int | None) -> Floats:
    """Draws of the whole series, (count, T), in the user's units.

    A calibrated σ belongs to a working likelihood, so the noise then comes from the fitted
    quantiles and the residuals. Otherwise it comes from the likelihood of the quantile nearest the
    median.
    """
    rng = np.random.default_rng(checks.seed(seed))
    if fit.latent:
        return _from_the_law(fit, slice(None), count, rng)
    noise = _noise_from_quantiles if fit.system.scale is None else _noise_from_likelihood
    return fit.response.restore(_path_draws(fit, slice(None), count, rng) + noise(fit, count, rng))


def checked_series(fit: FitResults, seed: int | None) -> tuple[Floats, Floats]:
    """The values that were fitted, and replicates of them."""
    fitted = ~np.isnan(fit.response.values)
    if fitted.sum() < 4:
        raise InputError(f"A predictive check needs at least 4 values, not {fitted.sum()}.")
    count = min(CHECK_DRAWS, max(10 * _MOST_NUMBERS // len(fitted), 40))
    return fit.response.observed[fitted], replicates(fit, count, seed)[:, fitted]


def _standardised(y: Floats) -> Floats:
    sd = y.std(axis=1, keepdims=True)
    return np.asarray((y - y.mean(axis=1, keepdims=True)) / np.where(sd > 0, sd, 1.0))


def _autocorrelation(y: Floats) -> Floats:
    z = _standardised(y)
    return np.asarray((z[:, 1:] * z[:, :-1]).mean(axis=1))


_STATISTICS: dict[str, Callable[[Floats], Floats]] = {
    "minimum": lambda y: y.min(axis=1),
    "maximum": lambda y: y.max(axis=1),
    "sd": lambda y: y.std(axis=1),
    "skewness": lambda y: (_standardised(y) ** 3).mean(axis=1),
    "autocorrelation": _autocorrelation,
    "sd of changes": lambda y: np.diff(y).std(axis=1),
}


def predictive_checks(fit: FitResults, level: float, seed: int | None) -> pd.DataFrame:
    observed, draws = checked_series(fit, seed)
    levels = [0.5, 0.5 - checked_level(level) / 2, 0.5 + level / 2]
    rows = []
    for name, statistic in _STATISTICS.items():
        own = statistic(observed[None])[0]
        others = statistic(draws)
        above = (np.mean(others > own) + np.mean(others >= own)) / 2
        rows.append((name, own, *np.quantile(others, levels), above))
    columns = ["statistic", "observed", "estimate", "lower", "upper", "probability"]
    return pd.DataFrame(rows, columns=columns)
