"""Users' own experts in the automatic forecast."""

import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from commands import cli  # noqa: F401
from pandas.testing import assert_frame_equal
from scipy.stats import norm

import dqlm
from dqlm.forecasting.outside import pretrained

RNG = np.random.default_rng(0)
PLAN = RNG.normal(100, 10, 200)
"""No model of the history can foresee it."""
Y = PLAN[:120] + RNG.normal(size=120)


def planner(history, horizon, quantiles):
    return PLAN[len(history) :][:horizon, None] + norm.ppf(quantiles)


def forecast(*experts, y=Y, horizon=6):
    return dqlm.Model(dqlm.Automatic(experts=experts)).fit(y).forecast(horizon)


def median(result):
    return result.to_wide()["q0.5"].to_numpy()


def test_an_expert_who_knows_more_takes_the_weight():
    result = forecast(planner)
    np.testing.assert_allclose(median(result), PLAN[120:126], atol=1)
    weights = result.weights()
    assert weights[weights.expert == "planner"].weight.min() > 0.85
    np.testing.assert_allclose(weights.groupby("horizon").weight.sum(), 1)


def test_a_point_expert_does_too():
    result = forecast(lambda history, horizon, _: PLAN[len(history) :][:horizon])
    np.testing.assert_allclose(median(result), PLAN[120:126], atol=4)


def test_an_expert_in_the_wrong_units_changes_little():
    found = forecast(lambda *given: 1000 * planner(*given)).to_frame().value
    np.testing.assert_allclose(found, forecast().to_frame().value, atol=0.5)


def test_it_is_asked_at_a_few_origins_and_cannot_change_the_history():
    seen = []

    def careless(history, horizon, quantiles):
        seen.append(history.copy())
        history[:] = 0
        return planner(history, horizon, quantiles)

    forecast(careless)
    assert sorted(map(len, seen)) == [96, 102, 108, 114, 120]
    assert all(np.array_equal(history, Y[: len(history)]) for history in seen)


def test_known_effects_reach_its_forecast():
    """It knows the plan, and nothing of the promotions."""
    promotion = 1.0 * (RNG.random(126) < 0.2)
    promotion[123] = 1
    terms = dqlm.Automatic(experts=planner) + dqlm.Regression("x") + dqlm.Pulse(121, effect=-30)
    fit = dqlm.Model(terms, transform="none").fit(Y + 80 * promotion[:120], {"x": promotion[:120]})
    found = median(fit.forecast(6, {"x": promotion[120:]})) - PLAN[120:126]
    # The promotion's effect is estimated against an sd of 10, from about 24 of them.
    np.testing.assert_allclose(np.delete(found, 1), np.delete(80 * promotion[120:], 1), atol=7)
    assert found[1] == pytest.approx(80 * promotion[121] - 30, abs=7)


def test_backtests_trackers_and_panels_use_it():
    model = dqlm.Model(dqlm.Automatic(experts=[planner]))
    scores = dqlm.backtest(model, Y, horizon=2, origins=8).scores().set_index("model")
    assert scores.relative["dqlm"] < 0.3
    fit = model.fit(Y[:-1])
    one_step = dqlm.Tracker.from_fit(fit).update(Y[-1:]).one_step
    np.testing.assert_allclose(one_step, fit.forecast(1).to_frame().value)
    table = pd.DataFrame({"a": Y, "b": Y[::-1]}).melt(var_name="id", ignore_index=False)
    panel = dqlm.Panel(table.reset_index(names="time"), id="id", time="time")
    own = panel.forecast(model, 6).to_frame().query("id == 'a'")
    np.testing.assert_allclose(own.value, forecast(planner).to_frame().value)


def test_an_expert_that_needs_a_long_history_is_judged_where_it_has_one():
    def fussy(history, horizon, quantiles):
        history[110]
        return planner(history, horizon, quantiles)

    assert forecast(fussy).weights().query("expert == 'fussy'").weight.min() > 0.6


def test_an_expert_with_no_answer_is_named_and_left_out():
    with pytest.warns(dqlm.FitWarning, match="'lambda' gave no finite forecast"):
        found = forecast(lambda *given: np.nan * planner(*given))
    assert_frame_equal(found.to_frame(), forecast().to_frame())


