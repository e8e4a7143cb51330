"""A panel's mean track record, which stands in for the errors that a series does not have yet."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.experts.protocol import Label
from dqlm.forecasting.features import columns, log_ratio
from dqlm.forecasting.spread import LEAST_SIZE
from dqlm.forecasting.track_record import FIRST_PHASE, LONG, MEMORIES, SHORT, TrackRecord

_MEMORIES = [LONG, SHORT, FIRST_PHASE]


class PanelRecord(NamedTuple):
    labels: list[Label]
    losses: Floats
    """(horizons, experts, 3): the log of the loss over σ, in each of `_MEMORIES`."""
    errors: Floats
    """(horizons, 3): the log of σ in relative changes, the log of the short memory's error over σ,
    and the latest one-step error."""

    @classmethod
    def of(
        cls, labels: list[Label], records: Iterable[TrackRecord], relative: Floats, latest: Floats
    ) -> "PanelRecord":
        """`records` are for the horizons 1, 2, … in turn. The arrays are (series, 1)."""
        losses, errors = [], []
        for record in records:
            scores = record.scores
            memories = MEMORIES[record.rows][:, _MEMORIES]
            totals = scores.totals[..., _MEMORIES]
            sums = (scores.counts * np.abs(scores.errors)) @ memories + LEAST_SIZE
            sizes = sums / (totals + LEAST_SIZE)
            share = totals / (totals + 3) + LEAST_SIZE
            share /= share.sum(axis=0)
            own = log_ratio((scores.losses[:, :, _MEMORIES] + LEAST_SIZE) / sums[..., None])
            losses.append((share[..., None] * own.clip(-2, 2)).sum(axis=0).swapaxes(1, 2))
            long = log_ratio(sizes[..., 0] / relative)
            short = log_ratio(sizes[..., 1] / sizes[..., 0]).clip(-2, 2)
            found = columns(long, short, latest, shape=long.shape)
            errors.append((share[..., :1] * found).sum(axis=0))
        return cls(labels, np.concatenate(losses), np.concatenate(errors))

    def at(self, horizons: Ints, labels: list[Label], relative: Floats) -> tuple[Floats, Floats]:
        """`losses` for these experts, and `errors` with σ in each series' working units."""
        rows = np.minimum(horizons, len(self.losses)) - 1
        losses = np.zeros((1, len(horizons), len(labels), len(_MEMORIES)))
        for n, label in enumerate(labels):
            if label in self.labels:
                losses[0, :, n] = self.losses[rows, self.labels.index(label)]
        sizes = np.exp(self.errors[rows, 0]) * relative
        return losses, columns(sizes, self.errors[None, rows, 1:], shape=sizes.shape)


NO_PANEL = PanelRecord([], np.zeros((1, 0, len(_MEMORIES))), np.array([[-np.inf, 0.0, 0.0]]))
