"""All that is needed to go on from the last observation, and nothing that grows with time."""

from dataclasses import dataclass, replace

from dqlm.arrays import Floats
from dqlm.forecasting.distribution import PredictiveDistribution, Quantiles
from dqlm.forecasting.filtered import FilterForecaster
from dqlm.forecasting.histogram import DiscountedHistogram
from dqlm.forecasting.mean_reversion import MeanReversion
from dqlm.selection.ensemble import Ensemble
from dqlm.series import Calendar
from dqlm.spec.blocks import Window
from dqlm.spec.response import Support

LONG = 400
"""From this many observations, an automatic forecast is half that of the model it chose, whose
quantiles follow their own paths. Before, it is the ensemble's alone."""


@dataclass(frozen=True)
class Forecaster:
    calendar: Calendar
    position: int
    """The first step that has not been seen."""
    quantiles: tuple[float, ...]
    support: Support
    filters: FilterForecaster | None
    ensemble: Ensemble | None = None
    share: float = 1.0
    """The filters' weight in a forecast."""
    tally: DiscountedHistogram | None = None
    """For a mostly-zero series, it forecasts in place of both."""
    climate: MeanReversion | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        part = self.filters or self.ensemble
        assert part is not None
        return part.layout.columns

    def advance(self, window: Window, continuous: Floats) -> tuple["Forecaster", Floats | None]:
        """Take in the next steps, as `Support.smooth` gives them, with NaN where left out.

        If there are filters, also return their one-step quantiles (steps, quantiles), in order, in
        the user's units before rounding and bounds.
        """
        assert window.start == self.position
        filters, ensemble, one_step = self.filters, self.ensemble, None
        if filters is not None:
            filters, one_step = filters.advance(window, continuous)
        if ensemble is not None:
            ensemble = ensemble.advance(window, continuous)
        tally = self.tally and self.tally.advance(continuous)
        advanced = replace(self, position=window.stop, filters=filters, ensemble=ensemble)
        return replace(advanced, tally=tally), one_step

    def predict(self, window: Window) -> PredictiveDistribution[Quantiles]:
        if self.tally is not None and self.tally.applies:
            return self.tally.predict(window.stop - window.start)
        if self.ensemble is None:
            assert self.filters is not None
            return self.filters.predict(window)
        predicted = self.ensemble.predict(window)
        if self.climate is None:
            return predicted
        views = tuple(self.climate.bend(view, window) for view in predicted.views)
        return replace(predicted, views=views)
