"""Coverage of 95% bands and one-step calibration, on simulated series with known quantiles.

    python benchmarks/calibration.py [--replications 100] [--methods default,sampler,bayes-linear]

Each series is a random-walk level (sd 0.15) plus noise, 300 steps long. A moving spread
quadruples along the series. The paper's two methods use its vague priors. The method "far" is the
default at 0.01 and 0.99.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import dqlm

QUANTILES = [0.05, 0.25, 0.5, 0.75, 0.95]
FAR = [0.01, 0.99]
NOISES = {"normal": stats.norm(), "lognormal": stats.lognorm(1.0), "t3": stats.t(3)}
PAPER = {"scale": dqlm.InverseGamma(0.0005, 0.0005), "initial": dqlm.Normal(0, 1e5)}
METHODS = {
    "default": (dqlm.Model(dqlm.Trend(), QUANTILES), {}),
    "far": (dqlm.Model(dqlm.Trend(), FAR), {}),
    "automatic": (dqlm.Model(quantiles=QUANTILES), {}),
    "sampler": (
        dqlm.Model(dqlm.Trend(), QUANTILES, evolution=dqlm.HalfCauchy(25), **PAPER),
        {"method": "mcmc", "chains": 1, "draws": 1000, "thin": 2, "seed": 1, "threads": 1},
    ),
    "bayes-linear": (
        dqlm.Model(dqlm.Trend(), QUANTILES, evolution=dqlm.Discount(0.95), **PAPER),
        {"method": "bayes-linear"},
    ),
}


def simulate(rng, noise, moving, steps, movement, quantiles=QUANTILES):
    level = np.cumsum(movement * rng.standard_normal(steps))[:, None]
    spread = (np.geomspace(0.5, 2, steps) if moving else np.ones(steps))[:, None]
    y = level + spread * noise.rvs((steps, 1), random_state=rng)
    return y[:, 0], level + spread * noise.ppf(quantiles)


def score(method, y, truth):
    model, options = METHODS[method]
    frame = model.fit(y, **options).to_frame()
    estimate, lower, upper, one_step = (
        frame[name].to_numpy().reshape(truth.shape)
        for name in ("estimate", "lower", "upper", "one_step")
    )
    return {
        "coverage": ((lower <= truth) & (truth <= upper)).mean(axis=0),
        "share below": (y[:, None] < one_step)[1:].mean(axis=0),
        "error": np.abs(estimate - truth).mean(axis=0),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--methods", default="default,sampler,bayes-linear")
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--movement", type=float, default=0.15)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    warnings.simplefilter("ignore", dqlm.FitWarning)
    rows = {}
    for method in args.methods.split(","):
        levels = FAR if method == "far" else QUANTILES
        for name, noise in NOISES.items():
            for moving in (False, True):
                rng = np.random.default_rng(args.seed)
                runs = [
                    score(method, *simulate(rng, noise, moving, args.steps, args.movement, levels))
                    for _ in range(args.replications)
                ]
                rows[method, name, "moving" if moving else "constant"] = {
                    (measure, tau): value
                    for measure in runs[0]
                    for tau, value in zip(
                        levels, np.mean([run[measure] for run in runs], axis=0), strict=True
                    )
                }
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    main()
