"""All the experts of a batch, side by side."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dqlm.arrays import Floats, Ints
from dqlm.forecasting.experts.analogue import Analogue
from dqlm.forecasting.experts.filters import Filters
from dqlm.forecasting.experts.histogram import Histogram, histograms
from dqlm.forecasting.experts.lag_regression import LagRegression, Parent
from dqlm.forecasting.experts.means import Means
from dqlm.forecasting.experts.panel import FALLBACK, SOURCES, Index, PanelIndex
from dqlm.forecasting.experts.protocol import Expert, Label, Working
from dqlm.forecasting.experts.seasonal import SeasonalMeans


class Shared(NamedTuple):
    """What a panel gives the experts of its series."""

    movement: Index
    loadings: Floats
    parent: Parent | None


class Inputs:
    """The lag regression's: the experts that give only a median, with their gaps filled."""

    def __init__(self, experts: list[Expert], fallback: str) -> None:
        self._experts = experts
        self.labels = [label for expert in experts for label in expert.labels]
        kinds = [label.kind for label in self.labels]
        self.base = kinds.index("filters")
        self._fallback = kinds.index(fallback)

    def predict(self, origins: Ints, targets: Ints) -> Floats:
        x = np.concatenate([expert.predict(origins, targets) for expert in self._experts], axis=2)
        # Before the first value there is no forecast. Later, the fallback fills in for any expert.
        base = x[..., self.base] + 0 * x[..., 0]
        fallback = x[..., self._fallback] + 0 * base
        np.copyto(x, np.where(np.isnan(fallback), base, fallback)[..., None], where=np.isnan(x))
        x[..., self.base] = base
        return x


class Ensemble:
    """An `Expert` made of all the others. Its first forecasts are the histograms'."""

    def __init__(
        self,
        working: Working,
        shared: Shared | None = None,
        offsets: Callable[[Ints, Ints], Floats] | None = None,
    ) -> None:
        """`offsets`, (series, pairs), are what was expected at some origins, less what the
        working values are without, at their targets."""
        self.working = working
        self.offsets = offsets
        self.filters = Filters(working)
        experts: list[Expert] = [Means(working), self.filters, Analogue(working)]
        if shared is not None:
            experts.append(PanelIndex(working, shared.movement, shared.loadings))
        experts += [SeasonalMeans(working, season) for season in working.seasons]
        # For a young series of a panel, the panel's season stands in for its own.
        self.inputs = inputs = Inputs(experts, FALLBACK if shared else "filters")
        parent = shared and shared.parent
        self.regression = LagRegression(working, inputs.predict, inputs.base, parent)

    @cached_property
    def histograms(self) -> list[Histogram]:
        return histograms(self.working)

    @cached_property
    def labels(self) -> list[Label]:
        own = [each.labels[0] for each in self.histograms]
        return own + self.inputs.labels + self.regression.labels

    def predict(self, origins: Ints, targets: Ints) -> Floats:
        x = self.inputs.predict(origins, targets)
        medians = np.concatenate([each.predict(origins, targets) for each in self.histograms], 2)
        np.copyto(medians, x[..., [self.inputs.base]], where=np.isnan(medians))
        return np.concatenate([medians, x, self.regression.predict_from(x, origins, targets)], 2)

    def outcomes(self, origins: Ints, targets: Ints) -> Floats:
        """(series, pairs): what those forecasts are scored against."""
        z = self.working.z.take(targets, axis=1, mode="clip")
        return z - self.offsets(origins, targets) if self.offsets else z

    def quantiles(self, origins: Ints, targets: Ints, only_tails: bool = False) -> Floats:
        """(series, pairs, histograms, levels). An unseen phase has the second histogram's."""
        tables = np.stack([h.quantiles(origins, targets, only_tails) for h in self.histograms], 2)
        return np.where(np.isnan(tables), tables[:, :, 1:2], tables)

    def regressed(self, origins: Ints, targets: Ints) -> Floats:
        """(series, pairs): the lag regression's forecasts, which serve where a median is enough."""
        x = self.inputs.predict(origins, targets)
        return self.regression.predict_from(x, origins, targets)[..., 0]

    def one_step(self) -> Floats:
        """(series, T): those of each step from the one before."""
        steps = np.arange(self.working.z.shape[1])
        return np.where(steps > 0, self.regressed((steps - 1).clip(0), steps.clip(1)), np.nan)

    def as_index(self) -> Index:
        """The one series of this batch, as a panel's index."""
        kinds = [label.kind for label in self.labels]
        columns = [kinds.index(kind if kind in kinds else "mean 10") for kind in SOURCES]
        return Index(self.working.z[0], partial(self._some, columns))

    def _some(self, columns: list[int], origins: Ints, targets: Ints) -> Floats:
        return self.predict(origins, targets)[..., columns]
