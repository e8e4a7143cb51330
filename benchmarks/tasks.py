"""Loss and CPU time on a folder of forecasting tasks, as fev-bench scores them.

    python benchmarks/tasks.py FOLDER [NAME ...] [--alone] [--holidays US] [--last 1] [--chronos]

The folder has a Parquet file for each task, with id, time, y and any regressors, and a tasks.csv
with task, group, step, horizon, windows, season and chronos2, which is that model's loss at the
deciles. It may have chronos2_tails, at 0.01, 0.05, 0.95 and 0.99. A name is a task or a group. The
group "pooled" is forecast with pool=True.

--chronos runs Chronos-2 on one thread in dqlm's place. It needs chronos-forecasting, and not dqlm.
--expert chronos-2 runs dqlm with it as an expert.
"""

import argparse
import time
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

LEVELS = np.r_[0.01, 0.05, np.arange(1, 10) / 10, 0.95, 0.99]
TAILS = np.abs(LEVELS - 0.5) > 0.42
KEYS = ["id", "time"]


def on_grid(path, step):
    """Every step of each series has a row, and regressors."""
    table = pd.read_parquet(path).set_index("time").groupby("id").resample(step, origin="start")
    table = table.mean(numeric_only=True).astype(float)
    known = table.columns.drop("y")
    table[known] = table[known].groupby("id").ffill().groupby("id").bfill()
    return table.reset_index()


def by_dqlm(past, future, task, options):
    import dqlm

    known = list(past.columns[3:])
    # A series whose last values are missing is forecast from before them.
    gap = past.y.isna()[::-1].groupby(past.id).cummin().groupby(past.id).sum().max()
    rows, ends = [past, future.assign(y=np.nan)], future.groupby("id").tail(1).assign(y=np.nan)
    step = pd.tseries.frequencies.to_offset(task.step)
    rows += [ends.assign(time=ends.time + n * step) for n in range(1, gap + 1)]
    table = pd.concat(rows) if known else past
    panel = dqlm.Panel(table, id="id", time="time", value="y", regressors=known, threads=1)
    terms = options.holidays and dqlm.Holidays(options.holidays)
    if options.expert:
        terms = sum(terms or (), dqlm.Automatic(experts=[options.expert]))
        terms = terms + dqlm.Regression() if known else terms
    model = dqlm.Model(terms, LEVELS)
    pool = {"pool": True} if task.group == "pooled" and not options.alone else {}
    frame = panel.forecast(model, task.horizon + gap, format="wide", **pool).to_frame()
    return future[KEYS].merge(frame.astype({"id": str}), "left").iloc[:, -len(LEVELS) :].to_numpy()


@cache
def chronos():
    import torch
    from chronos import Chronos2Pipeline

    torch.set_num_threads(1)
    return Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")


def by_chronos(past, future, task, options):
    frame = chronos().predict_df(
        past, future.drop(columns="y") if past.shape[1] > 3 else None, id_column="id",
        timestamp_column="time", target="y", prediction_length=task.horizon,
        quantile_levels=LEVELS.tolist(), batch_size=100, cross_learning=True,
    )  # fmt: skip
    return future[KEYS].merge(frame, "left").iloc[:, -len(LEVELS) :].to_numpy()


def score(task, forecast, options):
    """The scaled loss at the deciles and in the tails, the 80% interval's coverage, and the CPU
    seconds for each series and window."""
    table = on_grid(options.folder / f"{task.task}.parquet", task.step)
    window, rows = table.groupby("id").cumcount(ascending=False) // task.horizon, []
    for n in range(min(task.windows, options.last)):
        past = table[window > n]
        future = table[(window == n) & table.id.isin(past.id)]
        start = time.process_time()
        Q = forecast(past, future, task, options)
        seconds = (time.process_time() - start) / past.id.nunique()
        naive = past.groupby("id").y.diff(task.season).abs().groupby(past.id).mean()
        errors = future.y.to_numpy()[:, None] - Q
        units = future.id.map(naive[naive > 0]).to_numpy(float)[:, None]
        loss = 2 * np.maximum(LEVELS * errors, (LEVELS - 1) * errors) / units
        inside = ((errors[:, 2] >= 0) & (errors[:, -3] <= 0))[future.y.notna()]
        rows.append(
            [np.nanmean(loss[:, ~TAILS]), np.nanmean(loss[:, TAILS]), inside.mean(), seconds]
        )
    return [*np.mean(rows, axis=0)[:3], np.median(rows, axis=0)[3]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--alone", action="store_true")
    parser.add_argument("--chronos", action="store_true")
    parser.add_argument("--expert")
    parser.add_argument("--holidays")
    parser.add_argument("--last", type=int, default=1000)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.chronos:
        chronos()
    print("| Task | Loss | Over Chronos-2's | In the tails | 80% covers | CPU seconds a forecast |")
    print("|---" * 6 + "|")
    found, forecast = [], by_chronos if options.chronos else by_dqlm
    for task in pd.read_csv(options.folder / "tasks.csv").itertuples():
        if not options.names or {task.task, task.group} & {*options.names}:
            loss, tails, cover, seconds = score(task, forecast, options)
            ratio, tails = loss / task.chronos2, tails / getattr(task, "chronos2_tails", np.nan)
            found.append([np.log(ratio), np.log(tails), cover])
            figures = f"{loss:.3f} | {ratio:.2f} | {tails:.2f} | {cover:.0%} | {seconds:.3f}"
            print(f"| {task.task} | {figures} |".replace(" nan ", " "), flush=True)
    ratio, tails, cover = np.mean(found, axis=0)
    figures = f"{np.exp(ratio):.3f} | {np.exp(tails):.3f} | {cover:.0%}"
    print(f"| Geometric mean | | {figures} | |".replace(" nan ", " "))


if __name__ == "__main__":
    main()
