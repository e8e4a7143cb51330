"""The saved names of the direct forecast of hours and days."""

from dqlm.forecasting.direct.compression import Compression
from dqlm.forecasting.direct.effects import Effects
from dqlm.forecasting.direct.learning import Division, Learned
from dqlm.forecasting.direct.model import DirectModel
from dqlm.forecasting.direct.regression import LagRegression, Lags
from dqlm.series.clock import Clock
from dqlm.spec.holidays import Holidays
from dqlm.spec.profile import Profile
from dqlm.storage.schema.kind import kind

# fmt: off
DIRECT = (
    kind("holidays", Holidays, "calendar before after effects=_effects evolution evolution_df "
         "initial name"),
    kind("seasonal-profile", Profile, "period shape=_shape evolution evolution_df initial name"),
    kind("clock", Clock, "interval=step"),
    kind("direct-model", DirectModel, "division learned history end lags lags_end due held_out "
         "held_out_end shift evidence"),
    kind("direct-division", Division, "clock periods profiled yearly removed holidays lagged zero "
         "closed_value"),
    kind("direct-learned", Learned, "closed compression effects profiles level slope regression "
         "units"),
    kind("compression", Compression, "centre unit width reach"),
    kind("effects", Effects, "sources knots harmonics rules coefficients=beta centres usual "
         "root optimism"),
    kind("lags", Lags, "periods table age"),
    kind("lag-regression", LagRegression, "middles longest floor coefficients=beta "
         "spread_coefficients=gamma ranges quantiles=d sd origins"),
)
# fmt: on
