"""A calibrated level takes a few clear shifts as shocks, and its W stays that of the rest."""

import re

import numpy as np
import pytest
from fitting import grid, paths, wandering

import dqlm
from dqlm import Autoregressive, Model, Regression, Seasonal, Shock, Step, Trend

STEPS = np.arange(200)
NOISE, X = np.random.default_rng(1).standard_normal((2, 200))
SHIFTED = NOISE + 10 * (STEPS >= 100)


def width(fit, X=None):
    """Of the 80% interval twelve steps ahead, over the noise's."""
    low, _, high = grid(fit.forecast(12, X).to_frame(), "value")[-1]
    return (high - low) / 2.563


@pytest.mark.parametrize(
    ("components", "y", "dates"),
    [
        (Trend(), SHIFTED, "100"),
        (Trend(), NOISE + 1000 * (STEPS >= 100), "100"),
        (Trend(), NOISE + 8 * (STEPS >= 60) - 20 * (STEPS >= 140), "60(,| and) 140"),
        (Trend(), -SHIFTED + 50 * (STEPS == 30), "100"),
        (Trend(), np.where(STEPS % 7 == 3, np.nan, SHIFTED), "100"),
        (Trend(2), SHIFTED + 0.5 * STEPS, "100"),
        (Trend() + Seasonal(12, 1), SHIFTED + 20 * np.sin(STEPS * np.pi / 6), "100"),
        (Trend() + Shock(60), SHIFTED + 30 * (STEPS >= 60), "100"),
    ],
    ids=["plain", "vast", "two", "wild value", "gaps", "slope", "season", "beside a stated one"],
)
def test_a_shift_is_dated_and_leaves_the_noises_own_interval(components, y, dates):
    fit = Model(components).fit(y)
    assert re.search(f"a level shift at {dates}(;| Quantiles)", " ".join(fit.summary().split()))
    assert width(fit) == pytest.approx(1, rel=0.25)  # 200 values give the range to 7%.


def test_a_regressor_does_not_hide_one():
    fit = Model(Trend() + Regression()).fit(SHIFTED + 20 * X, {"x": X})
    assert width(fit, {"x": np.zeros(12)}) == pytest.approx(1, rel=0.25)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (Model(Trend()), wandering(200, movement=5)[1]),
        (Model(Trend()), np.random.default_rng(0).standard_t(2, 200).cumsum()),
        (Model(Trend()), wandering(4000, movement=3)[1] + 80 * (np.arange(4000) >= 2000)),
        (Model(Trend()), NOISE + 50 * (STEPS == 100)),
        (Model(Trend()), NOISE + 10 * (STEPS // 40 % 2)),
        (Model(Trend(), evolution=1.0), SHIFTED),
        (Model(Trend() + Step(100)), SHIFTED),
    ],
    ids=[
        "restless",
        "heavy steps",
        "a walk's leap",
        "wild value",
        "many shifts",
        "stated W",
        "stated step",
    ],
)
def test_nothing_else_is_one(model, y):
    assert "level shift" not in " ".join(model.fit(y).summary().split())


def test_the_next_shift_is_followed_within_a_few_steps():
    tracker = dqlm.Tracker.from_fit(Model(Trend()).fit(SHIFTED))
    medians = grid(tracker.update(NOISE[:8] + 25), "one_step")[:, 1]
    assert medians[4:] == pytest.approx(25, abs=2.5)


def ahead(source, steps=1):
    return grid(source.forecast(steps).to_frame(), "value")[-1]


def counts(*rates):
    """From pairs of a rate and its steps."""
    return np.random.default_rng(0).poisson(np.repeat(*zip(*rates, strict=True)))


NORMAL = np.array([-1.28, 0, 1.28])


@pytest.mark.parametrize("length", [12, 30, 47])
def test_a_short_series_can_have_one(length):
    fit = Model(Trend()).fit(NOISE[:length] + 60 * (STEPS[:length] >= length // 2))
    assert ahead(fit, 12) == pytest.approx(60 + NORMAL, abs=1.5)


@pytest.mark.parametrize("joint", [None, True])
def test_two_wild_values_at_the_end_are_not_one(joint):
    fit = Model(Trend(), joint=joint).fit(NOISE[:40] + 60 * (STEPS[:40] >= 38))
    assert "level shift" not in " ".join(fit.summary().split())


@pytest.mark.parametrize("components", [Trend(), Trend() + Autoregressive()], ids=["level", "AR"])
def test_one_law_takes_a_shift_as_a_shock(components):
    fit = Model(components, joint=True).fit(NOISE[:100] + 100 * (STEPS[:100] >= 60))
    assert paths(fit)[59:61] == pytest.approx(np.array([NORMAL, 100 + NORMAL]), abs=1)


@pytest.mark.parametrize(
    "rates",
    [[(20, 120), (200, 80)], [(100, 120), (0, 6), (100, 74)], [(20, 100), (200, 5)]],
    ids=["shift", "outage", "at the end"],
)
def test_a_family_keeps_its_own_interval_after_one(rates):
    fit, rate = Model(Trend(), family="poisson").fit(counts(*rates)), rates[-1][0]
    assert ahead(fit, 14) == pytest.approx(rate + rate**0.5 * NORMAL, rel=0.1)


@pytest.mark.parametrize(
    ("options", "y", "expected", "tolerance"),
    [
        ({"joint": True}, 100 + NOISE[:110] + 60 * (STEPS[:110] >= 100), 160 + NORMAL, 2.5),
        ({"evolution_df": "learn"}, NOISE[:110] + 60 * (STEPS[:110] >= 100), 60 + NORMAL, 1.5),
        ({"family": "gamma"}, 100 + NOISE[:110] + 60 * (STEPS[:110] >= 100), 160 + NORMAL, 2.5),
        ({"family": "poisson"}, counts((200, 100), (20, 10)), [14, 20, 26], 4),
        ({"family": "poisson"}, counts((100, 100), (0, 10)), [0, 0, 0], 1),
    ],
    ids=["joint", "student-t", "gamma", "poisson", "to zero"],
)
def test_every_kind_of_tracker_follows_a_new_level(options, y, expected, tolerance):
    fit = Model(Trend(), **options).fit(y[:100])
    whole, in_parts = (dqlm.Tracker.from_fit(fit) for _ in range(2))
    rows = whole.update(np.append(y[100:], np.nan))
    in_parts.update(y[100:102])
    later = in_parts.update(np.append(y[102:], np.nan))
    assert grid(rows, "one_step")[-1] == pytest.approx(expected, abs=tolerance)
    assert grid(later, "one_step") == pytest.approx(grid(rows, "one_step")[2:])


def test_a_stock_out_is_not_a_new_level():
    out = (STEPS[:120] % 60 >= 50).astype(float)
    y = np.where(out, 0, 100 + NOISE[:120])
    model = Model(Trend(), censored="out")
    tracker = dqlm.Tracker.from_fit(model.fit(y[:60], {"out": out[:60]}))
    rows = tracker.update(y[60:], {"out": out[60:]})
    assert grid(rows, "one_step")[:, 1] == pytest.approx(100, abs=1.5)
