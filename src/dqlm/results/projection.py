"""The latent quantiles, carried past the end of the data."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from dqlm.engines.marginal import Marginal
from dqlm.results.fit_results import FitResults
from dqlm.results.frames import bands, long_frame, ordered, recent_steps

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Projection:
    """Where each quantile's path is heading, with a credible band.

    These are not quantiles of a future observation, which are wider: see `Fit.forecast`.
    """

    times: pd.Index
    """The time of each step ahead."""
    quantiles: tuple[float, ...]
    """The levels that were fitted, in order."""
    _marginals: tuple[Marginal, ...]
    _fit: FitResults

    def to_frame(self, *, level: float = 0.95) -> pd.DataFrame:
        """time, quantile, estimate, lower, upper."""
        columns = bands(self._marginals, level)._asdict()
        return long_frame(
            {"time": self.times, "quantile": self.quantiles},
            {name: ordered(values, self._fit.response) for name, values in columns.items()},
        )

    def plot(
        self, *, ax: "Axes | None" = None, last: int | None = None, level: float = 0.95
    ) -> "Axes":
        """Draw the paths ahead, after the `last` fitted steps (by default, recent ones)."""
        from dqlm.plots import canvas, quantiles

        observed = self._fit.observed
        rows = recent_steps(observed, len(self.times), last) * len(self.quantiles)
        frame, past = self.to_frame(level=level), self._fit.paths(level).tail(rows)
        return quantiles.draw_projection(canvas.axes(ax), frame, past, observed.name, level)

    def __repr__(self) -> str:
        return f"<Projection of {len(self.quantiles)} quantiles, {len(self.times)} steps ahead>"
