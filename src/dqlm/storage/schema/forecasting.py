"""The saved names of what a forecast goes on from."""

from dqlm.engines.error_law import ErrorLaw
from dqlm.engines.filter import FilterState, Volatility
from dqlm.engines.gaussian_sum import MixtureFilter
from dqlm.engines.prediction import Predictor
from dqlm.forecasting.automatic import AutomaticModel
from dqlm.forecasting.climate import Climate
from dqlm.forecasting.forecaster import Forecaster
from dqlm.forecasting.history import History
from dqlm.forecasting.stated import StatedModel
from dqlm.kernels.laplace import AsymmetricLaplace
from dqlm.spec.blocks import Block, Innovation, Sparse
from dqlm.spec.layout import Layout, Part
from dqlm.storage.schema.kind import kind

# fmt: off
FORECASTING = (
    kind("forecaster", Forecaster, "calendar position quantiles support model history caveats "
         "censored"),
    kind("history", History, "count total lowest highest missing recent censored_share ranges"),
    kind("automatic-model", AutomaticModel, "terms transform support quantiles=levels past values "
         "tuned doubt texts censored indicators"),
    kind("filters", StatedModel, "layout scaling predictor method constants=settings level run "
         "climate record"),
    kind("seasonal-range", Climate, "periods coefficients tables sd usual passed tail lead"),
    kind("error-law", ErrorLaw, "scores errors"),
    kind("predictor", Predictor, "median own noise_sd offset departures "
         "departure_states=shared law"),
    kind("mixture-filter", MixtureFilter, "likelihood log_weight mean=m covariance=C evolution=W "
         "scale=sigma sd_over_scale=sd_over_sigma discount discount_ceiling=ceiling jumps "
         "offset scale_discount scale_shape=shape"),
    kind("filter", FilterState, "likelihood scale=sigma mean=m covariance=C evolution=W "
         "discount discount_ceiling=ceiling noise=volatility running"),
    kind("asymmetric-laplace", AsymmetricLaplace, "quantiles=tau"),
    kind("noise", Volatility, "mean_absolute spread_memory=memory "
         "spread_weight=weight evolution_follows=follow outlier_limit=limit"),
    kind("layout", Layout, "parts shocks"),
    kind("part", Part, "name component states block"),
    kind("block", Block, "F G motions=innovations coefficients"),
    kind("sparse", Sparse, "rows columns values"),
    kind("motion", Innovation, "label states usual_sd=usual"),
)
# fmt: on
