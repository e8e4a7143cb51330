"""Return levels and periods, against series whose rate of events is known."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import cli  # noqa: F401
from fitting import quiet_fit
from legibility import faults
from numpy.testing import assert_allclose
from scipy import stats
from unjudged import unjudged_fit

import dqlm
from dqlm import InputError, Model, Step, Trend
from dqlm.plots.canvas import offscreen

DAYS = pd.date_range("1980", "2019-12-31", name="day")
MONTHS = np.arange(240)
IS_WET = DAYS.month <= 4


def fitted(y, terms=Trend(), **options):  # noqa: B008
    return unjudged_fit(Model(terms, 0.5, evolution=0, scale=1.0, **options), y)


def monthly(level):
    noise = np.random.default_rng(0).normal(1, 0.02, len(MONTHS))
    return pd.Series(level * noise, pd.date_range("2000", periods=len(MONTHS), freq="MS"))


def floods(seed):
    """Ten storms a year, all from January to April, of exponential heights. Each lasts a week."""
    rng = np.random.default_rng(seed)
    storms = (rng.random(len(DAYS)) < IS_WET * 10 / 120.25) * rng.exponential(100, len(DAYS))
    days = [np.roll(storms, lag) * (1 - lag / 100) for lag in range(7)]
    return pd.Series(np.max(days, axis=0) + rng.random(len(DAYS)), DAYS, name="flow")


def truth(years):
    return 100 * np.log(10 * np.array(years))


@pytest.fixture(scope="module")
def fit():
    return fitted(floods(0))


def test_a_flood_of_several_days_counts_once():
    found = np.array([fitted(floods(seed)).return_levels([2, 10, 100]) for seed in range(20)])
    # Counting its days would add 190 to each.
    assert_allclose(np.median(found[..., 1], axis=0), truth([2, 10, 100]), rtol=0.08)
    is_covered = (found[..., 2] < truth([2, 10, 100])) & (truth([2, 10, 100]) < found[..., 3])
    assert is_covered.mean() > 0.85


def test_yearly_values_give_their_own_quantiles():
    law, years = stats.gumbel_r(100, 30), np.array([1.5, 2, 10, 100])
    y = pd.Series(law.rvs(500, random_state=1), pd.period_range("1520", periods=500, freq="Y"))
    assert_allclose(fitted(y).return_levels(years)["estimate"], law.isf(1 / years), rtol=0.07)


@pytest.mark.parametrize("freq", ["M", "Y", "W"])
def test_any_short_record_gives_ordered_levels_or_a_reason(freq):
    rng, answers = np.random.default_rng(0), 0
    for count in range(14, 120, 3):
        y = rng.poisson(rng.choice([1, 5, 500]), count) + rng.choice([0, 1]) * np.arange(count)
        fit = fitted(pd.Series(y, pd.period_range("1900", periods=count, freq=freq)))
        with suppress(InputError):
            found = fit.return_levels([10, 100])[["lower", "estimate", "upper"]].to_numpy()
            assert min(np.diff(found).min(), np.diff(found, axis=0).min()) >= 0
            answers += 1
    assert answers >= 5


def test_a_period_is_the_inverse_of_a_level(fit):
    levels = fit.return_levels([0.5, 10, 1000])
    periods = fit.return_period(levels["estimate"])
    assert_allclose(periods["estimate"], levels["years"], rtol=0.01)
    assert_allclose(fit.return_period(levels["upper"])["lower"], levels["years"], rtol=0.01)


def test_units_do_not_matter(fit):
    found = fitted(floods(0) * 0.0283 + 5).return_levels().iloc[:, 1:]
    assert_allclose(found, fit.return_levels().iloc[:, 1:] * 0.0283 + 5, rtol=1e-6)


def test_a_gauge_that_shuts_in_the_dry_season_misses_no_flood(fit):
    found = fitted(floods(0).mask(DAYS.month.isin([6, 7, 8, 9, 10]))).return_levels([2, 10])
    assert_allclose(found["estimate"], fit.return_levels([2, 10])["estimate"], rtol=0.03)


@pytest.mark.parametrize("transform", ["none", "log"])
def test_a_trend_shows_at_each_date(transform):
    fit = fitted(floods(1) * np.geomspace(1, 3, len(DAYS)), transform=transform)
    for at, growth in ("1980", 1), ("2000", 3**0.5), (None, 3):
        (row,) = fit.return_levels(10, at).itertuples()
        assert row.lower < growth * truth(10) < row.upper < 2.2 * row.lower


@pytest.mark.parametrize("level", [100 + 2 * MONTHS, 600 - 2 * MONTHS, 100 * 1.012**MONTHS])
def test_a_trend_that_dwarfs_the_noise_is_followed(level):
    found = fitted(monthly(level)).return_levels(2)["estimate"][0]
    assert found == pytest.approx(level[-1] * (1 + 0.02 * stats.norm.isf(1 / 24)), rel=0.08)


def test_a_growing_season_sets_the_level_of_today():
    gas = dqlm.datasets.uk_gas()
    (row,) = fitted(gas).return_levels(2).itertuples()
    assert row.estimate == pytest.approx(gas[-8:].max(), rel=0.15)


def test_a_stated_step_starts_another_climate():
    fit = fitted(floods(2) * np.where(DAYS.year < 2000, 1, 0.4), Trend() + Step("2000-01-01"))
    assert fit.return_levels(5, "1990")["estimate"][0] == pytest.approx(truth(5), rel=0.15)
    for at in "2000-06", None:  # A trend through both would lie between them at the step.
        assert fit.return_levels(5, at)["estimate"][0] == pytest.approx(0.4 * truth(5), rel=0.15)


def test_an_excluded_flood_is_left_out_and_a_bound_holds(fit):
    y = floods(0)
    y["2001-02-01"] = 9000
    found = fitted(y, exclude=["2001-02-01"], bounds=(0, 9000))
    assert_allclose(found.return_levels()["estimate"], fit.return_levels()["estimate"], rtol=0.02)
    assert found.return_period(9000)["lower"][0] == np.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.return_levels(0), "above 0"),
        (lambda fit: fit.return_levels([[2, 5]]), "list of numbers"),
        (lambda fit: fit.return_levels(0.01), "shortest period"),
        (lambda fit: fit.return_period(1), "lowest peak"),
        (lambda fit: fit.return_levels(at="2200"), "carried so far"),
        (lambda _: fitted(floods(0).to_numpy()).return_levels(), "needs dates"),
        (lambda _: fitted(floods(0)[:200]).return_levels(), "at least a year"),
        (lambda _: fitted(0 * floods(0) + 2.5).return_levels(), "separate peaks"),
        (lambda _: fitted(monthly(100 + 200 * (MONTHS > 200))).return_levels(), "State a Step"),
        (lambda _: fitted(monthly(100 + 200 * (MONTHS < 120))).return_levels(), "State a Step"),
        (lambda _: quiet_fit(Model(Trend(), 0.05), monthly(100)).return_levels(), "signs reversed"),
    ],
)
def test_what_cannot_be_answered_is_refused(fit, call, message):
    with pytest.raises(InputError, match=message):
        call(fit)


def test_the_command_has_no_doubts_of_paths_that_it_does_not_show(cli):  # noqa: F811
    floods(0)[:3000].to_csv("gauge.csv")
    start = "fit gauge.csv --trend 1 --evolution 0 --scale 1e4 --quantiles 0.9 --method filter"
    assert "warning" in cli(start).err
    assert "warning" not in cli(f"{start} --table return-levels").err


def test_a_saved_fit_and_the_command_give_the_same(cli, fit):  # noqa: F811
    floods(0).to_csv("gauge.csv")
    start = "fit gauge.csv --trend 1 --quantiles 0.5 --method filter --table"
    levels = cli(f"{start} return-levels --years 10,100 --at 1990 --plot a.svg --save fit.dqlm")
    assert_allclose(levels.frame, fit.return_levels([10, 100], "1990"), rtol=1e-6)
    assert_allclose(dqlm.Fit.load("fit.dqlm").return_levels(), fit.return_levels(), rtol=1e-6)
    assert_allclose(cli(f"{start} return-periods --above 500").frame, fit.return_period(500), 1e-6)
    assert "return period, years" in Path("a.svg").read_text("utf-8")


@pytest.mark.parametrize("size", [(9, 4), (3.9, 3.4)])
def test_the_picture_is_legible(fit, size):
    assert faults(fit.plot("return-levels", ax=offscreen(size)).figure) == []
