"""Discounted histograms of a series' own values, averaged with another forecast's quantiles."""

from typing import NamedTuple

from dqlm.arrays import Floats, Ints
from dqlm.kernels.compiler import inlined, kernel
from dqlm.kernels.special import exp, log

FAST, SLOW = range(2)
# The running values: the two forecasts' losses, and the fast histogram's share of the mixture.
OTHER, OWN, SHARE = range(3)


class Constants(NamedTuple):
    """The fields of `dqlm.settings.Settings` that this kernel uses."""

    memory: float
    histogram_loss_discount: float
    histogram_discount: float
    histogram_share: float
    histogram_share_rate: float
    histogram_prior_count: float
    histogram_odds: float
    histogram_sharpness: float
    histogram_launch: float


@inlined
def _probabilities(
    sizes: Floats, counts: Floats, share: float, c: Constants, p: Floats
) -> tuple[float, float]:
    """Mix the two histograms into p, and lean the values above zero towards a geometric law.
    Return each one's own chance of a zero."""
    fast, slow = 1e-9, 1e-9
    for n in range(len(p)):
        fast += counts[FAST, n]
        slow += counts[SLOW, n]
    count = 1.0 / (share * share / fast + (1.0 - share * share) / slow)  # The effective number
    positive, total = 1e-9, 0.0
    for n in range(len(p)):
        p[n] = count * (share * counts[FAST, n] / fast + (1.0 - share) * counts[SLOW, n] / slow)
        positive += p[n] * (n > 0)
        total += p[n] * sizes[n]
    p[0] /= p[0] + positive
    rate, beyond = log(1.0 - 1.0 / max(total / positive, 1.1)), 1.0
    unit = (1.0 - p[0]) / (positive + c.histogram_prior_count)
    for n in range(1, len(p)):
        further = exp(rate * sizes[n]) if beyond > 1e-12 else 0.0
        p[n] = unit * (p[n] + c.histogram_prior_count * (beyond - further))
        beyond = further
    return (counts[FAST, 0] + 0.1) / (fast + 0.2), (counts[SLOW, 0] + 0.1) / (slow + 0.2)


@inlined
def _weight(zero: float, running: Floats, c: Constants) -> float:
    """From the odds of a zero and the relative gain in loss. The ramp reaches 1, as a logistic
    would not, so that a dry day's forecast is exactly 0."""
    gain = (running[OTHER] - running[OWN]) / max(running[OTHER], running[OWN], 1e-300)
    odds = max(c.histogram_odds * zero / (1.0 - zero), 1e-300)
    return min(max(0.5 + 0.2 * (log(odds) + c.histogram_sharpness * gain), 0.0), 1.0)


@kernel
def blend(
    y: Floats,
    levels: Floats,
    scored: Ints,
    runs: Ints,
    edges: Floats,
    sizes: Floats,
    constants: Constants,
    counts: Floats,
    running: Floats,
    Q: Floats,
    p: Floats,
) -> float:
    """Move Q, (T, levels), towards the histogram's quantiles from before each y, in place.

    Bin n runs from edges[n] to edges[n + 1], and has the size sizes[n] in bin widths. Bin 0 holds
    the zeros. `counts` (2, bins) and `running` (3,) are advanced in place. The losses are
    pinball losses at each step's first `scored` levels. `runs` counts the values in a row before
    each step that were not zero. Return the histogram's last weight.
    """
    c, weight, last = constants, 0.0, len(p) - 1
    for t in range(len(y)):
        fast, slow = _probabilities(sizes, counts, running[SHARE], c, p)
        weight, seen = _weight(p[0], running, c), y[t] == y[t]
        chance = exp(max(runs[t] * log(1.0 - slow), -600.0))
        weight *= min(chance / c.histogram_launch, 1.0)  # So long a run has left the zeros behind.
        for i in range(len(levels)):
            tau, n, below = levels[i], 0, 0.0
            while below + p[n] < tau and n < last:
                below += p[n]
                n += 1
            own = edges[n] + (edges[n + 1] - edges[n]) * min((tau - below) / p[n], 1.0)
            other = max(Q[t, i], 0.0)
            if i < scored[t]:
                running[OTHER] += max(tau * (y[t] - other), (tau - 1.0) * (y[t] - other))
                running[OWN] += max(tau * (y[t] - own), (tau - 1.0) * (y[t] - own))
            Q[t, i] = weight * own + (1.0 - weight) * other
        if seen:
            running[OTHER] *= c.histogram_loss_discount
            running[OWN] *= c.histogram_loss_discount
            for n in range(len(p)):
                # Counts that have all but gone are dropped before they turn subnormal, and slow.
                counts[FAST, n] *= c.histogram_discount * (counts[FAST, n] > 1e-30)
                counts[SLOW, n] *= (1.0 - 1.0 / c.memory) * (counts[SLOW, n] > 1e-30)
            n = 0
            while edges[n + 1] < y[t] and n < last:
                n += 1
            gain = log((1.0 - fast) / (1.0 - slow) if n else fast / slow)
            share = running[SHARE] + c.histogram_share_rate * gain
            running[SHARE] = min(max(share, 0.0), c.histogram_share)
            counts[FAST, n] += 1.0
            counts[SLOW, n] += 1.0
    return weight
