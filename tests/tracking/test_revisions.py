"""A revision is reported even where only a checksum is left of the value."""

import struct
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dqlm
from dqlm import Model, Tracker, Trend
from dqlm.storage.records import joined_up, pack

pytestmark = pytest.mark.filterwarnings("ignore::dqlm.FitWarning")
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


@pytest.mark.parametrize(("y", "gaps"), [(Y, "missing"), (UNEVEN, "skip")], ids=["missing", "skip"])
def test_an_old_revision_is_reported_with_its_range(y, gaps):
    tracker = started(y, 600, gaps)
    assert said(tracker, y) == said(tracker, y) == ""
    before = joined_up(pack(tracker._state))
    last = len(y) - 513
    for steps, first, final in ([0], 0, 31), ([70, 100], 64, 127), ([last], 960, last):
        assert f"at least one {span(y, first, final)}. " in said(tracker, changed(y, *steps))
    assert "1 revised value" in said(tracker, changed(y, last + 1))
    assert joined_up(pack(tracker._state)) == before


def test_late_and_swapped_values_are_reported_but_rounding_and_repeats_are_not():
    tracker = started(Y, 1500)
    assert span(Y, 192, 223) in said(tracker, changed(Y, 200))
    swapped = Y.copy()
    swapped.iloc[[3, 4]] = Y.iloc[[4, 3]].to_numpy()
    assert span(Y, 0, 31) in said(tracker, swapped)
    assert said(tracker, Y.map(lambda value: float(f"{value:.15g}"))) == ""
    assert said(tracker, pd.concat([Y[:40], Y])) == ""


@pytest.mark.parametrize("command", ["track", "monitor --train 100"])
def test_rows_of_part_of_a_range_are_counted_as_not_compared(cli, command):
    Y.to_csv("all.csv")
    changed(Y, 45, 70)[40:].to_csv("rolling.csv")
    cli(f"{command} all.csv --trend 1 --state s")
    assert cli(f"{command} all.csv --state s").err.endswith("Skipped 1,499 earlier rows.\n")
    err = cli(f"{command} rolling.csv --state s").err
    assert f"at least one {span(Y, 64, 95)}. " in err
    assert "Skipped 1,459 earlier rows; 24 of them could not be compared" in err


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


def test_a_state_without_checksums_starts_them():
    tracker = Tracker(replace(started(Y, 1000)._state, checksums=None))
    assert said(tracker, changed(Y, 10)) == said(tracker, changed(Y, 10)) == ""
    assert span(Y, 488, 503) in said(tracker, changed(Y, 490))
