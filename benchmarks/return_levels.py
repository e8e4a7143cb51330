"""Coverage of return levels' 95% bands, and a gauge's levels beside those of pyextremes.

    python benchmarks/return_levels.py [--replications 100]
    python benchmarks/return_levels.py --gauge FILE [--missing TEXT]

The first form simulates 40 years of each design, whose true rate of events is known. The second
needs `pip install pyextremes`.
"""

import argparse
import warnings
from functools import cache

import numpy as np
import pandas as pd
from accuracy import table
from scipy import optimize, signal, stats

import dqlm

YEARS, PERIODS, DAYS = 40, (10, 100), 365
SEASON = np.cos(2 * np.pi * np.arange(DAYS) / DAYS)


def solved(rate, years):
    return optimize.brentq(lambda z: np.log(rate(z) * years + 1e-300), 1e-9, 1e6)


def independent(law, season=0.0, rise=0.0):
    """Days, with a season in their scale, and a level that rises by so much over the record."""

    def simulate(rng):
        scale = np.exp(season * SEASON)
        y = np.tile(scale, YEARS) * law.rvs(YEARS * DAYS, random_state=rng)
        truth = [solved(lambda z: law.sf(z / scale).sum(), n) + rise for n in PERIODS]
        return y + np.linspace(0, rise, len(y)), truth

    return simulate


def floods(law, growth=1.0):
    """Ten storms a year, most in the wet season. Each recedes over weeks, and has later crests."""

    def simulate(rng):
        chances = np.tile(10 * (1 + 0.9 * SEASON) / DAYS, YEARS)
        storms = (rng.random(len(chances)) < chances) * law.rvs(len(chances), random_state=rng)
        y = 0.01 * rng.random(len(storms))
        for lag in range(30):
            crest = rng.uniform(0.6, 1, len(y)) if lag else 1
            y = np.maximum(y, np.roll(storms, lag) * 0.93**lag * crest)
        truth = [growth * law.isf(1 / (10 * n)) for n in PERIODS]
        return y * np.linspace(1, growth, len(y)), truth

    return simulate


def persistent_days(years, rng):
    shocks = signal.lfilter([0.6], [1, -0.8], rng.standard_normal(years * DAYS))
    return shocks + 2 * np.tile(SEASON, years)


@cache
def persistent_levels():
    """From 40,000 years. Ten days under a high level end an event."""
    y = persistent_days(40_000, np.random.default_rng(0))
    high = np.flatnonzero(y > 4.3)
    peaks = np.maximum.reduceat(y[high], np.append(0, np.flatnonzero(np.diff(high) > 10) + 1))
    return [np.sort(peaks)[-40_000 // n] for n in PERIODS]


def persistent(rng):
    return persistent_days(YEARS, rng), persistent_levels()


def yearly(rng):
    law = stats.genextreme(-0.1, 100, 30)
    return law.rvs(YEARS, random_state=rng), law.isf(1 / np.array(PERIODS))


DESIGNS = {
    "Normal days": independent(stats.norm(5)),
    "Lognormal days, with a season": independent(stats.lognorm(0.7), season=0.5),
    "Student-t days": independent(stats.t(4, 5)),
    "Persistent days, with a season": persistent,
    "Clustered floods, exponential": floods(stats.expon()),
    "Clustered floods, Pareto": floods(stats.genpareto(0.25)),
    "Clustered floods that double": floods(stats.expon(), growth=2),
    "Exponential days, on a slight rise": independent(stats.expon(), rise=0.5),
    "Exponential days, on a steep rise": independent(stats.expon(), rise=8),
    "Yearly maxima": yearly,
}


def fitted(y):
    """The paths play no part, so the model is the quickest."""
    return dqlm.Model(dqlm.Trend(), 0.5, evolution=0, scale=1.0).fit(y, method="filter")


def coverage(simulate, replications):
    rng, rows = np.random.default_rng(1), []
    for _ in range(replications):
        y, truth = simulate(rng)
        times = pd.period_range("1980", periods=len(y), freq="D" if len(y) > YEARS else "Y")
        found = fitted(pd.Series(y, times)).return_levels(PERIODS)
        covered = (found["lower"] <= truth) & (truth <= found["upper"])
        rows.append([covered, found["estimate"] / truth])
    covered, ratios = np.swapaxes(rows, 0, 1)
    return [*(f"{x:.0%}" for x in covered.mean(0)), *(f"{x:.2f}" for x in np.median(ratios, 0))]


def beside_pyextremes(path, missing):
    from pyextremes import EVA

    fit, periods = fitted(dqlm.read(path, missing=missing)), [2, 10, 50, 100]
    y = fit.to_frame().set_index("time")["observed"].dropna()
    middle = y.index[len(y) // 2]
    columns = [fit.return_levels(periods, at=at).to_numpy()[:, 1:] for at in (None, middle)]
    peer = EVA(y)
    peer.get_extremes("POT", threshold=y.quantile(0.98), r="7D")
    peer.fit_model(distribution="genpareto")
    columns.append(peer.get_summary(periods, alpha=0.95, n_samples=500).to_numpy())
    cells = [[f"{e:,.0f} ({low:,.0f} to {up:,.0f})" for e, low, up in each] for each in columns]
    header = ["Years", "dqlm", f"dqlm at {middle:%Y}", "pyextremes"]
    table("Return levels", header, zip(map(str, periods), *cells, strict=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--gauge")
    parser.add_argument("--missing")
    options = parser.parse_args()
    warnings.simplefilter("ignore", dqlm.FitWarning)
    if options.gauge:
        return beside_pyextremes(options.gauge, options.missing)
    header = ["Design", "Covers, 10 years", "100", "Estimate over truth, 10 years", "100"]
    rows = ([name, *coverage(each, options.replications)] for name, each in DESIGNS.items())
    return table("Return levels", header, rows)


if __name__ == "__main__":
    main()
