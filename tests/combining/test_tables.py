"""The tables, hubs and states that a combination reads, and what it writes."""

import numpy as np
import pandas as pd
import pytest
from forecasters import HISTORY, World, joined
from pandas.testing import assert_frame_equal

import dqlm

WORLD = World(8, series=2, horizon=2)
WEEK = pd.Timedelta(days=7)
THREE = (0.1, 0.5, 0.9)
GIVEN = joined(
    WORLD.forecasts("a", WORLD.mean + 2, levels=THREE),
    WORLD.forecasts("b", WORLD.noisy(1), levels=THREE),
)


@pytest.fixture(scope="module")
def clean():
    return dqlm.combine(GIVEN, WORLD.observed).to_frame()


def as_statsforecast():
    wide = GIVEN.pivot(
        index=["id", "time", "origin"], columns=["model", "quantile"], values="value"
    )
    wide.columns = [name + {0.1: "-lo-80", 0.5: "", 0.9: "-hi-80"}[tau] for name, tau in wide]
    wide = wide.reset_index().merge(WORLD.observed)
    return wide.rename(columns={"id": "unique_id", "time": "ds", "origin": "cutoff", "value": "y"})


def test_a_statsforecast_frame_is_the_same_table(clean):
    wide = as_statsforecast()
    training = WORLD.observed.set_axis(["unique_id", "ds", "y"], axis=1)
    assert_frame_equal(dqlm.combine(wide, training).to_frame(), clean)
    own = WORLD.observed[WORLD.observed.time > WORLD.times[HISTORY]]
    assert_frame_equal(dqlm.combine(wide).to_frame(), dqlm.combine(GIVEN, own).to_frame())


def test_outcomes_beside_the_forecasts_that_disagree_are_named():
    wide = as_statsforecast()
    expected = dqlm.combine(wide).to_frame()
    wide.loc[1, "y"] = 7  # The next row has the same time.
    with pytest.warns(dqlm.FitWarning, match=r"values for 2024-04-13 of '01' \(7 and [\d.]+\), "):
        assert_frame_equal(dqlm.combine(wide).to_frame(), expected)


@pytest.mark.parametrize("name", ["q{}".format, lambda tau: f"P{100 * tau:.0f}"])
def test_a_column_for_each_quantile(clean, name):
    wide = GIVEN.pivot(index=["model", "id", "origin", "time"], columns="quantile", values="value")
    assert_frame_equal(dqlm.combine(wide.rename(columns=name), WORLD.observed).to_frame(), clean)


