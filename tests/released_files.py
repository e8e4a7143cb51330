"""Saved files of every kind, as a release writes them, and what they give when opened.

python tests/released_files.py tests/tracking/formatN.zip
"""

import json
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import dqlm
from dqlm import Fit, Model, PanelTracker, Regression, Tracker, Trend

AHEAD = 3
MONTHS = pd.period_range("2015-01", periods=40, freq="M")
WEEKS = pd.date_range("2019-01-06", periods=220, freq="W")
HOURS = pd.date_range("2024-04-01", periods=24 * 35, freq="h", tz="Europe/Oslo")
DAYS = pd.date_range("2023-01-01", periods=420)


def write(folder):
    rng = np.random.default_rng(0)

    def series(times, period=12, size=0.0):
        t = np.arange(len(times) - AHEAD)
        wave, (walk, noise) = size * np.sin(2 * np.pi * t / period), rng.normal(size=(2, len(t)))
        return pd.Series(50 + wave + 0.2 * walk.cumsum() + noise, times[:-AHEAD])

    def regressors(times):
        x, z = rng.normal(size=(2, len(times)))
        return pd.DataFrame({"x": x, "z": z, "shop": rng.choice(["open", "shut"], len(x))}, times)

    y, X = series(MONTHS), regressors(MONTHS)
    numbers, few = X[["x", "z"]], {"method": "mcmc", "draws": 8, "warmup": 8, "chains": 2}
    terms = (
        Trend(2, 0.9, evolution=dqlm.Discount(0.95))
        + dqlm.Seasonal(4, form="dummy", evolution=dqlm.InverseWishart(3, 0.1))
        + dqlm.Autoregressive(0.5)
        + dqlm.Transfer("z", 0.5)
        + dqlm.Custom(np.cos(np.arange(40.0))[:, None], [[1.0]], name="own")
        + dqlm.Step("2016-03", dqlm.Normal(0, 4))
        + dqlm.Pulse("2016-09")
        + dqlm.Shock("2017-01")
    )
    heavy = {"evolution": dqlm.HalfCauchy(2), "evolution_df": 3, "scale": dqlm.InverseGamma(2, 1)}
    formula = Trend() + Regression(formula="x + lag(z) + shop", static=True)
    horseshoe = Trend() + Regression(shrinkage="horseshoe")
    fits = {
        "automatic": Model(dqlm.Automatic(12) + Regression()).fit(y, numbers),
        "terms": Model(terms, 0.5, transform=dqlm.BoxCox(0.5)).fit(y, numbers),
        "formula": Model(formula).fit(y, X),
        "separate": Model(Regression("x", static=True), joint=False).fit(y, numbers),
        "horseshoe": Model(horseshoe, 0.5).fit(y, numbers, seed=1, **few),
        "heavy": Model(Trend(), 0.5, **heavy).fit(y, seed=1, **few),
        "extended": Model(Trend(), 0.9, likelihood="exal").fit(y, seed=1, **few),
        "scale": Model(Trend(), 0.5, scale=dqlm.DiscountedScale(0.9)).fit(y, seed=1, **few),
        "linear": Model(Trend()).fit(y, method="bayes-linear"),
    }
    for name, fit in fits.items():
        fit.save(folder / f"fit-{name}")

    hourly, weekly = series(HOURS, 24, 10), series(WEEKS, 52.18, 8).round()
    peaks = series(WEEKS)
    peaks[peaks.index.isocalendar().week == 20] += 60
    trackers = {
        "hours": Model().fit(hourly, regressors(HOURS)[["x"]]),
        "profile": Model(Trend() + dqlm.Profile(24)).fit(hourly[-200:]),
        "holidays": Model(dqlm.Holidays("US")).fit(series(DAYS, 7, 5)),
        "running-total": Model().fit(y.cumsum()),
        "sparse": Model().fit(pd.Series(rng.poisson(0.4, len(y)), y.index)),
        "peaks": Model().fit(peaks),
    }
    for name, fit in trackers.items():
        Tracker.from_fit(fit).save(folder / f"tracker-{name}")

    table = pd.concat({f"s{n}": series(MONTHS, 12, 5) for n in range(3)}, names=["id", "time"])
    panel = PanelTracker(Model(), pool=True, provisional=1, threads=1)
    panel.update(table.rename("y").reset_index())
    panel.save(folder / "panel-pooled")

    weekly += 5 * np.sin(np.arange(len(weekly)) / 5) // 1  # Its baseline wanders.
    weekly.iloc[-3:] += 30
    dqlm.monitor(weekly, train=150, budget=100, provisional=1, state=folder / "monitor-budget")
    dqlm.monitor(weekly, train=150, above_quantile=0.95, state=folder / "monitor-quantile")
    hourly.iloc[-3:] += 30
    dqlm.monitor(hourly, train=800, budget=1000, side="both", state=folder / "monitor-hours")

    # The rest came with format 3.
    counts = pd.Series(rng.poisson(9, len(y)), y.index)
    fits = {
        "poisson": Model(Trend(), family="poisson").fit(counts, seed=1, **few),
        "linked": Model(Trend(), 0.9, family="poisson", joint=False).fit(counts, seed=1, **few),
        "joint": Model(Trend(), joint=True).fit(y, seed=1, **few),
        "learned": Model(Trend() + dqlm.Autoregressive(order=2), 0.5).fit(y),
    }
    for name, fit in fits.items():
        fit.save(folder / f"fit-{name}")
    steady = pd.Series(rng.normal(50, 1, len(DAYS)), DAYS)
    Tracker.from_fit(Model(Trend()).fit(steady)).save(folder / "tracker-steady")

    rows = table.rename("y").reset_index().assign(kind="old")
    rows = rows.assign(out=rows.y > 55, visits=rng.normal(size=len(rows)))
    new = pd.DataFrame({"id": "new", "time": MONTHS[-AHEAD:], "kind": "old"})
    panel = PanelTracker(Model(censored="out", past_regressors="visits"), threads=1)
    panel.update(pd.concat([rows, new]), value="y", attributes="kind")
    panel.save(folder / "panel-planning")
    sites = pd.concat({n: series(WEEKS) for n in "ab"}, names=["id", "time"]).rename("y")
    dqlm.monitor(
        dqlm.read(sites.reset_index()), train=200, budget_for="panel", state=folder / "sites"
    )
    past = {"model": "last", "origin": WEEKS[:30], "time": WEEKS[1:31], "value": weekly.values[:30]}
    dqlm.combine(pd.DataFrame(past), weekly[:30], state=folder / "combination")


