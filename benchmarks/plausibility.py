"""Is any forecast absurd?

    python benchmarks/plausibility.py [--seeds N] [--shapes NAME ...] [--picture FILE]
    python benchmarks/plausibility.py --sets SET ... --tables FILE:HORIZON[:REGRESSOR...] ...

The first form forecasts the series of awkward_series.py, 4 and 26 steps ahead, by the automatic
model, and a quarter of them by common stated ones. `--picture` draws the worst twenty. The
second holds out the end of real series: competition sets, and any Parquet or text
tables with the columns id, time and y.

A forecast's reach is its largest quantile from 0.01 to 0.99, in size, over the larger of the record
and the truth. Its miss is how far the truth lay outside those quantiles, over the same size.
Targets: no reach over 20, warned or not, and the warning on reach on under 1% of the real series.
"""

import argparse
import warnings
from functools import reduce
from operator import add
from pathlib import Path

import numpy as np
import pandas as pd
from accuracy import table
from awkward_series import AHEAD, SHAPES, case

import dqlm

LEVELS = (0.01, 0.1, 0.5, 0.9, 0.99)
HORIZONS = (4, AHEAD)
LIMIT = 20
WARNING = "The forecast reaches"
MODELS = {
    "automatic": (dqlm.Automatic(), None),
    "Trend()": (dqlm.Trend(), None),
    "Trend(2)": (dqlm.Trend(2), None),
    "Trend(), log1p": (dqlm.Trend(), "log1p"),
}


def judge(fit, past, future, X=None):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Q = fit.forecast(len(future), X).to_frame()["value"].to_numpy().reshape(-1, len(LEVELS))
    return measures(Q, past, future, any(WARNING in str(each.message) for each in caught))


def measures(Q, past, future, warned):
    size = np.nanmax(np.abs([*past, *future])) or 1.0
    Q, future = Q[~np.isnan(future)], future[~np.isnan(future)]
    outside = np.maximum(Q[:, 0] - future, future - Q[:, -1])
    return {
        "warned": warned,
        "reach": np.abs(Q).max(initial=0) / size,
        "miss": outside.max(initial=0) / size,
        "loss": dqlm.scores.pinball(future[:, None], Q, LEVELS).mean() / size,
        "covered": dqlm.scores.coverage(future, Q[:, 1], Q[:, -2]),
        "quantiles": Q,
    }


def simulated(shapes, seeds, models):
    """A row for each series, model and horizon."""
    rows = []
    for shape, seed, name in ((s, n, m) for s in shapes for n in range(seeds) for m in models):
        one, (first, transform) = case(shape, seed), MODELS[name]
        season = [dqlm.Seasonal(one.period)] if one.period and name != "automatic" else []
        model = dqlm.Model(reduce(add, [first, *season, *one.terms]), LEVELS, transform=transform)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", dqlm.FitWarning)
            X = None if one.X is None else {"x": one.X[: one.steps]}
            fit = model.fit(one.past, X, method="filter")
        for h in HORIZONS:
            X = None if one.X is None else {"x": one.X[one.steps :][:h]}
            keys = {"shape": shape.__name__, "seed": seed, "model": name, "horizon": h, "case": one}
            rows.append(keys | judge(fit, one.past, one.future[:h], X))
    return pd.DataFrame(rows)


def held_out(long, horizon, regressors=()):
    """Real series, through a panel, whose status carries the warning."""
    long = long.astype({"id": str, "y": float}).sort_values(["id", "time"])
    is_past = long.groupby("id").cumcount(ascending=False) >= horizon
    shown = long.assign(y=long["y"].where(is_past)) if regressors else long[is_past]
    names = {"id": "id", "time": "time", "value": "y", "regressors": regressors}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dqlm.FitWarning)
        result = dqlm.Panel(shown, threads=1, **names).forecast(
            dqlm.Model(quantiles=LEVELS), horizon
        )
    status, series, rows = result.status().set_index("id"), long.groupby("id")["y"], []
    for id, reason in status.query("status == 'failed'")["reason"].items():
        print(f"Not forecast: {id}: {reason[:100]}")
    for id, values in result.to_frame().groupby("id", observed=True)["value"]:
        Q, y = values.to_numpy().reshape(-1, len(LEVELS)), series.get_group(id).to_numpy()
        found = measures(Q, y[:-horizon], y[-horizon:], WARNING in status["reason"][id])
        rows.append(found | {"stock-out": "stock-out" in status["reason"][id]})
    return pd.DataFrame(rows)


