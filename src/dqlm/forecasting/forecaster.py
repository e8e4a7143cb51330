"""The one protocol for forecasts, and the state that carries an implementation through time."""

from dataclasses import dataclass, field, replace
from typing import Protocol, Self

import numpy as np

from dqlm.arrays import Floats
from dqlm.forecasting.automatic import AutomaticModel
from dqlm.forecasting.distribution import PredictiveDistribution
from dqlm.forecasting.history import History
from dqlm.forecasting.plausibility import (
    check_length,
    check_reach,
    doubt,
)
from dqlm.forecasting.stock_outs import find_collapse
from dqlm.series import Calendar
from dqlm.spec.blocks import Window
from dqlm.spec.response import Scaling, Support

_MOSTLY = 0.75


class ForecastModel(Protocol):
    """An immutable dataclass whose size is bounded.

    The first step of `predict` is the next row of `advance`, so forecasts, one-step quantiles,
    trackers, backtests and alerts agree. Values are in the user's units, as `Support.smooth` gives
    them, and quantiles are before rounding and bounds.
    """

    @property
    def columns(self) -> tuple[str, ...]:
        """The regressors that it needs."""

    @property
    def scaling(self) -> Scaling: ...

    def advance(self, window: Window, continuous: Floats) -> tuple[Self, Floats]:
        """Take in the window's values, NaN where left out. Also return each one's quantiles from
        before it was seen: (steps, levels), in order."""

    def predict(self, window: Window) -> PredictiveDistribution:
        """The distribution of the window's values, which are the next."""

    def widened(self, factor: float) -> Self:
        """With the state's variance multiplied, so that it follows a change quickly."""


@dataclass(frozen=True)
class Forecaster:
    """A forecast model at its place on the calendar."""

    calendar: Calendar
    position: int
    """The first step that has not been seen."""
    quantiles: tuple[float, ...]
    support: Support
    model: ForecastModel
    history: History = field(default_factory=History)
    caveats: tuple[str, ...] = ()
    """Doubts that hold for every forecast."""
    censored: str | None = None
    """The column that marks the values which are only a bound."""

    @property
    def columns(self) -> tuple[str, ...]:
        return self.model.columns

    def advance(self, window: Window, continuous: Floats) -> tuple["Forecaster", Floats]:
        assert window.start == self.position
        model, one_step = self.model.advance(window, continuous)
        history = self.history.after(window, self.support.restrict(continuous), self.censored)
        if self.history.count:  # A value that bears its quantiles out clears them.
            known = replace(self.history, lowest=history.lowest, highest=history.highest)
            (seen,) = (continuous == continuous).nonzero()
            Q = np.full(one_step.shape, np.clip(0, known.lowest, known.highest))
            Q[seen] = self.support.restrict(one_step[seen])
            check_reach(model, self.support, known, window, self.quantiles, Q)
        return replace(self, position=window.stop, model=model, history=history), one_step

    def taking(self, window: Window, continuous: Floats) -> "Forecaster":
        """As `advance`, without the quantiles, which are most of an automatic model's work."""
        if not isinstance(self.model, AutomaticModel):
            return self.advance(window, continuous)[0]
        history = self.history.after(window, self.support.restrict(continuous), self.censored)
        model = self.model.taking(window, continuous)
        return replace(self, position=window.stop, model=model, history=history)

    def predict(self, window: Window) -> PredictiveDistribution:
        return self.model.predict(window)

    def check(self, window: Window, levels: tuple[float, ...], Q: Floats) -> None:
        """Raise any doubts about a forecast whose quantiles at these levels are Q."""
        model = self.model
        support = self.support
        check_reach(model, support, self.history, window, levels, Q)
        self._check_collapse()
        if self.history.censored_share > _MOSTLY:
            doubt(
                "Most of the latest values are censored, so they cannot show how high demand is. "
                "It may lie far above this forecast."
            )
        check_length(self.history)
        for caveat in self.caveats:
            doubt(caveat)

    def _check_collapse(self) -> None:
        recent = self.history.recent
        if found := find_collapse(recent, self.support.counts):
            steps = np.flatnonzero(recent == recent)[[-found.steps, -1]] - len(recent)
            first, last = (self.calendar.label(self.position + n) for n in steps.tolist())
            doubt(
                f"The last {found.steps:,} values fell suddenly to {found.level:.4g}, from "
                f"{found.usual:.4g}, and the forecast takes them for demand. If they are a "
                "stock-out or a gap in reporting, mark them in a column that censored= names, or "
                f"leave them out with exclude=[({first!r}, {last!r})] "
                f"(--exclude '{first}..{last}')."
            )
