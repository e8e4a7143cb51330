"""A panel gives what its series would give alone, and one bad series costs only itself."""

import io
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from fitting import expecting
from pandas.testing import assert_frame_equal
from panels import rows_of, sales, series_of

import dqlm

LEVEL = dqlm.Model(dqlm.Trend())


def statuses(result):
    return result.status().set_index("id")


@pytest.mark.parametrize("model", [dqlm.Model(), LEVEL], ids=["automatic", "stated"])
@pytest.mark.parametrize(
    ("options", "alone"),
    [
        ({}, lambda forecast: forecast.to_frame()),
        ({"format": "wide"}, lambda forecast: forecast.to_wide()),
        ({"total": True}, lambda forecast: forecast.total()),
        ({"above": 6}, lambda forecast: forecast.probability(above=6)),
        ({"below": 6}, lambda forecast: forecast.probability(below=6)),
    ],
)
def test_forecasts_equal_those_of_each_series_alone(model, options, alone):
    data = sales([30, 41])
    with expecting("It ends at"):
        frame = dqlm.Panel(data).forecast(model, 3, **options).to_frame()
    assert frame.columns[0] == "id"
    for id in ("001", "002"):
        assert_frame_equal(rows_of(frame, id), alone(model.fit(series_of(data, id)).forecast(3)))


def test_the_hub_format_has_the_id_as_its_location():
    data = sales([30, 41])
    with expecting("It ends at"):
        frame = dqlm.Panel(data).forecast(LEVEL, 2, format="hub", target="sales").to_frame()
    alone = [
        LEVEL.fit(series_of(data, id)).forecast(2).to_hub("sales", id) for id in ("001", "002")
    ]
    assert_frame_equal(frame, pd.concat(alone, ignore_index=True))


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2021-03-27", periods=26, freq="h", tz="Europe/Lisbon"),
        pd.period_range("2001Q1", periods=26, freq="Q"),
        pd.RangeIndex(1990, 2016),
    ],
)
def test_ragged_series_keep_their_own_times_in_the_type_given(times, monkeypatch):
    monkeypatch.setattr("dqlm.panel.runner._CHUNKS_A_WORKER", 1)
    values = np.random.default_rng(0).normal(size=26)
    spans = {str(n): slice(n % 3, 26 - n % 4) for n in range(12)}
    parts = [pd.DataFrame({"id": i, "time": times[s], "y": values[s]}) for i, s in spans.items()]
    with expecting("It ends at" if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex) else None):
        frame = dqlm.Panel(pd.concat(parts), id="id", threads=1).forecast(LEVEL, 2).to_frame()
    for id, span in spans.items():
        alone = LEVEL.fit(pd.Series(values[span], times[span])).forecast(2).to_frame()
        assert_frame_equal(rows_of(frame, id), alone)


def test_fits_and_backtests_equal_those_of_each_series_alone():
    data = sales([30, 41])
    panel, y = dqlm.Panel(dqlm.read(data)), series_of(data, "002")
    assert_frame_equal(rows_of(panel.fit(LEVEL).to_frame(), "002"), LEVEL.fit(y).to_frame())
    scores = panel.backtest(LEVEL, horizon=2, origins=4).to_frame()
    alone = dqlm.backtest(LEVEL, y, horizon=2, origins=4).scores()
    assert_frame_equal(rows_of(scores, "002"), alone)


def test_paths_repeat_with_a_seed_and_differ_between_twin_series():
    one = sales([30])
    twins = pd.concat([one, one.assign(unique_id="twin")])
    both = dqlm.Panel(twins).forecast(LEVEL, 3, paths=50, seed=4).to_frame()
    only = dqlm.Panel(one).forecast(LEVEL, 3, paths=50, seed=4).to_frame()
    assert list(both.columns) == ["id", "origin", "time", "horizon", "path", "value"]
    assert_frame_equal(rows_of(both, "001"), rows_of(only, "001"))
    assert (rows_of(both, "001")["value"] != rows_of(both, "twin")["value"]).mean() > 0.5


