"""Expectation propagation for Student-t innovations, w_t ~ N(0, s_t W_t) with s_t = 1/λ_t.

The site for w_t is its normal at one value of s_t. With the smoother's r and N at that value s₀,
and Q = W_t, the evidence at another is (de Jong and Penzer, Diagnosing shocks, 1998)

    log Z(s) − log Z(s₀) = −½ log|I + δQN| + ½ δ r'Q(I + δNQ)⁻¹r        δ = s − s₀

Each term takes one mean eigenvalue of QN, which is exact for one state. Without the site, that is

    log Z(s) = −½ m log(1 + s p̄) + ½ z u        u = s p/(1 + s p)

for m directions of precision p̄, and a squared signal z of precision p. The site then matches
w_t's second moment, m u + z u². The prior only ever shrinks that, so no site is negative.
"""

from typing import TypeAlias

from dqlm.kernels.compiler import inlined, kernel
from dqlm.kernels.lanes import Number, Numbers, absolute, maximum, minimum, numbers, sqrt
from dqlm.kernels.linear import at, clear, mirror, sandwich, transform
from dqlm.kernels.smoother import ForwardPass
from dqlm.kernels.special import exp, log
from dqlm.kernels.steps import (
    Belief,
    Dynamics,
    Scratch,
    absorb_mean,
    absorb_variance,
    evolution_variance,
    prepare_variance,
)

_Cavity: TypeAlias = tuple[Number, Number, Number, Number]
"""m, p̄, z and p."""
_TINY = 1e-30


@inlined
def _add_signals(dynamics: Dynamics, sums: Belief, work: Scratch, signals: Numbers) -> None:
    r, N = sums
    Q = evolution_variance(dynamics, work)
    Qr = work.k
    QN = work.GC
    mirror(Q)
    mirror(N)
    for i in range(len(r)):
        Qr[i] = 0.0
        clear(QN[i])
        for n in range(max(i - dynamics.band, 0), min(i + dynamics.band + 1, len(r))):
            Qr[i] += Q[i, n] * r[n]
            for j in range(len(r)):
                QN[i, j] += Q[i, n] * N[n, j]
    for i in range(len(r)):
        group = dynamics.group[i]
        signals[group, 0] += QN[i, i]
        signals[group, 2] += r[i] * Qr[i]
        for j in range(len(r)):
            if dynamics.group[j] == group:
                signals[group, 1] += QN[i, j] * QN[j, i]
                signals[group, 3] += Qr[i] * N[i, j] * Qr[j]


@kernel
def find_signals(
    dynamics: Dynamics, record: ForwardPass, sums: Belief, work: Scratch, signals: Numbers
) -> None:
    """Fill `signals`, (T, groups, 4), with tr QN, tr (QN)², r'Qr and r'QNQr."""
    dynamics, record, sums, work, signals = numbers((dynamics, record, sums, work, signals))
    _, k, gains = record
    r, N = sums
    clear(r)
    for i in range(len(r)):
        clear(N[i])
    for t in range(len(gains) - 1, -1, -1):
        F, G = at(dynamics.F, t), at(dynamics.G, t)
        absorb_mean(F, k[t, 0], gains[t, 0], gains[t, 1], r)
        absorb_variance(F, k[t, 0], gains[t, 1], N, work.k)
        prepare_variance(dynamics, t, N, work)  # No discount is live, so N is not read.
        for group in range(signals.shape[1]):
            clear(signals[t, group])
        _add_signals(dynamics, sums, work, signals[t])
        transform(dynamics.backward, G, r, work.a)
        sandwich(dynamics.backward, G, N, work.GC)


@inlined
def _cavity(signals: Numbers, stretch: Number) -> _Cavity:
    trace = maximum(signals[0], _TINY)
    mean = maximum(minimum(signals[1] / trace, trace), _TINY)
    square = maximum(signals[2], 0.0)
    along = maximum(minimum(signals[3] / (square + _TINY), trace), _TINY)
    left = maximum(1.0 - stretch * along, 1e-12)
    z = minimum(square / (along * left), 1e15)
    return trace / mean, mean / maximum(1.0 - stretch * mean, 1e-12), z, along / left


@inlined
def _log_evidence(cavity: _Cavity, s: Number) -> Number:
    """log Z(s), up to a constant."""
    m, mean, z, p = cavity
    return -0.5 * (m * log(1.0 + s * mean) + z / (1.0 + s * p))


@inlined
def _tilted(cavity: _Cavity, nodes: Numbers, logs: Numbers) -> tuple[Number, Number]:
    """Under the true prior: the log evidence, and the second moment."""
    m, _, z, p = cavity
    top = -1e300
    for n in range(len(nodes)):
        logs[n] = nodes[n, 1] + _log_evidence(cavity, nodes[n, 0])
        top = maximum(top, logs[n])
    mass, moment = 0.0, 0.0
    for n in range(len(nodes)):
        weight = exp(logs[n] - top)
        u = nodes[n, 0] * p / (1.0 + nodes[n, 0] * p)
        mass += weight
        moment += weight * u * (m + z * u)
    return top + log(mass), moment / mass


@kernel
def refine_stretch(
    nodes: Numbers,
    signals: Numbers,
    damping: Numbers,
    stretch: Numbers,
    evidence: Numbers,
    mismatch: Numbers,
    work: Numbers,
) -> None:
    """One pass over all the sites `stretch`, (T, 1 + groups), in place. The first column is 1.

    `nodes` (groups, n, 2) holds values of s and the logs of their prior chances. `evidence` gets
    the sites' terms of the log evidence, and `mismatch` is raised to the largest gap between
    exact and current moments.
    """
    nodes, signals, damping, stretch = numbers((nodes, signals, damping, stretch))
    evidence, mismatch, work = numbers((evidence, mismatch, work))
    evidence[0] = 0.0
    for t in range(len(stretch)):
        for group in range(1, stretch.shape[1]):
            now = stretch[t, group]
            cavity = _cavity(signals[t, group], now)
            log_evidence, moment = _tilted(cavity, nodes[group - 1], work)
            evidence[0] += log_evidence - _log_evidence(cavity, now)
            m, _, z, p = cavity
            u = now * p / (1.0 + now * p)
            gap = absolute(sqrt(moment / u) - sqrt(m + z * u)) / sqrt(m)
            mismatch[0] = maximum(mismatch[0], gap)
            u = 2.0 * moment / (m + sqrt(m * m + 4.0 * z * moment))
            wanted = u / (p * maximum(1.0 - u, 1e-12))
            stretch[t, group] = now * exp(damping[0] * log(wanted / now))
