"""What the data have been like, in a few numbers. A forecast is checked against them."""

from dataclasses import dataclass, field, replace

import numpy as np

from dqlm.arrays import Floats
from dqlm.forecasting.stock_outs import RECENT
from dqlm.spec.blocks import Window

_KEPT = 0.9


@dataclass(frozen=True)
class History:
    """In the user's units."""

    count: int = 0
    total: float = 0.0
    lowest: float = np.inf
    highest: float = -np.inf
    missing: int = 0
    """The steps since the last value."""
    recent: Floats = field(default_factory=lambda: np.full(RECENT, np.nan))
    """The latest steps' values, without the censored ones."""
    censored_share: float = 0.0
    """That of the latest values, discounted."""
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Each regressor's lowest and highest."""

    @property
    def record(self) -> float:
        """The largest size of a value."""
        return max(self.highest, -self.lowest, 0.0)

    def after(self, window: Window, values: Floats, censored: str | None = None) -> "History":
        """`values` are NaN where they are missing or left out."""
        (seen,) = (values == values).nonzero()
        exact = np.where(window.columns.get(censored or "", 0.0), np.nan, values)
        recent = np.append(self.recent, exact[-RECENT:])[-RECENT:]
        if not len(seen):
            return replace(self, missing=self.missing + len(values), recent=recent)
        y = values[seen]
        ranges = {}
        for name, column in window.columns.items():
            low, high = self.ranges.get(name, (np.inf, -np.inf))
            ranges[name] = min(low, column[seen].min()), max(high, column[seen].max())
        ages = _KEPT ** np.arange(len(y))[::-1]
        return History(
            self.count + len(y),
            float(np.cumsum(np.r_[self.total, y])[-1]),  # In order, so batches do not matter
            min(self.lowest, float(y.min())),
            max(self.highest, float(y.max())),
            len(values) - 1 - int(seen[-1]),
            recent,
            self.censored_share * _KEPT ** len(y)
            + (1 - _KEPT) * float(ages @ np.isnan(exact[seen])),
            ranges,
        )
