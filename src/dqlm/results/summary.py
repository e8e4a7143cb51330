"""A fit in words and small tables."""

import textwrap
from collections.abc import Mapping

import numpy as np
import pandas as pd

from dqlm.arrays import central, thinned
from dqlm.engines.bayes_linear import DISCOUNT
from dqlm.engines.serial import variance_ratio
from dqlm.engines.shifts import found_shifts
from dqlm.forecasting.automatic import AutomaticModel
from dqlm.forecasting.experts.protocol import in_words
from dqlm.results.fit_results import FitResults
from dqlm.results.text import MOST_ROWS, Summary, aligned, figure, table, warning_paragraphs
from dqlm.series import Series
from dqlm.series.wording import counted, listed
from dqlm.spec.automatic import Automatic
from dqlm.spec.model_spec import ModelSpec
from dqlm.spec.system import ScalePrior

_LONG, _HUGGING = 200, 0.1
"""With so many values, paths that span under this share of the data's range hug the data."""
_CLEAR_DRIFT = 6.0
"""Three standard errors of a median's coefficient, in units of σ/√T."""
_METHODS = {
    "ep": "expectation propagation",
    "filter": "exact-moment filter; each estimate uses the data up to its own step",
    "bayes-linear": "the paper's Bayes linear filter, smoothed",
    "mcmc": "Gibbs sampler",
}


def _data(fit: FitResults) -> str:
    response = fit.response
    spec = fit.model
    facts = [fit.series.describe()]
    closed = fit.closed(0, len(fit.series))
    if closed.any():
        facts.append(f"closed, and so zero, at {closed.mean():.0%} of the steps")
    if left_out := int((np.isnan(response.values) & ~np.isnan(response.scored) & ~closed).sum()):
        facts.append(f"{left_out:,} excluded")
    if spec.family:
        facts.append(f"{spec.family}, so the paths are those of the rate behind the values")
    elif response.support.counts:
        facts.append("counts, jittered")
    if spec.exposure:
        per = "per" if spec.per == 1 else f"per {spec.per:,.10g}"
        facts.append(f"as a rate {per} {spec.exposure}")
    if not response.transform.is_identity:
        facts.append(f"fitted as {response.transform.name}")
    lower, upper = response.support.lower, response.support.upper
    facts += [f"at least {lower:g}"] * bool(np.isfinite(lower))
    facts += [f"at most {upper:g}"] * bool(np.isfinite(upper))
    return "; ".join(facts)


def _method(fit: FitResults) -> str:
    sampling = fit.inference.engine.sampling
    text = _METHODS[fit.method]
    if fit.method != "mcmc":
        return text
    text = "Metropolis sampler" if fit.latent else text
    thin = f", one kept in {sampling.thin}" if sampling.thin > 1 else ""
    return (
        f"{text}, {sampling.chains} × {sampling.draws:,} draws after {sampling.warmup:,} warm-up "
        f"sweeps{thin}, seed {sampling.seed}"
    )


def _chosen(fit: FitResults) -> str:
    """Which of σ, W and the spread were calibrated."""
    system = fit.system
    calibration = fit.inference.calibration
    if fit.latent:
        wild = int(fit.inference.rough.outliers.sum())
        return f"{counted(wild, 'wild value')} left out" if wild else ""
    if fit.method == "bayes-linear":
        facts = ["σ at its posterior mode"] * (not isinstance(system.scale, float))
        return "; ".join(facts + [f"a discount of {DISCOUNT}"] * system.evolution.has_free)
    calibrated = ["σ"] * (system.scale is None) + ["W"] * system.evolution.has_free
    facts = [f"{' and '.join(calibrated)} calibrated"] if calibrated else []
    learns_W = np.delete(system.evolution.sampled, system.evolution.shrunk).any()
    priors = ["σ"] * isinstance(system.scale, ScalePrior) + ["γ"] * system.extended
    priors += ["W"] * bool(learns_W)
    if priors and fit.method != "mcmc" and not system.evolution.jumps:
        facts.append(f"{' and '.join(priors)} at the posterior mode")
    if calibration is not None and calibration.moving:
        memory = np.ravel(calibration.tuned.volatility.memory)[0]
        facts.append(
            f"a moving spread, with a memory of about {max(1 / (1 - memory), 2):.0f} steps"
        )
    elif system.scale is None:
        facts.append("a constant spread")
    if shifts := [fit.series.calendar.label(step) for step in found_shifts(system).tolist()]:
        facts.append(f"a level shift at {listed(shifts, most=4)}")
    if wild := int(fit.inference.rough.outliers.sum()):
        facts.append(f"{counted(wild, 'wild value')} left out of tuning")
    return "; ".join(facts)


