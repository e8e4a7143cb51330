"""A quick run of benchmarks/calibration.py, and the warnings when calibration fails."""

import calibration as study
import numpy as np
import paper
import pytest
from fitting import quiet_fit, wandering, warned
from numpy.testing import assert_allclose

import dqlm

pytestmark = pytest.mark.filterwarnings("ignore::dqlm.FitWarning")

REPLICATIONS = 40


@pytest.mark.parametrize("moving", [False, True], ids=["constant", "moving"])
@pytest.mark.parametrize("noise", study.NOISES)
def test_default_bands_cover_and_predictions_are_calibrated(noise, moving):
    """The limits are those of the full study, plus 2.5 of this run's standard errors."""
    rng = np.random.default_rng(1)
    runs = [
        study.score("default", *study.simulate(rng, study.NOISES[noise], moving, 300, 0.15))
        for _ in range(REPLICATIONS)
    ]
    targets = {"coverage": (0.955, 0.035), "share below": (np.array(study.QUANTILES), 0.02)}
    for measure, (centre, limit) in targets.items():
        values = np.array([run[measure] for run in runs])
        error = values.std(axis=0, ddof=1) / np.sqrt(REPLICATIONS)
        assert (np.abs(values.mean(axis=0) - centre) < limit + 2.5 * error).all(), measure


def test_a_moving_spread_is_chosen_only_when_the_data_support_it():
    def share_chosen(moving):
        rng, model = np.random.default_rng(2), dqlm.Model(dqlm.Trend(), 0.5)
        series = [study.simulate(rng, study.NOISES["normal"], moving, 300, 0.15) for _ in range(15)]
        return np.mean(["a moving spread" in model.fit(y).summary() for y, _ in series])

    assert share_chosen(moving=True) > 0.85
    assert share_chosen(moving=False) < 0.15


def test_the_range_between_quantiles_follows_a_moving_spread():
    sd = np.repeat([1.0, 5.0], 400)
    fit = quiet_fit(dqlm.Model(dqlm.Trend()), sd * np.random.default_rng(1).standard_normal(800))
    ratio = fit.interquantile(0.1, 0.9)["estimate"] / (2.563 * sd)
    assert_allclose([ratio[:300].mean(), ratio[500:].mean()], 1, atol=0.2)


def test_a_collapsed_path_gets_a_warning_and_a_remedy():
    model = dqlm.Model(dqlm.Trend(), [0.1, 0.9], evolution=dqlm.HalfCauchy(25), **paper.VAGUE)
    fit = quiet_fit(model, dqlm.datasets.nile(), method="mcmc", draws=1000)
    assert warned(fit, "collapsed")
    assert warned(fit, "Leave out scale and evolution")
    assert quiet_fit(dqlm.Model(dqlm.Trend(), [0.1, 0.9]), dqlm.datasets.nile()).warnings == ()


def test_a_model_that_lags_the_data_gets_a_warning():
    y = wandering(300)[1] + 0.2 * np.arange(300)
    fit = quiet_fit(dqlm.Model(dqlm.Trend(), 0.5, evolution=0.01, scale=0.5), y)
    assert warned(fit, "One-step quantiles are off")
    assert "One-step quantiles are off" in fit.summary()
