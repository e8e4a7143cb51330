"""Many frames as one."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd


def joined(frames: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Empty frames give their columns only if there is nothing else."""
    frames = list(frames)
    return pd.concat([f for f in frames if len(f)] or frames[:1], ignore_index=True)


def stack(frames: Sequence[tuple[str, pd.DataFrame]]) -> pd.DataFrame:
    """The series' frames as one, with the id first."""
    whole = joined(frame for _, frame in frames)
    whole.insert(0, "id", id_column([id for id, _ in frames], [len(f) for _, f in frames]))
    return whole


def id_column(ids: Sequence[str], rows: Sequence[int] | int) -> Any:
    return pd.Index(ids).array.take(np.repeat(np.arange(len(ids)), rows))
