"""Nowcasts cover, find the delays, and give one answer for every form of the same reports."""

import numpy as np
import pandas as pd
import pytest
from bs4 import BeautifulSoup
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import dqlm
from dqlm import FitWarning, InputError, nowcast
from dqlm.nowcasting.delays import Delays, shares_reported
from dqlm.nowcasting.errors import _quantiles
from dqlm.nowcasting.model import Moments

SHARES = np.array([0.3, 0.35, 0.2, 0.1, 0.05])
START = pd.Timestamp("2024-01-01")


def reports(means, shares=SHARES, step="1D", seed=0):
    """Poisson counts by both dates, with those that come after the last event."""
    counts = np.random.default_rng(seed).poisson(np.asarray(means)[:, None] * shares)
    times, delays = np.indices(counts.shape).reshape(2, -1)
    onset = START + times * pd.Timedelta(step)
    table = {"onset": onset, "reported": onset + delays * pd.Timedelta(step), "n": counts.ravel()}
    return pd.DataFrame(table)


def known(table):
    return table[table.reported <= table.onset.max()]


def line_list(table):
    return table.loc[table.index.repeat(table.n)].drop(columns="n").reset_index(drop=True)


def snapshots(table):
    """Every release of the whole series."""
    return pd.concat(
        table[table.reported <= day].groupby("onset").n.sum().reset_index().assign(reported=day)
        for day in table.reported.unique()
    )


def latest(result, **options):
    return result.to_frame(last=1, **options).set_index("quantile").value


def test_with_no_effects_the_delays_are_the_chain_ladders():
    cumulative = np.random.default_rng(0).poisson(1e6 * SHARES, (30, 5)).cumsum(axis=1)
    delays = Delays(1, 1, 4)
    for origin, row in enumerate(cumulative[:, None].astype(float)):
        delays.learn(origin, row[:, :-1], row[:, 1:])
    totals = cumulative.sum(axis=0)
    assert_allclose(shares_reported(delays.odds())[0], totals / totals[-1], rtol=1e-3)


def test_at_a_steady_rate_what_is_to_come_is_poisson():
    result = nowcast(known(reports([100] * 300, step="7D")), value="n")
    assert result.max_delay == 4
    assert_allclose(result.delays().share, SHARES, atol=0.03)
    last = result.to_frame(last=1)
    # Its rate is estimated, with a standard error of about 2.5.
    assert_allclose(last.value - last.reported, stats.poisson.ppf(last["quantile"], 70), atol=7)


@pytest.mark.parametrize("peak", [5, 2000])
def test_it_covers_through_an_epidemic(peak):
    means = peak * (0.1 + np.exp(-(((np.arange(200) - 140) / 25) ** 2)))
    backtest = nowcast(known(reports(means)), value="n", quantiles=[0.05, 0.5, 0.95]).backtest(120)
    scores = backtest.scores().iloc[0]
    assert 0.85 < scores.coverage < (0.99 if peak < 10 else 0.95)  # Small counts land on the ends.
    assert scores.ratio < (0.5 if peak < 10 else 0.05)


def test_delays_that_vary_widen_even_a_short_historys_nowcast():
    rng, inside = np.random.default_rng(0), []
    for seed in range(12):
        first = rng.beta(8, 8, (25, 1))
        table = reports(3000 * rng.lognormal(0, 0.3, 25), np.c_[first, 1 - first], "7D", seed)
        low, high = latest(nowcast(known(table), value="n", quantiles=[0.05, 0.95]))
        inside.append(low < table.n[-2:].sum() < high)
    assert sum(inside) >= 9  # With a chance of 0.9 each, fewer has one of 3%.


def test_a_bias_that_many_past_nowcasts_share_is_corrected():
    finals = np.random.default_rng(1).poisson(1100, (30, 100, 1)).astype(float)
    none, expected = 0 * finals, np.full(finals.shape, 1000.0)
    then = Moments(reported=none, mean=expected, withdrawn=none, variance=expected)
    since = Moments(reported=finals, mean=finals, withdrawn=none, variance=none)
    medians = _quantiles(then, since, 7, np.zeros(1))
    assert ((medians > 1050) & (medians < 1110)).all()  # Part of a correction is held back.


def test_the_weekday_of_the_events_stands_in_for_a_first_report_that_says_little():
    means = np.resize([300, 300, 300, 300, 300, 90, 90], 139)  # It ends on a Saturday.
    table = known(reports(means, np.array([0.01, 0.7, 0.29])))
    assert latest(nowcast(table, value="n"))[0.5] == pytest.approx(90, rel=0.2)