@pytest.mark.parametrize("verb", ["fit", "forecast"])
def test_lengths_1_2_5_and_74_all_finish_and_the_short_ones_are_doubted(verb):
    panel = dqlm.Panel(sales([1, 2, 5, 74]))
    with pytest.warns(dqlm.FitWarning, match="4 series: 1 ok, 3 with warnings") as caught:
        result = panel.fit(dqlm.Model()) if verb == "fit" else panel.forecast(dqlm.Model(), 2)
    assert len(caught) == 1
    assert list(result.status()["status"]) == ["warning", "warning", "warning", "ok"]
    assert "too few" in statuses(result).loc["003", "reason"]
    assert result.to_frame()["id"].nunique() == 4


@pytest.mark.parametrize(
    ("name", "place"), [("threads", "Panel itself"), ("quantiles", "the Model"), ("X", "future=")]
)
def test_an_argument_in_the_wrong_place_is_shown_the_right_one(name, place):
    panel = dqlm.Panel(sales([20]))
    for call in (panel.fit, panel.backtest, lambda model, **more: panel.forecast(model, 1, **more)):
        with pytest.raises(dqlm.InputError, match=place):
            call(LEVEL, **{name: 1})


def test_a_series_too_short_to_backtest_fails_alone():
    with expecting("001: A backtest 1 ahead needs at least 2 steps"):
        result = dqlm.Panel(sales([1, 40])).backtest(LEVEL, origins=3)
    assert list(result.status()["status"]) == ["failed", "ok"]
    assert set(result.to_frame()["id"]) == {"002"}


def test_each_kind_of_bad_row_fails_only_its_own_series():
    data = sales([20] * 7).astype(str)
    data.loc[3, "ds"] = "2015-13-45"
    data.loc[25, "ds"] = ""
    data.loc[47, "y"] = "broken"
    data.loc[65, "ds"] = data.loc[64, "ds"]
    data.loc[85, "y"] = "-1"
    data.loc[105, "unique_id"] = ""
    model = dqlm.Model(dqlm.Trend(), bounds=(0, None))
    with expecting("2 ok, 0 with warnings, 6 failed"):
        result = dqlm.Panel(io.StringIO(data.to_csv(index=False))).forecast(model, 2)
    failed = statuses(result).query("status == 'failed'")["reason"].to_dict()
    clues = {
        "001": "'2015-13-45' in line 5",
        "002": "no time in line 27",
        "003": "line 49",
        "004": "2015-05",
        "005": "lower bound",
        "": "no id in line 107",
    }
    assert failed.keys() == clues.keys()
    assert all(clue in failed[id] for id, clue in clues.items()), failed
    clean = dqlm.Panel(sales([20] * 7)).forecast(model, 2).to_frame()
    assert_frame_equal(rows_of(result.to_frame(), "007"), rows_of(clean, "007"))


def test_a_bad_time_fails_one_series_when_the_id_is_implied():
    data = sales([20, 20]).astype(str).rename(columns={"unique_id": "series"})
    data.loc[30, "ds"] = "soon"
    assert list(dqlm.read(io.StringIO(data.to_csv(index=False))).failures) == ["002"]


def test_dates_in_both_orders_still_stop_the_file():
    rows = [f"a,{day}/01/2020,1" for day in range(10, 20)] + ["b,01/25/2020,1", "c,01/02/2020,1"]
    with pytest.raises(dqlm.InputError, match="01/25/2020"):
        dqlm.read(io.StringIO("\n".join(["unique_id,ds,y", *rows])))


def test_ids_given_only_once_for_each_block_stop_the_file():
    data = sales([20, 20])
    data.loc[data["unique_id"].duplicated(), "unique_id"] = ""
    with pytest.raises(dqlm.InputError, match="no id in row 2"):
        dqlm.Panel(data)


def test_future_regressors_are_matched_by_id():
    data = sales([32, 32, 32]).assign(price=np.random.default_rng(2).normal(size=96))
    ahead = data["ds"] > "2017-06-01"
    future = data[ahead & (data["unique_id"] != "002")].drop(columns="y")
    model = dqlm.Model(dqlm.Trend() + dqlm.Regression("price"))
    with expecting("002: Future values of 'price'"):
        result = dqlm.Panel(data[~ahead], regressors="price", future=future).forecast(model, 2)
    assert list(result.status()["status"]) == ["ok", "failed", "ok"]
    assert "price" in statuses(result).loc["002", "reason"]
    own = data[data["unique_id"] == "003"].set_index("ds")
    alone = model.fit(own["y"][:30], own[["price"]][:30]).forecast(2, own[["price"]][30:])
    assert_frame_equal(rows_of(result.to_frame(), "003"), alone.to_frame())