@pytest.mark.parametrize("dropped", ["origin", "time"])
def test_a_horizon_stands_for_either_date(clean, dropped):
    given = GIVEN.assign(horizon=(GIVEN.time - GIVEN.origin) // WEEK).drop(columns=dropped)
    assert_frame_equal(dqlm.combine(given.sample(frac=1), WORLD.observed).to_frame(), clean)


def test_observed_values_in_each_form():
    given = GIVEN[GIVEN.id == "01"].drop(columns="id")
    y = pd.Series(WORLD.y[0], WORLD.times.rename("week"), name="sales")
    expected = dqlm.combine(given, y).to_frame()
    assert "id" not in expected
    for observed in y.reset_index(), dqlm.read(y), WORLD.observed[: len(y)]:
        assert_frame_equal(dqlm.combine(given, observed).to_frame(), expected)
    numbered = given.assign(**{n: WORLD.times.get_indexer(given[n]) for n in ("origin", "time")})
    np.testing.assert_allclose(dqlm.combine(numbered, WORLD.y[0]).to_frame().value, expected.value)


def test_ids_keep_their_type_and_match_without_their_zeros(clean):
    frame = dqlm.combine(GIVEN.astype({"id": int}), WORLD.observed).to_frame()
    assert_frame_equal(frame, clean.astype({"id": int}))


def test_hours_keep_their_zone_through_a_change_of_clocks():
    times = pd.date_range("2024-10-26 10:00", periods=len(WORLD.times), freq="h", tz="Europe/Paris")
    hours = dict(zip(WORLD.times, times, strict=True))
    given = GIVEN.assign(origin=GIVEN.origin.map(hours), time=GIVEN.time.map(hours))
    frame = dqlm.combine(
        given, WORLD.observed.assign(time=WORLD.observed.time.map(hours))
    ).to_frame()
    assert len(frame.merge(given, on=["id", "origin", "time", "quantile"])) == len(given)


def test_a_forecast_from_mid_month_does_not_know_that_month():
    months = pd.date_range("2022-01-01", periods=20, freq="MS")
    y = pd.Series(WORLD.y[0, :20], months)
    given = pd.DataFrame({"origin": months[4:-1], "time": months[5:], "value": 90.0})
    seen = dqlm.combine(given, y).to_frame()
    unseen = dqlm.combine(given.assign(origin=months[3:-2]), y).to_frame()
    for days, expected in (pd.Timedelta(days=14), unseen), (pd.offsets.MonthEnd(), seen):
        frame = dqlm.combine(given.assign(origin=given.origin + days), y).to_frame()
        assert_frame_equal(frame.drop(columns="origin"), expected.drop(columns="origin"))


def changed(row, **cells):
    given = GIVEN.copy()
    for name, value in cells.items():
        given.loc[row, name] = value
    return given


@pytest.mark.parametrize(
    ("given", "message", "expected"),
    [
        (joined(GIVEN, GIVEN[100:101]), "'b', row 193: it is a duplicate row, and", GIVEN),
        (
            joined(GIVEN, GIVEN[100:101].assign(value=99)),
            "'b', row 193: it is a duplicate row, with another value",
            GIVEN.drop([99, 100, 101]),
        ),
        (changed([3, 5], quantile=[0.9, 0.1]), "'a', row 4 and 1 more: its quantiles cross", GIVEN),
        (changed(7, time=WORLD.times[2]), "'a', row 8: it is dated before its", GIVEN.drop(7)),
        (changed(7, time=GIVEN.origin[7]), "'a', row 8: it is dated before its", GIVEN.drop(7)),
        (changed(7, time=GIVEN.time[7] + WEEK / 7), "'a', row 8: its time is none", GIVEN.drop(7)),
        (changed(8, value=np.inf), "'a', row 9: its value is infinite", GIVEN.drop(8)),
        (changed(8, quantile=90), "'a', row 9: its quantile is not between", GIVEN.drop(8)),
    ],
)
def test_a_faulty_row_is_named_and_spoils_nothing(given, message, expected):
    with pytest.warns(dqlm.FitWarning, match=message):
        found = dqlm.combine(given, WORLD.observed).to_frame()
    assert_frame_equal(found, dqlm.combine(expected, WORLD.observed).to_frame())


@pytest.mark.parametrize(
    ("given", "observed", "message"),
    [
        (GIVEN.drop(columns="value"), WORLD.observed, "no column of forecasts"),
        (GIVEN.drop(columns="time"), WORLD.observed, "time"),
        (GIVEN.drop(columns="id"), WORLD.y[0], "no place in it"),
        (GIVEN.drop(columns="id"), WORLD.observed, "several series"),
        (GIVEN.drop(columns="id"), WORLD.observed[:20], "duplicate row.*give a column 'id'"),
        (GIVEN, WORLD.observed[:20].drop(columns="id"), "observed values need an 'id'"),
        (GIVEN, WORLD.observed.replace({"01": "x", "02": "y"}), "Its ids are '01', '02'"),
        (GIVEN, None, "no observed values"),
        (GIVEN.assign(quantile=GIVEN["quantile"] * 100), WORLD.observed, "between 0 and 1"),
        (GIVEN.assign(origin=GIVEN.time + WEEK), WORLD.observed, "'a', row 1 .* before its origin"),
        (GIVEN.assign(value=np.nan), WORLD.observed, "empty"),
        (GIVEN.replace({"a": "combination"}), WORLD.observed, "the result's name"),
    ],
)
def test_what_cannot_be_combined_is_refused(given, observed, message):
    with pytest.raises(dqlm.InputError, match=message):
        dqlm.combine(given, observed)


def test_week_by_week_is_one_run(clean, tmp_path):
    observed, seen = WORLD.observed, WORLD.times[0] - WEEK
    for origin, rows in GIVEN.groupby("origin"):
        new, seen = observed[(observed.time > seen) & (observed.time <= origin)], origin
        result = dqlm.combine(rows, new, state=tmp_path / "state")
    assert_frame_equal(result.to_frame(), clean)


def test_a_revision_changes_only_what_is_still_to_be_issued(clean, tmp_path):
    state, last = tmp_path / "state", GIVEN.origin.max()
    revised = WORLD.observed.assign(value=WORLD.y.ravel() + 3)
    dqlm.combine(GIVEN[GIVEN.origin < last], WORLD.observed, state=state)
    dqlm.combine(GIVEN[(GIVEN.origin < last) | (GIVEN.model == "a")], revised, state=state)
    frame = dqlm.combine(GIVEN[GIVEN.origin == last], state=state).to_frame()  # b came late.
    is_last = frame.origin == last
    assert_frame_equal(frame[~is_last], clean[~is_last])
    assert_frame_equal(frame[is_last], dqlm.combine(GIVEN, revised).to_frame()[is_last])


def test_a_failed_run_leaves_the_state(tmp_path):
    dqlm.combine(GIVEN, WORLD.observed, state=(state := tmp_path / "state"))
    before = state.read_bytes()
    with pytest.raises(dqlm.InputError, match="something else"):
        dqlm.combine(GIVEN[GIVEN.id == "01"].drop(columns="id"), state=state)
    with pytest.raises(dqlm.InputError, match="holds a combination"):
        dqlm.Tracker.load(state)
    assert state.read_bytes() == before


@pytest.fixture
def hub(tmp_path):
    """As FluSight's is: horizon 0 is the week after the data, and there are other targets."""
    rows = pd.DataFrame(
        {
            "reference_date": GIVEN.origin + WEEK,
            "target": "wk inc",
            "horizon": (GIVEN.time - GIVEN.origin) // WEEK - 1,
            "target_end_date": GIVEN.time,
            "location": GIVEN.id,
            "output_type": "quantile",
            "output_type_id": GIVEN["quantile"].astype(str),
            "value": GIVEN.value,
        }
    )
    for (model, day), own in rows.groupby([GIVEN.model, "reference_date"]):
        own = joined(
            own,
            own[:1].assign(output_type="mean", output_type_id=None),
            own[:1].assign(target="change", output_type="pmf", output_type_id="large_increase"),
            own[:3].assign(target="peak", horizon=None, target_end_date=pd.NaT),
            own[:3].assign(target="wk share", value=own.value / 1000),
        )
        path = tmp_path / "hub" / "model-output" / model / f"{day.date()}-{model}.csv"
        path.parent.mkdir(parents=True, exist_ok=True)
        if model == "a":
            own.to_csv(path, index=False, na_rep="NA")
        else:
            own.astype({"horizon": "Int32"}).to_parquet(path.with_suffix(".parquet"))
    (tmp_path / "hub" / "model-output" / "README.md").write_text("How to submit")
    values = WORLD.observed.set_axis(["location", "target_end_date", "observation"], axis=1)
    values = values.assign(target="wk inc", as_of="2024-09-01", weekly_rate=1.5)
    old = values.assign(as_of="2024-08-01", observation=0)
    shares = values.assign(target="wk share", observation=values.observation / 1000)
    (tmp_path / "hub" / "target-data").mkdir()
    joined(values, old, shares).to_csv(tmp_path / "hub/target-data/time-series.csv", index=False)
    return tmp_path / "hub"


def test_a_hub_as_it_lies(hub, clean):
    result = dqlm.combine(hub)
    expected = clean.assign(origin=clean.origin + WEEK, horizon=clean.horizon - 1)
    assert_frame_equal(result.to_frame(), expected, check_dtype=False)  # The times were text.
    table = result.to_hub()
    submitted = pd.read_parquet(max(hub.glob("model-output/b/*")))[:12]
    columns = list(submitted)[:-1]
    assert table[columns].astype(str).to_numpy().tolist() == (
        submitted[columns].astype(str).to_numpy().tolist()
    )
    assert dqlm.combine(hub / "model-output", target="wk share").to_frame().value.max() < 1
    with pytest.raises(dqlm.InputError, match="only 'wk inc', 'wk share'"):
        dqlm.combine(hub, target="deaths")


def test_a_hubs_broken_file_is_named_and_left_out(hub, clean):
    (hub / "model-output" / "c").mkdir()
    (hub / "model-output" / "c" / "2024-04-06-c.parquet").write_bytes(b"PAR1 cut short")
    with pytest.warns(dqlm.FitWarning, match="model 'c' was left out.*2024-04-06-c.parquet"):
        np.testing.assert_allclose(dqlm.combine(hub).to_frame().value, clean.value)


def test_the_command_on_a_hub(hub, cli):
    done = cli(
        "combine hub --format hub --quantiles hub --state state --plot a.png --report a.html"
    )
    assert done.frame.shape == (2 * 2 * 23, 8)
    assert "the target is 'wk inc'" in done.err
    assert "the best model in hindsight" in (hub.parent / "a.html").read_text()
    assert list(cli("combine hub --table weights --by id").frame) == [
        "origin",
        "id",
        "model",
        "weight",
    ]
    assert "2 models of 2 series, 0 to 1 step ahead" in cli("combine hub", terminal=True).out
    for words in "--by id", "--table scores --latest", "-o hub/target-data/time-series.csv":
        assert cli(f"combine hub {words}").code == 2


def test_a_planners_spreadsheet(cli, tmp_path):
    months = pd.date_range("2023-01-01", periods=20, freq="MS").strftime("%d.%m.%Y")
    sheet = pd.DataFrame({"SKU": "<b>7", "Month": months, "Plan": 1200.5, "Sold": WORLD.y[0, :20]})
    sheet.loc[19, "Sold"] = np.nan
    sheet["Sold"] *= 10
    sheet.to_csv(tmp_path / "plan.csv", sep=";", decimal=",", index=False)
    frame = cli("combine plan.csv --id SKU --value Sold --latest --report a.html").frame
    assert frame.time.unique().tolist() == ["2024-08-01"]
    assert 950 < frame.value[0] < frame.value[2] < 1070
    assert "<b>7" not in (tmp_path / "a.html").read_text()


def test_a_models_spellings_are_one_unless_they_forecast_side_by_side(clean):
    given = GIVEN.copy()
    given.loc[(given.model == "a") & (given.origin == given.origin.max()), "model"] = "A."
    with pytest.warns(dqlm.FitWarning, match="Took 'A.' as 'a'"):
        assert_frame_equal(dqlm.combine(given, WORLD.observed).to_frame(), clean)
    assert dqlm.combine(GIVEN.replace({"model": {"b": "A"}}), WORLD.observed).models == ("A", "a")


def test_a_state_keeps_its_spellings(clean, tmp_path):
    is_last = GIVEN.origin == GIVEN.origin.max()
    dqlm.combine(GIVEN[~is_last], WORLD.observed, state=tmp_path / "state")
    later = GIVEN[is_last].astype({"id": int}).astype({"id": str}).replace({"model": {"a": "A"}})
    with pytest.warns(dqlm.FitWarning, match="Took 'A' as 'a', '1' as '01'"):
        result = dqlm.combine(later, WORLD.observed, state=tmp_path / "state")
    assert_frame_equal(result.to_frame(), clean)


def test_a_week_that_is_under_way_is_not_known():
    mondays = pd.date_range("2024-01-01", periods=12, freq="7D")
    y = pd.Series(100.5 + np.arange(12) % 5, mondays)

    def horizons(days):
        origins = mondays[3:-1] + pd.Timedelta(days=days)
        given = pd.DataFrame({"origin": origins, "time": mondays[4:], "value": 101.0})
        return set(dqlm.combine(given, y).to_frame().horizon)

    assert [horizons(days) for days in (0, 2, 6)] == [{1}, {2}, {1}]


def test_columns_that_are_not_understood_are_named(cli):
    given = GIVEN.merge(WORLD.observed.rename(columns={"value": "actual"}))
    given.to_csv("given.csv", index=False)
    assert "Did you mean 'actual'" in cli("combine given.csv --value actul").err
    with pytest.raises(dqlm.InputError, match="If 'planner' can tell them apart"):
        dqlm.combine(given.rename(columns={"model": "planner"}))
    given = given[given.time - given.origin > WEEK].rename(columns={"origin": "made"})
    with pytest.warns(dqlm.FitWarning, match="If 'made' says when it was made"):
        dqlm.combine(given)


def test_a_hubs_files_may_spell_an_id_differently_or_be_unreadable(clean, tmp_path):
    for name, rows in GIVEN.groupby("model"):
        (tmp_path / name).mkdir()
        rows = rows.astype({"id": int}) if name == "b" else rows
        rows.drop(columns="model").to_csv(tmp_path / name / "all.csv", index=False)
    with pytest.warns(dqlm.FitWarning, match="Took '1' as '01'"):
        assert_frame_equal(dqlm.combine(tmp_path, WORLD.observed).to_frame(), clean)
    (tmp_path / "b" / "all.csv").write_text("no,forecast\n")
    GIVEN.query("id == '01' and model == 'a'").to_csv(tmp_path / "a" / "all.csv", index=False)
    with pytest.warns(dqlm.FitWarning, match="A file of model 'b' was left out"):
        dqlm.backtest(
            dqlm.Model(dqlm.Trend()), pd.Series(WORLD.y[0], WORLD.times), against=tmp_path
        )
