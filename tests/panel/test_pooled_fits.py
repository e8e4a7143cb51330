"""Pooled fits of small areas that share a moving trend."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dqlm
from dqlm import Model, Regression, Trend
from dqlm.cli import main

COUNT, STEPS = 24, 80
LEVEL, Z = Model(Trend()), stats.norm.ppf([0.1, 0.5, 0.9])


def areas(state_drift=0.0):
    rng, state = np.random.default_rng(0), np.arange(COUNT) % 3
    shared = np.cumsum(0.2 * rng.standard_normal(STEPS))
    centre = shared + np.cumsum(state_drift * rng.standard_normal((3, STEPS)), axis=1)[state]
    centre += rng.normal(0, 0.5, (COUNT, 1))
    area, step = np.divmod(np.arange(centre.size), STEPS)
    columns = {
        "id": [f"a{n:02}" for n in area],
        "time": pd.date_range("2015", periods=STEPS, freq="MS")[step],
        "state": np.array(["Acre", "Bahia", "Ceará"])[state[area]],
        "centre": centre.ravel(),
        "y": centre.ravel() + rng.standard_normal(centre.size),
        "people": 100.0 * (1 + area % 4),
    }
    rates = np.exp(0.4 * columns["y"]) / 100
    return pd.DataFrame(columns).assign(cases=rng.poisson(columns["people"] * rates)), shared


def panel(table, value="y", **options):
    return dqlm.Panel(table, id="id", time="time", value=value, **{"threads": 1} | options)


def error(frame, truth):
    return np.sqrt(np.mean((frame["estimate"] - truth.ravel()) ** 2))


def covered(frame, truth):
    return np.mean((frame["lower"] < truth.ravel()) & (truth.ravel() < frame["upper"]))


def test_pooling_cuts_the_error_and_gives_the_shared_path():
    table, shared = areas()
    truth = table[["centre"]].to_numpy() + Z
    pooled = panel(table).fit(LEVEL, pool=True)
    alone = pd.concat(LEVEL.fit(own["y"].to_numpy()).to_frame() for _, own in table.groupby("id"))
    assert list(pooled.to_frame()) == ["id", *alone]
    assert error(pooled.to_frame(), truth) < 0.6 * error(alone, truth)
    assert covered(pooled.to_frame(), truth) > 0.88
    assert list(pooled.common()) == ["time", "quantile", "estimate", "lower", "upper"]
    assert covered(pooled.common(), shared[:, None] + Z) > 0.88


def test_a_late_area_borrows_its_states_path():
    table = areas(state_drift=0.25)[0]
    table = table.assign(
        y=table["y"].mask((table["id"] == "a00") & table["time"].between("2016", "2020"))
    )
    table = table[(table["id"] != "a01") | (table["time"] >= "2019")]
    flat, nested = (
        panel(table).fit(Model(Trend(), 0.5), pool=True, groups=each) for each in ((), "state")
    )
    own, truth = (table["id"] <= "a01").to_numpy(), table["centre"].to_numpy()
    assert error(nested.to_frame()[own], truth[own]) < 0.6 * error(flat.to_frame()[own], truth[own])
    paths = nested.common().set_index("id")
    assert list(paths.index.unique()) == ["all", "state=Acre", "state=Bahia", "state=Ceará"]
    mean = table.query("state == 'Acre'").groupby("time")["centre"].mean().to_numpy()
    assert covered(paths.loc["state=Acre"], mean) > 0.88


def test_small_counts_give_rates():
    table, shared = areas()
    model = Model(Trend(), family="poisson", exposure="people", per=100)
    pooled = panel(table, "cases", regressors="people").fit(model, pool=True)
    assert covered(pooled.to_frame(), np.exp(0.4 * (table[["centre"]].to_numpy() + Z))) > 0.88
    assert covered(pooled.common(), np.exp(0.4 * (shared[:, None] + Z))) > 0.88


def test_a_series_of_another_size_keeps_its_own_path():
    table, rng = areas()[0], np.random.default_rng(1)
    own, path = (table["id"] == "a05").to_numpy(), 500 + np.cumsum(8 * rng.standard_normal(STEPS))
    table.loc[own, ["centre", "y"]] = np.c_[path, path + 10 * rng.standard_normal(STEPS)]
    rows, truth = (
        panel(table).fit(Model(Trend(), 0.5), pool=True).to_frame(),
        table["centre"].to_numpy(),
    )
    assert error(rows[own], truth[own]) < 8
    assert error(rows[~own], truth[~own]) < 0.25


def test_the_sampler_agrees_with_the_fast_engine():
    table = areas()[0].query("id < 'a08'").assign(x=lambda f: np.sin(f.index))
    data, model = panel(table, regressors="x"), Model(Trend() + Regression("x", static=True), 0.25)
    fast = data.fit(model, pool=True).to_frame()
    with pytest.warns(dqlm.FitWarning, match="may not have converged"):
        sampled = data.fit(model, pool=True, method="mcmc", draws=150, warmup=20, seed=1).to_frame()
    gaps = (fast["estimate"] - sampled["estimate"]) / (sampled["upper"] - sampled["lower"]) * 3.92
    assert gaps.abs().mean() < 0.15


def test_partitions_processes_and_the_command_give_the_same_rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = areas()[0][["id", "time", "state", "y"]]
    expected = panel(table).fit(LEVEL, pool=True, groups="state")
    table.to_parquet("parts", partition_cols=["state"])
    with ProcessPoolExecutor(1) as executor:
        panel("parts", executor=executor).fit(LEVEL, pool=True, groups="state", output="out")
    found = pd.read_parquet("out").astype({"id": str}).sort_values("id", kind="stable")
    assert found["estimate"].to_numpy() == pytest.approx(expected.to_frame()["estimate"])
    table.to_csv("in.csv", index=False)
    words = "fit in.csv --id id --value y --trend 1 --pool --groups state --table common -o c.csv"
    assert main(words.split()) == 0
    assert pd.read_csv("c.csv")["upper"].to_numpy() == pytest.approx(expected.common()["upper"])


def test_a_series_that_cannot_be_pooled_says_so():
    table = areas()[0].query("id < 'a04'")
    table = table.assign(cases=table["cases"].mask(table["id"] == "a00", -1))
    with pytest.warns(dqlm.FitWarning, match="1 failed"):
        status = panel(table, "cases").fit(Model(Trend(), family="poisson"), pool=True).status()
    assert list(status["status"]) == ["failed", "ok", "ok", "ok"]


def test_a_panel_has_the_trend_of_each_range():
    rows = panel(areas()[0].query("id < 'a02'")).fit(
        LEVEL, table="long-run-trend", between=(0.2, 0.8)
    )
    assert rows.to_frame()[["id", "low", "high"]].to_numpy().tolist() == [
        ["a00", 0.2, 0.8],
        ["a01", 0.2, 0.8],
    ]


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (LEVEL, {"groups": "state"}, "Add pool=True"),
        (LEVEL, {"between": (0.1, 0.9)}, "long-run-trend"),
        (Model(Trend(), evolution=dqlm.Discount(0.9)), {"pool": True}, "With a discount.*has none"),
        (Model(transform="none"), {"pool": True, "groups": "state"}, "an automatic trend"),
    ],
)
def test_mistakes_are_named(model, options, message):
    with pytest.raises(dqlm.InputError, match=message):
        panel(areas()[0].query("id < 'a02'")).fit(model, **options)