def test_a_surge_after_a_steady_past_is_believed():
    table = known(reports([20] * 59 + [100], step="7D"))
    scaled_up = table.n.iloc[-1] / SHARES[0]
    assert latest(nowcast(table, value="n"))[0.5] == pytest.approx(scaled_up, rel=0.1)


def test_a_backtest_is_the_nowcast_of_that_day():
    table = known(reports(np.linspace(20, 90, 90)))
    past = nowcast(table, value="n", max_delay=4).backtest(5).to_frame()
    origin = past.origin.min()
    then = nowcast(table, value="n", max_delay=4, as_of=origin).to_frame(last=4)
    rows = past[past.origin == origin].reset_index(drop=True)
    assert_frame_equal(rows[then.columns], then)
    assert rows.observed.iloc[-1] == table[table.onset == origin].n.sum()


def test_nothing_is_reported_at_weekends():
    table = reports([200] * 140)
    wait = (7 - table.reported.dt.day_of_week).where(lambda days: days <= 2, 0)
    table["reported"] += pd.to_timedelta(wait, "D")
    for day in pd.date_range("2024-05-10", periods=4):  # From Friday to Monday
        rows = nowcast(table, value="n", as_of=day, max_delay=6).to_frame().query("quantile == 0.5")
        assert rows.time.iloc[-1] == day
        assert_allclose(rows.value, table.groupby("onset").n.sum()[rows.time], rtol=0.2)


def test_delays_that_have_shortened_are_followed():
    before, after = reports([500] * 160), reports([500] * 160, np.array([0.7, 0.2, 0.1]))
    table = pd.concat([before[before.onset < "2024-05-01"], after[after.onset >= "2024-05-01"]])
    result = nowcast(known(table), value="n")
    assert result.delays().share[0] == pytest.approx(0.7, abs=0.07)
    assert latest(result)[0.5] == pytest.approx(500, rel=0.1)


def test_corrections_may_take_a_count_down():
    table = reports([400] * 80, np.array([1.0, 0.2]), "7D")
    table.loc[table.reported > table.onset, "n"] *= -1
    result = nowcast(known(table), value="n")
    assert_allclose(result.delays().share, [1.25, -0.25], atol=0.03)
    last = result.to_frame(last=1)
    assert (last.value < last.reported).all()
    assert latest(result)[0.5] == pytest.approx(last.reported[0] - 80, abs=12)


def test_a_small_stratum_borrows_the_trend_and_the_delays():
    wave = np.exp(1.5 * np.sin(np.arange(150) / 8))
    late = np.array([0.1, 0.2, 0.3, 0.3, 0.1])
    large, small = reports(800 * wave, late), reports(12 * wave, late, seed=1)
    both = known(pd.concat([large.assign(id="large"), small.assign(id="small")]))
    together = nowcast(both, value="n", id="id", max_delay=4).backtest(80).scores("id")
    alone = nowcast(known(small), value="n", max_delay=4).backtest(80).scores()
    assert together.set_index("id").loss["small"] < 0.9 * alone.loss[0]


def test_totals_allow_for_errors_that_offset_each_other():
    table = known(pd.concat([reports([90] * 120, seed=n).assign(id=n) for n in range(4)]))
    result = nowcast(table, value="n", id="id", quantiles=[0.025, 0.5, 0.975])
    parts = result.to_frame(last=7).groupby("quantile")[["value", "reported"]].sum()
    whole = result.total(7, by_id=False)
    assert whole.reported.tolist() == parts.reported.tolist()
    assert whole.value[1] == pytest.approx(parts.value[0.5], rel=0.01)
    # About 4 · 90 · 1.25 Poisson cases are to come.
    assert np.ptp(whole.value) == pytest.approx(2 * 1.96 * 450**0.5, rel=0.35)
    assert list(result.total(7).columns) == ["id", "time", "quantile", "value", "reported"]


def test_every_form_of_the_reports_gives_one_answer(tmp_path):
    table = known(reports([60] * 40, step="7D"))
    expected = nowcast(table, value="n").to_frame()
    assert_frame_equal(nowcast(line_list(table)[::-1]).to_frame(), expected)
    releases = snapshots(table)
    assert_frame_equal(nowcast(releases, value="n", snapshots=True).to_frame(), expected)
    for day, rows in releases.groupby("reported"):
        name = f"cases_{day + pd.Timedelta(days=9):%Y%m%d}.csv"  # Over a week later
        rows[["onset", "n"]].to_csv(tmp_path / name, index=False)
    (tmp_path / "README.md").write_text("Weekly cases")
    found = nowcast(tmp_path).to_frame()
    assert_frame_equal(found.astype({"time": expected.time.dtype}), expected)
    with pytest.raises(InputError, match="snapshots=True"):
        nowcast(releases, value="n")
    with pytest.raises(InputError, match="'n' seems to hold counts"):
        nowcast(table)


