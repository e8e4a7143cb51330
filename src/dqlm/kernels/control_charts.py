"""Control charts that keep the highest of their own peaks.

A chart is a moving mean of one source x: of the last two values, or m ← m + a (x − m). A value
breaches if it would carry the mean past a limit. Sides are numbered 0 above and 1 below, and what
belongs to the lower side is negated, so that further out is always larger.
"""

import math
from typing import NamedTuple

from dqlm.arrays import Bools, Floats, Ints
from dqlm.kernels.compiler import inlined, kernel

STEP, CALM, AGE = range(3)
"""A clock: the values taken, those since the last breach, and those since the incident began."""
_WORST = 1000.0
"""The severity of leaving a constant, where the limit is no distance away."""


class Design(NamedTuple):
    sources: Ints
    spans: Ints
    """For each chart, about how many values it averages: a = 2 / (span + 1)."""
    warmups: Ints
    """How many values each chart takes before it has records."""
    floors: Floats
    """The least that each chart's limits can be."""
    margins: Floats
    """A limit is at most the chart's record, plus this share of its range. It may be infinite."""
    impressions: Ints
    """How many of an incident's first values can set each chart's records."""
    runs: Ints
    """How many breaches in a row each chart needs to open an incident."""
    holds: Ints
    """The age of an incident from which a chart takes its change to be lasting, and falls mute."""
    watched: Bools  # (charts, sides)
    rest: int
    """How many values without a breach end an incident."""
    hold: int
    first_held: int = 1
    """An incident's breaches are withheld from the forecaster from this age, up to `hold`."""


class State(NamedTuple):
    """Memory has two eras, the current one first, so that the older can be dropped whole."""

    clock: Ints
    means: Floats  # (charts, 3): the mean, what the next value is averaged with, the long-run mean
    muted: Ints  # (charts,): how many more calm values it needs before it is heard again
    limits: Floats  # (charts, sides)
    records: Floats  # (charts, sides): the extremes, up to a span ago and before any incident
    summits: Floats  # (charts, sides): the peak that is forming
    summit_steps: Ints
    seen: Ints  # (eras, charts)
    extremes: Floats  # (eras, charts, sides)
    counts: Ints  # (eras, charts, sides): how many peaks there were
    peaks: Floats  # (eras, charts, sides, kept), highest first
    peak_steps: Ints
    streaks: Ints  # (charts, sides, 2): the breaches in a row, and the steps that they span


class Verdicts(NamedTuple):
    lines: Floats  # (steps, charts, sides): the source's value past which it breaches
    severities: Floats  # (steps, charts, sides): 0, or 1 and more at a breach
    spans: Ints  # (steps, charts, sides): the steps of the run that a breach completes, or 0
    ages: Ints  # (steps,): which value of an incident it is, or 0 outside one


@inlined
def _limit(design: Design, state: State, chart: int, side: int) -> float:
    record = state.records[chart, side]
    span = state.records[chart, 0] + state.records[chart, 1]
    if not design.watched[chart, side]:
        return math.inf
    margin = design.margins[chart] * max(span, 1e-9 * abs(record), 1e-300)
    beyond = record + margin if span >= 0 else math.inf
    return max(min(state.limits[chart, side], beyond), design.floors[chart])


@inlined
def _keep_summit(state: State, chart: int, side: int) -> None:
    peaks, steps = state.peaks[0, chart, side], state.peak_steps[0, chart, side]
    summit = state.summits[chart, side]
    place = len(peaks) - 1
    if summit > peaks[place]:
        while place > 0 and summit > peaks[place - 1]:
            peaks[place], steps[place] = peaks[place - 1], steps[place - 1]
            place -= 1
        peaks[place], steps[place] = summit, state.summit_steps[chart, side]
    state.counts[0, chart, side] += 1
    state.summits[chart, side] = -math.inf


