"""A set of control charts that share one budget of false alerts.

Each chart's limit comes from its own past peaks, by `tails`, for its share of the budget. Charts
often peak together, so the shares grow by as much as their past peaks coincide. A chart with no
share is limited by its record alone.
"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Bools, Floats, Ints
from dqlm.kernels.control_charts import AGE, STEP, Design, State, Verdicts, judge
from dqlm.monitoring.tails import predictive_limits
from dqlm.storage.schema import register

_KEPT = 33
_RESTS = 100
"""An incident ends after the budget over this many calm values, so 1% of the time is in one."""
_ERA, _SHORTEST_ERA = 5, 520
"""An era lasts so many budgets, or so many values. Between one and two are remembered."""
_GROWTH = 8
"""Limits are set again whenever the memory has grown by one part in this."""
_AIM = 1.15
"""Limits aim this far above the budget, since arrears only ever raise them."""


class Chart(NamedTuple):
    source: int
    span: int
    share: float
    warmup: int
    floor: float = -np.inf
    margin: float = np.inf
    impression: int = 10**9
    """These four are as in `Design`. Errors have a floor, and start again after an incident."""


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
    due: int = 0
    """The step at which the limits are set again."""

    @classmethod
    def empty(
        cls,
        charts: Sequence[Chart],
        budget: int,
        watched: Bools,
        hold: int,
        fresh_starts: tuple[int, ...],
    ) -> "Charts":
        sources, spans, shares, warmups, floors, margins, impressions = map(
            np.array, zip(*charts, strict=True)
        )
        rest = max(budget // _RESTS, 1)
        design = Design(sources, spans, warmups, floors, margins, impressions, watched, rest, hold)

        def zeros(*shape: int) -> Ints:
            return np.zeros(shape, dtype=np.int64)

        def lowest(*shape: int) -> Floats:
            return np.full(shape, -np.inf)

        n = len(charts)
        state = State(
            zeros(3), np.zeros((n, 3)), zeros(n), -lowest(n, 2), lowest(n, 2), lowest(n, 2),
            zeros(n, 2), zeros(2, n), lowest(2, n, 2), zeros(2, n, 2), lowest(2, n, 2, _KEPT),
            zeros(2, n, 2, _KEPT),
        )  # fmt: skip
        return cls(design, shares.astype(np.float64), budget, state, zeros(2), fresh_starts)

    @property
    def is_alerting(self) -> bool:
        return bool(self.state.clock[AGE])

    def withholds(self, severities: Floats, age: int) -> bool:
        """Whether a step with these verdicts is kept from the forecaster."""
        return bool(severities.any()) and age <= self.design.hold

    def after_history(self, x: Floats) -> "Charts":
        """Learn from the sources' past, in which nothing is judged."""
        x = x[-2 * self._era :]
        charts, tested = replace(self, due=len(x) + 1), np.full((*x.shape, 2), -np.inf)
        while len(x):
            charts, verdicts = charts.advance(x, tested, False)
            x = x[len(verdicts.ages) :]
        return Charts._recalibrated(charts)

    def advance(self, x: Floats, tested: Floats, withheld: bool) -> tuple["Charts", Verdicts]:
        """Judge at least one step, and as many as `kernels.control_charts.judge` can at once."""
        state, incidents = deepcopy(self.state), self.incidents.copy()
        step, due = int(state.clock[STEP]), self.due
        stop = min([due, *(start for start in self.fresh_starts if start > step)])
        count = min(len(x), stop - step, self._era - step % self._era)
        shape = count, len(self.shares), 2
        out = Verdicts(np.empty(shape), np.empty(shape), np.empty(count, dtype=np.int64))
        count = judge(x[:count], tested[:count], withheld, self.design, state, out)
        out = Verdicts(out.lines[:count], out.severities[:count], out.ages[:count])
        incidents[0] += (np.diff(np.sign(out.ages), prepend=int(self.is_alerting)) > 0).sum()
        errors = np.isfinite(self.design.floors)
        before, step = step, int(state.clock[STEP])
        if self.is_alerting and not out.ages[-1]:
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
        allowed = memory / self.budget
        # Alerts past the budget, such as those of records, are made up for.
        arrears = min((0.5 + allowed) / (0.5 + self.incidents.sum()), 1.0) ** 2
        highest = (
            np.arange(_KEPT, dtype=float) < max(allowed, 4) * shares[..., None]
        ) & np.isfinite(peaks)
        total = shares.sum() * _share_apart(steps[highest], self.design.rest, memory)
        due = _AIM * arrears * seen[:, None] / self.budget * shares / (total or 1.0)
        limits = predictive_limits(peaks.reshape(-1, _KEPT), counts.ravel(), due.ravel())
        state = state._replace(limits=limits.reshape(-1, 2))
        return replace(self, state=state, due=int(state.clock[STEP]) + memory // _GROWTH + 1)


def _begin_era(state: State, charts: Bools | slice) -> None:
    for array in state.seen, state.extremes, state.counts, state.peaks, state.peak_steps:
        array[1, charts] = array[0, charts]
        array[0, charts] = -np.inf if array.dtype.kind == "f" else 0


def _share_apart(steps: Ints, rest: int, memory: int) -> float:
    """How many incidents peaks at these steps make, for each peak. In a short memory the gap that
    joins them is cut, or they would meet by chance."""
    count = max(len(steps), 1)
    return (1 + int((np.diff(np.sort(steps)) > min(rest, memory // (4 * count))).sum())) / count


register("control-charts", Charts, "design shares budget state incidents fresh_starts due")
register("chart-design", Design, " ".join(Design._fields))
register("chart-state", State, " ".join(State._fields))