def _sharing(fit: FitResults) -> str:
    """How the quantiles relate: joint or separate, and how much sorting moved them."""
    shares = fit.shares
    text = "each fitted on its own"
    if fit.latent and fit.inference.joint:
        moves = len(fit.latent.processes) > 1
        text = "joint, following the median by one law, whose scale and skew " + (
            "may move" if moves else "are constant"
        )
    elif fit.inference.joint:
        own: dict[str, list[str]] = {}
        for estimate in fit.estimates:
            for name in estimate.departures:
                own.setdefault(name, []).append(f"{estimate.tau:g}")
        extras = [
            f"own {name}" + f" at {', '.join(levels)}" * (name != "coefficients")
            for name, levels in own.items()
        ]
        text = "; ".join(["joint, following the median", *extras])
    if shares.crossed:
        text += f"; sorted at {shares.crossed:.1%} of steps, by at most {figure(shares.moved)}"
    return text


def _automatic(fit: FitResults) -> str:
    if fit.choice is None:
        return ""
    text = "the model above was chosen from the data; write it out to state it explicitly"
    model = fit.kept_forecaster and fit.kept_forecaster.model
    if not isinstance(model, AutomaticModel):
        return text
    if model.tuning.shape.is_total:
        text += ". The series has never fallen, so forecasts add up its increments"
    far = max(round(min(model.tuning.shape.periods, default=0)), 10)
    first, later = model.weights(np.array([1, far]))
    return f"{text}. {trust_in_words({1: first, far: later})}"


def trust_in_words(weights: Mapping[int, Mapping[str, float]]) -> str:
    """From each expert's weight at some horizons: the heaviest, as far as they make up most."""
    phrases = []
    for horizon, own in weights.items():
        ordered = sorted(own.items(), key=lambda pair: -pair[1])
        count = min(int(np.searchsorted(np.cumsum([w for _, w in ordered]), 0.7)) + 1, 3)
        trusted = listed(f"{in_words(name)} ({weight:.0%})" for name, weight in ordered[:count])
        phrases.append(f"{counted(horizon, 'step')} ahead, {trusted}")
    return f"Forecasts trust most: {'; '.join(phrases)}"


def untried_seasons(model: ModelSpec, series: Series) -> str:
    """A note, if the model leaves seasons to a calendar that the series does not have."""
    terms = model.components or [Automatic()]
    is_open = any(isinstance(term, Automatic) and term.periods is None for term in terms)
    if not is_open or series.calendar.style.kind in ("date", "year"):
        return ""
    return (
        "The series has no dates, so a season counts only if the values show it clearly. If it "
        "has one, give its length in steps, as in --period 12, or Automatic(periods=12) in Python."
    )


def _survivors(fit: FitResults) -> dict[str, list[str]]:
    """The shrunk coefficients that are clear of zero at the last step, with the quantiles."""
    shrunk = fit.system.evolution.shrunk
    if not len(shrunk):
        return {}
    frame = fit.last_coefficients
    states = fit.system.layout.coefficients
    clear = frame[(frame["lower"] > 0) | (frame["upper"] < 0)].groupby("coefficient")["quantile"]
    found = {name: [f"{tau:g}" for tau in taus] for name, taus in clear}
    return {name: found[name] for name in states if name in found and states[name] in shrunk}


def _shrinkage(fit: FitResults) -> str:
    evolution = fit.system.evolution
    if not evolution.horseshoes:
        return ""
    kept = [
        name if len(levels) == len(fit.quantiles) else f"{name} (at {', '.join(levels)})"
        for name, levels in _survivors(fit).items()
    ]
    text = f"a horseshoe on {counted(len(evolution.shrunk), 'coefficient')}; "
    text += f"clear of zero: {', '.join(kept) or 'none'}"
    if any(each.of_movement for each in evolution.horseshoes):
        text += f"; moving: {', '.join(_movers(fit)) or 'none'}"
    return text