def real(sets, tables):
    from competition_data import load

    for name in sets:
        every = load(name)
        dates = pd.date_range("1700", periods=500, freq=f"{12 // every[0]['period']}MS")
        wholes = (np.append(series["x"], series["xx"]) for series in every)
        frames = (
            pd.DataFrame({"id": n, "time": dates[: len(y)], "y": y}) for n, y in enumerate(wholes)
        )
        yield name, held_out(pd.concat(frames, ignore_index=True), every[0]["h"])
    for path, horizon, *regressors in (option.split(":") for option in tables):
        long = (pd.read_parquet if path.endswith(".parquet") else pd.read_csv)(path)
        yield Path(path).stem, held_out(long, int(horizon), regressors)


def cells(rows):
    return [
        f"{len(rows):,}",
        f"{rows['warned'].mean():.1%}",
        str((rows["reach"] > LIMIT).sum()),
        f"{rows['reach'].max():.3g}",
        f"{(rows['miss'] > 0.5).mean():.1%}",
        f"{rows['loss'].mean():.4f}",
        f"{rows['covered'].mean():.0%}",
    ]


def report(title, keys, groups):
    header = ["Forecasts", "Warned", "Over 20", "Largest reach", "Miss over 0.5", "Loss"]
    table(title, [*keys, *header, "80% covers"], ([*key, *cells(rows)] for key, rows in groups))


def draw_worst(rows, path):
    from matplotlib.figure import Figure

    rows = rows.sort_values("loss", ascending=False)
    rows = rows.drop_duplicates(["shape", "seed", "model"]).groupby(["shape", "model"]).head(3)
    figure = Figure(figsize=(20, 12), layout="constrained")
    for ax, row in zip(figure.subplots(4, 5).flat, rows.itertuples(), strict=False):
        ahead, Q = row.case.steps + np.arange(row.horizon), row.quantiles
        ax.plot(row.case.values[: ahead[-1] + 1], "k.-", lw=0.5, ms=2)
        ax.fill_between(ahead, Q[:, 0], Q[:, -1], alpha=0.2, color="C0")
        ax.fill_between(ahead, Q[:, 1], Q[:, -2], alpha=0.3, color="C0")
        ax.plot(ahead, Q[:, 2], "C3")
        ax.set_title(f"{row.shape} {row.seed}: {row.model}")
    figure.savefig(path, dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=160)
    parser.add_argument("--shapes", nargs="*", default=[shape.__name__ for shape in SHAPES])
    parser.add_argument("--models", nargs="*", default=list(MODELS), choices=list(MODELS))
    parser.add_argument("--picture")
    parser.add_argument("--sets", nargs="*", default=[])
    parser.add_argument("--tables", nargs="*", default=[])
    options = parser.parse_args()
    if options.sets or options.tables:
        found = dict(real(options.sets, options.tables))
        found["All"] = every = pd.concat(found.values())
        report("Real series", ["Set"], (((name,), rows) for name, rows in found.items()))
        print(f"Warned: {every['warned'].sum()}. Of a stock-out: {every['stock-out'].sum()}.")
        return
    shapes = [shape for shape in SHAPES if shape.__name__ in options.shapes]
    rows = pd.concat(
        simulated(shapes, options.seeds // (1 if name == "automatic" else 4) or 1, [name])
        for name in options.models
    )
    report("By shape", ["Model", "Shape"], rows.groupby(["model", "shape"], sort=False))
    for row in rows[rows["reach"] > LIMIT].itertuples():
        print(f"Reach {row.reach:.3g}: {row.model}, {row.shape} {row.seed}, {row.horizon} ahead")
    report("By model", ["Model"], rows.groupby(["model"], sort=False))
    if options.picture:
        draw_worst(rows, options.picture)


if __name__ == "__main__":
    main()
