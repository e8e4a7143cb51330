"""Pooled forecasts, fits, backtests and trackers, and totals."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from fitting import expecting
from scipy import integrate, stats

import dqlm
from dqlm.cli import main
from dqlm.forecasting.wrappers.ridge import parent_of
from dqlm.pooling.pool import learn_pools
from dqlm.pooling.random_effects import RandomEffects

MODEL = dqlm.Model()
MONTHS = pd.date_range("2018-01-01", "2023-12-01", freq="MS")


def long(values, times=MONTHS, **columns):
    ids = [f"s{n:02}" for n in range(len(values))]
    index = pd.MultiIndex.from_product([ids, times[: values.shape[1]]], names=["id", "time"])
    more = {name: np.broadcast_to(x, values.shape).ravel() for name, x in columns.items()}
    return pd.DataFrame({"y": values.ravel(), **more}, index).reset_index()


def panel(table, **options):
    return dqlm.Panel(table, id="id", time="time", value="y", **{"threads": 1} | options)


def shops(count=16, seed=0, promoted=0.15):
    """December doubles sales, and a promotion adds a half. All share a wandering demand."""
    rng = np.random.default_rng(seed)
    promotion = rng.random((count, len(MONTHS))) < promoted
    usual = rng.uniform(200, 2000, (count, 1)) * np.where(MONTHS.month == 12, 2, 1)
    usual *= np.exp(rng.normal(0, 0.03, len(MONTHS)).cumsum() + rng.normal(0, 0.05, len(MONTHS)))
    y = (usual * (1 + 0.5 * promotion) * rng.lognormal(0, 0.05, usual.shape)).round()
    region = np.array(["North", "South"])[np.arange(count)[:, None] % 2]
    return long(y, promotion=1.0 * promotion, region=region)


def wide(result):
    return (
        result.to_frame()
        .astype({"id": str})
        .pivot(index=["id", "horizon"], columns="quantile", values="value")
    )


def test_a_new_series_gets_the_season_and_the_promotion_from_three_values():
    new = pd.DataFrame({"id": "new", "time": MONTHS[-6:], "y": [510, 480, 505, 0, 0, 0]})
    table = pd.concat([shops(), new.assign(promotion=[0, 0, 0, 1, 0, 0])])
    table.loc[table.time >= MONTHS[-3], "y"] = np.nan
    with expecting("new: .*3 observations are too few"):
        found = wide(panel(table, regressors="promotion").forecast(MODEL, 3, pool=True)).loc["new"]
    assert found[0.5].to_numpy() == pytest.approx([750, 500, 1000], rel=0.15)
    assert (found[0.9] < 1.5 * found[0.5]).all()


@pytest.mark.parametrize("history", [[500], [500, 500, 500], [500, 501, 500]])
@pytest.mark.parametrize(("shift", "least", "most"), [(0, 800, 1200), (900, 500, 3000)])
def test_a_new_series_whose_values_are_alike_gets_the_season_too(history, shift, least, most):
    """December doubles sales. Among values of either sign, it adds between 200 and 2,000."""
    new = pd.DataFrame({"id": "new", "time": MONTHS[-1 - len(history) : -1], "y": history})
    table = shops(promoted=0).query("time < @MONTHS[-1]")[["id", "time", "y"]]
    table = pd.concat([table.assign(y=table.y - shift), new])
    with expecting("new: .* too few"):
        low, middle, high = wide(panel(table).forecast(MODEL, 1, pool=True)).loc["new", 1]
    assert high - low > 1
    assert least < middle < most


@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize("rate", [0.05, 100])
def test_independent_counts_have_a_poisson_total(rate, pool):
    data = panel(long(np.random.default_rng(6).poisson(rate, (80, 48))))
    low, middle, high = wide(data.forecast(MODEL, 1, pool=pool, totals=True)).loc["total", 1]
    sd = np.sqrt(80 * rate)
    assert middle == pytest.approx(80 * rate, abs=sd)
    assert 0.75 < (high - low) / (2.56 * sd) < 1.6


def test_slow_movers_keep_their_chance_of_a_sale():
    data = panel(long(np.random.default_rng(7).poisson(0.05, (80, 48))))
    chances = data.forecast(MODEL, 1, above=0, pool=True).to_frame().probability
    assert chances.mean() == pytest.approx(0.05, rel=0.3)


def test_independent_slow_movers_are_not_found_to_move_together():
    table = long(np.random.default_rng(0).poisson(0.05, (80, 66)))
    sample = dict(dqlm.read(table, id="id", time="time", value="y"))
    (pool,) = learn_pools(MODEL, sample, 1, {}).values()
    assert pool.dependence.shares[0, 0] < 0.05


def pinball(frame, truth):
    errors = truth[:, None] - frame.to_numpy()
    return np.maximum(
        errors * frame.columns.to_numpy(), errors * (frame.columns.to_numpy() - 1)
    ).mean()


def test_unrelated_series_lose_nothing():
    rng, count = np.random.default_rng(1), 90
    t, kinds = np.arange(len(MONTHS)), np.arange(count)[:, None] % 3
    walks, noise = rng.normal(size=(2, count, len(t)))
    waves = 8 * np.sin(2 * np.pi * (t / 12 + rng.random((count, 1))))
    y = 100 + noise + np.choose(kinds, [2 * walks.cumsum(axis=1), waves, 0.4 * t + 0 * noise])
    data = panel(long(y[:, :-4]))
    alone, pooled = (wide(data.forecast(MODEL, 4, pool=pool)) for pool in (False, True))
    assert not alone.equals(pooled)
    assert pinball(pooled, y[:, -4:].ravel()) < 1.01 * pinball(alone, y[:, -4:].ravel())


@pytest.mark.parametrize("totals", [None, True])
def test_a_wild_or_bad_series_harms_no_other(totals):
    table, model = shops().drop(columns="promotion"), dqlm.Model(dqlm.Trend() + dqlm.Seasonal(12))
    wild = table[table.id == "s00"].assign(id="wild", y=lambda f: 10.0 ** (f.index % 13))
    signed = table[table.id == "s00"].assign(id="signed", y=lambda f: f.y - 900)
    bad = table[table.id == "s00"].assign(id="bad", y="n/a?")
    before = wide(panel(table).forecast(model, 2, pool=True, totals=totals)).loc[:"s99"]
    after = panel(pd.concat([table, wild, signed, bad]))
    with expecting("failed: bad"):
        after = after.forecast(model, 2, pool=True, totals=totals)
    assert after.status().set_index("id").status["bad"] == "failed"
    assert wide(after).loc[before.index].to_numpy() == pytest.approx(before.to_numpy(), rel=0.05)


def test_nothing_after_an_origin_moves_a_forecast_made_at_it():
    table = shops(6).drop(columns="promotion")
    changed = table.assign(y=table.y.where(table.time <= MONTHS[-6], 3 * table.y + 7))
    settings = {"horizon": 2, "origins": 6, "baselines": False, "table": "forecasts", "pool": True}
    first, second = (
        panel(each).backtest(MODEL, **settings).to_frame() for each in (table, changed)
    )
    early = first.origin <= MONTHS[-6]
    assert first.value[early].equals(second.value[early])
    assert not first.value[~early].equals(second.value[~early])

    past = panel(table[table.time <= first.origin.min()]).forecast(MODEL, 2, pool=True).to_frame()
    assert first.value[first.origin == first.origin.min()].to_numpy() == pytest.approx(past.value)

    # A series that stopped early learns nothing from the others' later values.
    stopped = [each[(each.id != "s00") | (each.time <= MONTHS[-6])] for each in (table, changed)]
    with expecting("s00: It ends at"):
        first, second = (
            wide(panel(each).forecast(MODEL, 2, pool=True)).loc["s00"] for each in stopped
        )
    assert first.equals(second)


def test_paths_add_up_and_totals_allow_for_moving_together():
    data = panel(shops(promoted=0))
    rows = data.forecast(MODEL, 2, pool=True, totals="region", paths=800, seed=1).to_frame()
    paths = rows.astype({"id": str}).pivot(index=["horizon", "path"], columns="id", values="value")
    series = paths.filter(regex=r"^s\d")
    assert (series.sum(axis=1) == paths["total"]).all()
    assert (series.iloc[:, ::2].sum(axis=1) == paths["region=North"]).all()
    # The shared noise has 58% of the variance of a change.
    correlations = series.loc[1].corr().to_numpy()[np.triu_indices(16, 1)]
    assert correlations.mean() == pytest.approx(0.58, abs=0.2)
    found = wide(data.forecast(MODEL, 2, pool=True, totals="region")).loc["total", 1]
    assert found.to_numpy() == pytest.approx(
        paths.loc[1, "total"].quantile([0.1, 0.5, 0.9]), rel=0.02
    )


def test_a_total_follows_a_season_that_no_one_series_shows():
    season = 1.5 * np.sin(np.arange(len(MONTHS) + 12) * np.pi / 6)
    y = 30 + season[:-12] + np.random.default_rng(11).normal(0, 5, (60, len(MONTHS)))
    data, truth = panel(long(y)), 60 * (30 + season[-12:])
    own = wide(data.forecast(MODEL, 12, totals=True))[0.5]
    summed = own.drop("total").groupby("horizon").sum()
    assert np.abs(own["total"] - truth).mean() < 0.75 * np.abs(summed - truth).mean()


def test_a_total_says_which_series_it_lacks():
    table = shops(6).drop(columns="promotion")
    table = table.assign(y=table.y.astype(object).where(table.id != "s01", "n/a?"))
    with expecting("2 with warnings, 1 failed"):
        status = panel(table).forecast(MODEL, 1, totals=["region"]).status().set_index("id")
    assert status.status["region=North"] == "ok"
    assert "leaves out 1 of its 6 series" in status.reason["total"]


def test_small_series_keep_their_total_beside_huge_ones():
    rates = np.array([3e9] * 3 + [3] * 5)[:, None]
    table = long(np.random.default_rng(8).poisson(rates, (8, 48)), size=np.where(rates > 3, 1, 0))
    found = wide(panel(table).forecast(MODEL, 1, totals="size")).loc["size=0", 1]
    assert found.to_numpy() == pytest.approx([10, 15, 20], abs=15**0.5)


def test_a_group_of_one_sums_over_time_as_its_series_does():
    noise = np.random.default_rng(9).normal(size=(9, 72))
    y = 100 + np.vstack([noise[:1], noise[1:].cumsum(axis=1)])
    table = long(y, kind=np.array(["noise"] + ["walk"] * 8)[:, None])
    found = wide(panel(table).forecast(MODEL, 12, total=True, totals="kind")).xs(12, level=1)
    widths = found[0.9] - found[0.1]
    assert widths["kind=noise"] == pytest.approx(widths["s00"], rel=0.2)


def test_two_series_that_move_as_one_have_twice_the_width():
    walk, *noises = np.random.default_rng(10).normal(size=(3, 72))
    found = wide(panel(long(100 + walk.cumsum() + 0.1 * np.array(noises))).forecast(
        MODEL, 1, totals=True
    ))  # fmt: skip
    widths = (found[0.9] - found[0.1]).xs(1, level=1)
    assert widths["total"] == pytest.approx(2 * widths["s00"], rel=0.15)


def test_a_panel_too_short_to_learn_from_says_so():
    data = panel(long(np.array([[3.0, 5, 4], [7, 6, 9], [1, 2, 2.5]])))
    with expecting("4 with warnings"):
        reasons = data.forecast(MODEL, 1, pool=True, totals=True).status().set_index("id").reason
    assert "not pooled" in reasons["s00"]
    assert "summed as independent" in reasons["total"]


def test_blank_names_fall_back_to_the_id_and_a_lone_series_keeps_its_own():
    table = shops(3)[["id", "time", "y"]]
    table["shop"] = np.where(table.id == "s00", "Mill Road", None)
    found = panel(table, names="shop").forecast(MODEL, 1).to_frame()
    assert list(found.name.unique()) == ["Mill Road", "s01", "s02"]
    lone = dqlm.Panel(table[table.id == "s00"], names="shop", threads=1).forecast(MODEL, 1)
    assert set(lone.to_frame().name) == {"Mill Road"}


def test_the_numbers_do_not_depend_on_workers_or_partitions(tmp_path):
    table, options = shops(8).drop(columns="promotion"), {"pool": True, "totals": ["region"]}
    table["y"] /= 7
    local = wide(panel(table).forecast(MODEL, 2, **options))
    table[::-1].to_parquet(tmp_path / "data", partition_cols=["region"])
    with ThreadPoolExecutor(3) as executor:
        folder = panel(tmp_path / "data", executor=executor)
        assert wide(folder.forecast(MODEL, 2, **options)).equals(local)
        folder.forecast(MODEL, 2, output=tmp_path / "out", **options)
    assert len(pd.read_parquet(tmp_path / "out")) == local.size


def test_the_numbers_do_not_depend_on_the_chunks(monkeypatch):
    table = shops(9).assign(y=lambda f: f.y.where(f.time < MONTHS[-2]) / 7)
    data, found = panel(table, regressors="promotion"), []
    for size in 128, 2:
        monkeypatch.setattr("dqlm.panel.forecasts.CHUNK_SERIES", size)
        found.append(wide(data.forecast(MODEL, 2, pool=True, totals="region")))
    assert found[0].equals(found[1])


def test_a_late_hub_file_sums_the_weeks_that_it_names():
    weeks = pd.date_range("2023-01-07", periods=60, freq="W-SAT")
    rng = np.random.default_rng(5)
    data = panel(long(rng.poisson(500 * np.exp(rng.normal(0, 0.1, 60).cumsum()), (6, 60)), weeks))
    day, options = weeks[-1] + pd.Timedelta(weeks=2), {"pool": True, "totals": True}
    with expecting("horizon 0 is 2 weeks ahead"):
        late = data.forecast(MODEL, 2, format="flusight", reference_date=day.date(), **options)
    rows = late.to_frame().query("location == 'total' and output_type_id == '0.5'")
    assert list(pd.to_datetime(rows.target_end_date)) == [day, day + pd.Timedelta(weeks=1)]
    expected = wide(data.forecast(MODEL, 3, **options)).loc["total", 0.5][1:]
    assert rows.value.to_numpy() == pytest.approx(expected.to_numpy(), rel=0.02)


def test_a_pooled_tracker_forecasts_as_a_pooled_panel(tmp_path):
    table = shops(6)[["id", "time", "y"]]
    tracker = dqlm.PanelTracker(MODEL, pool=True, threads=1)
    tracker.update(table)
    tracker.save(tmp_path / "state")
    found = wide(dqlm.PanelTracker.load(tmp_path / "state").forecast(2))
    expected = wide(panel(table).forecast(MODEL, 2, pool=True))
    assert found.to_numpy() == pytest.approx(expected.to_numpy())


@pytest.mark.parametrize("evolution", [0, dqlm.Discount(0.999)], ids=["hierarchy", "two passes"])
def test_a_pooled_fit_draws_coefficients_together(evolution):
    rng, count = np.random.default_rng(2), 20
    x, slopes = rng.normal(size=(count, 24)), rng.normal(1, 0.1, (count, 1))
    data = panel(long(slopes * x + rng.normal(size=x.shape) * 1.5, x=x), regressors="x")
    terms = dqlm.Trend(evolution=evolution) + dqlm.Regression("x", static=True)
    model = dqlm.Model(terms, [0.25, 0.5])
    alone, pooled = (data.fit(model, table="coefficients", pool=pool) for pool in (False, True))
    errors = []
    for result in alone, pooled:
        last = result.to_frame().query("quantile == 0.5").groupby("id", observed=True).last()
        errors.append(np.sqrt(((last.estimate - slopes[:, 0]) ** 2).mean()))
    assert errors[1] < 0.6 * errors[0]
    assert ((last.lower < slopes[:, 0]) & (slopes[:, 0] < last.upper)).mean() >= 0.85
    common = pooled.common()
    assert list(common["quantile"]) == [0.25, 0.5]
    assert ((common.lower < 1) & (common.upper > 1) & (common.upper - common.lower < 0.6)).all()

    paths = data.fit(model, pool=True).to_frame().query("quantile == 0.5 and id == 's00'")
    assert np.polyfit(x[0], paths.estimate, 1)[0] == pytest.approx(last.estimate["s00"], abs=0.02)


def test_random_effects_match_quadrature():
    b, v = np.array([0.3, 1.1, 2.0, 1.4, -0.2]), np.array([0.1, 0.3, 0.2, 0.5, 0.4])
    scale = np.median(np.abs(b - np.median(b))) + np.sqrt(np.median(v))
    mu, tau = np.linspace(-12, 14, 1301)[:, None], np.linspace(0, 25, 1251)
    density = stats.halfcauchy.pdf(tau, scale=scale) * np.prod(
        [stats.norm.pdf(bi, mu, np.sqrt(vi + tau**2)) for bi, vi in zip(b, v, strict=True)], axis=0
    )

    def mean(f):
        return integrate.trapezoid(f * density).sum() / integrate.trapezoid(density).sum()

    found = RandomEffects.of(b, v)
    assert found.common() == pytest.approx((mean(mu), mean(mu**2) - mean(mu) ** 2), rel=0.01)
    assert found.own(b[2], v[2])[0] == pytest.approx(
        mean((b[2] * tau**2 + mu * v[2]) / (v[2] + tau**2)), rel=1e-3
    )


def test_the_hierarchy_recovers_the_coefficients_mean_and_spread():
    rng = np.random.default_rng(3)
    X, beta = rng.normal(size=(600, 30, 2)), rng.normal([1, -2], [0.5, 0.2], (600, 2))
    rows = np.dstack([X, (X * beta[:, None]).sum(axis=2) + rng.normal(size=(600, 30))])
    mean, sd = parent_of(rows.swapaxes(1, 2) @ rows, np.full(2, 3.0), np.zeros(2, np.int64))
    assert mean == pytest.approx([1, -2], abs=0.07)  # Three standard errors
    assert sd == pytest.approx([0.5, 0.2], abs=0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.forecast(MODEL, 1, totals="country"), "country"),
        (lambda p: p.forecast(MODEL, 1, pool="yes"), "pool must be"),
        (lambda p: p.fit(MODEL, pool=True), "one scale"),
        (lambda p: p.fit(dqlm.Model(dqlm.Trend()), pool=True, method="filter"), "has none"),
        (lambda p: p.forecast(MODEL, 1).common(), "pool=True"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(dqlm.InputError, match=message):
        call(panel(shops(3)))


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shops(8).assign(shop=lambda f: "Shop " + f.id).to_csv("sales.csv", index=False)
    common = "sales.csv --id id --value y"
    assert main(f"forecast {common} --horizon 2 -o alone.csv".split()) == 0
    assert "--pool may well improve" in capsys.readouterr().err
    words = (
        f"forecast {common} --horizon 2 --pool --totals region,region --names shop "
        "--plot p.png -o o.csv"
    )
    assert main(words.split()) == 0
    rows = pd.read_csv("o.csv").drop_duplicates("id")
    assert list(rows.name[-4:]) == ["Shop s07", "region=North", "region=South", "total"]
    assert (tmp_path / "p.png").exists()
    assert main(f"report {common} --pool --names shop --detail s01 -o r.html".split()) == 0
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "What was shared" in page
    assert "Shop s01 (s01)" in page
    stated = "--trend 1 --season 12 --regressor promotion --static --transform log --quantiles 0.5"
    assert main(f"fit {common} {stated} --pool --table common -o c.csv".split()) == 0
    assert pd.read_csv("c.csv").estimate[0] == pytest.approx(np.log(1.5), abs=0.04)


@pytest.mark.parametrize("age", [6, 10])
def test_a_young_shop_closes_when_the_others_do_unless_it_has_opened_then(age):
    days = pd.date_range("2023-01-02", periods=140)
    y = np.random.default_rng(0).poisson(100.0 * (days.day_of_week != 0), (12, 140)).astype(float)
    y[0, :-age] = y[1, :-7] = np.nan
    y[1, -7] = 100
    table = pd.DataFrame(y.T, days).add_prefix("s").stack().dropna().rename("y")
    data = panel(table.rename_axis(["time", "id"]).reset_index())
    monday = wide(data.forecast(MODEL, 1, pool=True, totals=True)).xs(1, level="horizon")
    assert (monday.drop(["s1", "total"]) == 0).all(axis=None)
    assert monday.loc["s1", 0.9] > 80


def test_totals_of_a_young_series_beside_old_ones_raise_no_numerical_warning():
    table = shops(4)[["id", "time", "y"]].query("id != 's00' or time > @MONTHS[-9]")
    assert np.isfinite(wide(panel(table).forecast(MODEL, 2, totals=True))).all(axis=None)
