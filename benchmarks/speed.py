"""dqlm beside its peers: one run, CPU time, through the public interface.

    python benchmarks/speed.py [filter gibbs nuts panel command compile]

"p = 4" is a linear trend plus one harmonic. Short timings alternate with the peer's. Each is the
least of several, so that a busy machine slows both alike.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from accuracy import table
from arviz_stats.base import array_stats
from competitions import compare
from peers import run_peer
from statsmodels.tsa.statespace.mlemodel import MLEModel

import dqlm

STEPS = 100_000
COMPONENTS = dqlm.Trend(2) + dqlm.Seasonal(12, harmonics=1)
W = np.diag([0.02, 0.001, 0.01, 0.01])
VAGUE = {"scale": dqlm.InverseGamma(0.0005, 0.0005), "initial": dqlm.Normal(0, 1e5)}
COMMAND = Path(sys.executable).with_name("dqlm")


def cpu_time():
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def least_times(*works, repeats=9):
    """After one call of each, which compiles or loads what it needs."""
    times = np.empty((repeats + 1, len(works)))
    for index in np.ndindex(times.shape):
        start = cpu_time()
        works[index[1]]()
        times[index] = cpu_time() - start
    return times[1:].min(axis=0)


def series(steps):
    rng = np.random.default_rng(0)
    walk = np.cumsum(0.1 * rng.standard_normal(steps))
    return walk + np.sin(np.arange(steps) * np.pi / 6) + rng.standard_normal(steps)


def gaussian(y):
    cos, sin = np.cos(np.pi / 6), np.sin(np.pi / 6)
    model = MLEModel(y, k_states=4)
    model["design"], model["obs_cov"] = [[1, 0, 1, 0]], [[1]]
    model["transition"] = [[1, 1, 0, 0], [0, 1, 0, 0], [0, 0, cos, sin], [0, 0, -sin, cos]]
    model["selection"], model["state_cov"] = np.eye(4), W
    model.ssm.initialize_known(np.zeros(4), 100 * np.eye(4))
    model.ssm.tolerance = 0  # No steady-state shortcut
    return model.ssm


def row(work, ours, theirs, unit, ratio=None):
    return [work, f"{ours:.3g} {unit}", f"{theirs:.3g} {unit}", f"{ratio or theirs / ours:.1f}×"]


def filtering():
    y, settings = series(STEPS), {"evolution": W, "scale": 0.5, "initial": dqlm.Normal(0, 100)}
    one, many = (dqlm.Model(COMPONENTS, levels, **settings) for levels in (0.5, dqlm.HUB_QUANTILES))
    works = gaussian(y).loglike, *(lambda m=m: m.fit(y, method="filter") for m in (one, many))
    peer, alone, together = least_times(*works) * 1e9 / STEPS
    yield row("Filter, one quantile, a step", alone, peer, "ns")
    yield row("Filter, 23 quantiles, a step of each", together / 23, peer, "ns")


def gibbs():
    y, sweeps = series(100), 1000 + 2000 * 5
    model = dqlm.Model(COMPONENTS, evolution=dqlm.InverseWishart(8, 0.1), **VAGUE)
    smoother = gaussian(y).simulation_smoother(simulation_output=1)  # The states alone, as ours
    peer, lanes, alone = least_times(
        lambda: [smoother.simulate() for _ in range(1000)],
        lambda: model.fit(y, method="mcmc", thin=5, threads=1, seed=1),
        lambda: dqlm.Model(COMPONENTS, 0.5, evolution=model.evolution, **VAGUE).fit(
            y, method="mcmc", thin=5, chains=1, seed=1
        ),
        repeats=3,
    )
    yield row("Gibbs sweep, 12 chains, for each", 1e6 * lanes / sweeps / 12, 1e3 * peer, "µs")
    yield row("Gibbs sweep, a lone chain", 1e6 * alone / sweeps, 1e3 * peer, "µs")


def nuts():
    """The least effective sample size of σ, W and the path. Ours pays for its warm-up too."""
    peer = run_peer("nuts", str(dqlm.datasets.FILES["nile"]))
    rates = [
        min(array_stats.ess(column[None]) for column in draws.T) / seconds
        for draws, seconds in zip(peer["draws"], peer["seconds"], strict=True)
    ]
    model = dqlm.Model(dqlm.Trend(), 0.5, evolution=dqlm.HalfCauchy(25), **VAGUE)
    y, fits = dqlm.datasets.nile(), []
    (seconds,) = least_times(
        lambda: fits.append(model.fit(y, method="mcmc", thin=10, threads=1, seed=1)), repeats=2
    )
    rate = fits[0].diagnostics()["ess"].min() / seconds
    yield row("Effective draws, Nile", rate, max(rates), "a second", rate / max(rates))


def panel():
    result = compare("m3-monthly")
    ours, ratio = float(result["ms a series"]), float(result["Times faster"])
    work = f"Automatic forecast, M3 monthly, a series (loss ratio {result['Loss / AutoETS']})"
    yield row(work, ours, ours * ratio, "ms")


def call(*words, **environment):
    subprocess.run(words, check=True, capture_output=True, env=os.environ | environment)


def command():
    ours, imports = least_times(
        lambda: call(COMMAND, "forecast", "uk-gas", "--horizon", "8"),
        lambda: call(sys.executable, "-c", "import numba, pandas"),
        repeats=5,
    )
    yield row("`dqlm forecast uk-gas --horizon 8`, warm", ours, imports, "s")


STOCK_NUMBA = """
import numba
from dqlm.cli import run
from dqlm.kernels import compiler

compiler.Pipeline = numba.core.compiler.Compiler
compiler.inlined = numba.njit(
    forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **compiler.OPTIONS
)
raise SystemExit(run())
"""
FIRST_RUNS = (
    "forecast uk-gas --horizon 8",
    "forecast uk-gas --horizon 8 --trend 2 --season 4",
    "fit nile --trend 1 --method mcmc",
)


def first_run(*words):
    with tempfile.TemporaryDirectory() as cache:
        start = cpu_time()
        call(*words, NUMBA_CACHE_DIR=cache)
        return cpu_time() - start


def compiling():
    """The peer is dqlm with all of Numba's own passes, in place of `kernels/pipeline.py`."""
    for words in FIRST_RUNS:
        ours = first_run(COMMAND, *words.split())
        stock = first_run(sys.executable, "-c", STOCK_NUMBA, *words.split())
        yield row(f"First run of `dqlm {words}`", ours, stock, "s")


PARTS = {
    "filter": filtering,
    "gibbs": gibbs,
    "nuts": nuts,
    "panel": panel,
    "command": command,
    "compile": compiling,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", dqlm.FitWarning)
    rows = [line for name in sys.argv[1:] or PARTS for line in PARTS[name]()]
    table("Speed", ["Work", "dqlm", "Peer", "Faster by"], rows)
