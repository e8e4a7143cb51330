"""No picture has clipped or overlapping labels, on a page or on a phone."""

import numpy as np
import pandas as pd
import pytest
from fitting import expecting, quiet_fit
from legibility import faults
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import dqlm
from dqlm.plots.canvas import offscreen
from dqlm.plots.overview import draw_overview

pytestmark = pytest.mark.filterwarnings("error:constrained_layout")
WIDE, NARROW = (9, 4), (3.9, 3.4)
LONG_NAME = "Weekly Mean Of New Confirmed Hospital Admissions With Influenza, Whole Country " * 2
LEVEL = dqlm.Model(dqlm.Trend(1))
NOISE = np.random.default_rng(1).normal(size=60)


def check(draw, sizes=(WIDE, NARROW)):
    for size in sizes:
        ax = offscreen(size)
        assert draw(ax=ax) is ax
        assert faults(ax.figure) == []


def test_the_check_finds_faults():
    ax = offscreen()
    for x, text in (0.5, "one"), (0.5, "two"), (0.999, "three"):
        ax.figure.text(x, 0.5, text)
    assert faults(ax.figure) == ["'three' is clipped", "'one' overlaps 'two'"]


@pytest.mark.parametrize("kind", ["paths", "one-step", "components", "range", "calibration"])
def test_pictures_of_a_fit(gas, kind):
    check(lambda ax: gas.plot(kind, ax=ax))


@pytest.mark.parametrize("kind", ["jumps", "traces"])
def test_pictures_of_the_sampler(sampled, kind):
    check(lambda ax: sampled.plot(kind, ax=ax))


@pytest.mark.parametrize("kind", ["paths", "components"])
def test_the_default_figure_of_matplotlib_which_has_no_layout_engine(gas, kind):
    figure = FigureCanvasAgg(Figure()).figure
    gas.plot(kind, ax=figure.add_subplot())
    assert faults(figure) == []


def test_23_quantiles_and_long_names():
    model = dqlm.Model(dqlm.Trend(1) + dqlm.Regression(LONG_NAME, "W" * 60), dqlm.HUB_QUANTILES)
    X = {LONG_NAME: NOISE[::-1], "W" * 60: np.roll(NOISE, 7)}
    fit = quiet_fit(model, pd.Series(NOISE, name=LONG_NAME), X, warns="too few")
    future = dict.fromkeys(X, np.zeros(5))
    check(fit.plot)
    check(lambda ax: fit.plot("coefficients", ax=ax))
    check(fit.forecast(5, future).plot, [NARROW])
    check(fit.project(5, future).plot, [NARROW])


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2021-03-14", periods=60, freq="5min", tz="America/New_York"),
        pd.date_range("2020-12-30", periods=60, freq="h"),
        pd.date_range("2020-02-25", periods=60, freq="D"),
        pd.period_range("2020-01", periods=60, freq="W"),
        pd.timedelta_range(0, periods=60, freq="h"),
        pd.RangeIndex(10**9, 10**9 + 60),
    ],
    ids=["minutes", "hours", "days", "weeks", "durations", "numbers"],
)
def test_each_kind_of_time(times):
    check(LEVEL.fit(pd.Series(NOISE, times)).plot)


@pytest.mark.parametrize(
    "y", [np.full(60, 7.0), NOISE * 1e-6, 1e12 + NOISE, np.exp(3 * NOISE), NOISE[:1]]
)
def test_each_size_of_value(y):
    with expecting("too few" if len(y) == 1 else None):
        forecast = LEVEL.fit(y).forecast(1)
    check(forecast.plot, [NARROW])


def test_a_single_value():
    check(quiet_fit(LEVEL, [5.0], warns="too few").plot, [WIDE])


def test_pictures_of_workflows(cases):
    every_year = {year: (year - 2015) / 25 for year in range(2016, 2036)}
    check(dqlm.targets(cases, reductions=every_year, base=2015).plot)
    models = {LONG_NAME: LEVEL, "slope": dqlm.Model(dqlm.Trend(2))}
    check(dqlm.backtest(models, cases, origins=4).plot)
    check(dqlm.backtest(models, cases, horizon=6, origins=4).plot, [NARROW])
    check(dqlm.compare({name: model.fit(cases) for name, model in models.items()}).plot, [NARROW])
    check(
        dqlm.monitor(
            np.append(NOISE, [9, 9, 9]),
            model=LEVEL,
            above_quantile=0.9,
            below_quantile=0.1,
            usual_quantile=0.9,
        ).plot
    )


def test_the_overview_of_a_panel():
    sizes = np.geomspace(1e6, 1, 15)
    ids = [f"{n} {LONG_NAME}" for n in range(15)]
    columns = {"id": ids, "latest": sizes, "low": sizes - 1, "middle": sizes, "high": 2 * sizes}
    title = "The 15 largest series, 12 months ahead"
    check(lambda ax: draw_overview(ax, pd.DataFrame(columns), title, "10% to 90%"))
    ax = draw_overview(offscreen(NARROW), pd.DataFrame(columns), title, "10% to 90%")
    assert max(tick for tick in ax.get_xticks() if tick < ax.get_xlim()[1]) >= 1000
