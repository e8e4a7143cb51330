"""A backtest beside the user's own forecasts, and Diebold and Mariano's test."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from forecasters import World, joined
from scipy import stats

import dqlm
from dqlm.scores import diebold_mariano, pinball

WORLD = World(90, series=2, horizon=2)
MODEL = dqlm.Model(dqlm.Trend(1))
Y = pd.Series(WORLD.y[0], WORLD.times)
PANEL = joined(WORLD.forecasts("insider"), WORLD.forecasts("planner", WORLD.noisy(5), None))
THEIRS = PANEL[PANEL.id == "01"]


def test_one_step_is_a_paired_t_test():
    a, b = np.random.default_rng(0).exponential(size=(2, 30))
    assert diebold_mariano(a, b) == pytest.approx(tuple(stats.ttest_rel(a, b)))
    assert diebold_mariano([*a, np.nan], [*b, 1]) == diebold_mariano(a, b)
    assert diebold_mariano(a, a) == (0, 1)
    assert np.isnan(diebold_mariano(a[:8], b[:8], 4).pvalue)


def test_overlapping_forecasts_count_their_lags():
    n, h = 80, 4
    d = np.convolve(np.random.default_rng(1).normal(size=n + h - 1), np.ones(h), "valid")
    options = {"maxlags": h - 1, "kernel": "uniform", "use_correction": False}
    plain = sm.OLS(d, np.ones(n)).fit(cov_type="HAC", cov_kwds=options).tvalues[0]
    corrected = plain * np.sqrt((n + 1 - 2 * h + h * (h - 1) / n) / n)
    assert diebold_mariano(d, 0 * d, h).statistic == pytest.approx(corrected)


def test_both_are_scored_on_the_same_forecasts():
    theirs = THEIRS[(THEIRS.model == "insider") & (THEIRS.origin.dt.day % 2 == 0)][:-7]
    result = dqlm.backtest(MODEL, Y, horizon=2, against=theirs)
    assert result.models[:3] == ("dqlm", "insider", "naive")
    assert set(result.origins) == set(theirs.origin[theirs.origin >= WORLD.times[24]])
    scored = theirs[theirs.origin.isin(result.origins) & theirs["quantile"].isin(MODEL.quantiles)]
    scores = result.scores().set_index("model")
    assert set(scores.forecasts) == {len(scored) // 3}
    loss = pinball(Y[scored.time], scored.value, scored["quantile"]).mean()
    assert scores.pinball["insider"] == pytest.approx(loss)
    assert result.comparison().relative[0] == pytest.approx(scores.pinball["dqlm"] / loss)


def test_it_says_which_differences_are_more_than_chance():
    result = dqlm.backtest(MODEL, Y, horizon=2, against=THEIRS)
    found = result.comparison().set_index("against")
    assert found.statistic["planner"] < -3 < 2 < found.statistic["insider"]
    rows = result.to_frame().query("quantile == 0.5")
    errors = (rows.value - rows.observed).abs().groupby(rows.model).mean()
    assert found.relative["planner"] == pytest.approx(errors["dqlm"] / errors["planner"])
    each = (rows.value - rows.observed).abs().groupby([rows.model, rows.origin]).mean()
    overlapping = diebold_mariano(each["dqlm"], each["planner"], 2)
    assert found.statistic["planner"] == pytest.approx(overlapping.statistic)
    assert "planner at the quantile 0.5.\nThe difference is more than chance" in result.summary()

    own = dqlm.backtest(MODEL, Y, origins=30, baselines=False).to_frame().assign(model="copy")
    own["value"] += np.random.default_rng(2).normal(0, 0.01, len(own))
    assert "within chance" in dqlm.backtest(MODEL, Y, against=own).summary()


def test_points_add_up_to_totals():
    points = THEIRS[THEIRS.model == "planner"]
    frame = dqlm.backtest(MODEL, Y, horizon=2, origins=1, total=True, against=points).to_frame()
    assert frame.query("model == 'planner'").value.iloc[-1] == pytest.approx(
        points.value[-2:].sum()
    )


@pytest.mark.parametrize(
    ("theirs", "options", "message"),
    [
        (PANEL, {}, "several series"),
        (THEIRS, {"total": True}, "do not add up"),
        (THEIRS[:70], {}, "0 leave enough data"),
        (THEIRS.replace({"planner": "naive"}), {}, "named 'naive'"),
        (THEIRS[THEIRS.time - THEIRS.origin > pd.Timedelta(days=7)], {}, "look 2 to 2 steps"),
    ],
)
def test_what_cannot_be_compared_is_refused(theirs, options, message):
    with pytest.raises(dqlm.InputError, match=message):
        dqlm.backtest(MODEL, Y, against=theirs, **options)


def test_a_panel_from_the_command_line(cli):
    WORLD.observed.to_csv("y.csv", index=False)
    PANEL.to_csv("theirs.csv", index=False)
    words = "backtest y.csv --trend 1 --origins 20"
    frame = cli(f"{words} --against theirs.csv --table comparison").frame
    alone = dqlm.backtest(MODEL, Y, origins=20, against=THEIRS).comparison()
    np.testing.assert_allclose(frame[frame.id == "01"].pvalue, alone.pvalue)
    assert "planner" in set(cli(f"{words} --against theirs.csv --by all").frame.model[-6:])
    assert "nothing to compare" in cli(f"{words} --table comparison").err
    assert cli(f"{words} --against theirs.csv -o theirs.csv").code == 2


def test_dqlm_does_not_see_a_hubs_horizon_zero():
    hub = THEIRS.assign(origin=THEIRS.origin + pd.Timedelta(days=7), output_type="quantile")
    hub = hub.assign(horizon=(hub.time - hub.origin).dt.days // 7)
    found, expected = (dqlm.backtest(MODEL, Y, horizon=2, against=each) for each in (hub, THEIRS))
    pd.testing.assert_frame_equal(found.comparison(), expected.comparison())
