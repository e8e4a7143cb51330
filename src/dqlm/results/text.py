"""Numbers and small tables as text."""

from typing import Any

import numpy as np
import pandas as pd

MOST_ROWS = 24


class Summary(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def figure(value: Any) -> str:
    """Four significant digits, without an exponent where that reads better."""
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return ""
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"


def table(frame: pd.DataFrame) -> str:
    shown = frame.head(MOST_ROWS).map(figure)
    more = f"\n({len(frame) - MOST_ROWS} more rows)" if len(frame) > MOST_ROWS else ""
    return shown.loc[:, (shown != "").any()].to_string(index=False) + more
