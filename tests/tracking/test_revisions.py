"""A revision is taken in or stops the run, even where only a checksum is left of the value."""

import struct
import warnings
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dqlm
from dqlm import Model, Tracker, Trend
from dqlm.storage.records import joined_up, pack

LEVEL = Model(Trend(), evolution=0.05, scale=0.4, initial=dqlm.Normal(10, 100))
RNG = np.random.default_rng(1)
DAYS = pd.date_range("2020-01-01", periods=1500, name="date")
Y = pd.Series(RNG.normal(10, 1, 1500), DAYS, name="y").mask(np.arange(1500) == 200)
"""988 steps are forgotten, in ranges of 32."""
UNEVEN = Y.set_axis(DAYS[0] + pd.to_timedelta(RNG.integers(1, 4, 1500).cumsum(), "D")).dropna()


def started(y, steps, gaps="missing"):
    table = dqlm.read(y[:steps].rename_axis("date").reset_index(), gaps=gaps)
    return Tracker.from_fit(LEVEL.fit(table, method="filter"))


def said(tracker, y):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tracker.update(y)
    return " ".join(str(each.message) for each in caught)


def changed(y, *steps):
    y = y.copy()
    y.iloc[list(steps)] = y.iloc[list(steps)].fillna(1) * (1 + 1e-7)
    return y


def span(y, first, last):
    return f"from {y.index[first]:%Y-%m-%d} to {y.index[last]:%Y-%m-%d}"


def packed(tracker):
    return joined_up(pack(tracker._state))


@pytest.mark.parametrize(("y", "gaps"), [(Y, "missing"), (UNEVEN, "skip")], ids=["missing", "skip"])
def test_an_old_revision_gives_the_state_that_the_right_values_would(y, gaps):
    last = len(y) - 513
    for steps, first, final in ([0], 0, 31), ([70, 100], 64, 127), ([last], 960, last):
        tracker, right = started(y, 600, gaps), started(changed(y, *steps), 600, gaps)
        assert said(tracker, y) == said(tracker, y) == said(right, changed(y, *steps)) == ""
        assert f"at least one {span(y, first, final)}. " in said(tracker, changed(y, *steps))
        assert packed(tracker) == packed(right)
        assert said(tracker, changed(y, *steps)) == ""


def test_late_and_swapped_values_are_taken_in_but_rounding_and_repeats_are_no_revision():
    assert span(Y, 192, 223) in said(started(Y, 1500), changed(Y, 200))
    swapped = Y.copy()
    swapped.iloc[[3, 4]] = Y.iloc[[4, 3]].to_numpy()
    assert span(Y, 0, 31) in said(started(Y, 1500), swapped)
    assert said(started(Y, 1500), Y.map(lambda value: float(f"{value:.15g}"))) == ""
    assert said(started(Y, 1500), pd.concat([Y[:40], Y])) == ""


@pytest.mark.parametrize("command", ["track", "monitor --train 100"])
def test_rows_of_part_of_a_range_are_counted_as_not_compared(cli, command):
    Y.to_csv("all.csv")
    changed(Y, 45)[40:].to_csv("rolling.csv")
    changed(Y, 70)[40:].to_csv("revised.csv")
    cli(f"{command} all.csv --trend 1 --state s")
    assert "Skipped 1,499 earlier rows.\n" in cli(f"{command} all.csv --state s").err
    err = cli(f"{command} rolling.csv --state s").err
    assert "Skipped 1,459 earlier rows; 24 of them could not be compared" in err
    err = cli(f"{command} revised.csv --state s").err
    assert f"at least one {span(Y, 64, 95)}. The series was fitted again on its last 1,436" in err


MODELS = "", "--trend 1", "--trend 1 --provisional 2", "--regressor x"


@pytest.mark.parametrize(
    ("model", "column", "step"), [*product(MODELS, "y", (69, 50, 10)), ("--regressor x", "x", 60)]
)
def test_a_revised_file_gives_the_forecast_and_the_rows_of_a_right_one(cli, model, column, step):
    right = Y[:80].to_frame().assign(x=np.arange(80) % 3)
    right.iloc[72:, 0] = np.nan
    wrong = right[:70].copy()
    wrong.loc[DAYS[step], column] += 4
    right.to_csv("right.csv")
    for name, first in ("a", wrong), ("b", right[:70]):
        first.to_csv("first.csv")
        cli(f"track first.csv --value y --train 40 --state {name} -o {name}.csv {model}")
        cli(f"track right.csv --state {name} -o {name}.csv")
    rows = [pd.read_csv(f"{name}.csv").groupby(["time", "quantile"]).last() for name in "ab"]
    pd.testing.assert_frame_equal(*(each[3 * step :][["observed", "one_step"]] for each in rows))
    if "provisional" not in model:  # That also remembers what was first reported.
        assert Path("a").read_bytes() == Path("b").read_bytes()


