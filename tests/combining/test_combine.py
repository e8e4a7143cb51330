"""What a combination learns, and what it must not."""

import numpy as np
import pandas as pd
import pytest
from forecasters import HISTORY, LEVELS, World, joined
from scipy import optimize, stats

import dqlm
from dqlm.forecasting.outside.linear_pool import linear_pool


def last_weights(result, **by):
    weights = result.weights(**by)
    return weights[weights.origin == weights.origin.max()].set_index([*by.values(), "model"]).weight


@pytest.mark.parametrize(("bias", "sd"), [(3, 1), (0, 0.3), (-2, 0.5), (2, None)])
def test_one_model_is_calibrated_within_fifty_origins(bias, sd):
    world = World(50, series=8)
    frame = dqlm.combine(
        world.forecasts("a", world.mean + bias, sd), world.observed, LEVELS
    ).to_frame()
    late = frame[frame.origin >= world.times[HISTORY + 40]]
    # The median of 360 errors passes a share with an sd of 0.027.
    passed = pd.Series(stats.norm.cdf(world.errors(late))).groupby(late["quantile"].to_numpy())
    np.testing.assert_allclose(passed.mean(), LEVELS, atol=0.08)


def test_the_first_forecast_of_one_model_is_its_own():
    world = World(2)
    given = world.forecasts("a")
    frame = dqlm.combine(given, world.observed).to_frame()
    assert list(frame) == ["id", "origin", "time", "horizon", "quantile", "value"]
    pd.testing.assert_frame_equal(frame[:7].drop(columns="horizon"), given[:7].iloc[:, 1:])


@pytest.mark.parametrize("sd", [1, 8, None])
def test_a_useless_model_costs_little(sd):
    world = World(60, series=4)
    good, noise = world.forecasts("good"), world.rng.normal(100, 8, world.mean.shape)
    alone = dqlm.combine(good, world.observed).to_frame()
    both = dqlm.combine(joined(good, world.forecasts("noise", noise, sd)), world.observed)
    assert world.loss(both.to_frame()) < 1.02 * world.loss(alone)


def test_two_models_beat_either():
    world = World(40, series=6)
    given = [world.forecasts(name, world.noisy(1.5), 1.8) for name in "ab"]
    result = dqlm.combine(joined(*given), world.observed)
    assert world.loss(result.to_frame()) < 0.9 * min(map(world.loss, given))


def test_weights_follow_a_change_of_the_best_model():
    world = World(70, series=3)
    is_late = np.arange(len(world.times)) > HISTORY + 35
    a = world.forecasts("a", np.where(is_late, world.noisy(2), world.mean))
    b = world.forecasts("b", np.where(is_late, world.mean, world.noisy(2)))
    weights = dqlm.combine(joined(a, b), world.observed).weights()
    np.testing.assert_allclose(weights.groupby("origin").weight.sum(), 1)
    own = weights[weights.model == "b"].weight.to_numpy()
    assert own[34] < 0.2
    assert own[-1] > 0.8


def test_each_series_and_horizon_finds_its_own_best_model():
    world = World(40, series=2, horizon=2)
    a = world.forecasts("a", np.array([world.mean[0], world.noisy(3)[1]]))
    b = world.forecasts("b", np.array([world.noisy(3)[0], world.mean[1]]))
    weights = last_weights(dqlm.combine(joined(a, b), world.observed), by="id")
    assert min(weights["01", "a"], weights["02", "b"]) > 0.7

    good, poor = world.forecasts("a"), world.forecasts("b", world.noisy(3))
    given = joined(good, poor)
    is_far = given.time - given.origin > pd.Timedelta(days=7)
    given.loc[is_far, "model"] = given.model[is_far].map({"a": "b", "b": "a"})
    weights = last_weights(dqlm.combine(given, world.observed), by="horizon")
    assert min(weights[1, "a"], weights[2, "b"]) > 0.7