@inlined
def _learn(design: Design, state: State, chart: int, before: float, breached: bool) -> None:
    """A peak is a rise that nothing passes within a span. An incident makes only one."""
    step, span, age = state.clock[STEP], design.spans[chart], state.clock[AGE]
    is_quiet = age == 0 and not breached
    seen = state.seen[0, chart] + state.seen[1, chart]
    for side in range(2):
        sign = 1 - 2 * side
        height = sign * state.means[chart, 0]
        summit = state.summits[chart, side]
        if age < design.impressions[chart] or age >= design.hold:
            state.extremes[0, chart, side] = max(state.extremes[0, chart, side], height)
        if state.muted[chart] == 0 and height > summit and height >= sign * before:
            state.summits[chart, side], state.summit_steps[chart, side] = height, step
        elif is_quiet and summit > -math.inf and step - state.summit_steps[chart, side] >= span:
            _keep_summit(state, chart, side)
        if is_quiet and seen % span == 0 and seen >= design.warmups[chart]:
            now, earlier = state.extremes[0, chart, side], state.extremes[1, chart, side]
            state.records[chart, side] = max(now, earlier)


@inlined
def _step(
    value: float, tested: Floats, design: Design, state: State, chart: int, t: int, out: Verdicts
) -> bool:
    """Take one value into one chart. Return whether it breaches, and that counts."""
    means, span, age = state.means[chart], design.spans[chart], state.clock[AGE]
    seen = state.seen[0, chart] + state.seen[1, chart]
    is_heard = state.muted[chart] == 0
    a = 0.5 if span == 2 else max(2 / (span + 1), 1 / (seen + 1))
    high, low = _limit(design, state, chart, 0), _limit(design, state, chart, 1)
    # With the past cut back to the limits, breaches end as soon as the values come back.
    inside = max(min(means[1], high), -low) if age > 0 else means[1]
    passed = False
    counts = False
    for side in range(2):
        sign = 1 - 2 * side
        limit = low if side else high
        line = sign * inside + (limit - sign * inside) / a
        out.lines[t, chart, side] = line if is_heard else math.inf
        out.severities[t, chart, side] = 0.0
        streak = state.streaks[chart, side]
        streak[1] += streak[0] > 0
        is_due = age > 0 or streak[0] + 1 >= design.runs[chart]
        out.spans[t, chart, side] = max(streak[1], 1) if is_due else 0
        if value == value and not tested[side] > line:
            streak[0], streak[1] = 0, 0
        elif value == value:
            streak[0], streak[1] = streak[0] + 1, max(streak[1], 1)
            passed = True
            counts = is_due and is_heard
            beyond = sign * means[1] + a * (tested[side] - sign * means[1]) - limit
            severity = 1 + max(beyond, 0.0) / max(abs(limit - sign * means[2]), 1e-300)
            out.severities[t, chart, side] = min(severity, _WORST) if is_heard else 0.0
    if value != value:
        return False
    state.seen[0, chart] += 1
    before = means[0]
    start = means[1] if passed else inside
    means[0] = start + a * (value - start)
    means[1] = value if span == 2 else means[0]
    if not (passed and is_heard):
        means[2] += (value - means[2]) / (seen + 1)
    if passed and (age >= design.holds[chart] or not is_heard):
        state.muted[chart] = design.rest + 2 * span  # The change is taken to be lasting.
    elif not is_heard:
        state.muted[chart] -= 1
    if seen >= span:
        _learn(design, state, chart, before, passed and is_heard)
    return counts


@kernel
def judge(
    x: Floats, tested: Floats, withheld: bool, design: Design, state: State, out: Verdicts
) -> int:
    """Advance `state` in place, and return over how many steps.

    x is (steps, sources), NaN where one has no value. `tested`, (steps, sources, sides), is what is
    compared with the lines. The caller made x as if every step were, or none were, `withheld` from
    the forecaster, so it stops after the first step for which that is wrong. It also stops where an
    incident ends.
    """
    clock = state.clock
    for t in range(len(x)):
        breached = observed = ended = False
        for chart in range(len(design.spans)):
            value, own = x[t, design.sources[chart]], tested[t, design.sources[chart]]
            breached |= _step(value, own, design, state, chart, t, out)
            observed |= value == value
        if observed:
            clock[STEP] += 1
            clock[CALM] = 0 if breached else clock[CALM] + 1
            ended = clock[AGE] > 0 and clock[CALM] >= design.rest
            clock[AGE] = clock[AGE] + 1 if breached or (clock[AGE] > 0 and not ended) else 0
        out.ages[t] = clock[AGE]
        is_held = breached and design.first_held <= clock[AGE] <= design.hold
        if ended or (observed and withheld != is_held):
            return t + 1
    return len(x)
