"""Record the outputs of a spread of models, or compare them with a record.

    python benchmarks/snapshot.py record FILE.npz     # before a refactoring
    python benchmarks/snapshot.py compare FILE.npz    # after it; exits 1 if any number differs

It uses only the public interface, so it runs on any release.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import dqlm
from dqlm import Model, Regression, Seasonal, Trend

SAMPLER = {"method": "mcmc", "draws": 50, "warmup": 50, "chains": 2, "seed": 1}
AHEAD = 6


def cases():
    rng = np.random.default_rng(0)
    gas, nile = dqlm.datasets.uk_gas(), dqlm.datasets.nile()
    x = rng.random(450 + AHEAD)
    fanning = 2 * x[:450] + (0.2 + 1.8 * x[:450]) * rng.standard_normal(450)
    jumps = {"evolution": dqlm.HalfCauchy(25), "evolution_df": 2.5}
    seasonal = Trend(2) + Seasonal(4)
    yield "automatic", Model(), gas, None, {}
    yield "automatic, long", Model(), fanning, x, {}
    yield "automatic, counts", Model(), rng.poisson(6, 120), None, {}
    yield "automatic, mostly zero", Model(), rng.poisson(0.3, 120), None, {}
    yield "joint", Model(seasonal, transform="log"), gas, None, {}
    yield "separate", Model(seasonal, transform="log", joint=False), gas, None, {}
    yield "regression", Model(Trend() + Regression("x")), fanning, x, {}
    yield "discount", Model(Trend(), evolution=dqlm.Discount(0.9)), nile, None, {"method": "filter"}
    yield "bayes-linear", Model(Trend()), nile, None, {"method": "bayes-linear"}
    yield "joint sampler", Model(Trend()), nile, None, SAMPLER
    yield "student-t", Model(Trend(), scale=dqlm.InverseGamma(1, 1), **jumps), nile, None, SAMPLER


def frames():
    for name, model, y, x, engine in cases():
        past, future = (None, None) if x is None else ({"x": x[:-AHEAD]}, {"x": x[-AHEAD:]})
        fit = model.fit(y, past, **engine)
        forecast = fit.forecast(AHEAD, future)
        yield f"{name}: paths", fit.to_frame().drop(columns="one_step")
        yield f"{name}: one step", fit.to_frame()[["one_step"]]
        yield f"{name}: components", fit.components()
        yield f"{name}: calibration", fit.calibration()
        yield f"{name}: projection", fit.project(AHEAD, future).to_frame()
        yield f"{name}: forecast", forecast.to_frame()
        yield f"{name}: total", forecast.total()
        if engine.get("method") != "bayes-linear":
            later = np.asarray(y)[-AHEAD:]
            yield f"{name}: tracker", dqlm.Tracker.from_fit(fit).update(later, future)
    gas = dqlm.datasets.uk_gas()
    yield "backtest", dqlm.backtest(Model(), gas, horizon=4, origins=8).to_frame()
    yield "monitor", dqlm.monitor(dqlm.datasets.nile(), train=25).steps()
    long = pd.concat({"a": gas, "b": gas[:60] * 3}, names=["unique_id", "ds"]).rename("y")
    yield "panel", dqlm.Panel(long).forecast(Model(), 4).to_frame()


def main():
    action, path = sys.argv[1:]
    warnings.simplefilter("ignore", dqlm.FitWarning)
    found = {name: frame.select_dtypes("number").to_numpy(float) for name, frame in frames()}
    if action == "record":
        return np.savez(path, **found)
    before = np.load(path)
    changed = [n for n in found if not np.array_equal(found[n], before[n], equal_nan=True)]
    for name in changed:
        gap = np.nanmax(np.abs(found[name] - before[name])) / np.nanmax(np.abs(before[name]))
        print(f"{name}: differs by up to {gap:.2g} of its largest value")
    print(f"{len(found) - len(changed)} of {len(found)} tables are identical")
    return bool(changed)


if __name__ == "__main__":
    sys.exit(main())
