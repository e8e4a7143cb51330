"""Bad input gets an InputError that names the cause."""

import numpy as np
import pytest
from fitting import quiet_fit, wandering

import dqlm
from dqlm import Model, Normal, Regression, Seasonal, Shock, Trend

Y = wandering(30)[1]
X = {"x": np.cos(np.arange(30))}


def fit(components=None, y=Y, X=None, method="ep", **stated):
    return quiet_fit(Model(components or Trend(), **stated), y, X, method)


STATEMENTS = [
    *[
        (lambda tau=tau: Model(Trend(), tau), "between 0 and 1")
        for tau in (0, 1, -0.2, np.nan, "a")
    ],
    (lambda: Model(Trend(), 95), "write 0.95"),
    (lambda: Model(Trend(), []), "at least one quantile"),
    (lambda: Model(Y), "Pass the data to fit"),
    (lambda: Model(Trend(), transform="exp"), "transform must be"),
    (lambda: Model(Trend(), evolution=-1), "positive semi-definite"),
    (lambda: Model(Trend(2), evolution=[[1, 2], [2, 1]]), "positive semi-definite"),
    (lambda: Model(Trend(2), evolution=[[1, 0.5], [0, 1]]), "symmetric"),
    (lambda: Model(Trend(2), evolution=[[0, 1e-12], [1e-12, 1]]), "positive semi-definite"),
    (lambda: Model(Trend(), evolution=np.inf), "finite"),
    (lambda: Model(Trend(), evolution=dqlm.InverseGamma(1, 1)), "evolution must be"),
    (lambda: Model(Trend(), scale=0), "positive"),
    (lambda: Model(Trend(), scale=dqlm.HalfCauchy(1)), "InverseGamma"),
    (lambda: Model(Trend(), evolution_df=0), "positive"),
    (lambda: Model(Trend(), initial=3), "Normal"),
    (lambda: Model(Trend(), bounds=(2, 1)), "below the upper"),
    (lambda: Model(Trend(), per=100), "exposure"),
    (lambda: Trend(0), "at least 1"),
    (lambda: Trend(1, damping=0.9), "order=2"),
    (lambda: Seasonal(1), "at least 2"),
    (lambda: Seasonal(12, harmonics=7), "at most 6"),
    (lambda: Seasonal(52.18, form="dummy"), "whole number"),
    (lambda: Regression(X["x"]), "column names"),
    (lambda: Regression("x", static=True, evolution=1), "no evolution"),
    (lambda: dqlm.Transfer("x", 1.5), "at most 1"),
    (lambda: dqlm.Autoregressive(1), "between -1 and 1"),
    (lambda: dqlm.Custom([1, 0], np.eye(3)), "shape"),
    (lambda: dqlm.Discount(95), "at most 1"),
    (lambda: dqlm.InverseWishart(3, [[1, 1], [1, 1]]), "positive definite"),
    (lambda: Normal(0, -1), "negative variance"),
]
FITS = [
    (lambda: fit(y=[]), "(?i)no (data|values)|empty"),
    (lambda: fit(y=[np.nan] * 5), "(?i)no (data|values)|missing"),
    (lambda: fit(y=[1, np.inf, 2]), "inf"),
    (lambda: fit(exclude=[(0, 29)]), "missing or excluded"),
    (lambda: fit(Regression("x")), "Pass it in X"),
    (lambda: fit(Regression("z"), X=X), "'z'"),
    (lambda: fit(Regression("x"), X={"x": X["x"][:20]}), "20"),
    (lambda: fit(Regression("x"), X={"x": np.full(30, np.inf)}), "inf"),
    (lambda: fit(Regression("x") + Regression("x"), X=X), "twice"),
    (lambda: fit(Trend(2), evolution=np.eye(3)), "size 3.*2 states"),
    (lambda: fit(Trend(2), initial=Normal([0, 0, 0], 1)), "size 1 or 2"),
    (lambda: fit(Trend(3), evolution=dqlm.InverseWishart(2, 1)), "df above 2"),
    (lambda: fit(dqlm.Custom(np.ones((10, 1)), 1)), "10 rows"),
    (lambda: fit(Shock(3)), "needs a component"),
    (lambda: fit(Trend() + Shock(3, component="season")), "No component"),
    (lambda: fit(Trend(name="a") + Seasonal(4, name="a")), "Two components"),
    (lambda: fit(counts=True), "not a count"),
    (lambda: fit(bounds=(0, None)), "below the lower bound"),
    (lambda: fit(transform="sqrt"), "sqrt is undefined"),
    (lambda: fit(X=X, exposure="x"), "must be positive"),
    (lambda: fit(initial=Normal(0, 1e20)), "no digits"),
    (
        lambda: fit(
            Trend(3),
            np.insert(Y, 20, [np.nan] * 900),
            evolution=dqlm.Discount(0.9),
            initial=Normal(0, 1e8),
        ),
        "no digits",
    ),
    (lambda: fit(Trend() + Regression(), X={"x": X["x"] + 1e9}), "'x' lies.*Subtract its mean"),
    (lambda: fit(y=np.append(1e9, Y)[::-1].repeat(2), method="bayes-linear", scale=1), "overflows"),
    (lambda: fit(method="gibbs"), "method must be one of"),
    (lambda: fit(method="filter", evolution_df=3), "Use 'ep' or 'mcmc'"),
    (lambda: fit(method="filter", scale=dqlm.DiscountedScale(0.9)), "Use method='mcmc'"),
    (lambda: fit(evolution=dqlm.Discount(0.9, per_sweep=True)), "Use method='mcmc'"),
    (lambda: fit(method="mcmc", evolution=0, evolution_df=3), "nothing there moves"),
    (lambda: fit(Seasonal(4), joint=True), "need a Trend"),
    (lambda: Model(Trend()).fit(Y, draws=10), "Add method='mcmc'"),
    (lambda: Model(Trend()).fit(Y, method="mcmc", chains=0), "at least 1"),
    (lambda: Model(Trend()).fit(Y, method="mcmc", seed=-1), "seed"),
]
RESULTS = [
    (lambda: fit().to_frame(level=95), "such as 0.95"),
    (lambda: fit().draws(0.3), "not fitted"),
    (lambda: fit().draws(0.5, count=10**13), "GB of memory"),
    (lambda: fit().interquantile(0.9, 0.1), "must be below"),
    (lambda: fit().project(0), "at least 1"),
    (lambda: fit().jumps(), "evolution_df"),
    (lambda: fit().diagnostics(), "mcmc"),
    (lambda: fit(method="filter").leave_one_out(), "method='ep'"),
]


@pytest.mark.parametrize(("call", "words"), STATEMENTS + FITS + RESULTS)
def test_bad_input_is_named(call, words):
    with pytest.raises(dqlm.InputError, match=words):
        call()


def test_input_errors_are_value_errors():
    assert issubclass(dqlm.InputError, ValueError)
