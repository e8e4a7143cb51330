"""Weekly influenza admissions, 1 to 4 weeks ahead, over the last three winters.

    python benchmarks/flusight.py FILE [--every N] [--refit K] [--trend N] [--transform T]

FILE is target-hospital-admissions.csv from the CDC's FluSight forecast hub. Each location is
forecast at the hubs' 23 quantiles from every week of October to May. The flat baseline is the last
value with the spread of past changes. The file holds revised values, which were not known at the
time, so the scores cannot be set beside the hub's own.

Targets: a weighted interval score of at most 0.80 of the baseline's, and 95% intervals that cover
at least 90%.
"""

import argparse
import time

import numpy as np
import pandas as pd
from accuracy import table

import dqlm

HORIZON = 4
WINTERS = 3
NATION = "US"


def score_location(model, series, refit):
    """A row for each origin and horizon."""
    last = series.to_pandas().index[-1 - HORIZON]
    first_winter = last.year - WINTERS + (last.month >= 10)
    start = series.calendar.position(f"{first_winter}-10-01") + 1
    result = dqlm.backtest(
        model, series, horizon=HORIZON, start=series.calendar.label(start), refit=refit
    )
    frame = result.to_frame().dropna()
    frame = frame[~frame["origin"].dt.month.between(6, 9)]
    levels, wide = list(result.quantiles), {}
    for name in ("dqlm", "naive"):
        rows = frame[frame["model"] == name]
        wide[name] = rows["value"].to_numpy().reshape(-1, len(levels))
    rows = rows.iloc[:: len(levels)]
    y, origin = rows["observed"].to_numpy(), rows["origin"].dt
    wis = {name: dqlm.scores.weighted_interval_score(y, q, levels) for name, q in wide.items()}

    def inside(low, high):
        return (wide["dqlm"][:, levels.index(low)] <= y) & (
            y <= wide["dqlm"][:, levels.index(high)]
        )

    return pd.DataFrame(
        {
            "winter": origin.year - (origin.month < 10),
            "month": origin.strftime("%b"),
            "horizon": rows["horizon"],
            **wis["dqlm"]._asdict(),
            "baseline": wis["naive"].total,
            "in50": inside(0.25, 0.75),
            "in95": inside(0.025, 0.975),
        }
    )


def row(name, scores):
    means = scores.mean(numeric_only=True)
    parts = means[["total", "dispersion", "overprediction", "underprediction"]] / means["baseline"]
    return [name, *(f"{p:.3f}" for p in parts), f"{means['in50']:.1%}", f"{means['in95']:.1%}"]


def report(scores):
    states = scores[scores["location"] != NATION]
    rows = [row("All locations", scores), row("Without the nation", states)]
    for key in ("horizon", "winter", "month"):
        rows += [row(f"{key.title()} {n}", part) for n, part in scores.groupby(key, sort=False)]
    totals = scores.groupby("location")[["total", "baseline"]].sum()
    ratios = (totals["total"] / totals["baseline"]).sort_values()
    rows += [row(f"Location {n}", scores[scores["location"] == n]) for n in ratios.index[-3:]]
    header = ["Forecasts", "WIS", "Dispersion", "Too high", "Too low", "50% covers", "95% covers"]
    table("Relative to the flat baseline's WIS, with the three worst locations", header, rows)
    print(f"Geometric mean over {len(ratios)} locations: {np.exp(np.log(ratios).mean()):.3f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file")
    parser.add_argument("--every", type=int, default=1, help="use one location in this many")
    parser.add_argument("--refit", type=int, default=1, help="tune at one origin in this many")
    parser.add_argument("--trend", type=int, help="state a trend in place of the automatic model")
    parser.add_argument("--damping", type=float, default=1.0)
    parser.add_argument("--transform")
    options = parser.parse_args()

    components = dqlm.Trend(options.trend, options.damping) if options.trend else None
    model = dqlm.Model(components, dqlm.HUB_QUANTILES, transform=options.transform)
    locations, started = dqlm.read(options.file, id="location"), time.process_time()
    scores = [
        score_location(model, locations[id], options.refit).assign(location=id)
        for id in sorted(locations)[:: options.every]
    ]
    report(pd.concat(scores))
    print(f"{time.process_time() - started:.0f} s of CPU")


if __name__ == "__main__":
    main()
