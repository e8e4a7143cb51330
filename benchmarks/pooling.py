"""What pooling gains and costs.

    python benchmarks/pooling.py hub PUBLISHED.parquet SCORES.parquet
    python benchmarks/pooling.py totals PANEL.parquet [--horizon 4] [--origins 20] [--stride 5]
    python benchmarks/pooling.py competitions [SET ...]
    python benchmarks/pooling.py coefficients [--runs 100]

PUBLISHED has origin, id, time and y: a forecast hub's data as they stood each week. SCORES has
origin, id, time, observed and ensemble, the hub's weighted interval score. PANEL has id, time, y.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from competition_data import QUANTILES, load, scaled_pinball

import dqlm

SETS = "m3-monthly m3-quarterly tourism-monthly m1-monthly"
SETS += " m1-quarterly tourism-quarterly tourism-yearly m3-yearly m1-yearly"


def forecast(table, levels, horizon, **options):
    """A row for each id and time, and a column for each level."""
    panel = dqlm.Panel(table[["id", "time", "y"]], id="id", time="time", value="y", threads=1)
    model = dqlm.Model(options.pop("terms", None), levels)
    frame = panel.forecast(model, horizon, format="wide", **options).to_frame()
    return frame.astype({"id": str}).set_index(["id", "time"]).iloc[:, -len(levels) :]


def hub(options):
    published, scores = map(pd.read_parquet, options.names)
    levels, keys = np.array(dqlm.HUB_QUANTILES), ["origin", "id", "time"]
    how = {"pool": not options.alone, "totals": options.totals}
    if options.totals:  # The nation would count twice.
        published, scores = (each[each.id != "US"] for each in (published, scores))
    weeks = {
        origin: forecast(published[published.origin == origin], levels, 4, **how)
        for origin in scores.origin.unique()
    }
    Q = pd.concat(weeks, names=keys).loc[pd.MultiIndex.from_frame(scores[keys])]
    y = scores.observed.to_numpy()
    scores["own"] = dqlm.scores.weighted_interval_score(y, Q.to_numpy(), levels).total
    scores["inside"] = (Q["q0.025"].to_numpy() <= y) & (y <= Q["q0.975"].to_numpy())
    winters = scores.groupby((scores.origin - pd.DateOffset(months=7)).dt.year)
    print("| Winter from | Score / the ensemble's | 95% covers |\n|---|---|---|")
    for name, part in [*winters, ("All", scores)]:
        print(f"| {name} | {part.own.sum() / part.ensemble.sum():.3f} | {part.inside.mean():.1%} |")


def totals(options):
    table, levels, rows = pd.read_parquet(options.names[0]), np.arange(1, 10) / 10, []
    total = table.groupby("time", as_index=False).y.sum().assign(id="total")
    pool = not options.alone
    for origin in total.time.iloc[-1 - options.horizon :: -options.stride][: options.origins]:
        past = table[table.time <= origin]
        joint = forecast(past, levels, options.horizon, pool=pool, totals=True).loc["total"]
        alone = forecast(total[total.time <= origin], levels, options.horizon).loc["total"]
        y = total.set_index("time").y[joint.index].to_numpy()
        for name, Q in (
            ("From joint paths", joint.to_numpy()),
            ("The total alone", alone.to_numpy()),
        ):
            loss = dqlm.scores.pinball(y[:, None], Q, levels).mean()
            rows.append((name, loss, dqlm.scores.coverage(y, Q[:, 0], Q[:, -1])))
    print(pd.DataFrame(rows, columns=["", "pinball", "80% covers"]).groupby("").mean().round(3))


def competitions(options):
    """The series are lined up by their ends, as a panel's would be."""
    print("| Set | Pooled loss / unpooled |\n|---|---|")
    for name in options.names or SETS.split():
        cases = load(name)
        period, horizon = cases[0]["period"], cases[0]["h"]
        table = pd.concat(
            pd.DataFrame({"id": f"s{n}", "time": 900 + np.arange(-len(c["x"]), 0), "y": c["x"]})
            for n, c in enumerate(cases)
        )
        terms, losses = dqlm.Automatic([period] * (period > 1)), []
        for pool in True, False:
            Q = forecast(table, QUANTILES, horizon, terms=terms, pool=pool).to_numpy()
            losses.append(np.mean([*map(scaled_pinball, cases, np.split(Q, len(cases)))]))
        print(f"| {name} | {losses[0] / losses[1]:.3f} |", flush=True)


def coefficients(options):
    """12 series of 60 steps. The slopes are N(1, 0.3²), and the noise grows with x."""
    model = dqlm.Model(dqlm.Trend() + dqlm.Regression("x", static=True), [0.1, 0.5, 0.9])
    truth, rng, inside = 1 + 0.5 * np.array([-1.2816, 0, 1.2816]), np.random.default_rng(0), []
    for _ in range(options.runs):
        x, slopes = rng.uniform(0, 2, (12, 60)), rng.normal(1, 0.3, (12, 1))
        walk, noise = rng.normal(size=(2, *x.shape))
        y = 0.05 * walk.cumsum(axis=1) + slopes * x + (0.5 + 0.5 * x) * noise
        keys = pd.MultiIndex.from_product(map(range, x.shape), names=["id", "time"])
        table = pd.DataFrame({"x": x.ravel(), "y": y.ravel()}, keys).reset_index()
        panel = dqlm.Panel(table, id="id", time="time", value="y", regressors="x", threads=1)
        common = panel.fit(model, table="coefficients", pool=True).common()
        inside.append((common.lower <= truth) & (truth <= common.upper))
    print("The 95% band covers the common slope at 0.1, 0.5, 0.9:", np.mean(inside, axis=0))


def main():
    parts = {part.__name__: part for part in (hub, totals, competitions, coefficients)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--alone", action="store_true", help="without pooling")
    parser.add_argument("--totals", action="store_true", help="the hub's series, with totals")
    for name, default in {"horizon": 4, "origins": 20, "stride": 5, "runs": 100}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    parts[options.part](options)


if __name__ == "__main__":
    main()
