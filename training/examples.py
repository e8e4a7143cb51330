"""Make examples for the prior: the evidence before each of many forecasts, and what then came.

python training/examples.py OUT.pickle --seed 1 --count 200000 [--tasks FOLDER ...]
"""

import argparse
import pickle
import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import public_data
from simulation import FUTURES, SOURCES, simulate

import dqlm
from dqlm.forecasting.automatic import batch_of
from dqlm.forecasting.pipeline import Pipeline
from dqlm.forecasting.starting import automatic_model
from dqlm.forecasting.tuning import alike, tune
from dqlm.forecasting.wrappers.closures import closed_steps
from dqlm.pooling.learning import learn
from dqlm.series import Series, as_series
from dqlm.spec.blocks import Window
from dqlm.spec.compiler import gather

SIMULATED, POOLED = 0.65, 0.45
"""The shares of the panels."""
CANDIDATES = 6
FEATURES = "experts", "context", "tails", "sizes", "log_weights"
MODEL = dqlm.Model()


def calendar_of(step, start, rng):
    if step is None:
        return Series(np.zeros(1)).calendar
    if start is None:
        start = pd.Timestamp("1950-01-02") + pd.Timedelta(days=int(rng.integers(5000)))
    return as_series(pd.Series(0.0, pd.date_range(start, periods=12, freq=step))).calendar


