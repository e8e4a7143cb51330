"""Pictures show the numbers that the frames hold, in the user's dates and words."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import pandas as pd
import pytest
from legibility import drawn_labels
from matplotlib.figure import Figure

import dqlm
from dqlm.plots.canvas import offscreen


def has_line(ax, values):
    lines = (np.asarray(line.get_ydata(), dtype=float) for line in ax.lines)
    return any(len(y) == len(values) and np.allclose(y, values, equal_nan=True) for y in lines)


def texts(ax):
    return [text for text, _ in drawn_labels(ax.figure)]


def test_paths_are_the_frame_at_real_dates(gas):
    ax, frame = offscreen(), gas.to_frame()
    assert gas.plot(ax=ax) is ax
    for _, rows in frame.groupby("quantile"):
        assert has_line(ax, rows["estimate"])
    assert has_line(ax, dqlm.datasets.uk_gas())
    assert ax.lines[0].get_xdata()[1] == np.datetime64("1960-04-01")
    assert {"1970", "gas", "90% quantile"} <= set(texts(ax))


def test_quantiles_and_last_pick_what_is_drawn(gas):
    ax, frame = gas.plot(ax=offscreen(), quantiles=[0.9], last=8), gas.to_frame()
    assert len(ax.lines) == 2
    assert has_line(ax, frame[frame["quantile"] == 0.9]["estimate"].tail(8))


def test_panels_stay_in_the_place_of_the_axes_given(gas):
    left, right = Figure().subplots(1, 2)
    assert gas.plot("components", ax=left) is left
    panels = [ax for ax in left.figure.axes if ax is not right]
    assert [ax.get_ylabel() for ax in panels] == ["trend", "seasonal_4"]
    assert all(ax.get_position().x1 < right.get_position().x0 for ax in panels)
    assert len(gas.plot("components", ax=offscreen(), name="trend").figure.axes) == 1


def test_a_vague_prior_does_not_set_the_limits():
    y = dqlm.datasets.uk_gas()
    fit = dqlm.Model(dqlm.Trend(2) + dqlm.Seasonal(4), transform="log").fit(y, method="filter")
    assert fit.to_frame()["one_step"].max() > 2 * y.max()
    low, high = fit.plot("one-step", ax=offscreen()).get_ylim()
    assert -y.max() / 2 < low <= y.min()
    assert y.max() <= high < 1.5 * y.max()


def test_excluded_values_are_still_drawn():
    y = dqlm.datasets.nile()
    ax = dqlm.Model(dqlm.Trend(1), exclude=[(1900, 1909)]).fit(y).plot(ax=offscreen())
    assert has_line(ax, y.where((y.index >= 1900) & (y.index <= 1909)))
    assert "excluded" in texts(ax)


def test_a_forecast_follows_its_history_in_the_same_units(cases):
    model = dqlm.Model(dqlm.Trend(1), exposure="people", per=1000)
    forecast = model.fit(cases, {"people": np.full(len(cases), 5e5)}).forecast(6)
    ax = forecast.plot(ax=offscreen(), last=10)
    assert has_line(ax, cases.tail(10) / 500)
    assert has_line(ax, forecast.to_wide()["q0.5"])
    assert ax.get_ylabel() == "cases per 1,000 people"


def test_blocks_of_a_long_series_keep_their_share_of_the_data_below():
    days = pd.date_range("1955", periods=24_000)
    y = 10 * np.sin(np.arange(24_000) * 2 * np.pi / 365) + np.random.default_rng(1).normal(
        size=24_000
    )
    model = dqlm.Model(dqlm.Trend(1) + dqlm.Seasonal(365, 1), [0.1, 0.9], evolution=1e-6, scale=0.3)
    ax = model.fit(pd.Series(y, days), method="filter").plot(ax=offscreen())
    assert "blocks of 365 steps" in ax.get_title("left")
    low, high = (np.median(line.get_ydata()) for line in ax.lines[1:])
    assert 0.04 < np.mean(y < low) < 0.16  # Means of the paths would have 45% below.
    assert 0.04 < np.mean(y > high) < 0.16


def test_targets_backtests_and_alerts_show_their_numbers(cases):
    assert has_line(
        dqlm.targets(cases, reductions={2030: 0.5}, base=2015).plot(ax=offscreen()),
        np.array([1, 0.5]) * cases["2015"].sum(),
    )
    backtest = dqlm.backtest(dqlm.Model(dqlm.Trend(1)), cases, horizon=3, origins=5)
    scores = backtest.scores("horizon")
    assert has_line(backtest.plot(ax=offscreen()), scores[scores["model"] == "naive"]["pinball"])
    y = np.random.default_rng(1).normal(size=200) + 9 * (np.arange(200) >= 150)
    alerts = dqlm.monitor(y, model=dqlm.Model(dqlm.Trend(1)))
    ax = alerts.plot(ax=offscreen())
    assert has_line(ax, alerts.steps()["threshold"])
    assert has_line(ax, alerts.to_frame().query("kind in ('above', 'high')").observed)


@pytest.mark.parametrize("name", [r"$\nonsense{$ & <b>", "_cost in US$ and R$"])
def test_names_are_not_read_as_mathtext(name):
    y = dqlm.datasets.nile().rename(name)
    fits = {name: dqlm.Model(dqlm.Trend(1)).fit(y), "other": dqlm.Model(dqlm.Trend(2)).fit(y)}
    for ax in fits[name].plot(ax=offscreen()), dqlm.compare(fits).plot(ax=offscreen()):
        assert name in texts(ax)
        named = [t for t in ax.figure.findobj(matplotlib.text.Text) if name in t.get_text()]
        assert not any(text.get_parse_math() for text in named)


def test_threads_draw_the_same_picture_and_leave_settings_alone(gas):
    def pixels(_):
        canvas = gas.plot(last=12).figure.canvas
        canvas.draw()
        return bytes(canvas.buffer_rgba())

    before = dict(matplotlib.rcParams.items())
    with ThreadPoolExecutor(3) as pool:
        assert len(set(pool.map(pixels, range(3)))) == 1
    assert dict(matplotlib.rcParams.items()) == before


def test_nothing_imports_matplotlib_until_it_draws():
    code = (
        "import sys, dqlm.cli.report, dqlm.reporting.series; sys.exit('matplotlib' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"kind": "pie"}, "calibration"),
        ({"kind": "traces"}, "mcmc"),
        ({"kind": "jumps"}, "evolution_df"),
        ({"kind": "coefficients"}, "Regression"),
        ({"kind": "components", "name": "tide"}, "'seasonal_4'"),
        ({"kind": "range", "quantiles": [0.5]}, "two"),
        ({"quantiles": [0.3]}, "not fitted"),
        ({"last": 0}, "last"),
        ({"ax": [1, 2]}, "Axes"),
    ],
)
def test_a_picture_that_cannot_be_drawn_says_why(gas, arguments, words):
    with pytest.raises(dqlm.InputError, match=words):
        gas.plot(**arguments)


def test_a_notebook_gets_tables_with_names_escaped():
    fit = dqlm.Model(dqlm.Trend(1)).fit(dqlm.datasets.nile().rename("<img src=x>"))
    median = fit.forecast(2).to_wide()["q0.5"].iloc[0]
    for html in fit._repr_html_(), fit.forecast(2)._repr_html_():
        assert "<table" in html
        assert "&lt;img src=x&gt;" in html
        assert "<img" not in html
    assert f"{median:.4g}" in html


def test_the_targets_line_is_the_projection_in_the_table(cases):
    result = dqlm.targets(cases, reductions={2030: 0.5}, base=2015)
    ax, paths = result.plot(ax=offscreen()), result.projection()
    assert has_line(ax, paths[paths["quantile"] == 0.5]["estimate"])
    forecast = result.forecast.to_frame()
    assert not has_line(ax, forecast[forecast["quantile"] == 0.5]["value"])


def test_a_shift_has_a_mark_of_its_own():
    y = np.random.default_rng(1).normal(size=200)
    y[110:116] -= 9
    y[180:] += 9
    ax = dqlm.monitor(y, model=dqlm.Model(dqlm.Trend(1)), sustained=2).plot(ax=offscreen())
    marks = {line.get_marker(): line for line in ax.lines}
    assert marks["D"].get_markerfacecolor() == "none"
    assert marks["D"].get_markersize() > marks["^"].get_markersize()


@pytest.mark.parametrize(("peak", "scale"), [(500, "linear"), (5000, "log")])
def test_a_peak_that_would_flatten_the_rest_gets_a_log_axis(peak, scale):
    y = np.append(peak, np.random.default_rng(0).normal(100, 5, 99))
    assert dqlm.Model(dqlm.Trend()).fit(y).plot(ax=offscreen()).get_yscale() == scale
