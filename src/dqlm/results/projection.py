"""The latent quantiles, carried past the end of the data."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from dqlm.engines.marginal import Marginal
from dqlm.results.frames import bands, long_frame, ordered
from dqlm.series import Calendar, future_columns
from dqlm.spec import checks
from dqlm.spec.blocks import Window
from dqlm.spec.response import Response

MOST_STEPS_AHEAD = 100_000


def future_window(
    calendar: Calendar, start: int, horizon: int, names: tuple[str, ...], X: Any
) -> Window:
    stop = start + checks.whole(horizon, "The horizon", most=MOST_STEPS_AHEAD)
    return Window(calendar, start, stop, future_columns(X, names, calendar, start, stop))


@dataclass(frozen=True, eq=False, repr=False)
class Projection:
    """Where each quantile's path is heading, with a credible band.

    These are not quantiles of a future observation, which are wider: see `Fit.forecast`.
    """

    times: pd.Index
    quantiles: tuple[float, ...]
    _marginals: tuple[Marginal, ...]
    _response: Response

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """time, quantile, estimate, lower, upper."""
        columns = bands(self._marginals, level)._asdict()
        return long_frame(
            {"time": self.times, "quantile": self.quantiles},
            {name: ordered(values, self._response) for name, values in columns.items()},
        )

    def __repr__(self) -> str:
        return f"<Projection of {len(self.quantiles)} quantiles, {len(self.times)} steps ahead>"
