"""How far the fast engine's paths lie from the sampler's, in the sampler's standard deviations.

    python benchmarks/agreement.py [--only poisson] [--draws 1000]

Each case is one series or panel, with every step of its 0.1, 0.5 and 0.9 quantiles. The sampler
runs twice, and is averaged. Half the gap between those runs is its own error, which the
fast engine's gaps include.
"""

import argparse
import time
import warnings

import hierarchy
import numpy as np
from scipy import stats

import dqlm

STEPS = 200


def walk(rng):
    return np.cumsum(0.1 * rng.standard_normal(STEPS))


def narrowing(law, rng):
    noise = (law.rvs(STEPS, random_state=rng) - law.median()) / law.std()
    y = walk(rng) + np.linspace(2, 1, STEPS) * noise
    return dqlm.Model(dqlm.Trend(), joint=True), y


def counts(rng):
    y = rng.poisson(5 * np.exp(0.5 * (walk(rng) + rng.standard_normal(STEPS))))
    return dqlm.Model(dqlm.Trend(), family="poisson"), y


def pooled(kind, rng):
    return hierarchy.MODELS[kind], hierarchy.areas(kind, 12, rng)[0]


JUMPS = dqlm.Model(dqlm.Trend(), evolution_df="learn")
CASES = {
    "poisson": counts,
    "joint, normal": lambda rng: narrowing(stats.norm(), rng),
    "joint, t(3)": lambda rng: narrowing(stats.t(3), rng),
    "joint, gamma(2)": lambda rng: narrowing(stats.gamma(2), rng),
    "jumps, Nile": lambda rng: (JUMPS, dqlm.datasets.nile()),
    "jumps, steps": lambda rng: (JUMPS, np.repeat([0, 4, 1, 6, 5], 40) + rng.normal(size=STEPS)),
    "pooled, normal": lambda rng: pooled("normal", rng),
    "pooled, poisson": lambda rng: pooled("poisson", rng),
}


def fitted(case, **settings):
    """The estimates and their bands' half-widths at one sd, the worst R-hat, and the CPU time."""
    model, data = CASES[case](np.random.default_rng(0))
    start, rhat = time.process_time(), np.nan
    if isinstance(data, dqlm.Panel):
        frame, sds = data.fit(model, pool=True, **settings).to_frame(), 1.96
    else:
        fit = model.fit(data, threads=1, **settings)
        frame, sds = fit.to_frame(level=0.6827), 1
        rhat = fit.diagnostics()["rhat"].max() if settings else rhat
    estimate, lower, upper = frame[["estimate", "lower", "upper"]].to_numpy().T
    return estimate, (upper - lower) / (2 * sds), rhat, time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=[*CASES])
    parser.add_argument("--draws", type=int, default=1000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", dqlm.FitWarning)
    for case in options.only:
        sampling = {"method": "mcmc", "draws": options.draws, "warmup": options.draws // 5}
        sampling["thin"] = 8 if "jumps" in case else 1  # A jump's date mixes slowly.
        runs = [fitted(case, seed=seed, **sampling) for seed in (1, 2)]
        means, sds, rhats, sampling_seconds = map(np.array, zip(*runs, strict=True))
        estimate, fast_sd, _, seconds = fitted(case)
        sd = sds.mean(axis=0)
        gaps = np.abs(estimate - means.mean(axis=0)) / sd
        own = np.abs(means[0] - means[1]) / (2 * sd)
        low, high = np.quantile(fast_sd / sd, [0.05, 0.95])
        print(
            f"{case}: mean {gaps.mean():.3f}, 95% {np.quantile(gaps, 0.95):.2f}, worst "
            f"{gaps.max():.2f}; the sampler's own {own.mean():.3f}, {own.max():.2f}; widths "
            f"{low:.2f} to {high:.2f}; R-hat {rhats.max():.3f}; {seconds:.1f} s against "
            f"{sampling_seconds.mean():.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()
