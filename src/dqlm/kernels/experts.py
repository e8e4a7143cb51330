"""The experts' recursions. Each runs over a batch, and records its state at every step."""

from typing import NamedTuple

from dqlm.arrays import Floats, Ints
from dqlm.kernels.compiler import inlined, kernel
from dqlm.kernels.special import exp, log

# The filters' first states. Pairs for the season's harmonics follow.
LEVEL, DRIFT, SLOPE, SHORT_NOISE, LONG_NOISE, HARMONICS = range(6)
# Rows of the filters' work space.
ERROR, LAST, SIZE, RELATIVE, LOG_SD, WEIGHT = range(6)

HUBER_LIMIT = 2.5
"""In mean absolute errors, or in multiples of the error before if that had the same sign."""
SHIFT_LIMIT = 5.0
"""Two errors in a row beyond so many mean absolute errors, on one side, are a new level."""
TEMPERING = 0.5
"""A filter's log weight over its log likelihood. Every filter is wrong, so it is below 1."""
MEMORY = 300.0


@kernel
def discount(values: Floats, previous: Ints, rates: Floats, counts: Floats, means: Floats) -> None:
    """means[t] = means[previous[t]] + max(rate, 1/count) · (values[t] − means[previous[t]]).

    `values` is (series, T, 1 or rates), and a step whose last column is NaN is passed over. `means`
    is (series, T + 1, rates). Its last step, to which previous = −1 points, must hold NaN.
    """
    steps = values.shape[1]
    last = values.shape[2] - 1
    for s in range(len(values)):
        counts[steps] = 0.0
        for t in range(steps):
            before = previous[t] if previous[t] >= 0 else steps
            old, new, x = means[s, before], means[s, t], values[s, t]
            is_seen = x[last] == x[last]
            counts[t] = counts[before] + is_seen
            for k in range(len(rates)):
                if not is_seen:
                    new[k] = old[k]
                elif counts[t] == 1.0:
                    new[k] = x[min(k, last)]
                else:
                    new[k] = old[k] + max(rates[k], 1.0 / counts[t]) * (x[min(k, last)] - old[k])


@kernel
def match_lags(moves: Floats, kept: float, losses: Floats, lags: Ints) -> None:
    """The lag, from 2 on, with the least discounted |moves[t] − moves[t − lag]|, at each step.

    The lag 0 stands for no move at all. Of two that tie, the shorter wins.
    """
    for s in range(len(moves)):
        x = moves[s]
        losses[0] = 0.0
        for t in range(len(x)):
            # A lag that has just come within reach has the record of the lag 0.
            if t < len(losses):
                losses[t] = losses[0]
            losses[0] = kept * losses[0] + abs(x[t])
            count = min(t + 1, len(losses))
            for lag in range(2, count):
                losses[lag] = kept * losses[lag] + abs(x[t] - x[t - lag])
            best = 0
            least = losses[0] - 1e-6
            for lag in range(2, count):
                if losses[lag] < least:
                    best = lag
                    least = losses[lag] - 1e-6
            lags[s, t] = best


class Bank(NamedTuple):
    """Kalman filters that share F and G. Their gains do not depend on the values."""

    decay: Floats  # (states,): G's diagonal
    sines: Floats  # (harmonics,)
    gains: Floats  # (counts, states, filters)
    sd: Floats  # (counts, filters): of a one-step error, in the filter's own scale
    log_sd: Floats
    groups: Ints  # (filters,)


@inlined
def _transition(bank: Bank, m: Floats) -> None:
    for c in range(m.shape[1]):
        m[SLOPE, c] *= bank.decay[SLOPE]
        m[LEVEL, c] += m[DRIFT, c] + m[SLOPE, c]
        m[SHORT_NOISE, c] *= bank.decay[SHORT_NOISE]
        m[LONG_NOISE, c] *= bank.decay[LONG_NOISE]
    for n in range(len(bank.sines)):
        cos = bank.decay[HARMONICS + 2 * n]
        sin = bank.sines[n]
        first = m[HARMONICS + 2 * n]
        second = m[HARMONICS + 2 * n + 1]
        for c in range(len(first)):
            turned = cos * first[c] + sin * second[c]
            second[c] = cos * second[c] - sin * first[c]
            first[c] = turned