def test_a_missed_release_is_not_a_week_without_cases():
    table = known(reports([300] * 60, step="7D"))
    missed = table.reported.isin(START + pd.to_timedelta([7 * 50, 7 * 57], "D"))
    table = table.assign(reported=table.reported + missed.astype(int) * pd.Timedelta(days=7))
    assert_allclose(nowcast(table, value="n").delays().share[:5], SHARES, atol=0.03)
    stale = nowcast(table, value="n", as_of=START + pd.Timedelta(weeks=57))
    assert latest(stale)[0.5] == pytest.approx(300, rel=0.1)


def test_days_add_up_to_finished_weeks():
    table = reports([30] * 200, np.full(12, 1 / 12))
    result = nowcast(line_list(table), step="week", as_of="2024-07-10")  # A Wednesday
    last = result.to_frame(last=1)
    week = table[table.onset.between("2024-07-01", "2024-07-07")]
    assert set(last.time) == {pd.Timestamp("2024-07-01")}
    assert last.reported[0] == week[week.reported <= "2024-07-10"].n.sum()
    assert last.value.iloc[0] < week.n.sum() < last.value.iloc[-1]
    assert any("step under way" in note for note in result.notes)
    assert result.history().value[0] == table[table.onset < "2024-01-08"].n.sum()


def test_a_first_week_is_left_out_if_the_list_begins_partway_through_it():
    cases = line_list(known(reports([30] * 100))).query("onset >= '2024-01-05'")  # A Friday
    busy = nowcast(cases, step="week")
    outbreak = nowcast(pd.concat([cases[:3], cases.query("onset >= '2024-01-08'")]), step="week")
    assert busy.history().time[0] == pd.Timestamp("2024-01-08")
    assert any("begin partway through a step" in note for note in busy.notes)
    assert outbreak.history().iloc[0].tolist() == [START, 3]


def test_a_case_a_month_is_still_nowcast_by_the_day():
    onset = pd.date_range("2022-01-01", periods=14, freq="MS") + pd.to_timedelta(
        np.arange(14) * 5 % 9, "D"
    )
    result = nowcast(pd.DataFrame({"onset": onset, "reported": onset + pd.Timedelta(days=3)}))
    assert result.max_delay == 3


def test_a_line_lists_spellings_of_one_id_are_one_stratum():
    cases = line_list(known(reports([10] * 30))).assign(area="São Luís")
    cases.loc[:2, "area"] = "SAO LUIS", "são luís.", None
    assert nowcast(cases, id="area").total(7).id.unique().tolist() == ["São Luís", "(blank)"]
    cases["area"] = np.where(cases.index % 5, "06", "6")
    assert nowcast(cases, id="area").total(7).id.unique().tolist() == ["06"]


def test_rows_that_cannot_be_used_are_counted_and_named(tmp_path):
    cases = line_list(known(reports([10] * 60)))
    odd = ",2024-02-01\n2024-02-03,NA\n2024-02-09,2024-02-02\n1961-02-09,2024-02-02\n"
    header, rows = cases.to_csv(index=False).split("\n", 1)
    (path := tmp_path / "cases.csv").write_text(f"{header}\n{odd}{rows}")
    with pytest.warns(FitWarning, match="Left out 1 row") as caught:
        result = nowcast(path)
    assert len(caught) == 4
    assert result.left_out().row.tolist() == ["line 2", "line 3", "line 4", "line 5"]
    assert_allclose(result.to_frame().value, nowcast(cases).to_frame().value)
    path.write_text(f"{header}\n{rows}2024-02-31,2024-03-01\n")
    with pytest.raises(InputError, match="'2024-02-31' in line") as error:
        nowcast(path)
    assert "--time none" not in str(error.value)
    path.write_text(f"{header}\n{rows}2024-02-09,2025-02-10\n")
    with pytest.raises(InputError, match=f"line {len(cases) + 2} is dated 2025-02-10"):
        nowcast(path)


def test_a_date_that_is_a_little_wrong_moves_neither_end():
    cases = line_list(known(reports([10] * 60)))
    cases.loc[0, "onset"] = pd.Timestamp("2023-01-01")
    with pytest.warns(FitWarning, match="long before the others: row 1"):
        assert nowcast(cases).history().time[0] == START
    cases.loc[0] = pd.to_datetime(["2024-02-27", "2024-03-09"])
    with pytest.raises(
        InputError, match="run to 2024-02-29, but that in row 1 is dated 2024-03-09"
    ):
        nowcast(cases)


