"""The examples of Gonçalves, Migon and Bastos (2020), for the studies and the tests.

The designs are here. Each module beside this one reproduces a section: see reproduce.py.
"""

import numpy as np
from scipy.linalg import block_diag
from scipy.stats import norm

import dqlm

VAGUE = {"scale": dqlm.InverseGamma(0.0005, 0.0005), "initial": dqlm.Normal(0, 1e5)}

QUANTILES = (0.1, 0.5, 0.9)

# Section 4.1.1
SEASONAL = dqlm.Trend(2) + dqlm.Seasonal(12, harmonics=1)
_COS, _SIN = np.cos(np.pi / 6), np.sin(np.pi / 6)
F = np.array([1.0, 0, 1, 0])
G = block_diag([[1, 1], [0, 1]], [[_COS, _SIN], [-_SIN, _COS]])
W = block_diag([[0.02, 0.01], [0.01, 0.01]], np.eye(2))
NOISE_SD = 7.0

GAS = dqlm.Trend(2) + dqlm.Seasonal(4, form="dummy")

# Table 1. Its columns are headed 10%, 50% and 90%, but are the quartiles, as its text says.
NILE_YEARS, NILE_QUANTILES = range(1896, 1902), (0.25, 0.5, 0.75)
NILE_TABLE = {
    2.5: [
        [1064.01, 1134.51, 1219.03],
        [1004.97, 1083.83, 1147.69],
        [959.51, 1047.47, 1117.77],
        [792.07, 890.29, 972.25],
        [784.17, 871.67, 938.27],
        [771.33, 863.93, 926.85],
    ],
    None: [
        [1046.11, 1124.00, 1216.96],
        [984.23, 1064.32, 1137.24],
        [922.98, 1016.65, 1093.48],
        [836.57, 943.65, 999.19],
        [814.69, 903.88, 949.23],
        [794.25, 882.78, 930.59],
    ],
}
"""Posterior means by year and quantile, for each degrees of freedom of the evolution."""


def seasonal_sample(seed, steps=100):
    """The true states, (steps, 4), and the observations."""
    rng = np.random.default_rng(seed)
    state, states, path = np.zeros(4), np.empty((steps, 4)), np.empty(steps)
    for t, innovation in enumerate(rng.standard_normal((steps, 4)) @ np.linalg.cholesky(W).T):
        states[t] = state = G @ state + innovation
        path[t] = F @ state
    return states, path + NOISE_SD * rng.standard_normal(steps)


def seasonal_series(seed, steps=100):
    return seasonal_sample(seed, steps)[1]


def fixed_seasonal_model(tau):
    """The true W, and the σ that calibration aims at: τ(1 − τ) over the noise's density."""
    sigma = tau * (1 - tau) * NOISE_SD / norm.pdf(norm.ppf(tau))
    return dqlm.Model(SEASONAL, tau, evolution=W, scale=sigma, initial=VAGUE["initial"])


def fit_nile(df, **sampling):
    prior = {"evolution": dqlm.HalfCauchy(25), "evolution_df": df}
    model = dqlm.Model(dqlm.Trend(), NILE_QUANTILES, **prior, **VAGUE)
    return model.fit(dqlm.datasets.nile(), method="mcmc", **sampling)


def nile_gaps(fit):
    """The fit's posterior means less the table's, by year and quantile."""
    means = fit.to_frame().pivot(index="time", columns="quantile", values="estimate")
    return means.loc[NILE_YEARS] - np.array(NILE_TABLE[fit.model.evolution_df])


def gaps(approximate, sampled):
    """For fits of one quantile: the gaps in means, in the sampler's sds, and the width ratios."""
    (tau,) = sampled.quantiles
    ours, theirs = approximate.to_frame(), sampled.to_frame()
    sd = sampled.draws(tau).std(axis=(0, 1))
    ratio = (ours["upper"] - ours["lower"]) / (theirs["upper"] - theirs["lower"])
    return ((ours["estimate"] - theirs["estimate"]) / sd).to_numpy(), ratio.to_numpy()
