"""Short ways to fit a model and read its results."""

import warnings
from contextlib import nullcontext

import numpy as np
import pytest
from scipy import stats

import dqlm

METHODS = ("ep", "filter", "mcmc", "bayes-linear")
SALES = [*map(int, "020010120200100020011002020100")]
"""Two steps in five have one, in no cycle."""
SHORT_RUN = {"draws": 200, "warmup": 100, "chains": 2, "seed": 1}


def expecting(words):
    """A block that must issue a `FitWarning` with this pattern or, given None, must issue none."""
    return nullcontext() if words is None else pytest.warns(dqlm.FitWarning, match=words)


def quiet_fit(model, y, X=None, method="ep", warns=None, **options):
    """A fit that issues no warning but the one that it `warns` of.

    The sampler's run is cut short here, so whether that converges is no part of the test.
    """
    is_cut = method == "mcmc" and "draws" not in options
    options = SHORT_RUN | options if method == "mcmc" else options
    with expecting(warns), warnings.catch_warnings():
        if is_cut and not (warns and "converge" in warns):
            warnings.filterwarnings("ignore", "The sampler may not have converged")
        return model.fit(y, X, method=method, **options)


def grid(frame, column="estimate"):
    """A column of a long frame, as (time, quantile)."""
    return frame[column].to_numpy().reshape(-1, frame["quantile"].nunique())


def paths(fit, column="estimate"):
    return grid(fit.to_frame(), column)


def warned(fit, words):
    return any(words in warning for warning in fit.warnings)


def wandering(steps, seed=0, movement=0.15):
    """A random-walk level, and that level plus standard normal noise."""
    rng = np.random.default_rng(seed)
    level = np.cumsum(movement * rng.standard_normal(steps))
    return level, level + rng.standard_normal(steps)


def predictive_quantile(tau, sigma, f, q):
    """Of μ ~ N(f, q) plus normal noise whose τ quantile is 0, and whose mean check loss is σ."""
    z = stats.norm.ppf(tau)
    sd = sigma / stats.norm.pdf(z)
    return stats.norm.ppf(tau, f - z * sd, np.sqrt(q + sd**2))