def excerpt(panel, rng):
    """Some series of a real panel, up to a random time. It may be coarsened, or cut short."""
    step, horizon, y, start = panel
    coarser = {"5min": ("h", 12), "30min": ("h", 2), "h": ("D", 24), "D": ("7D", 7)}.get(step)
    if coarser and y.shape[1] > 60 * coarser[1] and rng.random() < 0.25:
        (step, width), start = coarser, None
        y = y[:, : y.shape[1] // width * width].reshape(len(y), -1, width).sum(axis=2)
        horizon = public_data.HORIZONS[step]
    stop = int(rng.integers(max(y.shape[1] // 3, min(y.shape[1], 12)), y.shape[1] + 1))
    length = min(stop, 4600 if rng.random() < 0.75 else round(8 * (stop / 8) ** rng.random()))
    rows = rng.permutation(len(y))[: int(np.clip(5000 // length, 2, 32))]
    calendar = calendar_of(step, start, rng).shifted(stop - length)
    return calendar, min(horizon, length // 3), y[rows, None, stop - length : stop], False


def record(pipeline, origins, targets, futures):
    """`futures` are (series, forecasts, `FUTURES`), in the user's units."""
    future = futures[..., 0]
    scale, first = pipeline.tuning.scale, pipeline.first
    evidence = pipeline.judge.evidence(origins - first, targets - first)
    effects = pipeline.effects[:, targets]
    z = pipeline.working.z
    found = evidence._asdict() | {
        "centre": evidence.centre + effects,
        "record": pipeline.records[:, origins - first],
        "floor": pipeline.tuning.traits.floor[:, None] + 0 * future,
        "power": scale.power + 0 * future,
        "unit": scale.unit + 0 * future,
        "observed": (futures + scale.shift[..., None]) / scale.size[..., None],
        "usual": np.nanmean(np.abs(np.diff(scale.inverse(z))), 1)[:, None] / scale.size
        + 0 * future,
    }
    known = np.isfinite(future) & np.isfinite(evidence.centre)
    # A value that was cut looks like any high one, which would then seem to foretell a new level.
    known &= pipeline.judge.cuts[:, origins - first] == 0
    return {
        n: x[known].astype(np.float16 if n in FEATURES else np.float32) for n, x in found.items()
    }


def chosen(pipeline, horizon, tuned, later, rng):
    """Origins and targets, of which more lie where the experts disagree: there is most to learn
    there, and the choice does not depend on what came."""
    count = round(later**0.45) if later else CANDIDATES * round(1 + tuned**0.32)
    h = np.where(rng.random(count) < 0.5, horizon ** rng.random(count), 0)
    h = np.where(h, h, rng.uniform(0.5, horizon + 0.5, count)).round().astype(int)
    h = np.where(rng.random(count) < 0.15, 1, h.clip(1, horizon))
    # Forecasts with one horizon share most of their track record, so they come cheap.
    h = h[:, None].repeat(3 * CANDIDATES, axis=1) if later else h[None]
    starts = rng.integers(tuned, tuned + later + 1, h.shape)
    origins, targets = pipeline.origins(starts).clip(0), starts - 1 + h - pipeline.first
    forecasts = pipeline.judge.ensemble.predict(origins.ravel(), targets.ravel())
    odds = np.nan_to_num(forecasts.std(axis=2)).mean(axis=0).reshape(h.shape) / h**0.3 + 1e-9
    odds = 1 + (odds / np.median(odds, axis=1, keepdims=True)) ** 2 / 2
    picked = np.argsort(rng.exponential(1 / odds))[:, : h.shape[1] // CANDIDATES]
    pairs = [np.take_along_axis(x, picked, 1).ravel() for x in (starts, targets)]
    starts, targets = np.unique(pairs, axis=1)
    return pipeline.origins(starts) + pipeline.first, targets + pipeline.first


def examples(calendar, horizon, futures, only_last, is_pooled, rng):
    """Pairs of the experts' kinds and their examples. `futures` are (series, futures, steps)."""
    y, only_last = futures[:, 0].astype(float), only_last or futures.shape[1] > 1
    is_pooled = is_pooled and len(y) > 2
    # A longer series is also forecast from origins after its tuning, as a tracker is.
    later = 0 if only_last or is_pooled or y.shape[1] < 100 else y.shape[1] // 6
    steps = y.shape[1] - horizon - later
    if steps < 1:
        return
    if is_pooled and rng.random() < 0.6:
        for row in y[: len(y) // 3]:
            row[: steps - round(steps ** rng.random() ** 1.5)] = np.nan
    is_seen = np.isfinite(y[:, :steps]).any(axis=1)
    y, futures = y[is_seen], futures[is_seen]
    if not len(y):
        return
    models = [automatic_model(MODEL, gather(MODEL, Series(row[:steps], calendar))) for row in y]
    if len({len(model.values) for model in models}) > 1:
        return
    tuned = min(len(models[0].values), 4096 if is_pooled else steps)
    batch = batch_of(models, [Window(calendar, steps, y.shape[1], {})] * len(y), tuned)
    learned = is_pooled and learn(batch.steps(0, tuned), horizon)
    pool, y = learned[0] if learned else None, y[:, steps - tuned :]
    for shape, rows in alike(batch, pool and pool.common, tuned):
        is_whole = not later or not (shape.closed or np.isnan(y[rows, tuned - 2 :]).any())
        for part in [rows] if is_whole else np.split(rows, len(rows)):
            own = batch.rows(part)
            tuning = tune(own.steps(0, tuned), shape, pool and pool.common)
            values = y[part]
            if later:
                own = replace(own, y=values[:, : tuned + later])
            pipeline = Pipeline(own, tuning, tuned, pool)
            origins, targets = chosen(pipeline, horizon, tuned, later, rng)
            if (origins < pipeline.first).any():
                continue
            future = futures[part, :, steps - tuned :]
            future = np.diff(future, prepend=np.nan) if shape.is_total else future
            future = np.where(closed_steps(shape.closed, own.window), np.nan, future)
            kinds = tuple(label.kind for label in pipeline.judge.ensemble.labels)
            future = future[..., targets].swapaxes(1, 2)[..., np.arange(FUTURES) % future.shape[1]]
            yield kinds, record(pipeline, origins, targets, future)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=200_000)
    parser.add_argument("--tasks", type=Path, nargs="*", default=[])
    parser.add_argument("--held-out", nargs="*", default=[])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(options.seed)
    tasks = [
        p for folder in options.tasks for p in public_data.from_tasks(folder, options.held_out)
    ]
    sources = [list(public_data.from_r()), list(public_data.from_competitions()), tasks]
    sources = [each for each in sources if each]
    shares = np.array([0.8, 1.5, 1.4][: len(sources)])
    found, count = defaultdict(list), 0
    while count < options.count:
        is_pooled = rng.random() < POOLED
        if rng.random() < SIMULATED:
            step, horizon, y, kind = simulate(rng, is_pooled)
            source = SOURCES[kind]
            drawn = calendar_of(step, None, rng), horizon, y, kind == "news"
        else:
            source = 1 + rng.choice(len(sources), p=shares / shares.sum())
            panels = sources[source - 1]
            # A panel that has few values would soon be learned by heart.
            sizes = np.array([min(panel[2].size, 30_000) ** 0.7 for panel in panels])
            drawn = excerpt(panels[rng.choice(len(panels), p=sizes / sizes.sum())], rng)
        for kinds, rows in examples(*drawn, is_pooled, rng) if drawn[1] else ():
            found[kinds].append(rows | {"source": np.full(len(rows["unit"]), source, np.float32)})
            count += len(rows["unit"])
    joined = {
        kinds: {name: np.concatenate([rows[name] for rows in every]) for name in every[0]}
        for kinds, every in found.items()
    }
    options.output.write_bytes(pickle.dumps(joined))


if __name__ == "__main__":
    main()
