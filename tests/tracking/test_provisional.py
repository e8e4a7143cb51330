"""The last steps may be revised: they are nowcast and judged again, and no alert is repeated."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import dqlm
from dqlm import Model, PanelTracker, Tracker, Trend, monitor

WEEKS = pd.date_range("2020-01-05", periods=170, freq="W", name="week")


def cases(seed=0, mean=60):
    return pd.Series(np.random.default_rng(seed).poisson(mean, len(WEEKS)), WEEKS, float, "cases")


def published(y, stop):
    """The file of one week, in which the last week is about half reported."""
    known = y[:stop].copy()
    known.iloc[-1] = np.random.default_rng(stop).binomial(int(known.iloc[-1]), 0.5)
    return known


@pytest.mark.parametrize("rule", [{"budget": 200, "side": "both"}, {"above_quantile": 0.95}])
@pytest.mark.parametrize("first", [140, 150])
def test_a_doubling_is_found_through_late_reports(rule, first, tmp_path):
    y, state = cases(), tmp_path / "state"
    y.iloc[150:158] += cases(1).iloc[:8].to_numpy()
    monitor(published(y, first), train=130, state=state, provisional=2, **rule)
    runs = {stop: monitor(published(y, stop), state=state) for stop in range(first + 1, 162)}
    found = pd.concat({stop: run.to_frame() for stop, run in runs.items()}, names=["stop", "n"])
    upward = found[found.kind == "above"].reset_index()
    assert len(upward) == 1
    assert 151 <= upward.stop[0] <= 153
    assert not found.kind.isin(["below", "low", "shift-down"]).any()
    assert runs[156].active().open.tolist() == [True]
    for stop, run in runs.items():
        assert run.active().peak.isin(published(y, stop)[150:]).all()
    last = runs[156].steps().iloc[-1]
    assert last.provisional
    assert last.observed < last.lower <= last.nowcast <= last.upper
    assert last.nowcast == pytest.approx(2 * last.observed, rel=0.2)


def test_an_alert_that_a_revision_moves_or_withdraws_is_not_repeated(tmp_path):
    y, state = cases(5), tmp_path / "state"
    monitor(y[:150], train=140, budget=200, provisional=4, state=state)
    high = y.copy()
    high.iloc[151] = 200
    assert monitor(high[:152], state=state).to_frame().time.tolist() == [WEEKS[151]]
    high.iloc[150] = 190
    moved = monitor(high[:152], state=state)
    assert (len(moved), moved.active().start.tolist()) == (0, [WEEKS[150]])
    assert "No step was new" in repr(moved)
    assert monitor(y[:152], state=state).active().empty
    assert not len(monitor(high[:153], state=state))
    high.iloc[154] = 300
    assert monitor(high[:155], state=state).to_frame().time.tolist() == [WEEKS[154]]
    assert not len(monitor(high[:165], state=state))


def test_final_steps_are_as_if_they_had_always_been_right(tmp_path):
    y, model = cases(), Model(Trend())
    tracker = Tracker.from_fit(model.fit(published(y, 120)), provisional=2)
    rows = pd.concat([tracker.update(published(y, stop)) for stop in range(121, 135)])
    assert tracker.update(published(y, 134)).empty
    assert tracker.time == WEEKS[133]
    plain = Tracker.from_fit(model.fit(y[:118]))
    final = rows[~rows.provisional].reset_index(drop=True)
    assert_frame_equal(final.iloc[:, :4], plain.update(y[:132]))

    tracker.save(tmp_path / "state")
    forecast = Tracker.load(tmp_path / "state").forecast(2).to_frame()
    assert_frame_equal(forecast, tracker.forecast(2).to_frame())
    assert forecast.time[0] == WEEKS[134]


def test_a_forecast_starts_from_the_nowcast():
    walk = (1000 + 20 * np.random.default_rng(2).normal(size=len(WEEKS)).cumsum()).round()
    y = pd.Series(walk, WEEKS)
    tracker = Tracker.from_fit(Model().fit(published(y, 120)), provisional=1)
    for stop in range(121, 130):
        tracker.update(published(y, stop))
    assert tracker.forecast(1).to_frame().value.tolist() == pytest.approx(
        [y.iloc[128]] * 3, rel=0.1
    )


def test_the_doubt_in_a_nowcast_widens_the_forecast():
    walk = (1000 + 20 * np.random.default_rng(2).normal(size=len(WEEKS)).cumsum()).round()
    y, model = pd.Series(walk, WEEKS), Model()
    tracker = Tracker.from_fit(model.fit(published(y, 60)), provisional=1)
    for stop in range(61, 70):
        nowcast = tracker.update(published(y, stop)).nowcast.iloc[-1]
    sure = Tracker.from_fit(model.fit(y[:59]))
    sure.update([*y[59:68], nowcast])
    doubtful, known = (each.forecast(1).to_frame().value for each in (tracker, sure))
    assert doubtful[1] == pytest.approx(known[1], abs=1)
    assert np.ptp(doubtful) > 1.05 * np.ptp(known)


def newest_nowcasts(cumulative):
    """Follow a triangle, (weeks, delays), as it is published. Give each week's first nowcast."""
    steps, rows = cumulative.shape[1] - 1, []

    def file(stop):
        ages = np.minimum(stop - 1 - np.arange(stop), steps)
        return pd.Series(cumulative[np.arange(stop), ages], WEEKS[:stop], float)

    tracker = Tracker.from_fit(Model(Trend(), 0.5).fit(file(20)), provisional=steps)
    for stop in range(21, len(cumulative) + 1):
        rows.append(tracker.update(file(stop)).iloc[-1])
    return pd.DataFrame(rows).assign(final=cumulative[20:, -1])


