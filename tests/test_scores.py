import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from dqlm import scores
from dqlm.errors import InputError

HUB_LEVELS = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99]


def test_pinball_by_hand_and_broadcast():
    assert scores.pinball(10, 8, 0.9) == pytest.approx(1.8)
    loss = scores.pinball([[10], [6], [np.nan]], 8, [0.1, 0.9])
    assert_allclose(loss, [[0.2, 1.8], [1.8, 0.2], [np.nan, np.nan]])


def test_interval_score_by_hand():
    # Width 4 at weight 0.25, a miss of 4 above the interval and half of 7 above the median.
    score = scores.weighted_interval_score(10, [2, 3, 6], [0.25, 0.5, 0.75])
    assert_allclose(score, np.array([8.5, 1, 0, 7.5]) / 1.5)


@pytest.mark.parametrize("levels", [HUB_LEVELS, np.array([0.05, 0.25, 0.75, 0.95])])
def test_interval_score_is_brachers_for_symmetric_levels(levels):
    rng = np.random.default_rng(1)
    y, q = 2 * rng.normal(size=(200, 1)), np.sort(rng.normal(size=(200, levels.size)))
    pairs = levels.size // 2
    lower, upper = q[:, :pairs], q[:, ::-1][:, :pairs]
    median = q[:, pairs : levels.size - pairs]
    parts = [
        (upper - lower) @ levels[:pairs],
        (lower - y).clip(0).sum(1) + (median - y).clip(0).sum(1) / 2,
        (y - upper).clip(0).sum(1) + (y - median).clip(0).sum(1) / 2,
    ]
    expected = np.array([sum(parts), *parts]) / (levels.size / 2)
    assert_allclose(scores.weighted_interval_score(y[:, 0], q, levels), expected, atol=1e-14)


@pytest.mark.parametrize("levels", [[0.9], [0.5, 0.9, 0.99], [0.7, 0.01, 0.1, 0.2]])
def test_parts_for_asymmetric_levels_and_crossing_predictions(levels):
    q = np.random.default_rng(2).normal(size=len(levels))
    y = np.r_[np.linspace(-4, 4, 81), q]
    total, dispersion, over, under = scores.weighted_interval_score(y, q, levels)
    assert_allclose(total, 2 * scores.pinball(y[:, None], q, levels).mean(axis=1))
    assert_allclose(dispersion + over + under, total)
    assert_allclose(dispersion, total.min())
    assert min(over.min(), under.min()) >= 0
    assert over[0] > 0 == under[0]
    assert under[80] > 0 == over[80]


def test_missing_values_spoil_only_their_own_forecast():
    y, q, levels = [1, np.nan, 1], [[0, 2], [0, 2], [0, np.nan]], [0.1, 0.9]
    for values in (*scores.weighted_interval_score(y, q, levels), scores.crps(y, q, levels)):
        assert list(np.isnan(values)) == [False, True, True]


@pytest.mark.parametrize(
    ("levels", "tolerance"), [(HUB_LEVELS, 0.01), (np.linspace(0.001, 0.999, 999), 2e-4)]
)
def test_crps_approaches_the_normal_closed_form(levels, tolerance):
    y = np.linspace(-4, 4, 33)
    exact = y * (2 * stats.norm.cdf(y) - 1) + 2 * stats.norm.pdf(y) - 1 / np.sqrt(np.pi)
    assert_allclose(scores.crps(y, stats.norm.ppf(levels), levels), exact, rtol=tolerance)


def test_crps_of_a_point_forecast_is_the_absolute_error():
    assert_allclose(scores.crps([1, 7], [3, 3, 3], [0.9, 0.1, 0.5]), [2, 4])


def test_coverage_includes_the_bounds_and_skips_missing_values():
    assert scores.coverage([0, 1, 2, 3, np.nan], 1, [2, 2, 2, 2, 2]) == 0.5
    assert scores.coverage([0, 1], [np.nan, -np.inf], 1) == 1
    assert np.isnan(scores.coverage([np.nan], 0, 1))


@pytest.mark.parametrize("count", [0, 1, 5, 12, 250])
def test_kupiec_is_the_binomial_likelihood_ratio(count):
    fitted, stated = stats.binom.logpmf(count, 250, [count / 250, 0.02])
    statistic = 2 * (fitted - stated)
    result = scores.kupiec(np.r_[np.arange(250) < count, np.nan], 0.02)
    assert_allclose(result, [statistic, stats.chi2.sf(statistic, 1)], atol=1e-12)


def test_christoffersen_is_a_g_test_on_the_transitions():
    breaches = [0, 0, 0, 1, 1, 1, 0, 0, np.nan, 1, 0, 0, 0]
    g_test = stats.chi2_contingency([[5, 1], [2, 2]], correction=False, lambda_=0)
    independence, conditional = scores.christoffersen(breaches, 0.1)
    assert_allclose(independence, [g_test.statistic, g_test.pvalue])
    joint = g_test.statistic + scores.kupiec(breaches, 0.1).statistic
    assert_allclose(conditional, [joint, stats.chi2.sf(joint, 2)])


def test_christoffersen_without_breaches_or_data():
    independence, conditional = scores.christoffersen([False] * 100, 0.05)
    assert independence == (0, 1)
    assert_allclose(conditional, [-200 * np.log(0.95), 0.95**100])
    assert np.isnan(scores.christoffersen([], 0.05)).all()


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (scores.pinball, (1, 1, 90), "between 0 and 1"),
        (scores.pinball, ([1, 2], [1, 2, 3], 0.5), r"observed \(2,\), predicted \(3,\)"),
        (scores.pinball, ("one", 1, 0.5), "observed must hold numbers"),
        (scores.crps, (1, [1, 2], [0.5, 0.5]), "distinct"),
        (scores.crps, (1, [1, 2, 3], [0.1, 0.9]), "last axis"),
        (scores.kupiec, ([0, 2], 0.1), "True and False"),
        (scores.christoffersen, ([0, 1], 0), "rate"),
    ],
)
def test_bad_input_names_the_cause(function, arguments, message):
    with pytest.raises(InputError, match=message):
        function(*arguments)


def test_diebold_mariano_counts_the_lags_that_overlap():
    noise = np.random.default_rng(0).normal(size=202)
    d = 0.2 + noise[2:] + noise[1:-1] + noise[:-2]
    near = np.abs(np.subtract.outer(np.arange(200), np.arange(200))) < 3
    error = np.sqrt((d - d.mean()) @ near @ (d - d.mean())) / 200
    expected = d.mean() / error * np.sqrt((200 + 1 - 2 * 3 + 3 * 2 / 200) / 200)  # Harvey's factor
    assert scores.diebold_mariano(d, 0 * d, 3).statistic == pytest.approx(expected)
