"""Running summaries of a series' past, and the inputs of a direct forecast that they give.

A table has a row for each step, after as many earlier rows as the longest period. A missing value
is replaced by its season's profile at the current level, so that every summary exists.
"""

from dqlm.arrays import Floats, Ints
from dqlm.kernels.compiler import inlined, kernel
from dqlm.kernels.lanes import absolute
from dqlm.kernels.special import log

# Columns of the table: the value; discounted means with a short, a middling and two long memories;
# the mean over the longest period; and two means each of the size of the change over a cycle, and
# of the change over a step less the season.
VALUE, QUICK, LEVEL, SLOW, SLOWEST, LONG_MEAN = range(6)
CYCLE_SIZE, STEP_SIZE, SHARED = 6, 8, 10
# Then, for each period: three discounted means of the values at this phase, each one's mean over
# the last cycle, and the mean size of the change over the period at this phase.
PROFILE, MEAN, PHASE_SIZE, PER_PERIOD = 0, 3, 6, 7

LEVEL_INPUTS, PERIOD_INPUTS, SIZES = 7, 9, 4
"""How many inputs the shared columns give, and each period; and how many sizes are shared."""
_WILD, _LEAST_SIZE = 6.0, 0.01


@inlined
def _discount(table: Floats, t: int, column: int, lag: int, x: float, rate: float, n: int) -> None:
    """The plain mean of the n + 1 values so far, until that has a longer memory than `rate`."""
    before = table[t - lag, column]
    table[t, column] = before + max(rate, 1.0 / (n + 1)) * (x - before)


@inlined
def _moving_mean(table: Floats, t: int, column: int, source: int, width: int, age: int) -> None:
    before = table[t - 1, column]
    leaving = table[t - width, source] if age >= width else before
    table[t, column] = before + (table[t, source] - leaving) / min(age + 1, width)


@kernel
def summarise(y: Floats, periods: Ints, rates: Floats, age: int, table: Floats) -> None:
    """Fill the last len(y) rows. periods[0] is the cycle, `rates` has one for each column, and
    `age` counts the steps before y. The very first value is not missing."""
    cycle, longest = periods[0], len(table) - len(y) - 1
    for n in range(len(y)):
        t, now, value = longest + 1 + n, age + n, y[n]
        seen, usual = value == value, table[t - cycle, SHARED + PROFILE + 1]
        change = usual - table[t - 1 - cycle, SHARED + PROFILE + 1]
        if not seen:
            departure = table[t - 1, SHARED + MEAN] - table[t - 1, SHARED + MEAN + 1]
            value = usual + departure if now >= cycle else table[t - 1, VALUE]
        elif now > 2 * cycle:
            # A wild value would echo for weeks. In a true shift the sizes soon catch up.
            expected = table[t - 1, VALUE] + change
            limit = table[t - 1, STEP_SIZE] + table[t - 1, STEP_SIZE + 1] + _LEAST_SIZE
            limit = _WILD * (limit + table[t - cycle, SHARED + PHASE_SIZE])
            value = min(max(value, expected - limit), expected + limit)
        table[t, VALUE] = value
        for i in range(len(periods)):
            own, period = SHARED + i * PER_PERIOD, periods[i]
            for j in range(3):
                _discount(table, t, own + j, period, value, rates[own + j], now // period)
                _moving_mean(table, t, own + MEAN + j, own + j, cycle, now)
            column, size = own + PHASE_SIZE, table[t - period, own + PHASE_SIZE]
            if seen and now >= period:
                size = absolute(value - table[t - period, VALUE])
            _discount(table, t, column, period, size, rates[column], max(now // period - 1, 0))
        _discount(table, t, QUICK, 1, value, rates[QUICK], now)
        for column in range(LEVEL, LONG_MEAN):
            _discount(table, t, column, 1, table[t, SHARED + MEAN], rates[column], now)
        _moving_mean(table, t, LONG_MEAN, VALUE, longest, now)

        step = value - table[t - 1, VALUE] - change
        for column in range(CYCLE_SIZE, SHARED):
            size = table[t - 1, column]
            if seen and now > cycle:
                size = absolute(step if column >= STEP_SIZE else value - table[t - cycle, VALUE])
            _discount(table, t, column, 1, size, rates[column], max(now - cycle - 1, 0))


@kernel
def gather(
    table: Floats,
    periods: Ints,
    start: int,
    floor: float,
    origins: Ints,
    horizons: Ints,
    X: Floats,
    sizes: Floats,
) -> None:
    """For each origin, a row of the table, and its horizon: the inputs X, less the level, and the
    logs of the recent sizes plus `floor`. The series began at the row `start`.

    A period gives three inputs for each profile: its latest value at the target's phase and at the
    origin's, each less its mean, and that mean. A longer period gives what it adds to the cycle's.
    """
    cycle = periods[0]
    for n in range(len(origins)):
        t, x = origins[n], X[n]
        now, level = table[t], table[t, LEVEL]
        x[0], x[1], x[2] = now[VALUE] - level, table[t - 1, VALUE] - level, now[QUICK] - level
        x[3], x[4], x[5] = now[SHARED + MEAN] - level, now[SLOW] - level, now[SLOWEST] - level
        x[6] = now[LONG_MEAN] - level
        for j in range(SIZES):
            sizes[n, j] = log(now[CYCLE_SIZE + j] + floor)
        for i in range(len(periods)):
            period, own, k = periods[i], SHARED + i * PER_PERIOD, LEVEL_INPUTS + i * PERIOD_INPUTS
            then, target = table[t - period], table[t - period + (horizons[n] - 1) % period + 1]
            known = 1.0 if t - period - start >= cycle // 2 else 0.0
            nested = period > cycle
            for j in range(3):
                mean = then[own + MEAN + j]
                at_target = mean + x[LEVEL_INPUTS + 1] if nested else now[own + MEAN + j]
                at_origin = mean + x[LEVEL_INPUTS + 4] if nested else mean
                x[k + j] = known * (target[own + j] - at_target)
                x[k + 3 + j] = known * (then[own + j] - at_origin)
                x[k + 6 + j] = known * (mean - level)
            known = 1.0 if t - start >= 2 * period else 0.0
            sizes[n, SIZES + i] = known * (log(target[own + PHASE_SIZE] + floor) - sizes[n, 1])


@kernel
def accumulate(gains: Floats, discount: float, sums: Floats) -> None:
    """sums[t + 1] = discount · sums[t] + gains[t]. A missing gain changes nothing."""
    for t in range(len(gains)):
        sums[t + 1] = discount * sums[t] + gains[t] if gains[t] == gains[t] else sums[t]


@kernel
def innovations(rate: float, levels: Floats, counts: Floats, values: Floats) -> None:
    """Replace each row by its errors from a discounted mean of the earlier rows at its phase.

    `levels` and `counts`, with a row for each phase, start at zero. A row whose last entry is
    missing becomes zero, and so does each phase's first.
    """
    for t in range(len(values)):
        row, phase = values[t], t % len(levels)
        level, seen = levels[phase], row[len(row) - 1] == row[len(row) - 1]
        own = max(rate, 1.0 / (counts[phase] + 1.0))
        scale = (1.0 - own) ** 0.5
        for i in range(len(row)):
            error = row[i] - level[i] if seen else 0.0
            level[i] += own * error
            row[i] = scale * error
        counts[phase] += 1.0 if seen else 0.0
