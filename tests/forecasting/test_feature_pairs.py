"""Every pair of features works, and gives the numbers of the same job done another way.

A feature of the data is checked against the truth that made them. A way to run a job is checked
against `Panel.forecast`.
"""

import pickle
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dqlm

DAYS, PAST, AHEAD, SERIES = pd.date_range("2023-01-02", periods=206), 200, 6, 3
FESTIVALS = DAYS[[20, 55, 90, 131, 170, PAST + 4]]
OF_DATA = ["formula", "events", "holidays", "exposure", "counts", "bounds", "running"]
OF_DATA += ["censored", "indicators"]
OF_JOBS = ["pooling", "totals", "tracker", "backtest"]


@dataclass
class Case:
    """The terms and options of a model, a table, and the true medians ahead."""

    features: set
    terms: dqlm.Automatic = field(default_factory=dqlm.Automatic)

    def __post_init__(self):
        rng, has, self.options = np.random.default_rng(0), self.features.__contains__, {}
        shape, t, self.columns = (SERIES, len(DAYS)), np.arange(len(DAYS)), {}
        mean = 100.0 + 10 * np.arange(SERIES)[:, None] + 20 * (DAYS.day_of_week == 5)
        if has("formula"):
            self.columns["x"] = x = rng.uniform(-1, 1, shape)
            self.terms += dqlm.Regression(formula="I(x**2)")
            mean = mean + 40 * x**2
        if has("holidays"):
            self.terms += dqlm.Holidays(FESTIVALS, 0, 0)
            mean = mean - 50 * DAYS.isin(FESTIVALS)
        if has("indicators"):
            visits = rng.uniform(0, 20, (SERIES, len(DAYS) + AHEAD))
            self.columns["visits"], self.options["past_regressors"] = visits[:, AHEAD:], "visits"
            mean = mean + visits[:, :-AHEAD]
        size = np.ones(shape)
        if has("exposure"):
            self.columns["people"] = size = size * (4 + 4 * np.arange(SERIES)[:, None])
            self.options["exposure"] = "people"
        y = mean + rng.normal(0, 2, shape)
        if has("censored"):
            self.columns["out"] = is_out = (rng.random(shape) < 0.15) & (t < PAST)
            self.options["censored"] = "out"
            y = y * (1 - is_out / 2)
        if has("running"):
            y, mean = (
                y.cumsum(axis=1),
                y[:, :PAST].sum(1, keepdims=True) + (mean * (t >= PAST)).cumsum(1),
            )
        if has("events"):
            self.terms += dqlm.Step(DAYS[150]) + dqlm.Step(DAYS[PAST + 2], effect=30)
            y, mean = (each + 60 * (t >= 150) + 30 * (t >= PAST + 2) for each in (y, mean))
        if has("bounds"):
            top = np.ceil(y[:, :PAST].max() if has("running") else np.median(y) + 8)
            top += 250 * has("running")
            self.options["bounds"] = (None, top)
            y, mean = np.minimum(y, top), np.minimum(mean, top)
        self.options["counts"] = has("counts")
        self.y = (y * size).round() if has("counts") else y * size
        self.truth, self.size = mean[:, PAST:], size[:, PAST:]
        self.model = dqlm.Model(self.terms, **self.options)

    def table(self, seen):
        y = np.where(np.arange(len(DAYS)) < seen, self.y, np.nan)
        index = pd.MultiIndex.from_product(
            [[f"s{n}" for n in range(SERIES)], DAYS], names=["id", "time"]
        )
        columns = {name: x.ravel() for name, x in {"y": y, **self.columns}.items()}
        table = pd.DataFrame(columns, index).reset_index()
        return table if self.columns else table.dropna()

    def panel(self, seen):
        return dqlm.Panel(self.table(seen), value="y", regressors=list(self.columns), threads=1)


def values(frame):
    return frame.value.to_numpy().reshape(-1, AHEAD, 3)


def tracked(case, pool, totals):
    tracker = dqlm.PanelTracker(case.model, pool=pool, threads=1)
    for seen in PAST - 4, PAST:
        tracker.update(case.table(seen), value="y")
    found = values(pickle.loads(pickle.dumps(tracker)).forecast(AHEAD, totals=totals).to_frame())
    if not (pool and totals):  # Then the series are moved to agree with their total.
        assert_allclose(values(tracker["s1"].forecast(AHEAD).to_frame())[0], found[1])
    return found


def backtested(case, pool, totals):
    settings = {"horizon": AHEAD, "origins": 1, "baselines": False, "table": "forecasts"}
    frame = (
        case.panel(len(DAYS)).backtest(case.model, pool=pool, totals=totals, **settings).to_frame()
    )
    observed = frame.observed.to_numpy().reshape(-1, AHEAD, 3)[..., 0]
    y = case.y[:, PAST:]
    total = y.sum(axis=0) / (case.size.sum(axis=0) if "exposure" in case.features else 1)
    assert_allclose(observed, np.vstack([y / case.size, total])[: len(observed)])
    return values(frame)


