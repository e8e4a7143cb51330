"""Each expert's past losses, and the past errors of the average that those losses suggest."""

from typing import NamedTuple

from dqlm.arrays import Floats, Ints
from dqlm.kernels.compiler import inlined, kernel
from dqlm.kernels.special import exp, log

WILD = 10.0
"""A value that the best expert missed by so many usual changes counts half."""
SHARPNESS = 6.0
"""η in weight ∝ loss^−η. It is half as much with as many errors."""
WEIGHING = 4
"""The weights come from so many of the first memories."""


class Scores(NamedTuple):
    """The arrays start with (series, forecasts)."""

    losses: Floats  # (memories, experts): sums of weighted absolute errors
    biases: Floats  # (experts,): the same of signed errors, with the first memory
    totals: Floats  # (memories,): the sums of the weights
    errors: Floats  # (rows,): the weighted average's
    counts: Floats  # (rows,): how much each of those counts, which is 0 if there is none


@inlined
def _weigh(losses: Floats, totals: Floats, weights: Floats) -> None:
    count = 0.0
    for m in range(WEIGHING):
        count += totals[m]
    power = SHARPNESS * count / (count + SHARPNESS)
    for k in range(len(weights)):
        loss = 1e-7 * count + 1e-30
        for m in range(WEIGHING):
            loss += losses[m, k]
        weights[k] = -power * log(loss)
    best = weights[0]
    total = 0.0
    for k in range(len(weights)):
        best = max(best, weights[k])
    for k in range(len(weights)):
        weights[k] = exp(weights[k] - best)
        total += weights[k]
    for k in range(len(weights)):
        weights[k] /= total


@kernel
def scatter(forecasts: Floats, means: Floats, deviations: Floats) -> None:
    """The experts' mean, (series, pairs), and their mean distance from it."""
    experts = forecasts.shape[2]
    for s in range(len(forecasts)):
        for p in range(forecasts.shape[1]):
            row = forecasts[s, p]
            total = 0.0
            distance = 0.0
            for k in range(experts):
                total += row[k]
            means[s, p] = mean = total / experts
            for k in range(experts):
                distance += abs(row[k] - mean)
            deviations[s, p] = distance / experts


@kernel
def score(
    past: Floats, observed: Floats, rows: Ints, memories: Floats, scores: Scores, counts: Floats,
    weights: Floats,
) -> None:  # fmt: skip
    """`past`, (series, pairs, experts), are forecasts of `observed`, and become their errors.

    `rows`, (forecasts, rows), picks the pairs that judge each forecast, or is −1. `memories`,
    (rows, memories), weighs them. `scores` must hold zeros, and the last two are work space.
    """
    experts = past.shape[2]
    for s in range(len(past)):
        for p in range(past.shape[1]):
            errors = past[s, p]
            least = 1e300
            for k in range(experts):
                errors[k] = observed[s, p] - errors[k]
            for k in range(experts):
                least = min(least, abs(errors[k]))
            counts[p] = 1.0 / (1.0 + least / WILD) if errors[0] == errors[0] else 0.0
        for n in range(len(rows)):
            losses, biases, totals = scores.losses[s, n], scores.biases[s, n], scores.totals[s, n]
            for r in range(rows.shape[1]):
                p = rows[n, r]
                if p < 0 or counts[p] == 0.0:
                    continue
                errors = past[s, p]
                scores.counts[s, n, r] = counts[p]
                for m in range(len(totals)):
                    weight = counts[p] * memories[r, m]
                    if weight > 0.0:
                        totals[m] += weight
                        for k in range(experts):
                            losses[m, k] += weight * abs(errors[k])
                        for k in range(experts if m == 0 else 0):
                            biases[k] += weight * errors[k]
            _weigh(losses, totals, weights)
            for r in range(rows.shape[1]):
                if scores.counts[s, n, r] > 0.0:
                    errors = past[s, rows[n, r]]
                    error = 0.0
                    for k in range(experts):
                        error += weights[k] * errors[k]
                    scores.errors[s, n, r] = error
