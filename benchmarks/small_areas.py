"""The worked example of docs/how-to/small-areas.md: influenza in 140 German districts.

    python benchmarks/small_areas.py flu-districts.parquet [-o picture.png]

The table has id, time and y. It is `fluBYBW` of the R package surveillance, from the Robert Koch
Institute. An id's first digit is its state, and its first two are its region.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import dqlm

MODEL = dqlm.Model(dqlm.Trend() + dqlm.Seasonal(52.18, 2), family="poisson")
SHOWN = "9162", "9780"
"""Munich, and a rural district."""


def panel(table):
    return dqlm.Panel(table, id="id", time="time", value="y", threads=1)


def held_out(table):
    """Hide a random tenth of 20 districts' weeks, and score the median rate on them."""
    rng = np.random.default_rng(0)
    ids = rng.choice(table["id"].unique(), 20, replace=False)
    hidden = table["id"].isin(ids) & (rng.random(len(table)) < 0.1)
    rest = table.assign(y=table["y"].mask(hidden))
    fits = {
        "alone": panel(rest[rest["id"].isin(ids)]).fit(MODEL),
        "pooled": panel(rest).fit(MODEL, pool=True, groups=["state", "region"]),
    }
    for name, fit in fits.items():
        median = fit.to_frame().query("quantile == 0.5").astype({"id": str})
        rows = table[hidden].merge(median, on=["id", "time"])
        score = -stats.poisson.logpmf(rows["y"], rows["estimate"]).mean()
        print(f"{name}: a Poisson log loss of {score:.3f} on {len(rows)} hidden weeks")


def draw(pooled, path):
    figure = Figure((10, 7), layout="constrained")
    axes, rows = figure.subplots(3, sharex=True), pooled.to_frame()
    frames = {"The shared path": pooled.common().query("id == 'all'")}
    frames |= {f"District {id}": rows[rows["id"] == id] for id in SHOWN}
    for ax, (title, frame) in zip(axes, frames.items(), strict=True):
        frame = frame[frame["time"] >= "2004-10"]
        wide = frame.pivot(index="time", columns="quantile", values="estimate")
        ax.fill_between(
            wide.index,
            wide[0.1],
            wide[0.9],
            color="#0072B2",
            alpha=0.25,
            lw=0,
            label="10% to 90% of the rate",
        )
        ax.plot(wide[0.5], color="#0072B2", lw=1.2, label="median rate")
        if "observed" in frame:
            ax.plot(frame["time"], frame["observed"], ".", color="#1F2933", ms=3, label="cases")
        ax.set_title(title, loc="left")
        ax.set_ylabel("cases a week")
        ax.spines[["top", "right"]].set_visible(False)
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table")
    parser.add_argument("-o", "--output", default="small-areas.png")
    options = parser.parse_args()
    warnings.simplefilter("ignore", dqlm.FitWarning)
    table = pd.read_parquet(options.table)
    table = table.assign(state=table["id"].str[:1], region=table["id"].str[:2])

    start = time.process_time()
    pooled = panel(table).fit(MODEL, pool=True, groups=["state", "region"])
    print(
        f"{pooled} in {time.process_time() - start:.0f} CPU seconds", pooled.status()["reason"][0]
    )
    draw(pooled, options.output)

    munich = table[table["id"] == SHOWN[0]].set_index("time")["y"]
    fit = dqlm.Model(MODEL.components, family="poisson", joint=True).fit(munich)
    print(fit.summary(), fit.interquantile(0.1, 0.9).nlargest(1, "estimate"), sep="\n")
    print(fit.long_run_trend(between=(0.1, 0.9)))
    plain = dqlm.Model(MODEL.components)
    trends = panel(table).fit(plain, table="long-run-trend", between=(0.1, 0.9)).to_frame()
    wider, narrower = (trends["lower"] > 0).sum(), (trends["upper"] < 0).sum()
    print(f"The range clearly widens in {wider} districts, and narrows in {narrower}.")
    held_out(table)


if __name__ == "__main__":
    main()
