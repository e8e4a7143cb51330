"""What the data have been like, in a few numbers. A forecast is checked against them."""

from dataclasses import dataclass, field, replace

import numpy as np

from dqlm.arrays import Floats
from dqlm.engines.outliers import run_lengths
from dqlm.spec.blocks import Window


@dataclass(frozen=True)
class History:
    """In the user's units."""

    count: int = 0
    total: float = 0.0
    lowest: float = np.inf
    highest: float = -np.inf
    missing: int = 0
    """The steps since the last value."""
    zeros: int = 0
    """The zeros in a row at the end."""
    before_zeros: float = 0.0
    """The last value that was not zero."""
    longest_zeros: int = 0
    """The longest run of zeros between other values."""
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Each regressor's lowest and highest."""

    @property
    def record(self) -> float:
        """The largest size of a value."""
        return max(self.highest, -self.lowest, 0.0)

    def after(self, window: Window, values: Floats) -> "History":
        """`values` are NaN where they are missing or left out."""
        (seen,) = (values == values).nonzero()
        if not len(seen):
            return replace(self, missing=self.missing + len(values))
        y, ranges = values[seen], {}
        for name, column in window.columns.items():
            low, high = self.ranges.get(name, (np.inf, -np.inf))
            ranges[name] = min(low, column[seen].min()), max(high, column[seen].max())
        tail = y[-1:] if y.all() else y  # With no zero among them, the last says it all.
        zeros, (others,) = np.append(self.zeros, run_lengths(tail == 0, self.zeros)), tail.nonzero()
        ended = zeros[others if self.before_zeros else others[1:]]
        return History(
            self.count + len(y),
            float(np.cumsum(np.r_[self.total, y])[-1]),  # In order, so batches do not matter
            min(self.lowest, float(y.min())),
            max(self.highest, float(y.max())),
            len(values) - 1 - int(seen[-1]),
            int(zeros[-1]),
            float(tail[others[-1]]) if len(others) else self.before_zeros,
            int(ended.max(initial=self.longest_zeros)),
            ranges,
        )
