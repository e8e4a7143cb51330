"""What each correction of the engines buys: turn it off, and fit simulated series again.

    python benchmarks/ablation_engines.py [--replications 30] [VARIANT ...]

A variant is a change of `dqlm.settings.DEFAULT`. For each measure, a row gives the design and the
quantile that the change harms most. The measures are the coverage of 95% bands, the paths' mean
absolute error, the one-step pinball loss, the shares of data below the paths and the one-step
quantiles, and how far the one-step quantiles get outside the data, over the data's range.
"""

import argparse
import warnings
from dataclasses import replace
from math import inf

import numpy as np
from accuracy import table
from calibration import NOISES, QUANTILES, simulate
from scipy import signal, stats

import dqlm
from dqlm import settings

VARIANTS: dict[str, dict] = {
    "No outlier rule": {"outlier_limit": inf},
    "No moving spread": {"spread_evidence": inf},
    "The spread's weight from the median alone": {"spread_price": inf},
    "No slow pass over the spread": {"slow_spread": 0.0},
    "No spread error in the bands": {"spread_variance": 0.0},
    "Constant departures": {"departure_evidence": inf},
    "Departures without evidence": {"departure_evidence": 0.0},
    "No least noise": {"least_noise": 0.0},
    "No in-sample placing": {"in_sample_weight": 0.0},
    "No deconvolution": {"deconvolution": 0.0},
    "Median's mean error kept in the bands": {"own_mean": False},
    "No own W for a separate quantile": {"own_evolution_errors": inf},
    "No least drift": {"least_drift": 0.0},
    "No slowing of a drift": {"slowing_price": 0.0},
    "No lean to the normal": {"normal_errors": 0.0},
}
TAUS, Z = np.array(QUANTILES), stats.norm.ppf(QUANTILES)
LEVEL = dqlm.Model(dqlm.Trend(), QUANTILES)
IDEALS = {
    "Band coverage": 0.95,
    "Path error": None,
    "One-step loss": None,
    "Below the path": TAUS,
    "Below one step": TAUS,
    "Overshoot": 0.0,
}
"""Each measure's best value, or None for a loss."""


def level_and_noise(noise, moving=False, steps=300, movement=0.15):
    return lambda rng: simulate(rng, NOISES[noise], moving, steps, movement)


def with_outliers(rng):
    y, truth = level_and_noise("normal")(rng)
    y[[0, 100, 200]] += 300, -100, 1000
    return y, truth


def seasonal_noise(rng):
    sd = 1 + 0.7 * np.cos(np.pi / 6 * np.arange(300))
    return sd * rng.standard_normal(300), np.outer(sd, Z)


def moving_tail(rng):
    """Only the upper half of the noise grows."""
    growth, noise = np.linspace(0.5, 4, 600), rng.standard_normal(600)
    return noise * np.where(noise > 0, growth, 1), Z * np.where(Z > 0, growth[:, None], 1)


def river(rng):
    """The log flow after rare storms. It is nearly all movement, with no true quantiles."""
    storms = (rng.random(1500) < 0.06) * rng.lognormal(0, 1.2, 1500)
    rain = np.convolve(storms, [0.3, 1.0, 0.5])[:1500]
    flow = 1 + signal.lfilter([10], [1, -0.7], rain) + signal.lfilter([0.3], [1, -0.97], rain)
    return np.log(flow) + 0.02 * rng.standard_normal(1500), np.full((1500, len(Z)), np.nan)


DESIGNS = {
    "normal": (LEVEL, level_and_noise("normal")),
    "growing normal": (LEVEL, level_and_noise("normal", moving=True)),
    "lognormal": (LEVEL, level_and_noise("lognormal")),
    "growing t3": (LEVEL, level_and_noise("t3", moving=True)),
    "short": (LEVEL, level_and_noise("normal", steps=15)),
    "static": (replace(LEVEL, evolution=0), level_and_noise("normal", movement=0)),
    "outliers": (LEVEL, with_outliers),
    "seasonal noise": (
        replace(LEVEL, components=dqlm.Trend() + dqlm.Seasonal(12, 1)),
        seasonal_noise,
    ),
    "separate": (replace(LEVEL, joint=False), moving_tail),
    "river": (LEVEL, river),
    "stiff river": (replace(LEVEL, evolution=dqlm.Discount(0.999)), river),
}


def measure(model, y, truth):
    """(measures, quantiles). The last five values are predicted, but not fitted."""
    fit, future, y, truth = model.fit(y[:-5]), y[-5:], y[:-5], truth[:-5]
    frame = fit.to_frame()
    estimate, lower, upper, one_step = (
        frame[name].to_numpy().reshape(truth.shape)
        for name in ("estimate", "lower", "upper", "one_step")
    )
    later = dqlm.Tracker.from_fit(fit).update(future)["one_step"].to_numpy().reshape(5, -1)
    scored, predicted = np.r_[y[10:], future], np.vstack([one_step[10:], later])
    ordinary = np.abs(scored) < 50
    error, low, high = np.abs(estimate - truth).mean(axis=0), y.min(), y.max()
    return (
        ((lower <= truth) & (truth <= upper)).mean(axis=0) + 0 * error,
        error,
        dqlm.scores.pinball(scored[ordinary, None], predicted[ordinary], TAUS).mean(axis=0),
        (y[:, None] < estimate).mean(axis=0),
        (scored[:, None] < predicted).mean(axis=0),
        np.abs(predicted - np.clip(predicted, low, high)).max(axis=0) / (high - low),
    )


def study(changes, replications):
    """(measures, designs, quantiles), with the same series for every variant."""
    default, settings.DEFAULT = settings.DEFAULT, replace(settings.DEFAULT, **changes)
    try:
        seeds = range(replications)
        runs = [
            [measure(model, *make(np.random.default_rng(seed))) for seed in seeds]
            for model, make in DESIGNS.values()
        ]
    finally:
        settings.DEFAULT = default
    return np.mean(runs, axis=1).swapaxes(0, 1)


def cells(base, found):
    """Harm of under 0.5%, or half a point, is left out."""
    for ideal, before, after in zip(IDEALS.values(), base, found, strict=True):
        harm = after / before - 1 if ideal is None else abs(after - ideal) - abs(before - ideal)
        at = np.unravel_index(np.nanargmax(harm), harm.shape)
        text = f"{harm[at]:+.1%}" if ideal is None else f"{before[at]:.1%} → {after[at]:.1%}"
        yield f"{text} ({list(DESIGNS)[at[0]]}, {TAUS[at[1]]})" if harm[at] >= 0.005 else ""


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=30)
    parser.add_argument("variants", nargs="*", help="Words of the variants' names")
    args = parser.parse_args(arguments)
    warnings.simplefilter("ignore", dqlm.FitWarning)
    base = study({}, args.replications)
    rows = [
        [name, *cells(base, study(changes, args.replications))]
        for name, changes in VARIANTS.items()
        if not args.variants or any(words in name for words in args.variants)
    ]
    table("The engines' corrections", ["Variant", *IDEALS], rows)


if __name__ == "__main__":
    main()
