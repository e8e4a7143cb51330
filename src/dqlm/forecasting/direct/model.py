"""The direct forecast's state: a bounded history, what was last learned from it, and the lags.

The coefficients are learned again whenever enough has been added, at slots that depend on nothing
but the calendar. So the results are the same however the values are split among calls.
"""

from dataclasses import dataclass, replace

import numpy as np

from dqlm.arrays import Bools, Floats, Ints
from dqlm.forecasting.direct.effects import Known, widths
from dqlm.forecasting.direct.learning import Division, Learned, learn, spread_inputs
from dqlm.forecasting.direct.regression import Ahead, Lags
from dqlm.series.clock import place
from dqlm.settings import Settings
from dqlm.spec.blocks import Window
from dqlm.spec.components import regressors
from dqlm.spec.holidays import holidays_on
from dqlm.spec.layout import Layout


@dataclass(frozen=True)
class DirectSteps:
    """What is known of some steps before each one's value."""

    division: Division
    learned: Learned
    closed: Bools
    parts: Floats
    seasons: Floats
    """Those of `Effects.parts` and `Learned.seasons`."""
    offset: Floats
    """What the candidates do not see, in working units."""
    ahead: Ahead | None


def known_of(division: Division, rows: Floats, end: int, count: int) -> Known:
    """For the last `count` of the rows, which run up to the slot `end`."""
    clock, holidays = division.clock, np.zeros((count, 0))
    if division.holidays:
        days = clock.days(np.arange(end - count, end))
        own, any_ = zip(*(holidays_on(term, days) for term in division.holidays), strict=True)
        holidays = np.column_stack([*own, np.any(any_, axis=0)])
    return Known(clock, end - count, rows[-count - widths(clock)[-1] :, 1:], holidays)


def next_lesson(division: Division, end: int, held: int, settings: Settings) -> int:
    """The slot at which to learn again, with `held` slots of history up to `end`."""
    clock = division.clock
    wait = min(settings.relearn_share * held, settings.relearn_days * clock.per_day)
    return end + max(int(wait), clock.cycle)


@dataclass(frozen=True)
class DirectModel:
    division: Division
    learned: Learned
    history: Floats
    """A row for each of the latest slots: the value in working units, and the regressors."""
    end: int
    """The first slot that has not been seen."""
    lags: Lags
    lags_end: int
    """The slot after the last one that has a value."""
    due: int
    held_out: Floats
    held_out_end: int
    """`Lesson.held_out`, and the slot after its last, for a model that is run over those slots."""
    shift: float = 0.0
    """Added to the offset, so that learning again does not move the candidates' level."""
    evidence: float = 0.0
    """The discounted log odds that recent errors give this forecast against the candidates'."""

    def _slots(self, window: Window) -> Ints:
        return self.division.clock.slots(window.calendar, window.start, window.stop)

    def rewound(self, window: Window) -> "DirectModel":
        """With what it has learned, before the window's first step, and with nothing seen."""
        first, lags = int(self._slots(window.part(window.start, window.start + 1))[0]), self.lags
        empty = {"history": self.history[:0], "lags": Lags.empty(lags.periods)}
        return replace(self, **empty, end=first, lags_end=first)  # type: ignore[arg-type]

    def room(self, window: Window) -> int:
        """How many of these steps one call of `advance` may take."""
        slots = self._slots(window)
        last = min(self.due - 1, slots[0] + self.division.clock.capacity)
        count = int(np.searchsorted(slots, last))
        return max(count + int(count < len(slots) and slots[count] == last), 1)

    def advance(
        self, window: Window, y: Floats, layout: Layout, settings: Settings
    ) -> tuple["DirectModel", DirectSteps]:
        after, steps = self.look(window, y, layout)
        return (after.relearned(settings) if after.end >= self.due else after), steps

    def look(self, window: Window, y: Floats, layout: Layout) -> tuple["DirectModel", DirectSteps]:
        """Take in the values, and learn nothing."""
        division, learned, slots = self.division, self.learned, self._slots(window)
        model = self._after_gap(int(slots[0]))
        slots = np.maximum(slots, model.end - 1)
        X = regressors((part.component for part in layout.parts), window)
        rows, own = place(slots, model.end, np.column_stack([y, X]))
        history, end = np.concatenate([model.history, rows]), int(slots[-1]) + 1
        known = known_of(division, history, end, end - min(int(slots[0]), model.end))
        parts, at = learned.effects.parts(known), slots - known.first
        closed = learned.closed[known.slots % len(learned.closed)]

        r = learned.compression.forward(history[-len(parts) :, 0]) - parts.sum(axis=1)
        r = np.where(closed, np.nan, r)[model.end - known.first :]
        valued = model.end + np.flatnonzero(r == r)
        lags, lags_end = model.lags_through(r, valued)
        ahead = None
        if learned.regression is not None:
            origins = np.append(model.lags_end - 1, valued)[np.searchsorted(valued, slots)]
            back = np.minimum(lags_end - 1 - origins, len(lags.table) - 1 - max(lags.periods))
            h, inputs = np.maximum(slots - origins, 1), spread_inputs(parts, known, learned.units)
            ahead = learned.regression.ahead(lags, back, h, origins % lags.periods[0], inputs[at])
            wider = np.sqrt(1 + learned.effects.leverage(known)[at])
            ahead = ahead._replace(
                spread=wider * ahead.spread, sd=wider * ahead.sd, origins=ahead.origins * own
            )

        seasons, held_out = learned.seasons(slots), self.held_out
        removed = parts[at] @ division.removed + seasons.sum(axis=1)
        if len(held_out):
            index = slots - self.held_out_end
            inside = index.clip(-len(held_out), -1)
            removed += held_out[inside] * (index == inside)
        offset = learned.expanded(removed) + self.shift
        after = replace(
            model, history=history[-division.clock.capacity :], end=end, lags=lags.trimmed(),
            lags_end=lags_end,
        )  # fmt: skip
        return after, DirectSteps(division, learned, closed[at], parts[at], seasons, offset, ahead)

    def _after_gap(self, slot: int) -> "DirectModel":
        """Forget what is further back than the history reaches."""
        model, most = self, self.division.clock.capacity
        if slot - self.end > most:
            model = replace(model, history=self.history[:0], end=slot)
        if slot - self.lags_end > most:
            model = replace(model, lags=Lags.empty(self.lags.periods), lags_end=model.end)
        return model

    def lags_through(self, r: Floats, valued: Ints) -> tuple[Lags, int]:
        """r starts at `end`, and has values at the slots `valued`."""
        if not len(valued):
            return self.lags, self.lags_end
        r = np.append(np.full(self.end - self.lags_end, np.nan), r[: valued[-1] + 1 - self.end])
        first = 0 if self.lags.age else valued[0] - self.lags_end
        return self.lags.extended(r[first:]), int(valued[-1]) + 1

    def usual_offset(self) -> float:
        """The mean over the last cycle, without the dates."""
        division, count = self.division, min(self.division.clock.cycle, len(self.history))
        parts = self.learned.effects.parts(known_of(division, self.history, self.end, count))
        return float(self.learned.expanded(parts[:, :-1] @ division.removed[:-1]).mean())

    def relearned(self, settings: Settings) -> "DirectModel":
        division, history = self.division, self.history
        known = known_of(division, history, self.end, len(history))
        learned, lags, lags_end, _ = learn(division, known, history[:, 0], settings)
        due = next_lesson(division, self.end, len(history), settings)
        after = replace(self, learned=learned, lags=lags, lags_end=lags_end, due=due)
        return replace(after, shift=self.shift + self.usual_offset() - after.usual_offset())
