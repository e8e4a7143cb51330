"""The spread and the quantiles of the candidates' one-step errors, learned as they arrive.

    Q_τ(u_t) = s_t · (d_τ + x_t'δ_τ)        log s_t = x_t'γ + (1 + α) Σ p_i log r_it

u is the error over its long-run sd, and the r_i are root mean squares of recent errors. In the
spread, α takes the level's place, because the transform has set how errors grow with the level.

Each step gives a Gaussian site: the asymmetric Laplace's for a quantile, and Newton's for a
Student-t's log s. A coefficient sums its share of the sites, discounted, with the
others held at their estimates, so a step costs O(k). Its estimate is shrunk by its t statistic.
"""

from typing import NamedTuple

from dqlm.arrays import Bools, Floats
from dqlm.kernels.compiler import inlined, kernel
from dqlm.kernels.lanes import absolute, maximum, sqrt
from dqlm.kernels.laplace import tilt
from dqlm.kernels.linear import dot
from dqlm.kernels.robust_filter import bounded_square
from dqlm.kernels.special import exp, log

# Rows of a coefficient array. VARIANCE is that of SHIFT, if the coefficient is zero.
PRECISION, SHIFT, VARIANCE, ESTIMATE = range(4)
# The first entries of x: 1, the predicted level, then each regressor, each one's hinge, harmonics.
INTERCEPT, LEVEL = range(2)
_RECENT_SD = 0.15
"""About the sd of Σ p_i log r_i when the noise is constant. It standardises that input."""


class Constants(NamedTuple):
    """The fields of `dqlm.settings.Settings` that this kernel uses."""

    memory: float
    error_cap: float
    spread_prior_count: float
    spread_input_evidence: float
    quantile_prior_count: float
    shape_evidence: float
    quantile_input_evidence: float


class Prior(NamedTuple):
    tau: Floats  # (levels,)
    sigma: Floats  # (levels,): the asymmetric Laplace's scale
    d: Floats  # (levels,)
    powers: Floats  # (sizes,)
    discounts: Floats  # (sizes,): those of the mean squares r²


class State(NamedTuple):
    moments: Floats  # (4, 1 + regressors): the inputs' count, mean, variance and mean hinge
    squares: Floats  # (sizes,): r²
    spread: Floats  # (4, k): γ
    quantiles: Floats  # (levels, 4, k): δ


@inlined
def retained(t_squared: float, evidence: float) -> float:
    """The share of an estimate that is kept: t⁴/(t⁴ + evidence²)."""
    ratio = t_squared / evidence
    return ratio * ratio / (1.0 + ratio * ratio)


@inlined
def _standardise(raw: Floats, moments: Floats, weight: float, memory: float, x: Floats) -> None:
    """Put each input's z-score, bent to stay within ±3, and its centred hinge |z| into x. The
    moments then take the input in, with that weight."""
    count, mean, variance, hinge = moments[0], moments[1], moments[2], moments[3]
    for i in range(len(raw)):
        gap = raw[i] - mean[i]
        z = gap / sqrt(variance[i] + gap * gap / 9.0 + 1e-300) if count[i] > 1.0 else 0.0
        x[LEVEL + i] = z
        if i:
            x[len(raw) + i] = 2.0 * (absolute(z) - hinge[i])
        if weight:
            count[i] = min(count[i] + weight, memory)
            rate = weight / count[i]
            mean[i] += rate * gap
            variance[i] = (1.0 - rate) * (variance[i] + rate * gap * gap)
            hinge[i] += rate * (absolute(z) - hinge[i])


@inlined
def _add_site(
    sums: Floats, x: Floats, precision: float, gradient: float, variance: float, discount: float
) -> None:
    """A site on x'β, with its gradient at the estimate and that gradient's variance."""
    for i in range(len(x)):
        own = precision * x[i] * x[i]
        sums[PRECISION, i] = discount * sums[PRECISION, i] + own
        sums[SHIFT, i] = discount * sums[SHIFT, i] + x[i] * gradient + own * sums[ESTIMATE, i]
        sums[VARIANCE, i] = discount * discount * sums[VARIANCE, i] + variance * x[i] * x[i]