@pytest.mark.parametrize(("mean", "first"), [(8, 0.1), (40, 0.6)])
def test_a_nowcast_covers_and_beats_scaling_by_the_true_delays(mean, first):
    shares = np.array([first, 0.7 * (1 - first), 0.3 * (1 - first)])
    rows = newest_nowcasts(np.random.default_rng(3).poisson(mean * shares, (170, 3)).cumsum(1))
    assert rows.iloc[0][["nowcast", "lower"]].tolist() == [rows.observed.iloc[0]] * 2
    assert np.isnan(rows.upper.iloc[0])
    rows = rows[10:]
    # Whole numbers at the band's ends add a little to its 80%. The standard error is 3.4%.
    assert 0.73 < rows.final.between(rows.lower, rows.upper).mean() < 0.94
    assert (rows.nowcast - rows.final).abs().mean() < (
        rows.observed / first - rows.final
    ).abs().mean()


def test_unbiased_reports_of_either_sign_get_a_band_and_little_change():
    rng = np.random.default_rng(3)
    final = rng.normal(0, 5, 120)
    rows = newest_nowcasts(np.column_stack([final + rng.normal(0, 0.5, 120), final]))[20:]
    assert (rows.nowcast - rows.observed).abs().mean() < 0.2
    assert rows.final.between(rows.lower, rows.upper).mean() == pytest.approx(0.8, abs=0.12)


@pytest.mark.parametrize("gaps", ["missing", "zero", "skip"])
def test_revisions_may_come_alone_late_and_with_regressors(gaps):
    days = pd.date_range("2024-01-01", periods=80, name="day").delete([30, 73])
    rng = np.random.default_rng(4)
    x = rng.normal(size=78)
    table = pd.DataFrame({"id": "a", "day": days, "x": x, "y": 50 + 3 * x + rng.normal(size=78)})
    model, read = Model(Trend() + dqlm.Regression(["x"])), {"id": "id", "value": "y", "gaps": gaps}
    revised, straight = PanelTracker(model, provisional=3), PanelTracker(model, provisional=3)
    for tracker in revised, straight:
        tracker.update(table[:70], **read)
    revised.update(table[70:72].assign(y=1.0), **read)
    revised.update(table[70:72][::-1], **read)
    rows = revised.update(table[72:], **read)
    assert_frame_equal(
        rows.iloc[-15:-9], straight.update(table, **read).iloc[-15:-9].set_axis(rows.index[-15:-9])
    )
    assert revised["a"].time == days[-1]


def test_values_without_times_are_the_next_steps():
    tracker = Tracker.from_fit(Model(Trend()).fit(cases().to_numpy()), provisional=2)
    rows = tracker.update(61).drop_duplicates("time")
    assert (rows.time.tolist(), rows.provisional.tolist()) == ([168, 169, 170], [False, True, True])


def test_an_older_revision_is_taken_in_too():
    y = cases()
    tracker = Tracker.from_fit(Model(Trend()).fit(y[:150]), provisional=2)
    y.iloc[147] += 5
    with pytest.warns(dqlm.FitWarning, match="Took in 1 revised value"):
        rows = tracker.update(y[:151]).drop_duplicates("time")
    assert rows.observed.tolist() == y[147:151].tolist()
    assert rows.provisional.tolist() == [False, False, True, True]


def test_the_commands_take_revisions(cli):
    for stop in 150, 151:
        published(cases(), stop).to_csv(f"{stop}.csv")
    assert cli("track 150.csv --state t --trend 1 --provisional 2").code == 0
    run = cli("track 151.csv --state t --plot steps.png")
    assert "Took in 1 new step. Revised 1 earlier step." in run.err
    assert run.frame.provisional.tolist() == [False] * 3 + [True] * 6
    assert "started with provisional=2, not 3" in cli("track 151.csv --state t --provisional 3").err
    assert "nothing to fit" in cli("track 151.csv --state u --provisional 200").err
    assert cli("monitor 150.csv --state m --budget 500 --train 140 --provisional 2").code == 0
    assert len(cli("monitor 151.csv --state m --table steps --plot alerts.png").frame) == 3


def test_a_trackers_plot_shows_the_recent_past():
    from dqlm.plots.canvas import offscreen

    y = cases()
    tracker = Tracker.from_fit(Model(Trend()).fit(y[:100]), provisional=1)
    tracker.update(y)
    past = tracker.forecast(4).plot(ax=offscreen(), last=20).lines[0].get_ydata()
    assert past.tolist() == y[-20:].tolist()


def test_a_run_that_dies_before_saving_loses_no_alert_and_no_revision(cli, monkeypatch, tmp_path):
    def die(*_):
        raise KeyboardInterrupt

    y = cases(5)
    y.iloc[150] = 400
    for stop in 150, 151:
        published(y, stop).to_csv(f"{stop}.csv")
    for name in "calm", "killed":
        cli(f"monitor 150.csv --state {name} --budget 200 --train 140 --provisional 2")
    calm = cli("monitor 151.csv --state calm")
    with monkeypatch.context() as patch:
        patch.setattr("dqlm.storage.archive.StateStore.save", die)
        assert cli("monitor 151.csv --state killed").out == calm.out
    assert cli("monitor 151.csv --state killed") == calm
    assert (calm.code, cli("monitor 151.csv --state killed").code) == (3, 0)
    assert (tmp_path / "killed").read_bytes() == (tmp_path / "calm").read_bytes()
