"""A set of control charts, whose breaches make one stream of incidents.

A chart's limit is stated, or comes from its own past peaks for its share of a budget. Charts often
peak together, so the shares grow by as much as their past peaks coincide.
"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dqlm import pareto
from dqlm.arrays import Bools, Floats, Ints
from dqlm.kernels.control_charts import AGE, CALM, STEP, Design, State, Verdicts, judge
from dqlm.storage.schema import register

NEVER = 10**9
_KEPT = 33
_FEWEST = 3
_ERA, _SHORTEST_ERA = 5, 520
"""An era lasts so many budgets, or so many values. Between one and two are remembered."""
_GROWTH = 8
"""Limits are set again whenever the memory has grown by one part in this."""
_AIM = 1.3
"""Limits aim this far above the budget, since arrears only ever raise them."""
_OWED = 1.0
"""Incidents that count as spent from the start, since a short history's records are soon broken."""
_PRIOR_ALERTS = 0.5
"""What the expected rate is worth, beside the incidents that have been counted."""


class Chart(NamedTuple):
    """See `Design`, whose arrays these are rows of."""

    source: int
    span: int
    sides: tuple[bool, bool]
    share: float = 0.0
    warmup: int = 0
    limit: float = np.inf
    """Until one is learned, which with no share is never."""
    floor: float = -np.inf
    """Only charts of forecast errors have one. They start again after an incident."""
    margin: float = np.inf
    impression: int = NEVER
    run: int = 1
    hold: int | None = None


@dataclass(frozen=True)
class Charts:
    design: Design
    shares: Floats
    budget: int
    state: State
    incidents: Ints
    """How many opened in each era."""
    fresh_starts: tuple[int, ...]
    """Steps at which the charts of errors begin an era early, while the forecaster learns."""
    first_limits: Floats
    due: int = 2 * _GROWTH
    """The step at which the limits are set again."""
    rate: float = np.nan
    """Incidents a step: those counted so far, drawn towards one in `budget`."""

    @classmethod
    def empty(
        cls, charts: Sequence[Chart], budget: int, rest: int, hold: int,
        fresh_starts: tuple[int, ...] = (), first_held: int = 1,
    ) -> "Charts":  # fmt: skip
        charts = [each._replace(hold=hold) if each.hold is None else each for each in charts]
        own = {name: np.array([getattr(each, name) for each in charts]) for name in Chart._fields}
        names = "source", "span", "warmup", "floor", "margin", "impression", "run", "hold", "sides"
        design = Design._make([*(own[name] for name in names), rest, hold, first_held])

        def zeros(*shape: int) -> Ints:
            return np.zeros(shape, dtype=np.int64)

        def lowest(*shape: int) -> Floats:
            return np.full(shape, -np.inf)

        n = len(charts)
        limits = np.repeat(own["limit"][:, None], 2, axis=1)
        state = State(
            zeros(3), np.zeros((n, 3)), zeros(n), limits.copy(), lowest(n, 2), lowest(n, 2),
            zeros(n, 2), zeros(2, n), lowest(2, n, 2), zeros(2, n, 2), lowest(2, n, 2, _KEPT),
            zeros(2, n, 2, _KEPT), zeros(n, 2, 2),
        )  # fmt: skip
        shares = own["share"].astype(np.float64)
        return cls(design, shares, budget, state, zeros(2), fresh_starts, limits, rate=1 / budget)

    @property
    def age(self) -> int:
        """Which value of the open incident the last one was, or 0."""
        return int(self.state.clock[AGE])

    @property
    def is_holding(self) -> bool:
        """Whether the last value was a breach of a young incident, so is not to be learned from."""
        design = self.design
        return design.first_held <= self.age <= design.hold and not self.state.clock[CALM]

    def after_history(self, x: Floats, tested: Floats | None = None) -> "Charts":
        """Learn from the sources' past. What is `tested` counts towards the rate."""
        tested = np.full((*x.shape, 2), -np.inf) if tested is None else tested
        recent = slice(-2 * self._era, None)
        charts = replace(self, due=len(x) + 1).through(x[recent], tested[recent])[0]
        # No alert was raised for an incident that is still open, so its next breach must open one.
        charts.state.clock[AGE] = 0
        return Charts._recalibrated(charts)

    def through(self, x: Floats, tested: Floats) -> tuple["Charts", list[Verdicts]]:
        """Judge every step, where x does not depend on what is withheld."""
        charts = self
        pieces: list[Verdicts] = []
        done = 0
        while done < len(x):
            charts, verdicts = charts.advance(x[done:], tested[done:], charts.is_holding)
            pieces.append(verdicts)
            done += len(verdicts.ages)
        return charts, pieces

    def advance(self, x: Floats, tested: Floats, withheld: bool) -> tuple["Charts", Verdicts]:
        """Judge at least one step, and as many as `kernels.control_charts.judge` can at once."""
        state = deepcopy(self.state)
        incidents = self.incidents.copy()
        step = int(state.clock[STEP])
        due = self.due
        stop = min([due, *(start for start in self.fresh_starts if start > step)])
        count = min(len(x), stop - step, self._era - step % self._era)
        shape = count, len(self.shares), 2
        ages, spans = np.empty(count, dtype=np.int64), np.empty(shape, dtype=np.int64)
        out = Verdicts(np.empty(shape), np.empty(shape), spans, ages)
        count = judge(x[:count], tested[:count], withheld, self.design, state, out)
        out = Verdicts._make(each[:count] for each in out)
        incidents[0] += (np.diff(np.sign(out.ages), prepend=np.sign(self.age)) > 0).sum()
        errors = np.isfinite(self.design.floors)
        before = step
        step = int(state.clock[STEP])
        if self.age and not out.ages[-1]:
            due = min(due, step + int(self.design.spans.max()))  # Its peaks will then be in.
            state.means[errors, :2] = 0.0  # Its errors are spent.
        if step > before and step % self._era == 0:
            _begin_era(state, slice(None))
            incidents = np.r_[0, incidents[0]]
        elif step > before and step in self.fresh_starts:
            _begin_era(state, errors)
            due = step
        charts = replace(self, state=state, incidents=incidents, due=due)
        return (Charts._recalibrated(charts) if step >= due else charts), out

    @property
    def _era(self) -> int:
        return max(_ERA * self.budget, _SHORTEST_ERA, 3 * int(self.design.warmups.max()))

    def _recalibrated(self) -> "Charts":
        state = self.state
        peaks, steps = np.dstack([*state.peaks]), np.dstack([*state.peak_steps])
        order = np.argsort(-peaks, axis=2, kind="stable")[..., :_KEPT]
        peaks, steps = np.take_along_axis(peaks, order, 2), np.take_along_axis(steps, order, 2)
        seen, counts = state.seen.sum(axis=0), state.counts.sum(axis=0)
        shares = self.shares[:, None] * self.design.watched * np.isfinite(state.records)
        memory = int(seen.max())
        incidents = int(self.incidents.sum())
        allowed = memory / self.budget
        # Alerts past the budget, such as those of records, are made up for.
        owed = incidents + _OWED * np.isfinite(self.design.margins).any()
        arrears = min((0.5 + allowed) / (0.5 + owed), 1.0) ** 2
        is_high = np.arange(_KEPT) < max(allowed, 4) * shares[..., None]
        apart = _share_apart(steps[is_high & np.isfinite(peaks)], self.design.rest, memory)
        due = _AIM * arrears * seen[:, None] / self.budget * shares / (shares.sum() * apart or 1.0)
        limits = self.first_limits.copy()
        if (ready := (counts >= 2 * _FEWEST) & (due > 0)).any():
            limits[ready] = predictive_limits(peaks[ready], counts[ready], due[ready])
        return replace(
            self,
            state=state._replace(limits=limits),
            due=int(state.clock[STEP]) + memory // _GROWTH + 1,
            rate=(incidents + _PRIOR_ALERTS) / (memory + _PRIOR_ALERTS * self.budget),
        )


