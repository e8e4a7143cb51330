"""The hub format's options, and the table that FluSight validates."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import dqlm

MODEL = dqlm.Model(dqlm.Trend(), 0.5)
SATURDAYS = pd.date_range(end="2024-12-28", periods=60, freq="7D")
COUNTS = np.random.default_rng(3).normal(5000, 300, 60).round()
AHEAD = [date(2025, 1, 4) + timedelta(weeks=n) for n in range(4)]
COLUMNS = "reference_date target horizon target_end_date location output_type output_type_id value"


def forecast(index=SATURDAYS, values=COUNTS, horizon=4):
    return MODEL.fit(pd.Series(values, index)).forecast(horizon)


def admissions(**lengths):
    parts = {id.strip("_"): pd.Series(COUNTS[:n], SATURDAYS[:n]) for id, n in lengths.items()}
    return pd.concat(parts, names=["location", "date"]).rename("value").reset_index()


@pytest.mark.parametrize(
    "weeks",
    [
        SATURDAYS,
        SATURDAYS - timedelta(6),
        SATURDAYS - timedelta(5),
        (SATURDAYS + timedelta(hours=23)).tz_localize("America/New_York"),
        SATURDAYS.to_period("W-SAT"),
        SATURDAYS.to_period("W-SUN"),
        (SATURDAYS - timedelta(1)).to_period("W-FRI"),
    ],
)
def test_every_spelling_of_a_week_ends_on_its_saturday(weeks):
    result = forecast(weeks)
    table = result.to_hub(location="6", hub="flusight")
    assert " ".join(table) == COLUMNS
    assert set(table["reference_date"]) == {AHEAD[0]}
    assert list(table["target_end_date"][::23]) == AHEAD
    assert list(table["horizon"][::23]) == [0, 1, 2, 3]
    assert set(table["location"] + table["target"]) == {"06wk inc flu hosp"}
    assert list(map(float, table["output_type_id"])) == list(dqlm.HUB_QUANTILES) * 4
    np.testing.assert_array_equal(table["value"], result.to_hub()["value"].round())


def test_only_admissions_are_rounded_and_nothing_is_negative():
    shares = forecast(values=(COUNTS - 5000) / 1e4)
    values = shares.to_hub("wk inc flu prop ed visits", "US", hub="flusight")["value"]
    assert values.min() == 0 < values.max() < 1
    with pytest.warns(dqlm.FitWarning, match="data have fractions"):
        shares.to_hub(location="US", hub="flusight")


def test_a_later_reference_date_moves_the_horizons():
    table = forecast().to_hub(location="US", hub="flusight", reference_date="2025-01-11")
    assert list(table["horizon"][::23]) == [-1, 0, 1, 2]
    assert list(table["target_end_date"][::23]) == AHEAD


def test_what_the_hub_would_refuse_is_warned_of():
    with pytest.warns(dqlm.FitWarning, match="these are 0 to 4"):
        forecast(horizon=5).to_hub(location="US", hub="flusight")
    with pytest.warns(dqlm.FitWarning, match="FIPS codes, not 'Ohio'"):
        forecast().to_hub(location="Ohio", hub="flusight")


def test_a_late_series_gets_the_same_weeks_as_its_panel():
    panel = dqlm.Panel(admissions(US=60, _01=58), id="location")
    with pytest.warns(dqlm.FitWarning, match="ends 2024-12-14, so horizon 0 is 3 weeks ahead"):
        table = panel.forecast(MODEL, 4, hub="flusight").to_frame()
    assert " ".join(table) == COLUMNS
    assert set(table["reference_date"]) == {AHEAD[0]}
    assert list(table["target_end_date"][::23]) == AHEAD * 2
    late = forecast(SATURDAYS[:58], COUNTS[:58], 6).to_hub()["value"][2 * 23 :]
    np.testing.assert_array_equal(table.query("location == '01'")["value"], late.round())


@pytest.mark.parametrize("source", ["in.csv", "parts --reference-date 2025-01-04"])
def test_parquet_has_the_hubs_types(cli, source):
    data = admissions(US=60, _01=60)
    data.to_csv("in.csv", index=False)
    data.to_parquet("parts", partition_cols=["location"], index=False)
    words = f"forecast {source} --id location --trend 1 --horizon 4 --format flusight"
    output = "out.parquet" if source == "in.csv" else "out"
    assert cli(f"{words} -o {output}").code == 0
    types = [str(field.type).removeprefix("large_") for field in pq.read_table(output).schema]
    day = "date32[day]"
    assert types == [day, "string", "int32", day, "string", "string", "string", "double"]
    row = next(line for line in cli(words).out.splitlines() if ",01," in line)
    assert row.startswith("2025-01-04,wk inc flu hosp,0,2025-01-04,01,quantile,0.01,")
    assert row.rpartition(",")[2].isdigit()


def test_other_hubs_choose_the_reference_date_and_first_horizon(cli):
    admissions(a=60, b=60, c=59).to_csv("in.csv", index=False)
    words = "forecast in.csv --id location --trend 1 --horizon 2 --format hub"
    plain, chosen = cli(words), cli(f"{words} --reference-date 2025-01-06 --first-horizon -1")
    expected = plain.frame.assign(reference_date="2025-01-06", horizon=plain.frame["horizon"] - 2)
    pd.testing.assert_frame_equal(chosen.frame, expected)
    assert "c: It ends at 2024-12-21, not at the panel's usual 2024-12-28" in chosen.err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("in.csv --format flusight", "needs a location"),
        ("uk-gas --format flusight --location US", "steps are quarterly"),
        ("in.csv --format flusight --reference-date 2025-01-01", "is a Wednesday"),
        ("in.csv --format flusight --reference-date 2024-12-28", "must be later"),
        ("in.csv --format flusight --first-horizon 1", "Leave out the first"),
        ("in.csv --format hub --reference-date 1/2/2025", "YYYY-MM-DD"),
        ("in.csv --first-horizon 0", "Add --format hub"),
        ("parts --id location --format flusight", "--reference-date"),
    ],
)
def test_mistakes_are_named(cli, words, cause):
    admissions(US=60).drop(columns="location").to_csv("in.csv", index=False)
    admissions(US=60).to_parquet("parts", partition_cols=["location"], index=False)
    code, _, err = cli(f"forecast {words} --trend 1 --horizon 4")
    assert code == 2
    assert cause in err


@pytest.mark.parametrize("location", ["03", "60", "78", "99", "us"])
def test_a_location_that_the_hub_lacks_is_warned_of(location):
    with pytest.warns(dqlm.FitWarning, match=f"not '{location}'"):
        forecast().to_hub(location=location, hub="flusight")


def test_each_target_has_the_hubs_own_rules():
    visits = "wk inc flu prop ed visits"
    near_one = forecast(values=np.minimum(COUNTS / 5100, 1))
    assert near_one.to_hub()["value"].max() > 1
    assert near_one.to_hub(visits, "72", hub="flusight")["value"].max() == 1
    with pytest.raises(dqlm.InputError, match="divide them by 100"):
        forecast(values=COUNTS / 1000).to_hub(visits, "US", hub="flusight")
    for target in "wk flu hosp rate change", "peak inc flu hosp", "peak week inc flu hosp":
        with pytest.raises(dqlm.InputError, match="not each week's quantiles"):
            forecast().to_hub(target, "US", hub="flusight")
    with pytest.warns(dqlm.FitWarning, match="not 'wk inc flu hops'"):
        forecast().to_hub("wk inc flu hops", "US", hub="flusight")
