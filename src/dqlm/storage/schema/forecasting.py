"""The saved names of what a forecast goes on from."""

from dqlm.engines.filter import FilterState, Volatility
from dqlm.engines.mixture import MixtureFilter
from dqlm.engines.prediction import Predictor
from dqlm.forecasting.automatic import AutomaticModel
from dqlm.forecasting.error_quantiles import ErrorQuantiles
from dqlm.forecasting.forecaster import Forecaster
from dqlm.forecasting.histogram import DiscountedHistogram
from dqlm.forecasting.history import History
from dqlm.forecasting.horizons import HorizonErrors
from dqlm.forecasting.running_total import RunningTotal
from dqlm.forecasting.stated import StatedModel
from dqlm.kernels.laplace import AsymmetricLaplace
from dqlm.selection.candidates import Candidates
from dqlm.selection.ensemble import Ensemble
from dqlm.spec.blocks import Block, Innovation, Sparse
from dqlm.spec.interventions import Peak
from dqlm.spec.layout import Layout, Part
from dqlm.storage.schema.kind import kind

# fmt: off
FORECASTING = (
    kind("forecaster", Forecaster, "calendar position quantiles support model history caveats"),
    kind("history", History, "count total lowest highest missing zeros before_zeros longest_zeros "
         "ranges"),
    kind("automatic-model", AutomaticModel, "layout scaling quantiles=levels ensemble errors "
         "horizons histogram constants=settings direct"),
    kind("running-total", RunningTotal, "layout of_values of_increments support is_discrete last "
         "is_current"),
    kind("peak", Peak, "period phase week evolution evolution_df initial name"),
    kind("error-quantiles", ErrorQuantiles, "frequencies input_moments=moments "
         "recent_squares=squares spread quantiles"),
    kind("horizon-errors", HorizonErrors, "moments"),
    kind("histogram", DiscountedHistogram, "unit counts running run"),
    kind("filters", StatedModel, "layout scaling predictor method constants=settings level run"),
    kind("predictor", Predictor, "median own noise_sd offset departures "
         "departure_states=shared"),
    kind("mixture-filter", MixtureFilter, "likelihood log_weight mean=m covariance=C evolution=W "
         "scale=sigma sd_over_scale=sd_over_sigma discount discount_ceiling=ceiling jumps "
         "offset scale_discount scale_shape=shape"),
    kind("filter", FilterState, "likelihood scale=sigma mean=m covariance=C evolution=W "
         "discount discount_ceiling=ceiling noise=volatility running"),
    kind("asymmetric-laplace", AsymmetricLaplace, "quantiles=tau"),
    kind("noise", Volatility, "mean_absolute spread_memory=memory "
         "spread_weight=weight evolution_follows=follow outlier_limit=limit"),
    kind("ensemble", Ensemble, "candidates mean=m covariance=C running lagged weights steps "
 "last repeats missing highest"),
    kind("candidates", Candidates, "rates=G evolution=W noise"),
    kind("layout", Layout, "parts shocks"),
    kind("part", Part, "name component states block"),
    kind("block", Block, "F G motions=innovations coefficients"),
    kind("sparse", Sparse, "rows columns values"),
    kind("motion", Innovation, "label states usual_sd=usual"),
)
# fmt: on
