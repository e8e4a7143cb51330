"""Simulation-based calibration (Talts and others) of the samplers beside the paper's.

    python benchmarks/sbc.py [--replications 200] [--only poisson]

Each replication draws the unknowns from the prior and the data from them. The truth's rank among
the posterior draws must then be uniform. The table has the p-value of a chi-squared test of that,
in ten bins, and how often the central 90% of the draws held the truth.
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import priors
from scipy import stats
from scipy.signal import lfilter

import dqlm
from dqlm.engines.hierarchy.observations import EachQuantile, OneLaw
from dqlm.engines.hierarchy.propagation import Propagation
from dqlm.engines.hierarchy.sampler import draws
from dqlm.engines.hierarchy.tree import Departures, Prior, Tree
from dqlm.engines.latent.laws import FlexibleLaw
from dqlm.engines.latent.observations import Linked
from dqlm.engines.latent.propagation import Approximation
from dqlm.engines.latent.sampler import sample
from dqlm.engines.latent.sites import Likelihood
from dqlm.engines.mcmc import Sampling
from dqlm.results.fit import results_of
from dqlm.spec.blocks import Sparse
from dqlm.spec.layout import Design
from dqlm.spec.response import Support

STEPS, TAU, SIGMA = 20, 0.75, 0.3
RUN = {"chains": 8, "warmup": 40, "draws": 5, "thin": 12}
"""Short chains, thinned until their 40 draws are nearly independent."""


def laplace(rng, shape):
    return SIGMA * (rng.exponential(size=shape) / TAU - rng.exponential(size=shape) / (1 - TAU))


def one_law(case, rng):
    """Each function returns, by name, the truth and the draws."""
    problem = priors.problem_of(case, np.zeros(STEPS))
    x = priors.draw_unknowns(problem, 1, rng)
    paths, likelihood = priors.draw_paths(problem, x, rng)
    y = problem.observations.draw(rng, priors.draw_effects(likelihood, paths, rng), likelihood.own)[
        0
    ]
    y = y if case == "joint" else y * priors.TRIALS
    problem = priors.problem_of(case, y if case in ("joint", "gamma") else y.round())
    seed = np.random.SeedSequence(int(rng.integers(2**32)))
    drawn = sample(Approximation.of(problem), Sampling(**RUN), seed)
    x = np.vstack([x, *drawn.x])
    paths = np.hstack([paths, [each.reshape(-1, STEPS) for each in drawn.states]])
    quantile = priors.quantile_paths(problem, x, paths, TAU)
    found = {"quantile": quantile[:, -1], "distance": (quantile - paths[0])[:, -1], "W": x[:, -1]}
    found["distance"] += x[:, 0] * ("AL" in case)  # That law has none, so σ stands in.
    return {name: (values[0], values[1:]) for name, values in found.items()}


def learned(case, rng):
    stated = {"scale": SIGMA, "initial": dqlm.Normal(0, 1)}
    steps, X = 2 * STEPS, None
    if case == "autoregression":
        first, second = rng.uniform(-1, 1, 2)
        lags, state = [first * (1 - second), second], [*rng.standard_normal(2)]
        for _ in range(steps):
            state.append(lags[0] * state[-1] + lags[1] * state[-2] + rng.standard_normal())
        path, truth = np.array(state[2:]), {f"autoregressive.lag_{n + 1}": lags[n] for n in (0, 1)}
        model = dqlm.Model(dqlm.Autoregressive(order=2), TAU, evolution=1.0, **stated)
    elif case == "decay":
        decay, (effect, gain), x = rng.random(), rng.standard_normal(2), rng.exponential(size=steps)
        path, X = lfilter([gain], [1, -decay], x, zi=[decay * effect])[0], {"x": x}
        truth = {"transfer_x.decay": decay}
        model = dqlm.Model(dqlm.Transfer("x", static=True), TAU, **stated)
    else:
        df, size = 1 + 4 * np.exp(1.3 * rng.standard_normal()), 0.5 * abs(rng.standard_cauchy())
        path = rng.standard_normal() + np.cumsum(size * rng.standard_t(df, steps))
        truth, prior = {"df[state]": df}, dqlm.HalfCauchy(0.5)
        model = dqlm.Model(dqlm.Trend(), TAU, evolution=prior, evolution_df="learn", **stated)
    fit = model.fit(
        path + laplace(rng, steps),
        X,
        method="mcmc",
        seed=int(rng.integers(2**32)),
        threads=1,
        **RUN,
    )
    own = results_of(fit).estimates[0].learned
    return {name: (truth[name], own[name]) for name in truth} | {
        "path": (path[-1], fit.draws(TAU)[..., -1])
    }


def hierarchy(case, rng):
    nodes, F = [np.zeros(6, np.int64), np.arange(6) // 3, np.arange(6)], np.ones((1, STEPS, 1))
    C0, W = (
        [np.full((1, 1, 1), v) for v in each] for each in ([0.5, 0.2, 0.2], [0.03, 0.01, 0.005])
    )
    tree = Tree(Design(STEPS, F[0], Sparse.of(F[:, :1]), np.zeros((0, 1))), F, nodes, np.arange(1))
    prior, states = Prior(np.zeros(1), C0, W, np.ones(6)), []
    for own, first, step in zip(nodes, C0, W, strict=True):
        walk = np.sqrt(step) * rng.standard_normal((own.max() + 1, STEPS, 1)).cumsum(axis=1)
        states.append((walk + np.sqrt(first) * rng.standard_normal((len(walk), 1, 1)))[None])
    truth = Departures(tree, states)
    if case == "laplace":
        y = truth.paths + laplace(rng, truth.paths.shape)
        values = EachQuantile(y, np.array([TAU]), np.full((1, 6, 1), SIGMA))
    else:
        y = 1.0 * rng.poisson(np.exp(truth.paths[0] + 0.4 * rng.standard_normal((6, STEPS))))
        counts = Linked(y, "poisson", np.ones(y.shape), 1.0, 0.0, Support(True))
        values = OneLaw(Likelihood(counts, FlexibleLaw(1, 1), np.tile([np.log(0.4), 0, 0], (6, 1))))
    fit = Propagation(Departures.zeros(tree), np.zeros((1, 6, STEPS, 2)))
    fit.solve(prior)
    fit.run(prior, values, 0.01, 60)
    options = Sampling(
        chains=8, warmup=12, draws=5, thin=5, seed=int(rng.integers(2**32)), progress=False
    )

    def last(departures):
        return [departures.total(level)[:, 0, -1, 0] for level in range(3)]

    drawn = np.hstack([last(each) for each in draws(fit, prior, values, options)])
    return dict(
        zip(["shared", "group", "series"], zip(last(truth), drawn, strict=True), strict=True)
    )


CASES = {case: partial(one_law, case) for case in priors.CASES}
CASES |= {case: partial(learned, case) for case in ("autoregression", "decay", "degrees")}
CASES |= {f"hierarchy, {case}": partial(hierarchy, case) for case in ("laplace", "poisson")}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--only", nargs="+", choices=CASES, default=[*CASES])
    parser.add_argument("--longer", type=int, default=1, help="Multiplies one series' sweeps.")
    parser.add_argument("--seed", type=int, default=0, help="That of the first replication.")
    options = parser.parse_args()
    RUN.update({name: options.longer * RUN[name] for name in ("warmup", "thin")})
    warnings.simplefilter("ignore", dqlm.FitWarning)
    for case in options.only:
        start, ranks = time.process_time(), {}
        for seed in range(options.seed, options.seed + options.replications):
            rng = np.random.default_rng(seed)
            for name, (truth, drawn) in CASES[case](rng).items():
                rank = np.sum(drawn < truth) + rng.random() * (1 + np.sum(drawn == truth))
                ranks.setdefault(name, []).append(rank / (np.size(drawn) + 1))
        cells = (
            f"{name} p = {stats.chisquare(np.histogram(own, 10, (0, 1))[0]).pvalue:.3f}, "
            f"{np.mean(np.abs(np.array(own) - 0.5) < 0.45):.0%}"
            for name, own in ranks.items()
        )
        print(f"{case}: {'; '.join(cells)} ({time.process_time() - start:.0f} s)", flush=True)


if __name__ == "__main__":
    main()
