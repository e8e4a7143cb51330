"""Ten million updates of a tracker: is the covariance still valid, and what does one cost?

    python benchmarks/stream.py [UPDATES]

Each stream is noise around a slow wave. A tenth of it is constant, and another tenth missing.
"""

import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import dqlm

CHUNK = 10_000
MODELS = {
    "level": dqlm.Model(dqlm.Trend()),
    "slope and season, discount 0.95": dqlm.Model(
        dqlm.Trend(2) + dqlm.Seasonal(12, 2), evolution=dqlm.Discount(0.95)
    ),
    "level, discount 0.9, separate": dqlm.Model(
        dqlm.Trend(), evolution=dqlm.Discount(0.9), joint=False
    ),
    "automatic": dqlm.Model(),
}


def noisy(start, count, rng):
    t = np.arange(start, start + count)
    return 100 + 5 * np.sin(t / 200) + rng.normal(size=count) * np.exp(0.7 * np.sin(t / 40))


def least_eigenvalue(tracker):
    """Over the largest, in every covariance that the tracker holds. NaN if one is not finite."""
    model = tracker._state.forecaster.model
    if not hasattr(model, "predictor"):  # An automatic model holds none.
        return 1.0
    holders = model.predictor.median, model.predictor.departures, model.predictor.own
    stacks = [holder.C for holder in holders if holder is not None]
    if not all(np.isfinite(C).all() and np.allclose(C, C.swapaxes(1, 2)) for C in stacks):
        return np.nan
    values = [np.linalg.eigvalsh(C) for C in stacks]
    return min((v[:, 0] / np.maximum(v[:, -1], 1e-300)).min() for v in values)


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def saved_bytes(tracker):
    with tempfile.TemporaryDirectory() as folder:
        tracker.save(Path(folder, "state"))
        return Path(folder, "state").stat().st_size


def run(model, updates):
    rng = np.random.default_rng(1)
    tracker = dqlm.Tracker.from_fit(model.fit(noisy(-500, 500, rng), method="filter"))
    start = time.process_time()
    for value in noisy(0, 200, rng):
        tracker.update(value)
    single, start = (time.process_time() - start) / 200, time.process_time()
    least, inside, first, was_quiet = np.inf, [], None, False
    for done in range(0, updates, CHUNK):
        quiet = {3: 100.0, 6: np.nan}.get(10 * done // updates)
        y = noisy(done + 200, CHUNK, rng) if quiet is None else np.full(CHUNK, quiet)
        low, _, high = tracker.update(y).one_step.to_numpy().reshape(-1, 3).T
        if was_quiet and quiet is None:
            inside.append(np.mean(((low < y) & (y < high))[100:1100]))
        least, was_quiet = np.minimum(least, least_eigenvalue(tracker)), quiet is not None
        first = first or (saved_bytes(tracker), peak_megabytes())
    return [
        f"{least:.1g}",
        *(f"{share:.0%}" for share in inside),
        f"{first[1]:.0f} → {peak_megabytes():.0f}",
        f"{first[0]:,} → {saved_bytes(tracker):,}",
        f"{1e3 * single:.2f}",
        f"{1e6 * (time.process_time() - start) / updates:.2f}",
    ]


def main():
    warnings.simplefilter("ignore", dqlm.FitWarning)
    updates = int(float(sys.argv[1])) if len(sys.argv) > 1 else 10_000_000
    print(
        f"{updates:,} updates. Coverage is of the 80% band, 100 to 1,100 steps after a stretch.\n"
    )
    print(
        "| Model | Least eigenvalue over largest | Coverage after constant | After missing "
        "| Peak MB | Saved bytes | ms a lone update | µs a step in chunks |"
    )
    print("|---" * 8 + "|")
    for name, model in MODELS.items():
        print(f"| {name} | {' | '.join(run(model, updates))} |", flush=True)


if __name__ == "__main__":
    main()
