"""The share of the values below a one-step quantile, where some could lie on either side."""

import numpy as np
import pytest

from dqlm import Model, Trend


def test_a_zero_that_equals_its_quantile_is_on_neither_side():
    rng = np.random.default_rng(0)
    fit = Model().fit(rng.poisson(3, 400) * (rng.random(400) < 0.3))
    assert fit.calibration()["share_below"].to_numpy() == pytest.approx(fit.quantiles, abs=0.045)


def test_a_censored_value_counts_as_far_as_it_is_known():
    demand = np.random.default_rng(0).normal(100, 10, 300)
    model = Model(Trend(), censored="out")
    found = model.fit(np.minimum(demand, 108), {"out": demand > 108}).calibration()
    assert found["share_below"].to_numpy() == pytest.approx([0.1, 0.5, 0.9], abs=0.07)