@pytest.mark.parametrize("pair", [*combinations(OF_DATA + OF_JOBS, 2)], ids="+".join)
def test_a_pair(pair):
    case, pool, totals = Case({*pair}), "pooling" in pair, "totals" in pair
    found = values(
        case.panel(PAST).forecast(case.model, AHEAD, pool=pool, totals=totals).to_frame()
    )
    assert len(found) == SERIES + totals
    # The noise's sd is 2, and the smallest effect is 20.
    tolerance = 4 * np.sqrt(np.arange(1, AHEAD + 1)) if "running" in pair else np.full(AHEAD, 4.0)
    assert (np.abs(found[:SERIES, :, 1] - case.truth) < tolerance + 2 * ("bounds" in pair)).all()
    assert (np.ptp(found[:SERIES], axis=2) < 4 * tolerance).all()
    if totals:
        shares = case.size / (case.size.sum(axis=0) if "exposure" in pair else 1)
        assert (
            np.abs(found[-1, :, 1] - (shares * case.truth).sum(axis=0)) < shares.sum(0) * tolerance
        ).all()
    if "counts" in pair and "exposure" not in pair:
        assert (found % 1 == 0).all()
    if "bounds" in pair:
        assert found[:SERIES].max() == case.options["bounds"][1]
    if "running" in pair:
        assert (np.diff(found, axis=1) >= 0).all()
    if "backtest" in pair:
        assert_allclose(backtested(case, pool, totals), found)
    if "tracker" in pair:
        # Unless it is pooled, the tracker was tuned four steps earlier.
        assert_allclose(
            tracked(case, pool, totals), found, atol=1e-6 if pool else tolerance[-1] / 2
        )


@pytest.mark.parametrize("feature", OF_DATA)
def test_every_series_gives_the_panel_weight_beside_any_feature(feature):
    case = Case({feature})
    alone, pooled = (
        case.panel(PAST).forecast(case.model, AHEAD, pool=pool, weights=True)
        for pool in (False, True)
    )
    assert "panel" not in set(alone.to_frame().expert)
    assert pooled.to_frame().query("expert == 'panel'").weight.min() > 0.01


def test_a_new_series_gets_the_panels_formula():
    case = Case({"formula"})
    table = case.table(PAST).query("id != 's0' or time > @DAYS[@PAST - 4]")
    table.loc[table.y.isna(), "x"] = np.resize([0.0, 1.0], SERIES * AHEAD)
    panel = dqlm.Panel(table, value="y", regressors="x")
    with pytest.warns(dqlm.FitWarning, match="3 observations are too few"):
        found = values(panel.forecast(case.model, AHEAD, pool=True).to_frame())
    assert_allclose(found[0, 2:4, 1], [100, 140], atol=7)


@pytest.mark.parametrize(
    "term",
    [
        dqlm.Pulse(DAYS[60]),
        dqlm.Shock(DAYS[60]),
        dqlm.Transfer("x", 0.5),
        dqlm.Custom(np.cos(np.arange(206.0))[:, None], [[1.0]]),
    ],
    ids=lambda term: type(term).__name__,
)
@pytest.mark.parametrize(
    "first", [dqlm.Automatic(), dqlm.Trend() + dqlm.Seasonal(7)], ids=["automatic", "stated"]
)
def test_any_term_can_be_pooled(first, term):
    case = Case(set())
    table = case.table(PAST + AHEAD).assign(
        x=np.random.default_rng(1).normal(size=SERIES * len(DAYS))
    )
    table["y"] = table.y.where(table.time < DAYS[PAST])
    result = dqlm.Panel(table, value="y", regressors="x").forecast(
        dqlm.Model(first + term), AHEAD, pool=True
    )
    assert_allclose(values(result.to_frame())[..., 1], case.truth, atol=4)


def test_shops_that_close_on_sundays_sell_nothing_then():
    table = Case(set()).table(PAST)
    table["y"] *= table.time.dt.day_of_week != 6
    found = dqlm.Panel(table).forecast(dqlm.Model(), 7, pool=True, totals=True).to_frame()
    assert ((found.value == 0) == (found.time.dt.day_of_week == 6)).all()


@pytest.mark.parametrize("late", [1, 2])
def test_a_total_has_the_series_that_are_late_and_those_that_are_early(late):
    table = Case(set()).table(PAST + 1)
    table = table[(table.id >= f"s{late}") | (table.time < DAYS[PAST - 3])]
    with pytest.warns(dqlm.FitWarning):
        result = dqlm.Panel(table).forecast(dqlm.Model(), AHEAD, totals=True)
    total = result.to_frame().query("id == 'total' and quantile == 0.5")
    assert_allclose(total.value, 330 + 60 * (total.time.dt.day_of_week == 5), atol=8)
    assert result.status().set_index("id").status["total"] == "ok"