def _movers(fit: FitResults) -> list[str]:
    """The shrunk coefficients whose drift over the series is several of their standard errors."""
    W = np.max([np.median(each.W.diagonal(0, 2, 3), axis=(0, 1)) for each in fit.estimates], axis=0)
    sigma = fit.estimates[fit.index(central(fit.quantiles))].sigma.mean()
    movement = [each for each in fit.system.evolution.horseshoes if each.of_movement]
    moving = [h.states[W[h.states] > (_CLEAR_DRIFT * sigma * h.units) ** 2] for h in movement]
    states = fit.system.layout.coefficients
    return [name for name, state in states.items() if state in np.concatenate([[], *moving])]


def _runs(fit: FitResults) -> str:
    calibration = fit.inference.calibration
    if calibration is None or fit.system.scale is not None or fit.method == "filter":
        return ""
    if not len(correlations := calibration.correlations):
        return ""
    return (
        f"correlated, by {correlations[0]:.2f} from one step to the next; bands allow for it, with "
        f"up to {variance_ratio(correlations, 0.5):.1f} times the variance"
    )


def _climate(fit: FitResults) -> str:
    """A pointer, if the outer paths follow a long series far more than they enclose it."""
    values = fit.response.values
    moving = fit.system.evolution.moving
    steps = thinned(np.flatnonzero(~np.isnan(values)))
    if len(fit.quantiles) < 2 or len(steps) < _LONG or not len(moving) or fit.response.linked:
        return ""
    low, high = (fit.estimates[n] for n in (0, -1))
    gap = np.median(high.posterior.path(steps).mean - low.posterior.path(steps).mean)
    whole = np.diff(np.quantile(values[steps], [low.tau, high.tau]))[0]
    if not 0 <= gap < _HUGGING * whole:
        return ""
    return (
        f"the paths follow the series, and span {gap / whole:.0%} of its range. For the climate's "
        "quantiles, by time of year and decade, state Trend(2) and the seasons with evolution=0 "
        "and joint=False (--evolution 0 --separate). long_run_trend tests their change"
    )


def facts(fit: FitResults) -> dict[str, str]:
    every = {
        "Data": _data(fit),
        "Model": repr(fit.model),
        "Automatic": _automatic(fit),
        "Seasons": untried_seasons(fit.asked, fit.series),
        "Method": _method(fit),
        "Chosen": _chosen(fit),
        "Quantiles": _sharing(fit),
        "Shrinkage": _shrinkage(fit),
        "Errors": _runs(fit),
        "Climate": _climate(fit),
    }
    return {name: text for name, text in every.items() if text}


def tables(fit: FitResults) -> dict[str, pd.DataFrame]:
    series = fit.series
    last = series.calendar.label(len(series) - 1)
    paths = {name: values[-1] for name, values in fit.path_bands(0.95)._asdict().items()}
    latest = pd.DataFrame({"quantile": fit.quantiles, **paths})
    latest["one-step share below"] = [f"{share:.1%}" for share in fit.shares.one_step]
    latest["one-step pinball loss"] = fit.shares.pinball
    result = {f"Quantiles at {last}, with 95% bands; calibration over the series": latest}
    states = fit.system.layout.coefficients
    survivors = _survivors(fit)
    dropped = {name for name, state in states.items() if state in fit.system.evolution.shrunk}
    shown = [name for name in states if name not in dropped or name in survivors]
    if 0 < len(shown) <= MOST_ROWS:
        final = fit.last_coefficients[fit.last_coefficients["coefficient"].isin(shown)]
        result[f"Coefficients at {last}"] = final.sort_values("coefficient", kind="stable")
    parameters = fit.parameters()
    if fit.method == "mcmc":
        parameters = parameters.merge(fit.convergence, how="outer").round({"ess": 0})
    if fit.inference.joint:  # They share the median's W.
        shared = ~parameters["parameter"].isin(["path"] if fit.latent else ["path", "scale"])
        parameters = parameters.astype({"quantile": object})
        parameters.loc[shared, "quantile"] = "all"
        parameters = parameters.drop_duplicates().sort_values("parameter", kind="stable")
    if dropped:
        still = [f"W[{name}]" for name in dropped - {*_movers(fit)}]
        parameters = parameters[~parameters["parameter"].isin(still)]
    return result | {"Parameters": parameters}


def summarise(fit: FitResults) -> Summary:
    shown = [f"{name}\n{textwrap.indent(table(each), '  ')}" for name, each in tables(fit).items()]
    title = f"Dynamic quantile linear model of {fit.series.name}"
    parts = [title, aligned(facts(fit)), *shown, *warning_paragraphs(fit.warnings)]
    return Summary("\n\n".join(parts))
