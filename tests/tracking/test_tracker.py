"""A tracker continues a fit, and reports what it cannot take."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from fitting import expecting, quiet_fit
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import dqlm
from dqlm import Model, Tracker, Trend
from dqlm.engines.filter import FilterState

DAYS = pd.date_range("2024-01-01", periods=160)
FIXED = {"evolution": 0.05, "scale": 0.4, "initial": dqlm.Normal(10, 100)}


def data(seed=1):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.normal(size=160), "people": np.linspace(900, 1100, 160)}, DAYS)
    y = 10 + X.x + np.sin(np.arange(160) * 2 * np.pi / 7) + rng.normal(0, 0.2, 160).cumsum()
    y += rng.normal(size=160) * np.where(np.arange(160) // 40 % 2, 2.0, 0.4)
    y.iloc[[30, 110, 111]] = np.nan
    return y.rename("y"), X


def started(steps=100, model=None):
    y = data()[0]
    return Tracker.from_fit((model or Model(Trend(), **FIXED)).fit(y[:steps])), y


STATED = {
    "level": Model(Trend(), **FIXED),
    "discount": Model(Trend(2), **FIXED | {"evolution": dqlm.Discount(0.9)}),
    "regressors": Model(Trend() + dqlm.Seasonal(7) + dqlm.Regression("x"), **FIXED),
    "transfer": Model(Trend() + dqlm.Transfer("x", 0.5), transform="sqrt", **FIXED),
    "events": Model(
        Trend() + dqlm.Step("2024-05-01") + dqlm.Shock("2024-05-20", 9.0),
        exclude=[("2024-04-25", "2024-04-28")],
        **FIXED,
    ),
    "counts": Model(Trend(), counts=True, **FIXED),
    "rates": Model(Trend(), counts=True, exposure="people", per=1000, **FIXED),
}


@pytest.mark.parametrize("name", STATED)
@pytest.mark.parametrize("cut", [99, 159])
def test_updating_equals_filtering_everything_when_settings_are_fixed(name, cut):
    model, (y, X) = STATED[name], data()
    y = y.round() if model.counts else y
    too_wide = "off|collapsed" if name in ("regressors", "transfer") else None
    unseen = "No observation falls under" if (name, cut) == ("events", 99) else None
    whole = quiet_fit(model, y, X, "filter", too_wide)
    tracker = Tracker.from_fit(quiet_fit(model, y[:cut], X[:cut], "filter", too_wide or unseen))
    found = tracker.update(y[cut:], X[cut:])
    expected = whole.to_frame()[found.columns][3 * cut :].reset_index(drop=True)
    assert_frame_equal(found, expected, rtol=1e-7)


CALIBRATED = {
    "joint": Model(Trend() + dqlm.Seasonal(7) + dqlm.Regression("x")),
    "separate": Model(Trend() + dqlm.Regression("x"), joint=False),
    "discount": Model(Trend() + dqlm.Step("2024-03-01"), evolution=dqlm.Discount(0.9)),
    "counts": Model(Trend() + dqlm.Shock("2024-03-01"), counts=True),
}


@pytest.mark.parametrize("name", CALIBRATED)
def test_calibrated_filters_run_from_their_prior_repeat_the_fit(name, monkeypatch):
    """Settings are tuned on all the data, so the only way to hold them is to start over."""
    stop = FilterState.after

    def at_the_start(problem, *arguments):
        stream, space = stop(problem, *arguments), problem.space
        running = np.tile([1.0, 0.0, 0.0], (len(stream.m), 1))
        return replace(stream, m=space.m0, C=space.C0, running=running)

    monkeypatch.setattr(FilterState, "after", at_the_start)
    model, (y, X) = CALIBRATED[name], data()
    y += 30 + np.random.default_rng(6).normal(0, 5, 160) * (np.arange(160) // 40 % 2)
    y = y.round() if model.counts else y
    fit = quiet_fit(model, y, X, "filter", "quantiles are off" if name == "separate" else None)
    assert fit._results.inference.calibration.moving
    assert not fit._results.inference.rough.early.any()
    state = Tracker.from_fit(fit)._state
    tracker = Tracker(replace(state, steps=0, forecaster=replace(state.forecaster, position=0)))
    found = pd.concat([tracker.update(y[a : a + 37], X[a : a + 37]) for a in range(0, 160, 37)])
    assert_allclose(found.one_step, fit.to_frame().one_step, rtol=1e-7)


@pytest.mark.parametrize("kind", ["plain", "counts", "zeros", "constant"])
def test_chunks_and_forecasts_between_them_change_nothing(kind):
    y = data()[0]
    y = {
        "counts": y.round(),
        "zeros": (y - 9).clip(0),
        "constant": y.where(DAYS[104] < DAYS, 7),
    }.get(kind, y)
    fit = Model().fit(y[:100], method="filter")
    once, often = Tracker.from_fit(fit), Tracker.from_fit(fit)
    expected, found = once.update(y[100:]), []
    for n in range(100, 160):
        found.append(often.update(y[n : n + 1]))
        if n % 20 == 0:
            often.forecast(5).paths(10)
    assert_frame_equal(pd.concat(found, ignore_index=True), expected, rtol=1e-9)
    assert_frame_equal(often.forecast(9).to_frame(), once.forecast(9).to_frame(), rtol=1e-8)


def test_a_new_tracker_forecasts_as_its_fit():
    y, X = data()
    fit = Model(dqlm.Automatic() + dqlm.Regression("x")).fit(y[:100], X, method="filter")
    tracker = Tracker.from_fit(fit)
    assert_frame_equal(tracker.forecast(7).to_frame(), fit.forecast(7).to_frame())
    tracker.update(y[100:120])  # The fit was given these steps' regressors.
    assert_frame_equal(tracker.forecast(7).to_frame(), tracker.forecast(7, X[120:]).to_frame())


def test_a_value_moves_no_earlier_prediction():
    (first, y), (second, _) = started(model=Model()), started(model=Model())
    changed = y.copy()
    changed.iloc[130] += 5
    a, b = first.update(y[100:]), second.update(changed[100:])
    upto = a.time <= DAYS[130]
    assert a.one_step[upto].equals(b.one_step[upto])
    assert (a.one_step != b.one_step)[a.time == DAYS[131]].all()


@pytest.mark.parametrize("gaps", ["missing", "skip"])
def test_the_saved_size_does_not_grow(tmp_path, gaps):
    rng = np.random.default_rng(2)
    times = 10**6 + np.cumsum(
        rng.integers(1, 3, 101_000) if gaps == "skip" else np.ones(101_000, int)
    )
    frame = pd.DataFrame({"t": times, "y": rng.normal(size=101_000), "x": rng.normal(size=101_000)})

    def rows(start, stop):
        return dqlm.read(frame[start:stop], time="t", dates="number", regressors="x", gaps=gaps)

    tracker = Tracker.from_fit(Model(Trend() + dqlm.Regression("x")).fit(rows(0, 900)))
    sizes = []
    for start, stop in (900, 1000), (1000, 101_000):
        assert len(tracker.update(rows(start, stop))) == 3 * (stop - start)
        tracker.save(tmp_path / "state")
        sizes.append((tmp_path / "state").stat().st_size)
    assert sizes[1] < 1.02 * sizes[0] < 25_000
    assert tracker.time == times[-1]


def test_skipped_gaps_give_what_a_whole_fit_gives():
    rng = np.random.default_rng(3)
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(1, 4, 700).cumsum(), "D")
    frame = pd.DataFrame({"date": days, "y": rng.normal(10, 1, 700)})
    model = Model(Trend() + dqlm.Step(days[20]) + dqlm.Shock(days[660], 4.0), **FIXED)
    tracker = Tracker.from_fit(model.fit(dqlm.read(frame[:600], gaps="skip")))
    y = frame.set_index("date").y
    found = pd.concat([tracker.update(y[:stop]) for stop in (601, 650, 700)])
    expected = model.fit(dqlm.read(frame, gaps="skip")).to_frame()[1800:]
    assert_allclose(found.one_step, expected.one_step, rtol=1e-8)
    assert found.time.tolist() == expected.time.tolist()


def test_a_rerun_is_skipped_and_a_gap_advances_the_clock():
    (first, y), (second, _) = started(), started()
    assert first.update(y[:100]).empty
    assert_frame_equal(first.update(y.dropna()), second.update(y[100:].to_numpy()))
    assert first.time == DAYS[-1]


@pytest.mark.parametrize(
    ("day", "message"), [(50, r"revised value: 2024-02-20 \(.* is now 99\)"), (30, "out of order")]
)
def test_a_value_from_the_past_is_reported_and_taken_in(day, message):
    tracker, _ = started()
    with pytest.warns(dqlm.FitWarning, match=message):
        rows = tracker.update({DAYS[day]: 99.0})
    assert (rows.time[0], rows.observed[0], tracker.time) == (DAYS[day], 99, DAYS[99])


@pytest.mark.parametrize(
    ("stated", "value", "message"),
    [
        ({"transform": "log"}, 0.0, "outside the transform log"),
        ({"bounds": (0, 50)}, 60.0, "above the upper bound of 50"),
        ({"counts": True}, -1.0, "below the lower bound of 0"),
        ({"counts": True}, 2.5, "with a fraction"),
    ],
)
def test_an_impossible_value_is_reported_and_missing(stated, value, message):
    fit = Model(Trend(), **stated).fit(data()[0][:100].round())
    with pytest.warns(dqlm.FitWarning, match=f"{message}.* {value:g} at 2024-04-10"):
        found = Tracker.from_fit(fit).update([value, 10, 11])
    assert found.one_step.equals(Tracker.from_fit(fit).update([np.nan, 10, 11]).one_step)
    assert found.observed[0] == value


@pytest.mark.parametrize(("first", "left_out"), [("2024-08-01", 1), ("2042-04-10", 5)])
def test_a_far_date_moves_the_clock_only_once_others_follow(first, left_out):
    """The second is the next day but for its year, which may have been copied."""
    tracker, _ = started()
    *doubted, believed = pd.date_range(first, periods=left_out + 1)
    for day in doubted:
        with pytest.warns(dqlm.FitWarning, match=f"{day:%Y-%m-%d}.*mistyped"):
            tracker.update({day: 10.0})
        assert tracker.time == DAYS[99]
    tracker.update({believed: 10.0})
    assert tracker.time == believed


def test_of_two_values_for_one_step_the_later_holds_unless_it_is_blank():
    tracker, _ = started()
    with expecting("Two values were given for 2024-04-10"):
        rows = tracker.update(pd.Series([8, 9, 11, np.nan], DAYS[[100, 100, 101, 101]]))
    assert rows.observed[::3].tolist() == [9, 11]


def test_a_row_between_two_hours_is_left_out():
    hours = pd.date_range("2024-01-01", periods=41, freq="h")
    tracker = Tracker.from_fit(Model(Trend()).fit(pd.Series(data()[0][40:80].values, hours[:-1])))
    with expecting("Left out 1 row off the tracker's steps.* 16:20"):
        rows = tracker.update({hours[-1]: 10.0, hours[-1] + pd.Timedelta(minutes=20): 99.0})
    assert set(rows.observed) == {10}


def test_a_jump_from_a_constant_is_not_taken_for_the_usual_movement():
    tracker = Tracker.from_fit(Model(Trend()).fit(np.full(60, 7.0)))
    tracker.update(np.random.default_rng(4).normal(1000, 5, 16))
    low, _, high = tracker.forecast(1).to_frame().value
    assert high - low == pytest.approx(2.56 * 5, rel=0.5)


def test_an_error_changes_nothing():
    y, X = data()
    tracker = Tracker.from_fit(quiet_fit(STATED["regressors"], y[:100], X[:100], warns="collapsed"))
    for *arguments, message in [
        ([1.0], "needs the column 'x'"),
        ([1.0], {"z": [1]}, "no column 'x'"),
        ([np.inf], X[:1], "finite"),
        ([1.0, 2.0], X[:1], "X has 1 row"),
    ]:
        with pytest.raises(dqlm.InputError, match=message):
            tracker.update(*arguments)
    assert tracker.time == DAYS[99]
    with pytest.raises(dqlm.InputError, match="cannot be continued"):
        Tracker.from_fit(Model(Trend()).fit(y, method="bayes-linear"))


@pytest.mark.parametrize("model", [Model(), Model(Trend())], ids=["automatic", "level"])
@pytest.mark.parametrize(
    ("history", "later"),
    [
        (0.0, lambda rng: rng.poisson(6, 300)),
        (7.0, lambda rng: rng.normal(-50, 5, 300)),
        (0.5, lambda rng: rng.normal(1e6, 1e4, 300)),
    ],
    ids=["zeros", "sevens", "halves"],
)
def test_a_constant_history_recovers_once_it_moves(model, history, later):
    tracker, y = Tracker.from_fit(model.fit(np.full(60, history))), later(np.random.default_rng(4))
    assert_allclose(tracker.update(np.full(10, history)).one_step, history, atol=0.01)
    low, median, high = tracker.update(y).one_step.to_numpy().reshape(-1, 3)[100:].T
    assert np.mean((low <= y[100:]) & (y[100:] <= high)) > 0.8 - 4 * np.sqrt(0.16 / 200)
    assert np.median(high - low) < 2 * 2.56 * y.std()
    assert abs(np.median(median) - np.median(y)) < y.std() / 2


@pytest.mark.parametrize("kind", ["fractions", "negative", "zeros"])
def test_a_guess_that_the_data_refute_is_dropped(kind):
    rng = np.random.default_rng(8)
    history, later = {
        "fractions": (rng.poisson(5, 100), rng.uniform(0.1, 0.9, 200)),
        "negative": (rng.gamma(9, 1, 100), rng.normal(-20, 3, 200)),
        "zeros": (rng.lognormal(0, 1, 100), np.zeros(200)),
    }[kind]
    fit = Model().fit(history, method="filter")
    once, often = Tracker.from_fit(fit), Tracker.from_fit(fit)
    # A zero needs only a new tuning, of which nothing is said.
    refitted = None if kind == "zeros" else "By 102 .* fitted again"
    with expecting(refitted):
        found = once.update(later)
    with expecting(refitted), expecting(refitted and "Took 1 value .* as missing"):
        pieces = pd.concat([often.update(part) for part in np.split(later, [1, 2, 4])])
    assert_allclose(pieces.one_step, found.one_step, rtol=1e-9)
    assert abs(found.one_step.iloc[-2] - np.median(later)) < max(later.std(), 0.1)


def test_many_quantiles_on_few_points_stay_in_order():
    with expecting("too few to expect one beyond"):
        tracker, y = started(30, Model(quantiles=dqlm.HUB_QUANTILES))
    assert (np.diff(tracker.update(y).one_step.to_numpy().reshape(-1, 23)) >= 0).all()


def panel(lengths):
    y = data()[0].interpolate()
    parts = {id: y[:n].rename_axis("ds") for id, n in lengths.items()}
    return pd.concat(parts, names=["unique_id"]).reset_index()


def test_a_panel_of_any_lengths_goes_on_and_takes_new_ids(tmp_path):
    model, table = Model(Trend()), panel({"a": 1, "b": 2, "c": 5, "d": 74, "bad": 9})
    table.loc[table.unique_id == "bad", "y"] = np.nan
    tracker = dqlm.PanelTracker(model, threads=1)
    with expecting("failed: bad"):
        assert len(tracker.update(table)) == 3 * 82
    assert tracker.status().set_index("id").status.eq("failed").tolist() == [False] * 4 + [True]
    tracker.save(tmp_path / "state")
    more = panel({"d": 80, "a": 12, "new": 20})
    found = tracker.update(more)
    assert found.groupby("id").size().to_dict() == {"a": 33, "d": 18, "new": 60}
    assert_frame_equal(dqlm.PanelTracker.load(tmp_path / "state", threads=2).update(more), found)
    y = data()[0].interpolate()
    alone = Tracker.from_fit(model.fit(y[:74]))
    assert_allclose(found.one_step[found.id == "d"], alone.update(y[:80]).one_step)
    with expecting("4 with warnings"):
        result = tracker.forecast(2)
    assert isinstance(result, dqlm.PanelResult)
    assert result.status().status.tolist() == ["warning"] * 3 + ["ok", "warning"]
    assert "ends at 2024-01-12, not at the panel's usual 2024-03-20" in result.status().reason[0]
    ahead = result.to_frame()
    assert list(ahead.id.unique()) == list(tracker) == ["a", "b", "c", "d", "new"]
    assert_allclose(ahead.value[ahead.id == "d"], alone.forecast(2).to_frame().value)


def test_a_panel_refuses_options_that_it_would_ignore():
    tracker, more = dqlm.PanelTracker(Model(Trend()), threads=1), panel({"a": 30})
    tracker.update(panel({"a": 20}), gaps="zero")
    with pytest.raises(dqlm.InputError, match="started with --gaps zero"):
        tracker.update(more, gaps="skip")
    with pytest.raises(dqlm.InputError, match=r"Give value to dqlm\.read"):
        tracker.update(dqlm.read(more), value="other")
    assert len(tracker.update(more, gaps="zero")) == 3 * 10