def test_more_workers_give_the_same_numbers():
    data = sales(range(1, 25))

    def run(**workers):
        panel = dqlm.Panel(data, **workers)
        with expecting("23 with warnings"):
            results = panel.forecast(LEVEL, 2), panel.forecast(LEVEL, 2, paths=3, seed=1)
        return [frame for result in results for frame in (result.to_frame(), result.status())]

    with ThreadPoolExecutor(5) as threads, ProcessPoolExecutor(1, get_context("spawn")) as pool:
        others = run(threads=2), run(executor=threads), run(executor=pool)
    expected = run(threads=1)
    for frames in others:
        for frame, alone in zip(frames, expected, strict=True):
            assert_frame_equal(frame, alone, check_exact=True)


def test_chunks_of_many_ragged_series_equal_chunks_of_one(monkeypatch):
    data = sales(range(1, 13))
    data = data[(data["ds"] > "2015-02") | (data["unique_id"] < "007")]
    with expecting("11 with warnings"):
        alone = dqlm.Panel(data, threads=1).forecast(LEVEL, 2).to_frame()
    monkeypatch.setattr("dqlm.panel.runner._CHUNKS_A_WORKER", 1)
    for threads in (1, 2):
        with expecting("11 with warnings"):
            assert_frame_equal(
                dqlm.Panel(data, threads=threads).forecast(LEVEL, 2).to_frame(), alone
            )


def test_output_is_written_and_survives_a_run_in_which_all_fail(tmp_path):
    panel, path = dqlm.Panel(sales([20] * 9)), tmp_path / "out.parquet"
    result = panel.forecast(LEVEL, 2, output=path)
    with pytest.raises(dqlm.InputError, match="written to"):
        result.to_frame()
    with pytest.raises(dqlm.InputError, match="9 failed"):
        panel.forecast(dqlm.Model(bounds=(1000, None)), 2, output=path)
    assert_frame_equal(pd.read_parquet(path), panel.forecast(LEVEL, 2).to_frame())


def test_the_input_is_never_overwritten(tmp_path):
    sales([20, 20]).to_csv(path := tmp_path / "sales.csv", index=False)
    with pytest.raises(dqlm.InputError, match="also an input"):
        dqlm.Panel(path).fit(LEVEL, output=path)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda panel: panel.forecast(LEVEL, 0), "horizon"),
        (lambda panel: panel.forecast(12, 1), "dqlm.Model"),
        (lambda panel: panel.forecast(LEVEL, 1, above=1, total=True), "Ask for one"),
        (lambda panel: panel.forecast(LEVEL, 1, paths=2, format="hub"), "no hub format"),
        (lambda panel: panel.fit(dqlm.Model(dqlm.Regression("x"))), r"regressors=\['x'\]"),
        (lambda panel: panel.fit(LEVEL, metod="ep"), "metod"),
        (lambda panel: panel.fit(LEVEL, table="jumps"), "evolution_df"),
        (lambda panel: panel.backtest(LEVEL, horizon=0), "horizon"),
        (lambda panel: dqlm.Panel(sales([9]), threads=0), "threads"),
        (lambda panel: dqlm.Panel(sales([9]), executor=4), "Executor"),
    ],
)
def test_a_bad_request_is_refused_once_and_not_for_each_series(call, message):
    with pytest.raises(dqlm.InputError, match=message) as error:
        call(dqlm.Panel(sales([9, 9])))
    assert "failed" not in str(error.value)


def test_settings_are_checked_by_name_and_flags_may_be_numpys():
    rows = pd.DataFrame({"id": "a", "time": range(12), "y": np.sin(np.arange(12))})
    panel, model = dqlm.Panel(rows, id="id"), dqlm.Model(dqlm.Trend())
    with pytest.raises(dqlm.InputError, match=r"'origins'.*not 'orgins'"):
        panel.backtest(model, orgins=2)
    with pytest.raises(dqlm.InputError, match="total must be"):
        panel.forecast(model, 2, total=2)
    totals = (panel.forecast(model, 2, total=flag).to_frame() for flag in (True, np.True_))
    pd.testing.assert_frame_equal(*totals)
