import numpy as np
import pytest
from fitting import quiet_fit
from numpy.testing import assert_allclose, assert_array_equal

import dqlm

az = pytest.importorskip("arviz")
from dqlm.adapters.arviz import to_arviz  # noqa: E402

NILE = dqlm.datasets.nile()


def test_draws_keep_their_labels_and_diagnostics():
    priors = {"evolution": dqlm.HalfCauchy(25), "scale": dqlm.InverseGamma(1, 1)}
    model = dqlm.Model(dqlm.Trend(), [0.25, 0.75], evolution_df=2.5, **priors)
    fit = quiet_fit(model, NILE, method="mcmc")
    data = to_arviz(fit)
    posterior = data.posterior.sel(tau=0.75)
    assert set(posterior.data_vars) == {"path", "theta", "sigma", "W", "lambda"}
    assert_array_equal(posterior["path"].sel(time=1899), fit.draws(0.75)[..., 28])
    assert_allclose(posterior["theta"].sel(state="trend.level"), posterior["path"])
    assert_array_equal(posterior["lambda"], fit.draws(0.75, "lambda"))
    assert_array_equal(posterior["W"][..., 0], fit.draws(0.75, "W")[..., 0, 0])
    assert data.observed_data["y"].sel(time=1871) == 1120
    ours = fit.diagnostics().query("parameter == 'scale'")
    assert_allclose(az.rhat(data, var_names=["sigma"])["sigma"], ours["rhat"])
    assert len(az.summary(data, var_names=["sigma", "W"])) == 4


def test_only_what_was_sampled_is_exported():
    gas, components = dqlm.datasets.uk_gas(), dqlm.Trend(2) + dqlm.Seasonal(4) + dqlm.Regression()
    X = {"x": np.random.default_rng(1).normal(size=len(gas))}
    posterior = to_arviz(quiet_fit(dqlm.Model(components), gas, X, "mcmc")).posterior
    assert set(posterior.data_vars) == {"path", "theta"}
    assert posterior["time"][1] == np.datetime64("1960-04-01")
    assert list(posterior["state"].values) == [
        *("trend.level", "trend.slope", "seasonal_4.0", "seasonal_4.1", "seasonal_4.2"),
        "regression.x",
    ]


def test_a_moving_scale_has_times():
    model = dqlm.Model(dqlm.Trend(), 0.5, evolution=1000, scale=dqlm.DiscountedScale(0.9))
    sigma = to_arviz(quiet_fit(model, NILE, method="mcmc")).posterior["sigma"]
    assert dict(sigma.sizes) == {"chain": 2, "draw": 200, "tau": 1, "time": 100}


def test_other_engines_are_refused():
    with pytest.raises(dqlm.InputError, match="method='mcmc'"):
        to_arviz(dqlm.Model(dqlm.Trend()).fit(NILE))