@inlined
def _update(bank: Bank, count: int, typical: float, m: Floats, work: Floats) -> None:
    """Take in the errors, and score them by a Laplace density whose scale is fitted."""
    row = min(count, len(bank.sd) - 1)
    rate = 1.0 / min(count + 0.5, MEMORY)
    size_rate = max(rate, 0.05)
    for c in range(m.shape[1]):
        e = work[ERROR, c]
        sd = bank.sd[row, c]
        usual = work[SIZE, c] * sd
        run = abs(work[LAST, c]) if e * work[LAST, c] > 0.0 else 0.0
        limit = HUBER_LIMIT * max(usual, run)
        taken = min(max(e, -limit), limit)
        is_shift = min(run, abs(e)) > SHIFT_LIMIT * usual
        m[LEVEL, c] += taken if is_shift else 0.0
        work[ERROR, c] = 0.0 if is_shift else taken
        work[LAST, c] = e - taken if is_shift else e
        work[SIZE, c] += size_rate * (min(abs(e), 5.0 * usual) / sd + 1e-9 - work[SIZE, c])
        work[RELATIVE, c] += rate * (min(abs(e) / typical, 8.0) / sd - work[RELATIVE, c])
        work[LOG_SD, c] += rate * (bank.log_sd[row, c] - work[LOG_SD, c])
    for i in range(len(m)):
        gains = bank.gains[row, i]
        for c in range(m.shape[1]):
            m[i, c] += gains[c] * work[ERROR, c]


@inlined
def _weigh(count: int, work: Floats) -> None:
    weights = work[WEIGHT]
    power = TEMPERING * min(count, MEMORY)
    for c in range(len(weights)):
        weights[c] = -power * (log(work[RELATIVE, c] + 1e-12) + work[LOG_SD, c])
    best = weights[0]
    for c in range(len(weights)):
        best = max(best, weights[c])
    for c in range(len(weights)):
        weights[c] = exp(weights[c] - best)


@inlined
def _average(bank: Bank, m: Floats, weights: Floats, totals: Floats, states: Floats) -> None:
    """Add up each group's weighted mean state, and last that of all the filters."""
    every = len(totals) - 1
    for g in range(len(totals)):
        totals[g] = 0.0
    for c in range(len(weights)):
        totals[bank.groups[c]] += weights[c]
        totals[every] += weights[c]
    for c in range(len(weights)):
        share = weights[c] / totals[bank.groups[c]]
        if share > 1e-12:
            state = states[bank.groups[c]]
            for i in range(len(m)):
                state[i] += share * m[i, c]
    for g in range(every):
        for i in range(len(m)):
            states[every, i] += totals[g] / totals[every] * states[g, i]


@kernel
def run_filters(
    z: Floats, bank: Bank, m: Floats, work: Floats, totals: Floats, states: Floats, errors: Floats
) -> None:
    """Add the mean states to `states`, (series, T, groups + 1, states), and put the average's
    one-step errors in `errors`. `m` and `work` are left as the last series ends."""
    for s in range(len(z)):
        count, typical = 0, 1.0
        for t in range(z.shape[1]):
            y = z[s, t]
            if count:
                _transition(bank, m)
            elif y == y:
                for c in range(m.shape[1]):
                    for i in range(len(m)):
                        m[i, c] = 0.0
                    m[LEVEL, c] = y
                    work[LAST, c] = work[LOG_SD, c] = 0.0
                    work[SIZE, c] = work[RELATIVE, c] = work[WEIGHT, c] = 1.0
            else:
                continue
            if y == y and count:
                e = work[ERROR]
                for c in range(len(e)):
                    e[c] = y - m[LEVEL, c] - m[SHORT_NOISE, c] - m[LONG_NOISE, c]
                for i in range(HARMONICS, len(m), 2):
                    for c in range(len(e)):
                        e[c] -= m[i, c]
                error = 0.0
                for c in range(len(e)):
                    error += work[WEIGHT, c] * e[c]
                errors[s, t] = error = error / totals[len(totals) - 1]
                # Errors are scored over their recent size, so that a rough spell does not decide.
                typical += max(0.1, 1.0 / (count + 1)) * (min(abs(error), 8.0 * typical) - typical)
                typical = max(typical, 1e-9)
                _update(bank, count, typical, m, work)
                _weigh(count, work)
            count += y == y
            _average(bank, m, work[WEIGHT], totals, states[s, t])