def test_running_totals_by_both_dates_are_not_added_up():
    table = known(reports([40] * 60))
    totals = table.assign(n=table.groupby("onset").n.cumsum())
    with pytest.raises(InputError, match="add --snapshots"):
        nowcast(totals, value="n")
    found = nowcast(totals, value="n", snapshots=True, max_delay=4)
    assert_frame_equal(found.to_frame(), nowcast(table, value="n", max_delay=4).to_frame())


def test_a_stratum_that_is_first_reported_later_is_not_known():
    table = reports([10] * 40).assign(area="old")
    table.loc[table.reported > "2024-02-05", "area"] = "new"
    found = nowcast(table, value="n", id="area", as_of="2024-02-01")
    assert found.total(7).id.unique().tolist() == ["old"]


def test_strata_with_a_case_now_and_then_are_covered():
    rates = [25, *[0.03, 0.15, 1.0] * 20]
    shares = stats.nbinom.pmf(np.arange(13), 2, 0.35)
    parts = [reports([rate] * 150, shares, seed=n).assign(id=n) for n, rate in enumerate(rates)]
    table, missed = pd.concat(parts).query("n > 0"), []
    for day in pd.date_range("2024-05-01", periods=4, freq="7D"):
        total = nowcast(table, value="n", id="id", as_of=day, quantiles=[0.025, 0.975]).total(7)
        low, high = total.value.to_numpy().reshape(-1, 2).T
        week = table[table.onset.between(day - pd.Timedelta(days=6), day)].groupby("id").n.sum()
        final = week.reindex(total.id[::2].astype(int), fill_value=0).to_numpy()
        missed += [*((final < low) | (final > high))]
    assert np.mean(missed) < 0.05 + 2 * np.sqrt(0.05 * 0.95 / len(missed))


def test_reports_after_the_longest_delay_still_count_as_reported():
    table = known(reports([50] * 60))
    result = nowcast(table, value="n", max_delay=2)
    assert result.history().value[:50].sum() == table[table.onset < "2024-02-20"].n.sum()
    assert "came later" in result.notes[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"as_of": "2020-01-01"}, "Nothing had been reported"),
        ({"as_of": "soon"}, "Write as_of as"),
        ({"as_of": "2024-01-01"}, "all came in one step"),
        ({"as_of": "2025-01-30"}, "stop on 2024-01-30"),
        ({"time": "reported", "reported": "onset"}, "swapped"),
        ({"max_delay": 0}, "max_delay"),
        ({"step": "hour"}, "that or a coarser one"),
        ({"time": "onset", "reported": "onset"}, "needs two dates"),
        ({"reported": "seen"}, "no column 'seen'"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(InputError, match=message):
        nowcast(known(reports([50] * 30)), value="n", **options)


def test_the_command_writes_each_table_a_picture_and_a_bulletin(cli, tmp_path):
    parts = [line_list(known(reports([8] * 70, seed=n))).assign(area=f"<{n}>") for n in (0, 1)]
    pd.concat(parts).to_csv("cases.csv", index=False, date_format="%d/%m/%Y")
    expected = nowcast("cases.csv", id="area")
    run = cli("nowcast cases.csv --id area --plot now.png --report now.html")
    assert run.frame.value.tolist() == expected.to_frame().value.tolist()
    assert "&lt;1&gt;" in (tmp_path / "now.html").read_text()
    assert len(cli("nowcast cases.csv --id area --total 7 --together --quantiles 0.5").frame) == 1
    assert cli("nowcast cases.csv --table scores").frame.age.tolist() == [0, 1, 2, 3]
    hub = cli("nowcast cases.csv --id area --format hub --target admissions").frame
    assert (hub.horizon.min(), hub.horizon.max(), len(hub)) == (-4, 0, 2 * 5 * 23)
    assert set(hub.reference_date) == {"2024-03-10"}
    assert "no part in a nowcast" in cli("nowcast cases.csv --combine sum").err
    assert cli("nowcast cases.csv -o cases.csv").code == 2
    dqlm.report(expected, "python.html", title="Week 10")
    page = BeautifulSoup((tmp_path / "python.html").read_text("utf-8"), "html.parser")
    assert page.h1.text == "Week 10"
    last = expected.to_frame(last=1, by_id=False).set_index("quantile")
    cells = [cell.text for cell in page.tbody.tr(["th", "td"])]
    assert cells[:3] == ["2024-03-10", f"{last.reported[0.5]:.0f}", f"{last.value[0.5]:.0f}"]
