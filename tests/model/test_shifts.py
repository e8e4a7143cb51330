"""A calibrated level takes a few clear shifts as shocks, and its W stays that of the rest."""

import re

import numpy as np
import pytest
from fitting import grid, wandering

import dqlm
from dqlm import Model, Regression, Seasonal, Shock, Step, Trend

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
