"""A demand planner's jobs, on tables of real sales.

    python benchmarks/planning.py stock-outs TABLE.parquet ... [--origins 12] [--every 1] [--pool]
    python benchmarks/planning.py lead-times TABLE.parquet ...
    python benchmarks/planning.py new-products TABLE.parquet --attributes store,brand

A table has id, time, y and any regressors. The origins are spread over the last third of its times.
For new-products an id joins its attributes with hyphens, and the last attribute is the brand.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import dqlm

DECILES = np.arange(1, 10) / 10
KEYS = ["id", "time"]


def on_grid(path, every):
    """Each series has a row, with regressors, from its first time to the table's last."""
    table = pd.read_parquet(path)
    table = table[table.id.isin(table.id.unique()[::every])].astype({"id": str})
    index = pd.MultiIndex.from_product(
        [table.id.unique(), np.sort(table.time.unique())], names=KEYS
    )
    table = table.set_index(KEYS).astype(float).reindex(index)
    known = table.columns.drop("y")
    table[known] = table[known].groupby("id").ffill().groupby("id").bfill()
    return table[table.y.notna().groupby("id").cummax()].reset_index()


def splits(table, options):
    """For each origin: the table as it then stood, with rows ahead; and what those came to."""
    times = np.sort(table.time.unique())
    places = np.linspace(len(times) * 2 // 3, len(times) - options.horizon - 1, options.origins)
    for place in places.astype(int):
        current = table.id[(table.time == times[place]) & table.y.notna()]
        rows = table[table.id.isin(current) & (table.time <= times[place + options.horizon])]
        is_past = rows.time <= times[place]
        yield rows.assign(y=rows.y.where(is_past)), rows.loc[~is_past, [*KEYS, "y"]]


def forecast(rows, model, options, attributes=(), **wanted):
    known = [name for name in rows.columns if name not in (*KEYS, "y", *attributes)]
    panel = dqlm.Panel(
        rows, id="id", time="time", value="y", regressors=known, attributes=attributes, threads=1
    )
    frame = panel.forecast(model, options.horizon, pool=options.pool, **wanted).to_frame()
    return frame.astype({"id": str})


def loss(frame, future, sizes):
    """The mean pinball loss, with each series in units of its size."""
    rows = frame.merge(future.dropna(), on=KEYS)
    errors = (rows.y - rows.value) / rows.id.map(sizes)
    return (errors * (rows["quantile"] - (errors < 0))).mean()


def cut_at_random(y, rng):
    """Stock runs out at any point of a step."""
    is_cut = rng.random(len(y)) < 0.15
    return np.where(is_cut, np.floor(y * rng.random(len(y))), y), is_cut


def cut_by_stock(y, rng):
    """Each step's stock is like another step's demand, times the factor that cuts 15%."""
    stock = rng.permutation(y.dropna().to_numpy()).take(np.arange(len(y)), mode="wrap") + 1
    stock = np.ceil(stock * np.nanquantile(y / stock, 0.85))
    return np.minimum(y, stock), y >= stock


def stock_outs(table, options):
    rng, sizes, found = np.random.default_rng(0), table.groupby("id").y.mean(), {}

    def score(sales, **marks):
        model = dqlm.Model(quantiles=DECILES, **marks)
        pairs = zip(splits(sales, options), splits(table, options), strict=True)
        return np.mean([loss(forecast(a[0], model, options), b[1], sizes) for a, b in pairs])

    whole = score(table)
    for cut in cut_at_random, cut_by_stock:
        parts = [cut(y, rng) for _, y in table.groupby("id", sort=False).y]
        sales, is_cut = (np.concatenate(each) for each in zip(*parts, strict=True))
        found[cut.__name__] = {
            "marked": score(table.assign(y=sales, out=is_cut), censored="out") / whole,
            "unmarked": score(table.assign(y=sales)) / whole,
        }
    return pd.DataFrame(found).T


def lead_times(table, options):
    model, found = dqlm.Model(quantiles=[0.05, 0.5, 0.95]), []
    for rows, future in splits(table, options):
        sold = future.groupby("id").y.sum(min_count=options.horizon).dropna()
        totals = forecast(rows, model, options, total=True).query("horizon == @options.horizon")
        Q = totals.pivot(index="id", columns="quantile", values="value").loc[sold.index]
        means = forecast(rows, model, options, mean=True).merge(future.dropna(), on=KEYS)
        found.append([*Q.ge(sold, axis=0).mean(), means["mean"].sum(), means.y.sum()])
    *covered, means, sales = np.mean(found, axis=0)
    return pd.Series([*covered, means / sales], [*model.quantiles, "means over sales"])


def new_products(table, options):
    names = options.attributes.split(",")
    table[names] = table.id.str.split("-", expand=True)
    sizes, new, found = table.groupby("id").y.mean(), table.id.unique()[::5], []
    for rows, future in splits(table, options):
        is_new = rows.id.isin(new)
        rows = rows[~is_new | (rows.time >= future.time.min())]
        own = forecast(rows, dqlm.Model(quantiles=DECILES), options, names)
        future = future[future.id.isin(new)]
        by_brand = rows.groupby(names[-1]).y.quantile(DECILES).rename_axis([names[-1], "quantile"])
        usual = rows[rows.id.isin(new)].merge(by_brand.rename("value").reset_index())
        found.append([loss(f[[*KEYS, "quantile", "value"]], future, sizes) for f in (own, usual)])
    own, usual = np.mean(found, axis=0)
    return pd.Series({"over the quantiles of the brand's other series": own / usual})


def main():
    jobs = {"stock-outs": stock_outs, "lead-times": lead_times, "new-products": new_products}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("tables", type=Path, nargs="+")
    parser.add_argument("--horizon", type=int, default=4)
    parser.add_argument("--origins", type=int, default=12)
    parser.add_argument("--every", type=int, default=1, help="take one series in this many")
    parser.add_argument("--pool", action="store_true")
    parser.add_argument("--attributes", default="store,brand")
    options = parser.parse_args()
    warnings.simplefilter("ignore", dqlm.FitWarning)
    for path in options.tables:
        found = jobs[options.job](on_grid(path, options.every), options)
        print(f"{path.stem}\n{found.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main()