@inlined
def _learn_spread(spread: Floats, x: Floats, z: float, weight: float, c: Constants) -> None:
    """The site has the slope and curvature, in log s, of a Student-t's log density at z."""
    df, square = c.error_cap, bounded_square(z, c.error_cap)
    score, curvature = weight * (square - 1.0), weight * 2.0 * square / (1.0 + z * z / df)
    prior = c.spread_prior_count * 2.0 * df / (df + 3.0)  # Fisher's information of so many
    _add_site(spread, x, curvature, score, score * score, 1.0 - 1.0 / c.memory)
    # Once an input clearly moves the spread, the others need less evidence.
    clearest = c.spread_input_evidence
    for i in range(LEVEL + 1, len(x)):
        clearest = max(
            clearest, spread[SHIFT, i] * spread[SHIFT, i] / (spread[VARIANCE, i] + prior)
        )
    evidence = c.spread_input_evidence * sqrt(c.spread_input_evidence / clearest)
    for i in range(len(x)):
        shift = spread[SHIFT, i]
        kept = retained(shift * shift / (spread[VARIANCE, i] + prior), evidence)
        spread[ESTIMATE, i] = kept * shift / (spread[PRECISION, i] + prior)
    # The prior follows recent errors as fast as is stable, so α lies between −1 and 0.
    spread[ESTIMATE, LEVEL] = min(max(spread[ESTIMATE, LEVEL], -_RECENT_SD), 0.0)


@inlined
def _learn_quantiles(
    quantiles: Floats, x: Floats, z: float, Q: Floats, weight: float, prior: Prior, c: Constants
) -> None:
    """Q holds the predictions of z. The levels pool their evidence for each input."""
    for n in range(len(Q)):
        tau, sigma, sums = prior.tau[n], prior.sigma[n], quantiles[n]
        information = tau * (1.0 - tau) / (sigma * sigma)
        q = 1.0 / (sums[PRECISION, INTERCEPT] + information * c.quantile_prior_count)
        g, h, kept, _ = tilt(z - Q[n], q, tau, sigma)
        share, variance = weight / kept, weight * weight * information
        _add_site(sums, x, share * h, share * g, variance, 1.0 - 1.0 / c.memory)
    for i in range(len(x)):
        t_squared = 0.0
        for n in range(len(Q)):
            tau, sigma, sums = prior.tau[n], prior.sigma[n], quantiles[n]
            own = tau * (1.0 - tau) / (sigma * sigma) * c.quantile_prior_count
            sums[ESTIMATE, i] = sums[SHIFT, i] / (sums[PRECISION, i] + own)
            t_squared += sums[SHIFT, i] * sums[SHIFT, i] / (sums[VARIANCE, i] + own)
        kept = retained(t_squared / len(Q), c.quantile_input_evidence if i else c.shape_evidence)
        for n in range(len(Q)):
            quantiles[n, ESTIMATE, i] *= kept


@kernel
def regress(
    u: Floats,
    weights: Floats,
    stuck: Bools,
    inputs: Floats,
    X: Floats,
    prior: Prior,
    constants: Constants,
    state: State,
    s: Floats,
    Q: Floats,
) -> None:
    """Advance `state` in place. s (T,) and Q (T, levels) get s and d + x'δ from before each u.

    `inputs` is (T, 1 + regressors). X (T, k) comes with its intercept and harmonics, and gets the
    rest. A step whose u is missing has weight 0, and one that is `stuck` changes nothing.
    """
    c, squares = constants, state.squares
    for t in range(len(u)):
        x, weight, recent = X[t], 0.0 if stuck[t] else weights[t], 0.0
        _standardise(inputs[t], state.moments, weight, c.memory, x)
        for i in range(len(squares)):
            recent += 0.5 * prior.powers[i] * log(squares[i])
        for n in range(len(prior.d)):
            Q[t, n] = prior.d[n] + dot(x, state.quantiles[n, ESTIMATE])
        level, x[LEVEL] = x[LEVEL], recent / _RECENT_SD
        s[t] = exp(recent + dot(x, state.spread[ESTIMATE]))
        recent += x[LEVEL] * state.spread[ESTIMATE, LEVEL]
        if stuck[t]:
            continue

        # A missing error counts as its expected size, so the spread returns to its mean.
        z, score = u[t] / s[t], 0.0
        if weight:
            score = weight * (bounded_square(z, c.error_cap) - 1.0)
            _learn_spread(state.spread, x, z, weight, c)
            x[LEVEL] = level
            _learn_quantiles(state.quantiles, x, z, Q[t], weight, prior, c)
        square = maximum(exp(2.0 * recent) * (1.0 + score), 1e-6)
        for i in range(len(squares)):
            squares[i] += (1.0 - prior.discounts[i]) * (square - squares[i])
