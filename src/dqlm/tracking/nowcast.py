"""What the provisional steps will come to, by the model of `dqlm.nowcast`."""

import numpy as np

from dqlm.arrays import Floats
from dqlm.nowcasting.errors import predict
from dqlm.nowcasting.model import estimate
from dqlm.tracking.state import Provisional

BAND_SCORE = 1.2816
"""The normal score of a nowcast's band, which holds 80%."""
_FEWEST = 3


def nowcasts(held: Provisional, finals: Floats, period: int) -> Floats:
    """(steps, 3): each one's median, and the ends of its band. `finals` are the steps before them.

    Until a few reports of its age have been seen to be revised, a report is a lower bound.
    """
    count = len(held.values)
    kept = held.revisions.shape[1]
    finals = np.append(np.full(kept, np.nan), finals)[-kept:]
    reports = np.vstack([held.revisions.T, held.reports])
    triangle = np.column_stack([reports, np.append(finals, np.full(count, np.nan))])
    found = np.column_stack([held.values, held.values, held.values + np.inf])
    is_learned = (~np.isnan(held.revisions + finals)).sum(axis=1)[:count][::-1] >= _FEWEST
    if (rows := is_learned & ~np.isnan(held.values)).any():
        scores = BAND_SCORE * np.array([0.0, -1.0, 1.0])
        found[rows] = predict(estimate(triangle[None], period), scores, count)[0, ::-1][rows]
    return found