@inlined
def _bin_of(edges: Floats, y: float) -> int:
    found = 0
    for n in range(len(edges)):
        found += y > edges[n]
    return found


@inlined
def _invert(weights: Floats, sums: Floats, levels: Floats, quantiles: Floats) -> None:
    total = 0.0
    for n in range(len(weights)):
        total += weights[n]
    n = 0
    below = weights[0]
    for k in range(len(levels) if total > 0.0 else 0):
        while below < levels[k] * total:
            n += 1
            below += weights[n]
        quantiles[k] = sums[n] / weights[n]


@kernel
def run_histograms(
    z: Floats, edges: Floats, cells: Ints, spill: Floats, rate: float, levels: Floats,
    weights: Floats, sums: Floats, quantiles: Floats,
) -> None:  # fmt: skip
    """Keep a discounted histogram for each cell, with the sum of the values in each bin.

    A value has the weight spill[n] in the cell n − len(spill)//2 from its own, round its circle.
    `quantiles`, (series, T, levels), gets those of each step's own cell: the means of their bins.
    """
    count = weights.shape[1]
    for s in range(len(z)):
        for circle in range(len(weights)):
            for cell in range(count):
                for n in range(weights.shape[2]):
                    weights[circle, cell, n] = sums[circle, cell, n] = 0.0
        for t in range(z.shape[1]):
            y = z[s, t]
            circle = cells[t] // count
            own = cells[t] % count
            found = _bin_of(edges[s], y)
            for k in range(len(spill) if y == y else 0):
                cell = (own + k - len(spill) // 2) % count
                shares, totals = weights[circle, cell], sums[circle, cell]
                kept = 1.0 - rate * spill[k]
                for n in range(len(shares)):
                    # What has faded to nothing is dropped, before it is slow to multiply.
                    factor = kept if shares[n] > 1e-100 else 0.0
                    shares[n] *= factor
                    totals[n] *= factor
                shares[found] += spill[k]
                totals[found] += spill[k] * y
            _invert(weights[circle, own], sums[circle, own], levels, quantiles[s, t])


@kernel
def regress(
    x: Floats, base: int, beta: Floats, knots: Ints, shares: Floats, blocks: Ints, found: Floats
) -> None:
    """found = x[base] + (x − x[base])'β, where β lies `shares` of the way to the next knot's.

    x is (series, rows, inputs), and `beta` is (1 or series, knots, blocks, at most inputs).
    """
    for s in range(len(x)):
        own = beta[min(s, len(beta) - 1)]
        for n in range(x.shape[1]):
            row = x[s, n]
            below = own[knots[n], blocks[n]]
            above = own[min(knots[n] + 1, len(own) - 1), blocks[n]]
            lower = upper = 0.0
            for k in range(len(below)):
                lower += (row[k] - row[base]) * below[k]
                upper += (row[k] - row[base]) * above[k]
            found[s, n] = row[base] + lower + shares[n] * (upper - lower)


@kernel
def project(states: Floats, origins: Ints, loadings: Floats, rows: Ints, found: Floats) -> None:
    """found[s, n, g] = states[s, origins[n], g] · loadings[rows[n]], for the four groups."""
    for s in range(len(states)):
        for n in range(len(origins)):
            loading = loadings[rows[n]]
            state = states[s, origins[n]]
            first = second = third = fourth = 0.0
            for i in range(len(loading)):
                first += state[0, i] * loading[i]
                second += state[1, i] * loading[i]
                third += state[2, i] * loading[i]
                fourth += state[3, i] * loading[i]
            found[s, n, 0] = first
            found[s, n, 1] = second
            found[s, n, 2] = third
            found[s, n, 3] = fourth


@kernel
def add_profiles(
    means: Floats, steps: Ints, profiles: Ints, departures: Floats, origins: Ints, found: Floats
) -> None:
    """found[s, n, k] = means[p, s, steps[p, n]] + departures[s, origins[n], k].

    p is profiles[k]. A step of −1 is the last."""
    last = means.shape[2] - 1
    for s in range(len(found)):
        for n in range(len(origins)):
            for k in range(len(profiles)):
                step = steps[profiles[k], n]
                mean = means[profiles[k], s, step if step >= 0 else last]
                found[s, n, k] = mean + departures[s, origins[n], k]