def results(path):
    """What was stored, which is exact, and what is worked out from it, which may improve."""
    kind, stored = path.name.partition("-")[0], []
    if kind == "fit":
        fit = Fit.load(path)
        stored = fit.to_frame()[["estimate", "lower", "upper", "one_step"]][-6:].to_numpy().ravel()
        found = fit.forecast(AHEAD).to_frame().value
    elif kind == "monitor":
        alerts = dqlm.monitor([95.0], state=path)
        stored, found = [len(alerts.active())], alerts.steps().threshold.dropna()
    elif kind == "sites":
        rows = pd.DataFrame({"id": ["a", "b"], "time": WEEKS[-AHEAD], "y": 95.0})
        alerts = dqlm.monitor(dqlm.read(rows, id="id"), state=path)
        stored, found = [len(alerts.active())], alerts.steps().threshold.dropna()
    elif kind == "combination":
        rows = pd.DataFrame(
            {"model": ["last"], "origin": WEEKS[30], "time": WEEKS[31], "value": 50}
        )
        found = dqlm.combine(rows, pd.Series([50.0], WEEKS[30:31]), state=path).to_frame().value
    else:
        tracker = (PanelTracker if kind == "panel" else Tracker).load(path)
        found = tracker.forecast(AHEAD).to_frame().value
    return {"stored": [*map(float, stored)], "found": [*map(float, found)]}


if __name__ == "__main__":
    warnings.simplefilter("ignore", dqlm.FitWarning)
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as copies:
        write(Path(first))
        for lock in Path(first).glob(".*"):
            lock.unlink()
        shutil.copytree(first, copies, dirs_exist_ok=True)  # A monitor changes its file.
        expected = {path.name: results(path) for path in sorted(Path(copies).iterdir())}
        Path(first, "expected.json").write_text(json.dumps(expected))
        shutil.make_archive(sys.argv[1].removesuffix(".zip"), "zip", first)