def test_a_revised_last_value_is_taken_in_without_the_rest_of_the_series():
    tracker, right = started(Y, 1500), started(Y.mask(Y.index == DAYS[-1], 12), 1500)
    assert "fitted again on its last 512 steps" in said(tracker, {DAYS[-1]: 12.0})
    assert tracker.time == DAYS[-1]
    found, expected = (each.forecast(3).to_frame().value for each in (tracker, right))
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_a_revision_that_would_cost_a_long_season_stops_the_update():
    tracker = Tracker.from_fit(Model(Trend() + dqlm.Seasonal(365.25, 1)).fit(Y, method="filter"))
    before = packed(tracker)
    with pytest.raises(dqlm.InputError, match=r"is now 12\).*Give the whole series"):
        tracker.update({DAYS[-1]: 12.0})
    assert packed(tracker) == before
    assert "Took in 1 revised value" in said(tracker, Y.mask(Y.index == DAYS[-1], 12))


def test_missing_last_steps_stay_steps():
    tracker = started(Y, 100)
    tracker.update([np.nan, np.nan])
    assert "Took in 1 revised value" in said(tracker, {DAYS[98]: 12.0})
    assert tracker.time == DAYS[101]


@pytest.mark.parametrize("rule", ["--above-quantile 0.999 --bayes-factor inf", "--budget 1000"])
def test_a_monitor_judges_revised_steps_and_repeats_no_alert(cli, rule):
    y, command = Y[:150].copy(), f"monitor in.csv --trend 1 --train 100 --state s {rule}"
    y.to_csv("in.csv")
    assert cli(command).code == 0
    y.iloc[-3:] += 20
    y.to_csv("in.csv")
    assert cli(command).code == 3
    y.iloc[-5:] += 0.1
    y.to_csv("in.csv")
    assert cli(command).code == 0


def test_a_file_of_new_values_with_no_times_is_no_revision(cli):
    Y[:50].to_csv("first.csv", index=False)
    Y[50:55].to_csv("next.csv", index=False)
    cli("track first.csv --trend 1 --state s")
    assert "Give them times" in cli("track next.csv --state s").err


@pytest.mark.parametrize(("y", "gaps"), [(Y, "missing"), (UNEVEN, "skip")], ids=["missing", "skip"])
def test_checksums_do_not_depend_on_how_the_values_came(y, gaps):
    fitted, once, often = started(y, 1500, gaps), started(y, 500, gaps), started(y, 500, gaps)
    once.update(y)
    for stop in [*range(501, 580), 581, 700, 1024, 1025, 1026, 1500]:
        often.update(y[:stop][-500:])
    sums = [joined_up(pack(each._state.checksums)) for each in (fitted, once, often)]
    assert sums[0] == sums[1] == sums[2]


def test_the_hash_is_the_documented_one():
    def documented(tick, value):
        bits = int.from_bytes(struct.pack("<d", value + 0.0), "little")
        x = (tick * 0x9E3779B97F4A7C15 + ((bits + 2**21) >> 22)) % 2**64
        x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9 % 2**64
        x = (x ^ (x >> 27)) * 0x94D049BB133111EB % 2**64
        return x ^ (x >> 31)

    y = np.r_[-0.0, np.nan, np.random.default_rng(2).normal(size=512 + 62)]
    saved = Tracker.from_fit(LEVEL.fit(y, method="filter"))._state.checksums
    hashes = [documented(n, value) if value == value else 0 for n, value in enumerate(y[:64])]
    pairs = zip(hashes[::2], hashes[1::2], strict=True)
    assert saved.sums.view(np.uint64).tolist() == [(a + b) % 2**64 for a, b in pairs]
    assert (saved.starts.tolist(), saved.counts.tolist()) == ([*range(0, 64, 2)], [1] + [2] * 31)


def test_checksums_may_start_late_as_those_of_a_migrated_file_do():
    empty = started(Y, 100)._state.checksums
    tracker = Tracker(replace(started(Y, 1000)._state, checksums=empty))
    assert said(tracker, changed(Y, 10)) == said(tracker, changed(Y, 10)) == ""
    assert span(Y, 488, 503) in said(tracker, changed(Y, 490))


def test_the_cut_first_week_of_a_rolling_export_revises_nothing(cli):
    command = "track in.csv --step week --combine mean --trend 1 --quantiles 0.5 --state s"
    Y[:140].to_csv("in.csv")
    cli(command)
    Y[70:150].to_csv("in.csv")  # Its last week was incomplete, and is revised.
    expected = Y[:150].resample("W-SUN").mean()[-2:]
    np.testing.assert_allclose(cli(command).frame.observed, expected)


def test_a_correction_beside_a_new_row_does_not_make_zeros_of_the_days_between(cli):
    Y[:60].to_csv("in.csv")
    cli("track in.csv --gaps zero --trend 1 --state s")
    changed(Y, 55).iloc[[55, 60]].to_csv("in.csv")
    assert "would make 4 earlier values zero" in cli("track in.csv --state s").err


def test_a_withdrawn_value_goes_but_a_correction_withdraws_nothing():
    tracker, right = started(Y, 100), started(Y.mask(Y.index == DAYS[90]), 100)
    whole = dqlm.read(Y[:100].drop(DAYS[90]))
    assert "Took in 1 withdrawn value: 2020-03-31" in said(tracker, whole)
    assert packed(tracker) == packed(right)
    sparse = dqlm.read(changed(Y, 95).iloc[[95, 96, 99, 100]])
    assert "withdrawn" not in said(tracker, sparse)
    assert tracker._state.values[-4:].tolist() == Y[97:101].tolist()