def test_skipping_the_hard_weeks_earns_nothing():
    world = World(40, series=4)
    hard = np.arange(len(world.times)) % 3 == 0
    world.y[:, hard] += world.rng.normal(0, 6, world.y[:, hard].shape)
    b, wide = world.forecasts("b"), world.forecasts("a", sd=6.1)
    is_hard = b.time.isin(world.times[hard])
    a, b = joined(b[~is_hard].assign(model="a"), wide[is_hard]), b[~is_hard]
    result = dqlm.combine(joined(a, b), world.observed)
    weights = result.weights().query("model == 'b' and weight > 0").weight
    assert len(weights) == b.origin.nunique()
    np.testing.assert_allclose(weights, 0.5, atol=0.05)


def test_models_may_join_leave_and_use_their_own_levels():
    world = World(30, series=3)
    early = world.forecasts("early", levels=(0.1, 0.5, 0.9))
    late = world.forecasts("late", levels=(0.05, 1 / 3, 0.8))
    given = [early[early.origin < world.times[32]], late[late.origin > world.times[22]]]
    result = dqlm.combine(joined(*given, world.forecasts("point", sd=None)), world.observed)
    frame = result.to_frame()
    assert result.quantiles == pytest.approx((0.05, 0.1, 1 / 3, 0.5, 0.8, 0.9))
    assert len(frame) == 30 * 3 * 6
    truth = frame.assign(
        value=frame.value - world.errors(frame) + stats.norm.ppf(frame["quantile"])
    )
    assert world.loss(frame) < 1.03 * world.loss(truth)
    assert last_weights(result)["early"] == 0


@pytest.mark.parametrize("sd", [1, None])
def test_no_later_value_or_forecast_changes_an_earlier_one(sd):
    world = World(20, series=2, horizon=3)
    given = joined(world.forecasts("a", world.mean + 2, sd), world.forecasts("b", world.noisy(1)))
    cut, observed = world.times[HISTORY + 12], world.observed
    whole = dqlm.combine(given, observed).to_frame()
    observed.loc[observed.time > cut, "value"] = -1e4
    then = dqlm.combine(given[given.origin <= cut], observed).to_frame()
    pd.testing.assert_frame_equal(then, whole[whole.origin <= cut].reset_index(drop=True))


def test_a_step_that_is_being_forecast_is_not_known():
    world = World(15, horizon=2)
    given = world.forecasts("a", world.mean + 3)
    named_late = given.assign(origin=given.origin + pd.Timedelta(days=7))
    usual, late = (dqlm.combine(each, world.observed).to_frame() for each in (given, named_late))
    np.testing.assert_allclose(late.value, usual.value)
    assert set(late.horizon) == {0, 1}


def test_units_do_not_matter():
    world = World(15, series=2)
    given = joined(world.forecasts("a", world.mean + 2), world.forecasts("b", world.noisy(1), None))
    scaled = [each.assign(value=each.value * 1e-9) for each in (given, world.observed)]
    usual = dqlm.combine(given, world.observed).to_frame()
    np.testing.assert_allclose(dqlm.combine(*scaled).to_frame().value, usual.value * 1e-9, 1e-6)


def test_points_gain_quantiles_that_grow_with_the_level():
    world = World(60, series=5)
    world.mean[:] = 200 * np.exp(np.sin(np.arange(len(world.times)) / 2))
    world.y = world.mean * world.rng.lognormal(0, 0.1, world.mean.shape)
    frame = dqlm.combine(world.forecasts("plan", 1.3 * world.mean, None), world.observed).to_frame()
    frame = frame[frame.origin > world.times[50]]
    truth = (frame.value - world.errors(frame)) * np.exp(0.1 * stats.norm.ppf(frame["quantile"]))
    assert set(frame["quantile"]) == {0.1, 0.5, 0.9}
    assert abs(frame.value / truth - 1).mean() < 0.04  # The plan is 30% too high.


def test_counts_get_whole_quantiles_that_are_not_negative():
    world = World(40, series=10)
    world.mean[:] = 0.7
    world.y = world.rng.poisson(world.mean).astype(float)
    result = dqlm.combine(world.forecasts("a", sd=None), world.observed, [0.001, 0.25, 0.75, 0.9])
    frame = result.to_frame(latest=True)
    assert frame.groupby("quantile").value.median().tolist() == [0, 0, 1, 2]


