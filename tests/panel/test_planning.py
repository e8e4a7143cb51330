"""A demand planner's tables: means, lead times, new products, groups, scores and inventory."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import dqlm
from dqlm.backtesting.inventory import replay
from dqlm.cli import main
from dqlm.forecasting.distribution import PredictiveDistribution
from dqlm.pooling.groups import pooled_groups
from dqlm.pooling.siblings import label_effects
from dqlm.results.prediction import Prediction
from dqlm.spec.response import Support

MODEL, PAST, AHEAD = dqlm.Model(), 80, 4
WEEKS = pd.date_range("2023-01-01", periods=PAST + AHEAD, freq="W")
BRANDS, STORES = {"acme": 100, "best": 400, "core": 1600}, 0.8 ** np.arange(8)


def sales(seed=0):
    """A level for each brand and store. A promotion doubles it, as in the third week ahead."""
    rng, tables = np.random.default_rng(seed), []
    for n, (brand, level) in enumerate(BRANDS.items()):
        for store, size in enumerate(STORES):
            promotion = np.append(rng.random(PAST) < 0.15, [0, 0, 1, 0])
            y = (level * size * 2.0**promotion * rng.lognormal(0, 0.1, len(WEEKS))).round()
            labels = {"brand": brand, "store": f"s{store}", "lead": 1 + n, "price": 3.0 - n}
            rows = {"time": WEEKS, "y": np.append(y[:PAST], [np.nan] * AHEAD), "deal": promotion}
            tables.append(pd.DataFrame({"id": f"{brand}-{store}", **rows, **labels}))
    return pd.concat(tables, ignore_index=True)


SALES = sales()
PLAIN = SALES.dropna().query("store < 's3'")


def panel(table=SALES, **options):
    known = {"regressors": ["deal"]} if table.y.isna().any() else {}
    return dqlm.Panel(table, id="id", time="time", value="y", **{"threads": 1} | known | options)


def by_id(result, column="value"):
    return result.to_frame().astype({"id": str}).set_index("id")[column]


@pytest.mark.parametrize("law", [stats.lognorm(1.0), stats.t(3, loc=5), stats.poisson(0.3)])
def test_a_mean_is_that_of_its_law(law):
    is_count = law.dist.name == "poisson"
    own = PredictiveDistribution(lambda z: law.ppf(stats.norm.cdf(z))[None] + is_count / 2, None)
    found = Prediction(None, 0, 1, own, Support(is_count)).means()
    assert found == pytest.approx(law.mean(), rel=0.02 if is_count else 0.002)


def test_slow_movers_means_add_up_to_their_sales():
    y = np.random.default_rng(1).poisson(0.4, (60, PAST))
    table = pd.DataFrame(y.T, WEEKS[:PAST].rename("time")).melt(ignore_index=False, var_name="id")
    data = panel(table.rename(columns={"value": "y"}).reset_index())
    means = by_id(data.forecast(MODEL, 3, mean=True, totals=True), "mean")
    assert_allclose(means["total"], 60 * y.mean(), rtol=0.1)
    assert_allclose(means["total"], means.drop("total").to_numpy().reshape(-1, 3).sum(0), rtol=1e-4)
    summed = by_id(data.forecast(MODEL, 3, mean=True, total=True), "mean")
    assert_allclose(summed["7"], means["7"].cumsum())
    alone = MODEL.fit(pd.Series(y[7], WEEKS[:PAST])).forecast(3).mean()
    assert_allclose(alone["mean"], means["7"])


def test_each_series_has_its_own_lead_time():
    table = PLAIN.assign(lead=PLAIN.lead.astype(object))
    for id, lead in {"acme-0": 9, "acme-1": None, "acme-2": 1.5}.items():
        table.loc[table.id == id, "lead"] = lead
    with pytest.warns(dqlm.FitWarning, match="3 failed"):
        result = panel(table).forecast(MODEL, 3, total="lead")
    reasons = result.status().reason[:3]
    assert all(map(str.__contains__, reasons, ["at least that", "no lead time", "whole steps"]))
    every = panel(PLAIN).forecast(MODEL, 3, total=True).to_frame().astype({"id": str})
    expected = every.merge(PLAIN[["id", "lead"]].drop_duplicates()).query("horizon == lead > 1")
    assert_allclose(result.to_frame().value, expected.value)


def launched(table=SALES, rows="time > @WEEKS[@PAST - 1]"):
    is_new = table.id.isin(["acme-7", "core-0"])
    return pd.concat([table[~is_new], table[is_new].query(rows).assign(y=np.nan)])


def new_medians(data, **options):
    with pytest.warns(dqlm.FitWarning, match="no values yet"):
        result = data.forecast(dqlm.Model(quantiles=0.5), AHEAD, **options)
    return by_id(result)[["acme-7", "core-0"]].to_numpy().reshape(2, AHEAD)


EXPECTED = np.outer([100 * STORES[7], 1600], [1, 1, 2, 1])


@pytest.mark.parametrize("attributes", [["brand", "store"], ["store", "brand"]])
@pytest.mark.parametrize("pool", [False, True])
def test_a_new_product_gets_its_brands_level_its_stores_size_and_its_own_promotion(
    attributes, pool
):
    found = new_medians(panel(launched(), attributes=attributes), pool=pool)
    assert_allclose(found, EXPECTED, rtol=0.12)


def test_a_new_product_is_found_wherever_its_rows_are(tmp_path):
    table, options = launched(), {"attributes": ["brand", "store"], "regressors": ["deal"]}
    expected = new_medians(panel(table, **options))
    future = table[table.y.isna()].drop(columns="y")
    assert_allclose(new_medians(panel(table.dropna(), future=future, **options)), expected)
    assert_allclose(new_medians(panel(launched(rows="time == time"), **options)), expected)
    table.to_parquet(tmp_path / "data", partition_cols=["store"])
    with ThreadPoolExecutor(2) as executor:
        folder = dqlm.Panel(tmp_path / "data", value="y", executor=executor, **options)
        assert_allclose(new_medians(folder), expected)


def test_a_new_product_sells_nothing_before_its_first_row_and_counts_in_totals():
    data = panel(launched(rows="time > @WEEKS[@PAST]"), attributes=["brand", "store"])
    assert_allclose(new_medians(data), EXPECTED * [0, 1, 1, 1], rtol=0.12)
    with pytest.warns(dqlm.FitWarning, match="no values yet"):
        totals = by_id(data.forecast(dqlm.Model(quantiles=0.5), AHEAD, totals="brand"))
    expected = 1600 * (STORES.sum() - np.array([1, 0, 0, 0])) * [1, 1, 2, 1]
    assert_allclose(totals["brand=core"], expected, rtol=0.08)


def test_without_attributes_a_new_product_may_be_like_any_other():
    with pytest.warns(dqlm.FitWarning, match="no values yet"):
        low, _, high = by_id(panel(launched()).forecast(MODEL, 1))["core-0"]
    assert low < 100 < 600 < high


def test_a_new_brand_may_be_like_any_brand_at_its_stores_size():
    table = launched()
    table.loc[table.id == "acme-7", "brand"] = "debut"
    with pytest.warns(dqlm.FitWarning, match="no values yet"):
        result = panel(table, attributes=["brand", "store"]).forecast(MODEL, 1)
    assert_allclose(by_id(result)["acme-7"], STORES[7] * np.array([100, 400, 1600]), rtol=0.2)


def test_label_effects_are_the_best_linear_predictions():
    rng = np.random.default_rng(2)
    codes = [rng.integers(12, size=400), rng.integers(30, size=400)]
    truth = [rng.normal(0, 1, 12), rng.normal(0, 0.3, 30)]
    y = truth[0][codes[0]] + truth[1][codes[1]] + rng.normal(0, 0.2, 400)
    effects, variances = label_effects(y, codes)
    assert_allclose(variances, [each.var() for each in truth], rtol=0.2)
    Z = np.hstack([np.eye(len(u))[own] for u, own in zip(truth, codes, strict=True)])
    penalty = np.diag(0.2**2 / variances.repeat([12, 30]))
    dense = np.linalg.solve(Z.T @ Z + penalty, Z.T @ (y - y.mean()))
    assert_allclose(Z @ np.concatenate(effects), Z @ dense, atol=0.01)


def test_a_small_group_falls_back_to_the_one_around_it():
    labels = [("a", "x")] * 5 + [("a", "y")] * 2 + [("b", "x")] * 4 + [("", "x")] * 6
    groups = pooled_groups({str(n): each for n, each in enumerate(labels)})
    assert {group: len(ids) for group, ids in groups.items()} == {("a", "x"): 5, ("a",): 7}


def test_pooling_within_groups_is_that_of_each_group_alone():
    table = SALES.dropna()
    grouped = by_id(panel(table, attributes="brand").forecast(MODEL, 2, pool=True))
    alone = by_id(panel(table.query("brand == 'best'")).forecast(MODEL, 2, pool=True))
    assert_allclose(grouped[alone.index.unique()], alone)
    settings = {"horizon": 2, "origins": 1, "baselines": False, "table": "forecasts", "pool": True}
    past = by_id(panel(table, attributes="brand").backtest(MODEL, **settings))
    own = by_id(panel(table.query("brand == 'best'")).backtest(MODEL, **settings))
    assert_allclose(past[own.index.unique()], own)


@pytest.mark.parametrize("pool", [False, True])
def test_totals_leave_the_series_as_they_were(pool):
    plain, summed = (
        by_id(panel().forecast(MODEL, 3, pool=pool, totals=t)) for t in (None, "brand")
    )
    assert summed[: len(plain)].equals(plain)


@pytest.fixture(scope="module")
def tracked(tmp_path_factory):
    rows = SALES.dropna().query("brand != 'core'")
    tracker = dqlm.PanelTracker(MODEL, pool=True, threads=1)
    early = rows[rows.time < WEEKS[70]]
    tracker.update(early, value="y", attributes="brand", labels=["store", "lead"])
    tracker.update(rows[["id", "time", "y"]])
    tracker.save(state := tmp_path_factory.mktemp("tracked") / "state")
    return rows, dqlm.PanelTracker.load(state)


@pytest.mark.parametrize(
    "table",
    [
        {"total": "lead"},
        {"paths": 20, "seed": 1},
        {"mean": True},
        {"totals": "store", "total": True},
    ],
    ids=str,
)
def test_a_tracker_gives_the_tables_of_a_fresh_forecast(table, tracked):
    rows, tracker = tracked
    found = tracker.forecast(3, **table).to_frame()
    expected = panel(rows, attributes="brand").forecast(MODEL, 3, pool=True, **table).to_frame()
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, check_categorical=False)
    with pytest.raises(dqlm.InputError, match="labels='price'"):
        tracker.forecast(3, totals="price")


def test_an_inventory_worked_by_hand():
    # Orders up to 10 take two steps to come: 4 at step 4, 6 at step 5, and none at step 6.
    demand = np.array([9, 4, 7, 0, 3, 8, 1.0])
    found = replay(np.full((4, 1), 10.0), np.arange(4), demand, horizon=3, review=1)
    assert found.volume == 12
    assert_allclose([found.fill_rate, found.service], [[1 - 2 / 12], [0.5]])
    assert_allclose(found.mean_stock, (0 + 1 + 0 + 0) / 4)


def test_with_no_lead_time_an_inventory_is_the_newsvendors():
    y = np.random.default_rng(3).normal(100, 10, 700)
    result = dqlm.backtest(dqlm.Model(quantiles=[0.5, 0.9]), y, total=True, origins=400)
    found, z = result.inventory().query("model == 'dqlm'"), stats.norm.ppf([0.5, 0.9])
    short = 10 * (stats.norm.pdf(z) - z * stats.norm.sf(z))
    assert_allclose(found.service, [0.5, 0.9], atol=0.06)
    assert_allclose(found.fill_rate, 1 - short / 100, atol=0.008)
    assert_allclose(found.mean_stock, 10 * z + short, atol=1.5)


def test_a_groups_scores_are_those_of_its_rows_by_value():
    data, settings = panel(PLAIN), {"horizon": 2, "origins": 5}
    scores = data.backtest(MODEL, by="store", unit_value="price", **settings).to_frame()
    rows = data.backtest(MODEL, table="forecasts", **settings).to_frame().astype({"id": str})
    rows = rows.merge(PLAIN[["id", "store", "price"]].drop_duplicates())
    for model in "dqlm", "naive":
        own = rows[(rows.store == "s1") & (rows.model == model)]
        middle, top = (own[own["quantile"] == tau] for tau in (0.5, 0.9))
        (found,) = scores.query("id == 'store=s1' and model == @model").itertuples()
        assert found.volume == pytest.approx((middle.observed * middle.price).sum())
        errors = (middle.value - middle.observed).abs() * middle.price
        assert found.wape == pytest.approx(errors.sum() / found.volume)
        weights = (top.observed * top.price).groupby(top.id).sum()
        served = (top.observed <= top.value).groupby(top.id).mean()
        assert found.service == pytest.approx(np.average(served, weights=weights))
    assert list(scores.id.unique()[-4:]) == ["store=s0", "store=s1", "store=s2", "total"]


def test_bias_is_that_of_the_means():
    y = PLAIN.y[:PAST].to_numpy()
    mean = MODEL.fit(y[:-1]).forecast(1).mean()["mean"][0]
    assert dqlm.backtest(MODEL, y, origins=1).scores().bias[0] == pytest.approx(mean / y[-1] - 1)


def test_an_inventory_by_lead_time_and_for_all():
    settings = {"table": "inventory", "origins": 6, "baselines": False}
    found = panel(PLAIN).backtest(MODEL, horizon=3, total="lead", by=True, **settings).to_frame()
    series, total = found[found.id != "total"], found[found.id == "total"]
    assert_allclose(total.mean_stock, series.groupby("quantile").mean_stock.sum())
    met = (series.fill_rate * series.volume).groupby(series["quantile"]).sum()
    assert_allclose(total.fill_rate, met / total.volume.to_numpy())
    shorter = PLAIN.query("id == 'best-1'")[:-1]
    alone = panel(shorter).backtest(MODEL, horizon=2, **settings).to_frame()
    assert_allclose(series.query("id == 'best-1'").mean_stock, alone.mean_stock)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.forecast(MODEL, 3, total="lead", totals=True), "no one lead time"),
        (lambda p: p.forecast(MODEL, 3, mean=True, paths=3), "different tables"),
        (lambda p: p.backtest(MODEL, by=True, totals=True), "one or the other"),
        (lambda p: p.backtest(MODEL, by=True, table="coverage"), "scores and inventory"),
        (lambda p: p.backtest(MODEL, unit_value="price"), "Add by"),
        (lambda p: p.backtest(MODEL, table="inventory", stride=2), "lead time and then"),
        (lambda p: dqlm.backtest(MODEL, np.arange(9.0) % 4).inventory(), "total=True"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(dqlm.InputError, match=message):
        call(panel(PLAIN))


def collapsed():
    table = PLAIN[["id", "time", "y"]].copy()
    table["y"] = np.random.default_rng(4).normal(1000, 30, len(table)).round()
    table.loc[(table.id == "best-1") & (table.time >= WEEKS[PAST - 2]), "y"] = [110, 95]
    table.loc[(table.id == "core-2") & (table.time == WEEKS[PAST - 1]), "y"] = 1400
    return table


def test_a_collapse_is_flagged_and_may_recover():
    with pytest.warns(dqlm.FitWarning, match="best-1: The last 2 values fell suddenly"):
        result = panel(collapsed()).forecast(MODEL, 4)
    assert (result.status().status != "ok").sum() == 1
    assert_allclose(by_id(result)["best-1"][2::3], 1000, rtol=0.2)


def test_the_report_leads_with_the_series_that_need_a_person(tmp_path, monkeypatch, no_pictures):
    from bs4 import BeautifulSoup

    monkeypatch.chdir(tmp_path)
    collapsed().to_csv("sales.csv", index=False)
    assert main(["report", "sales.csv", "--horizon", "4", "--threads", "1"]) == 0
    first = BeautifulSoup((tmp_path / "report.html").read_text("utf-8"), "html.parser").section
    assert first.h2.text == "Needs attention"
    tables = {t["aria-label"]: [r.th.text for r in t.tbody("tr")] for t in first(role="region")}
    assert tables["Suspected stock-outs"] == ["best-1"]
    assert "best-1" in tables["The largest changes"]
    assert set(tables["The worst misses"][:2]) == {"best-1", "core-2"}


def export(rate=0.7, days=200):
    """A row only for the days on which an item sold, and then a week of planned prices."""
    rng, times = np.random.default_rng(5), pd.date_range("2024-01-01", periods=days + 7)
    index = pd.MultiIndex.from_product([[*"abc"], times], names=["id", "time"])
    table = pd.DataFrame({"y": rng.poisson(rate, len(index)), "price": 1.96}, index).reset_index()
    table["y"] = table.y.where(table.time < times[days])
    return table[table.y != 0]


def priced_means(table):
    with pytest.warns(dqlm.FitWarning, match="'price'"):  # It never changes.
        result = panel(table, regressors="price", gaps="zero").forecast(MODEL, 7, mean=True)
    return by_id(result, "mean")


def test_zeros_with_no_row_keep_their_price():
    assert priced_means(export()).mean() == pytest.approx(0.7, rel=0.2)


def test_a_constant_price_changes_nothing():
    table = export(9)
    plain = by_id(panel(table.dropna(), gaps="zero").forecast(MODEL, 7, mean=True), "mean")
    assert_allclose(priced_means(table), plain, rtol=0.02)


@pytest.mark.parametrize("words", [(True, False), (1, 0), ("yes", "no"), ("x", None)], ids=str)
def test_a_week_is_censored_if_any_of_its_days_is(words):
    days = pd.date_range("2024-01-01", periods=7 * 40)
    is_out = days.day_of_week.isin([2, 3, 4]) & (days >= days[-21])
    y = np.random.default_rng(6).poisson(20, len(days)) * ~is_out
    table = pd.DataFrame({"id": "a", "time": days, "y": y, "out": [words[not n] for n in is_out]})
    data = panel(table, regressors="out", step="week", combine="sum")
    assert_allclose(by_id(data.forecast(dqlm.Model(censored="out"), 1)), [125, 140, 155], atol=8)


def test_a_lead_time_is_the_latest_in_any_order_of_rows():
    table = PLAIN.assign(lead=np.where(PLAIN.time < WEEKS[50], 3, 2))[::-1]
    assert set(by_id(panel(table).forecast(MODEL, 3, total="lead"), "horizon")) == {2}


def test_siblings_that_have_stopped_do_not_count_and_a_first_zero_says_nothing():
    table = launched()
    is_dead = table.id.isin(["core-3", "core-4"]) & (table.time > WEEKS[59]) & table.y.notna()
    listed = table.query("id == 'core-0'")[:1].assign(time=WEEKS[PAST - 1], y=0.0)
    table = pd.concat([table.assign(y=table.y.mask(is_dead, 0)), listed])
    with pytest.warns(dqlm.FitWarning, match="4 with warnings"):
        found = by_id(panel(table, attributes=["brand", "store"]).forecast(MODEL, 1))["core-0"]
    assert_allclose(found, 1600, rtol=0.25)


def test_a_tracker_forecasts_new_products_and_runs_silent_ones_on_in_zeros(tmp_path):
    table = launched().query("id != 'best-1' or time < @WEEKS[70] or time > @WEEKS[@PAST - 1]")
    options = {"value": "y", "gaps": "zero", "attributes": ["brand", "store"]}
    model = dqlm.Model(dqlm.Automatic() + dqlm.Regression("deal"))
    tracker = dqlm.PanelTracker(model, threads=1)
    known = table.query("time < @WEEKS[70] or id == 'best-1'")
    tracker.update(known, **options)
    tracker.update(table.query("time >= @WEEKS[70] and id != 'best-1'"), **options)
    tracker.save(tmp_path / "state")
    wanted = {"mean": True, "totals": "brand"}
    with pytest.warns(dqlm.FitWarning, match="3 with warnings"):
        found = dqlm.PanelTracker.load(tmp_path / "state").forecast(2, **wanted)
    with pytest.warns(dqlm.FitWarning, match="3 with warnings"):
        expected = panel(table, gaps="zero", attributes=["brand", "store"]).forecast(
            model, 2, **wanted
        )
    ids = ["best-1", "core-0", "total"]
    assert_allclose(by_id(found, "mean")[ids], by_id(expected, "mean")[ids], rtol=0.03)


def test_a_group_has_only_the_baselines_that_all_its_series_have():
    table = export(9).dropna().query("id != 'a' or time > '2024-07-10'")
    table = pd.concat([table, table.query("id == 'b'").assign(id="short")[:2]])
    with pytest.warns(dqlm.FitWarning, match="total: It leaves out 1 of its 4"):
        models = by_id(panel(table).backtest(MODEL, origins=4, by=True), "model")
    assert "seasonal naive" in set(models["b"]) - set(models["a"])
    assert list(models["total"]) == list(models["a"])
