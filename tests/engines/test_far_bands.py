"""Expectation propagation's bands where few values lie beyond the quantile."""

import numpy as np
import pytest
from fitting import quiet_fit

from dqlm import Model, Seasonal, Trend


@pytest.mark.parametrize("tau", [0.01, 0.99])
def test_they_are_as_wide_as_the_samplers(tau):
    y = np.random.default_rng(1).normal(size=100)
    model = Model(Trend(2) + Seasonal(12, 1), tau, evolution=0, scale=0.37)
    fast = quiet_fit(model, y)
    sampled = quiet_fit(model, y, method="mcmc", chains=8, thin=20, seed=1, threads=1)
    widths = [fit.to_frame().eval("upper - lower") for fit in (fast, sampled)]
    assert 0.95 < np.median(widths[0] / widths[1]) < 1.15
    drawn = fast.draws(tau, count=4000, seed=0)[0]
    np.testing.assert_allclose(3.92 * drawn.std(axis=0), widths[0], rtol=0.05)
    np.testing.assert_allclose(drawn.mean(axis=0), fast.to_frame()["estimate"], atol=0.1)