@pytest.mark.parametrize("value", [0.0, 5.0])
def test_perfect_forecasts_of_a_constant(value):
    world = World(15)
    world.mean[:] = world.y[:] = value
    given = joined(world.forecasts("a", sd=None), world.forecasts("b", sd=1e-30))
    assert set(dqlm.combine(given, world.observed).to_frame(latest=True).value) == {value}


@pytest.mark.parametrize("factor", [1000, 0.001])
@pytest.mark.parametrize("weeks", [slice(None), slice(22, 23)], ids=["always", "once"])
def test_a_model_in_the_wrong_units_is_named_and_does_no_harm(factor, weeks):
    world = World(15, series=2)
    best, other = world.forecasts("best"), world.forecasts("other", world.noisy(1.5), 1.8)
    is_wrong = best.origin.isin(world.times[weeks])
    best.loc[is_wrong, "value"] *= factor
    row = is_wrong.argmax() + 1
    with pytest.warns(dqlm.FitWarning, match=f"Model 'best', row {row} and .* wrong units"):
        found = dqlm.combine(joined(best, other), world.observed).to_frame()
    expected = dqlm.combine(joined(best[~is_wrong], other), world.observed).to_frame()
    pd.testing.assert_frame_equal(found, expected)


def test_a_planner_who_was_right_about_a_promotion_is_believed_next_time():
    world = World(30)
    plain = world.forecasts("plain")
    for values in world.mean, world.y:
        values[:, [18, 29, 40]] *= 8
    frame = dqlm.combine(joined(plain, world.forecasts("plan")), world.observed).to_frame()
    errors = world.errors(frame[frame.time == world.times[40]]).to_numpy()
    assert abs(errors[3]) < 10
    assert errors[-1] < 800


def test_scores_are_those_of_the_tables():
    world = World(10, series=2, horizon=2)
    a, b = world.forecasts("a", sd=0.5), world.forecasts("b", sd=None)[5:]
    result = dqlm.combine(joined(a, b), world.observed)
    scores = result.scores().set_index("model")
    truth = world.observed.rename(columns={"value": "y"})
    a, b, mixed = (each.merge(truth) for each in (a, b, result.to_frame()))
    for name, rows in ("a", a), ("combination", mixed):
        loss = dqlm.scores.pinball(rows.y, rows.value, rows["quantile"]).mean()
        inside = dqlm.scores.coverage(rows.y[::7], rows.value[::7], rows.value[6::7])
        assert scores.loc[name, ["pinball", "coverage"]].tolist() == pytest.approx([loss, inside])
    same = mixed.merge(b[["id", "origin", "time"]])
    theirs = 2 * dqlm.scores.pinball(same.y, same.value, same["quantile"]).mean()
    assert scores.relative["b"] == pytest.approx((b.y - b.value).abs().mean() / theirs)
    assert scores.forecasts.tolist() == [40, 40, 35]
    assert result.scores("horizon").shape == result.scores("id").shape == (6, 7)


def test_the_pool_inverts_the_mean_of_the_distribution_functions():
    levels = np.arange(1, 200) / 200
    laws, weights = (
        [stats.norm(), stats.norm(2, 0.5), stats.expon(-1, 3)],
        np.array([0.5, 0.3, 0.2]),
    )
    found = linear_pool(np.array([law.ppf(levels) for law in laws]), weights, levels)
    expected = [
        optimize.brentq(lambda y, t: weights @ [law.cdf(y) for law in laws] - t, -9, 50, (tau,))
        for tau in levels[9::20]
    ]
    np.testing.assert_allclose(found[9::20], expected, atol=0.01)
    apart = linear_pool(np.array([[-1.0, 0, 1], [19, 20, 21]]), np.full(2, 0.5), levels[49::50])
    assert apart[1] == pytest.approx(10, abs=0.01)