def joined_verdicts(pieces: Sequence[Verdicts]) -> Verdicts:
    return Verdicts(*map(np.concatenate, zip(*pieces, strict=True)))


def predictive_limits(peaks: Floats, counts: Ints, due: Floats) -> Floats:
    """For each row, the height that `due` peaks would pass in a stretch as long as the past one.

    `peaks` has the highest of `counts` peaks, in falling order. Their excess is generalised Pareto.
    The very highest are censored: they may have been real incidents, whose size says nothing of the
    noise, and one outage must not hide the next.
    """
    rows = np.arange(len(peaks))
    ranks = np.arange(peaks.shape[1])
    used = np.minimum(counts // 2, peaks.shape[1] - 1)
    censored = np.minimum(1 + due.astype(int), used // 3)
    floor, ceiling = peaks[rows, used, None], peaks[rows, censored, None]
    excess = np.where(ranks < used[:, None], np.minimum(peaks, ceiling) - floor, np.nan)
    depths = np.log((used + 1) / due).clip(0)[:, None]
    fitted = floor + pareto.Posterior.of(excess, ranks >= censored[:, None]).excess_at(depths)
    # What has come several times as often as is due is part of the series, whatever the fit says.
    found = np.maximum(fitted[:, 0], peaks[rows, np.minimum(2 + (3 * due).astype(int), used)])
    return np.asarray(found + 1e-9 * np.abs(found))


def _begin_era(state: State, charts: Bools | slice) -> None:
    for array in state.seen, state.extremes, state.counts, state.peaks, state.peak_steps:
        array[1, charts] = array[0, charts]
        array[0, charts] = -np.inf if array.dtype.kind == "f" else 0


def _share_apart(steps: Ints, rest: int, memory: int) -> float:
    """How many incidents peaks at these steps make, for each peak. In a short memory the gap that
    joins them is cut, or they would meet by chance."""
    count = max(len(steps), 1)
    return (1 + int((np.diff(np.sort(steps)) > min(rest, memory // (4 * count))).sum())) / count


register(
    "control-charts",
    Charts,
    "design shares budget state incidents fresh_starts first_limits due rate",
)
register("chart-design", Design, " ".join(Design._fields))
register("chart-state", State, " ".join(State._fields))