@pytest.mark.parametrize(
    ("expert", "message"),
    [
        (lambda *given: planner(*given).T, r"shape \(13, 6\). It must be \(6, 13\)"),
        (lambda history: 0, "failed: TypeError"),
        ("chronos", "none of those"),
    ],
)
def test_a_broken_expert_is_refused(expert, message):
    with pytest.raises(dqlm.InputError, match=message):
        forecast(expert)


def test_experts_that_would_be_ignored_are_refused(cli):  # noqa: F811
    with pytest.raises(dqlm.InputError, match="no experts"):
        dqlm.Model(dqlm.Automatic(experts=[planner]), joint=False)
    assert "--expert is for" in cli("forecast nile --horizon 1 --trend 1 --expert chronos-2").err


def test_a_function_is_not_saved(tmp_path):
    with pytest.raises(dqlm.InputError, match="'planner' is a function"):
        dqlm.Model(dqlm.Automatic(experts=[planner])).fit(Y).save(tmp_path / "fit")
    assert not (tmp_path / "fit").exists()


@pytest.fixture
def loads(monkeypatch):
    """The requests that a stand-in for the library gets. The adapters' tests use the real one."""
    requests, levels = [], [0.1, 0.5, 0.9]

    def predict(inputs, prediction_length):
        table = planner(inputs[0], prediction_length, levels)
        return [[SimpleNamespace(numpy=lambda: table.T)]]

    def from_pretrained(name, device_map, local_files_only):
        requests.append((name, local_files_only))
        return SimpleNamespace(predict=predict, quantiles=levels)

    kind = SimpleNamespace(from_pretrained=from_pretrained)
    monkeypatch.setitem(sys.modules, "chronos", SimpleNamespace(Chronos2Pipeline=kind))
    pretrained._load.cache_clear()
    yield requests
    pretrained._load.cache_clear()


def test_only_a_user_who_names_the_model_downloads_it(loads, tmp_path):
    fit = dqlm.Model(dqlm.Automatic(experts=["chronos-2"])).fit(Y)
    fit.save(tmp_path / "fit")
    opened = dqlm.Fit.load(tmp_path / "fit")
    assert loads == []
    assert_frame_equal(opened.forecast(3).to_frame(), fit.forecast(3).to_frame())
    forecast(tmp_path)
    assert loads == [("amazon/chronos-2", True), ("amazon/chronos-2", False), (str(tmp_path), True)]


def test_the_command_takes_a_pretrained_expert(loads, cli):  # noqa: F811
    assert "chronos-2" in set(
        cli("forecast nile --horizon 2 --expert chronos-2 --weights").frame.expert
    )


def test_without_the_extra_the_message_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "chronos", None)
    with pytest.raises(dqlm.InputError, match=r"dqlm\[chronos\]"):
        forecast("chronos-2")


def recent(history, horizon, quantiles):
    return np.tile(np.nanquantile(history[-20:], quantiles), (horizon, 1))


def test_gaps_closed_days_and_running_totals():
    days = pd.date_range("2024-01-01", periods=120)
    shop = pd.Series(Y, days).mask(days.day_of_week == 6, 0).mask(np.arange(120) % 9 == 5)
    wide = forecast(recent, y=shop, horizon=9).to_wide()
    is_closed = wide.reset_index().time.dt.day_of_week.to_numpy() == 6
    np.testing.assert_allclose(wide["q0.5"], np.where(is_closed, 0, 100), rtol=0.1)
    total = forecast(recent, y=Y.cumsum())
    np.testing.assert_allclose(np.diff(median(total), prepend=Y.sum()), 100, rtol=0.1)
    assert total.weights().query("expert == 'recent'").weight.min() > 0.1


def test_in_a_pool_a_short_series_does_not_cost_the_others_their_record():
    rows = [
        (id, t, Y[t]) for id, start in {"a": 0, "b": 0, "c": 110}.items() for t in range(start, 120)
    ]
    panel = dqlm.Panel(pd.DataFrame(rows, columns=["id", "time", "y"]), id="id", time="time")
    model = dqlm.Model(dqlm.Automatic(experts=[planner]))
    weights = panel.forecast(model, 6, pool=True, weights=True).to_frame()
    weights = weights[weights.expert == "planner"].groupby("id").weight.mean()
    assert weights["a"] > 0.85
    assert weights["c"] == pytest.approx(0.5)
