"""A lone level shift is pointed out, and its remedy works."""

import numpy as np
import pytest
from fitting import grid, quiet_fit, wandering, warned

from dqlm import Model, Seasonal, Shock, Step, Trend

STEPS = np.arange(200)
NOISE = np.random.default_rng(1).standard_normal(200)
SHIFTED = NOISE + 10 * (STEPS >= 100)


@pytest.mark.parametrize(
    ("components", "y"),
    [
        (Trend(), SHIFTED),
        (Trend(), -SHIFTED + 50 * (STEPS == 30)),
        (Trend(), np.where(STEPS % 7 == 3, np.nan, SHIFTED)),
        (Trend(2), SHIFTED + 0.5 * STEPS),
        (Trend() + Seasonal(12), SHIFTED + 2 * np.sin(STEPS * np.pi / 6)),
    ],
    ids=["plain", "wild value", "gaps", "slope", "season"],
)
def test_a_lone_shift_is_named(components, y):
    assert warned(quiet_fit(Model(components), y), "The level shifts once, at 100")


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (Model(Trend()), wandering(200, movement=5)[1]),
        (Model(Trend()), NOISE + 50 * (STEPS == 100)),
        (Model(Trend()), NOISE + 10 * (STEPS // 40 % 2)),
        (Model(Trend() + Seasonal(26, 1)), NOISE + 5 * np.clip(STEPS - 100, 0, 8)),
        (Model(Trend(), evolution=0.1), SHIFTED),
        (Model(Trend() + Step(100)), SHIFTED),
    ],
    ids=["restless", "wild value", "many shifts", "gradual", "stated W", "stated step"],
)
def test_nothing_else_is(model, y):
    assert not warned(quiet_fit(model, y), "shifts once")


def test_a_shock_there_gives_the_noises_own_interval():
    fit = quiet_fit(Model(Trend() + Shock(100)), SHIFTED)
    low, _, high = grid(fit.forecast(12).to_frame(), "value")[-1]
    assert fit.warnings == ()
    assert high - low == pytest.approx(2.563, rel=0.2)  # 200 values give the range to 7%.
